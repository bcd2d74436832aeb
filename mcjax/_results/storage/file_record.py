"""All that a stored result holds beside its arrays, as one JSON attribute with a checksum.

Checks are stored as finished sentences, so that a file never supplies a template.
"""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from mcjax._results.storage import tree_record
from mcjax._results.verdict import Check

RECORD, CHECKSUM = "mcjax_record", "mcjax_checksum"
# The fields of an `Origin` that are stored as they are, under these names for good.
SETTINGS = (
    "route",
    "names",
    "num_replicates",
    "correlated",
    "smooth",
    "has_evidence",
    "allows_for_bumps",
    "judged_within_replicates",
    "leading",
    "is_mapped",
    "is_reweighted",
    "level",
)
NUMBERS = (
    "num_evaluations",
    "evidence_error",
    "acceptance_rate",
    "log_bound",
    "responses",
    "reading",
)


def record_attributes(samples: Any, variables: dict[str, np.ndarray]) -> dict[str, str]:
    """`variables` are the leaves of the draws, in order, under their names in the file."""
    origin, evidence = samples._origin, samples.log_evidence
    record = {
        "tree": tree_record.describe(samples.draws, iter(variables)),
        "settings": {name: getattr(origin, name) for name in SETTINGS},
        "numbers": {name: np.asarray(getattr(origin, name)).tolist() for name in NUMBERS},
        "advice": origin.advice.replace("{{", "{").replace("}}", "}"),
        "routes": [[r.name, int(r.num_evaluations), r.reason] for r in origin.routes],
        "ess": float(samples.ess),
        "pareto_k": float(samples.pareto_k),
        "log_evidence": [float(evidence.value), float(evidence.stderr)],
        "evidence_replicates": evidence.num_replicates,
        "verdict": _sentences(samples.checks),
        "evidence_verdict": _sentences(evidence.checks),
        "lasting_verdict": _sentences(origin.checks),  # what no change of weights can mend
    }
    text = json.dumps(record)
    arrays = [*variables.values(), samples.weights, samples.log_weights]
    return {RECORD: text, CHECKSUM: checksum(text, arrays)}


def checksum(text: str, arrays: Iterable[Any]) -> str:
    """Of the values, and not of their types, which some netCDF writers change."""
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()


def _sentences(checks: tuple[Check, ...]) -> dict[str, list[str]]:
    return {
        kind: [text for c in checks if c.is_problem == is_problem for text in c.sentences()]
        for kind, is_problem in (("problems", True), ("notes", False))
    }
