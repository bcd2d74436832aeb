"""Long statistical studies. The benchmarks of the same names run them at full size."""

import os

import numpy as np
import pytest
from assertions import assert_covers

from benchmarks import calibration
from benchmarks.latent import accuracy as latent_accuracy
from benchmarks.posteriordb import accuracy
from benchmarks.posteriordb.models import MODELS
from benchmarks.verdict import runs, study

pytestmark = pytest.mark.slow
TAKE_MINUTES = ("mcycle_gp-accel_gp",)
NEED_FLOAT64 = ("gp_pois_regr-gp_pois_regr",)  # its Cholesky factor has a nugget of 1e-10


@pytest.mark.skipif("POSTERIORDB" not in os.environ, reason="set POSTERIORDB to its folder")
@pytest.mark.parametrize("name", [name for name in MODELS if name not in TAKE_MINUTES])
def test_reference_posteriors_are_right_and_reliable(name, precision):
    if precision == "float32" and name in NEED_FLOAT64:
        (result,) = accuracy.check(name, seeds=[2])  # a key whose weights look nearly healthy
        assert "jax_enable_x64" in " ".join(result["problems"])
        return
    (result,) = accuracy.check(name, seeds=[0])
    assert result["reliable"], result["problems"]
    assert result["discrepancy"] <= 1


@pytest.mark.skipif(not {"POSTERIORDB", "TABLES"} <= set(os.environ), reason="set both")
@pytest.mark.parametrize("name", latent_accuracy.matching(["rats", "slope", "toenail", "sv"]))
def test_hierarchical_models_are_right_and_reliable(name):
    result = latent_accuracy.check(name, seed=0)
    assert result["reliable"], result["remarks"]
    assert result["discrepancy"] <= 1


@pytest.mark.parametrize("number", range(len(runs.FAMILIES)), ids=list(runs.FAMILIES))
def test_a_target_of_each_family_gets_the_right_verdict(number):
    record = study.run_one("infer", "tuning", study.PRECISIONS[number % 2], number)
    assert record["reliable"] == record.get("right", False), record


@pytest.mark.parametrize("route", calibration.ROUTES)
def test_error_bars_cover(route):
    count = 40
    table = calibration.coverage(route, count)
    for column in ("mean", "evidence"):
        hits = round(sum(count * row[column] for row in table.values()))
        assert_covers(np.arange(count * len(table)) < hits)


def test_simulation_based_calibration_of_a_logistic_regression():
    assert min(calibration.rank_uniformity(400)) > 0.003
