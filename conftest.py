"""Every test runs in float64 unless it asks for a fixture that sets the precision."""

import gc
import os

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "agg")


def pytest_configure(config):
    # Tracing makes millions of objects that live on, and the collector would keep visiting them.
    gc.set_threshold(50_000, 20, 100)
    if config.option.markexpr != "not slow":  # the slow tests keep the compiler that users have
        return
    # Every core has a test process, so splitting a compilation among them only adds work.
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
    if jax.__version_info__ < (0, 11):  # later versions abort on this flag
        flags.append("--xla_cpu_use_fusion_emitters=false")  # the older ones take half the time
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()


def _set_x64(enabled):
    jax.config.update("jax_enable_x64", enabled)


@pytest.fixture(autouse=True)
def _default_precision(request):
    # Docstring examples run as a user would meet them, in JAX's default precision.
    _set_x64(not isinstance(request.node, pytest.DoctestItem))


@pytest.fixture(autouse=True)
def _compiler_effort(request):
    # Quick tests are nearly all compilation, and this takes a third off it.
    is_quick = not any(map(request.node.get_closest_marker, ("slow", "optimised")))
    jax.config.update("jax_disable_most_optimizations", is_quick)


@pytest.fixture(autouse=True)
def _methods_must_not_break(request, monkeypatch):
    # For users a method that raises gives way, which here would hide the bug.
    def reraise(error):
        raise error

    if "forgiving" not in request.fixturenames:
        monkeypatch.setattr("mcjax._methods.contract.broken", reraise)


@pytest.fixture
def forgiving():
    """A method that raises gives way, as it does outside the tests."""


@pytest.fixture
def float32(_default_precision):
    _set_x64(False)


@pytest.fixture(params=["float64", "float32"])
def precision(request, _default_precision):
    """Runs a test once in each precision."""
    _set_x64(request.param == "float64")
    return request.param


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def either_precision(request, _default_precision):
    """As `precision`, for a costly test: the quick set has only the harder of the two."""
    _set_x64(request.param == "float64")
    return request.param


@pytest.fixture
def strict():
    """JAX's debugging modes, which every entry point must survive."""
    gc.freeze()  # the leak checker collects at every trace, and need not revisit old objects
    with jax.debug_key_reuse(True), jax.numpy_rank_promotion("raise"), jax.check_tracer_leaks():
        yield
    gc.unfreeze()
