"""Long statistical studies. The benchmarks of the same names run them at full size."""

import os

import numpy as np
import pytest
from assertions import assert_covers

from benchmarks import calibration
from benchmarks.posteriordb import accuracy
from benchmarks.posteriordb.models import MODELS

pytestmark = pytest.mark.slow
TAKE_MINUTES = ("mcycle_gp-accel_gp",)
NEED_FLOAT64 = ("gp_pois_regr-gp_pois_regr",)  # its Cholesky factor has a nugget of 1e-10


@pytest.mark.skipif("POSTERIORDB" not in os.environ, reason="set POSTERIORDB to its folder")
@pytest.mark.parametrize("name", [name for name in MODELS if name not in TAKE_MINUTES])
def test_reference_posteriors_are_right_and_reliable(name, precision):
    if precision == "float32" and name in NEED_FLOAT64:
        (result,) = accuracy.check(name, seeds=[1])  # a key whose weights look healthy
        assert "jax_enable_x64" in " ".join(result["problems"])
        return
    (result,) = accuracy.check(name, seeds=[0])
    assert result["reliable"], result["problems"]
    assert result["discrepancy"] <= 1


@pytest.mark.parametrize("route", calibration.ROUTES)
def test_error_bars_cover(route):
    runs = 40
    table = calibration.coverage(route, runs)
    for column in ("mean", "evidence"):
        hits = round(sum(runs * row[column] for row in table.values()))
        assert_covers(np.arange(runs * len(table)) < hits)


def test_simulation_based_calibration_of_a_logistic_regression():
    assert min(calibration.rank_uniformity(400)) > 0.003
