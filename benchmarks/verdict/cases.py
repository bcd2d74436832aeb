"""A target with its exact answers, and the rules by which a result is held to them."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

import mcjax
from benchmarks.posteriordb.database import LEVELS, TOLERANCES
from mcjax._core.space import entry_names

MOST_STANDARD_ERRORS = 5.0
EVIDENCE_TOLERANCE = 0.1  # nats; within this, an unreliable run had a usable evidence
# Simulated quantiles are then off by a fifteenth of their tolerance. Means are never simulated.
NUM_EXACT_DRAWS = 20_000


class Case(NamedTuple):
    """Answers are for the entries of a draw, in `ravel_pytree` order."""

    target: mcjax.Target
    log_evidence: float = np.inf  # of an improper target, which has no other answers
    means: np.ndarray | None = None  # (n,), NaN where the variance does not exist or is not known
    quantiles: np.ndarray | None = None  # (3, n), at `LEVELS`; NaN where they are not known

    @classmethod
    def simulated(cls, target, log_evidence, means, draws) -> "Case":
        return cls(target, float(log_evidence), means, np.quantile(draws, LEVELS, axis=0))


def log_uniform(rng: np.random.Generator, low: float, high: float, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def as_matrix(draws) -> np.ndarray:
    """(S, n), in `ravel_pytree` order."""
    return np.hstack([np.asarray(x, float).reshape(len(x), -1) for x in jax.tree.leaves(draws)])


def judge(case: Case, samples: mcjax.Samples) -> dict:
    """What the rates are computed from. Errors of estimates are in their own standard errors."""
    record = {
        "proper": case.means is not None,
        "reliable": bool(samples.reliable),
        "problems": list(samples.problems),
        "route": samples.route,
        "evaluations": int(samples.num_evaluations),
    }
    if case.means is None:
        return record
    weights, summary = np.asarray(samples.weights, float), samples.summary()
    table = {column: summary[column] for column in ("mean", "mcse")}
    draws = as_matrix(samples.draws)
    below = np.array([weights @ (draws < quantile) for quantile in case.quantiles])
    space = case.target.space  # a summary may lead with some leaves, so rows go by name
    names = case.target.names or itertools.chain(*map(entry_names, space.leaf_names, space.shapes))
    means, errors = np.array([(table["mean"][name], table["mcse"][name]) for name in names]).T
    # The table withholds the error of a mean that it does not vouch for.
    mean_scores = ((means - case.means) / errors)[np.isfinite(errors + case.means)]
    evidence_error = float(samples.log_evidence.value) - case.log_evidence
    with np.errstate(all="ignore"):
        evidence_score = np.divide(evidence_error, float(samples.log_evidence.stderr))
    if any("evidence is withheld" in text for text in samples.log_evidence.problems):
        evidence_error, evidence_score = 0.0, None
    quantile_errors = abs(below.T - LEVELS) / TOLERANCES
    quantile_error = float(quantile_errors[np.isfinite(case.quantiles[0])].max())
    return record | {
        "quantile_error": quantile_error,
        "evidence_error": evidence_error,
        "usable": bool(quantile_error <= 1 and abs(evidence_error) <= EVIDENCE_TOLERANCE),
        **scores(samples.num_replicates, mean_scores, evidence_score, quantile_error <= 1),
    }


def scores(num_replicates, means, evidence=None, quantiles_pass: bool = True) -> dict:
    """Whether a run is right, and which of its nominal 95% intervals cover."""
    width = stats.t.ppf(0.975, num_replicates - 1 if num_replicates else np.inf)
    worst = np.abs([0.0, *means, *([] if evidence is None else [evidence])]).max()
    return {
        "right": bool(quantiles_pass and worst <= MOST_STANDARD_ERRORS),
        "worst_score": float(worst),
        "means_covered": float(np.mean(np.abs(means) < width)) if len(means) else None,
        "evidence_covered": None if evidence is None else bool(abs(evidence) < width),
    }
