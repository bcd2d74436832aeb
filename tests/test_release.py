"""The promise of every release so far: its calls still bind, and its stored results still open.

Each line of `released/signatures.txt` is a public name and, for a function, its parameters. Those
that end in = are optional, and those after * are keywords.
"""

import inspect
import json
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import mcjax

FOLDER = Path(__file__).parent / "released"


def test_every_released_name_takes_the_calls_that_it_took():
    for line in (FOLDER / "signatures.txt").read_text().splitlines():
        path, listed = re.fullmatch(r"([\w.]+)(?:\((.*)\))?", line).groups()
        parent, _, name = path.rpartition(".")
        owner = pkgutil.resolve_name(parent)
        assert hasattr(owner, name) or name in owner.__dataclass_fields__, path
        if not listed:
            continue
        signature = inspect.signature(getattr(owner, name))
        own = {"self": None} if "self" in signature.parameters else {}
        positional = [p.rstrip("=") for p in listed.partition("*")[0].split(", ") if p]
        assert list(signature.parameters)[len(own) :][: len(positional)] == positional, path
        names = [p for p in listed.split(", ") if p != "*"]
        signature.bind(**own, **dict.fromkeys(p.rstrip("=") for p in names))
        signature.bind(**own, **dict.fromkeys(p for p in names if not p.endswith("=")))


def test_a_result_stored_in_format_1_opens_whole():
    samples = mcjax.load(FOLDER / "format-1.nc")  # of mu ~ N(3, 0.5) and rate ~ Gamma(4, 2)
    error = 4 / float(samples.ess) ** 0.5
    np.testing.assert_allclose([samples.mean()["mu"], samples.mean()["rate"]], [3, 2], atol=error)
    assert abs(float(samples.log_evidence.value)) < error
    assert samples.reliable


def test_a_stored_mixed_model_opens_whole_and_predicts_with_its_model_built_again():
    """The JSON file has the simulated table, and what the release that saved the fit made of it."""
    was = json.loads((FOLDER / "format-1-mixed.json").read_text())
    fit = mcjax.load(FOLDER / "format-1-mixed.nc")
    assert (fit.reliable, list(fit.notes)) == (True, was["notes"])
    assert [route.name for route in fit.routes] == was["routes"]
    assert fit.summary()["mean"] == pytest.approx(was["means"], abs=1e-4)
    assert float(fit.log_evidence.value) == pytest.approx(was["log_evidence"], abs=1e-4)
    model = mcjax.glm.regression(was["formula"], was["table"])
    predicted = mcjax.glm.predict(model, fit, was["new"]).mean
    np.testing.assert_allclose(predicted, was["predicted"], atol=1e-3)
