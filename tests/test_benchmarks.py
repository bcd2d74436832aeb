import json
import subprocess
import sys

import jax
import pytest


def benchmarks(*arguments):
    command = [sys.executable, "-m", "benchmarks", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.skipif(jax.default_backend() == "tpu", reason="this machine has one")
def test_a_missing_device_is_a_clear_error():
    result = benchmarks("growth", "--device", "tpu")
    assert result.returncode == 2
    assert "finds no tpu" in result.stderr


@pytest.mark.slow
def test_a_run_saves_its_machine_its_figures_and_a_plot(tmp_path):
    assert (
        benchmarks("growth", "--quick", "--precision", "float32", "--output", tmp_path).returncode
        == 0
    )
    record = json.loads((tmp_path / "cpu-float32.json").read_text())
    assert record["machine"]["versions"]["jax"] == jax.__version__
    assert record["figures"]["growth"]["`expectation`, draws 100000000"]["megabytes"] < 1000
    assert (tmp_path / "cpu-float32.png").stat().st_size > 0
