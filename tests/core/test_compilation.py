"""Compilation is nearly all of a first call, so it is counted."""

import gc
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations

import mcjax
from mcjax._core.target import as_density
from mcjax._engine.entry import entry_point
from mcjax._infer.batch_kernel import sample_one_data_set
from mcjax.distributions import Normal

KEY = jax.random.key(0)


FIRST_CALL = """
import collections, sys, jax, mcjax
from mcjax._datasets import o_rings
key, seen = jax.random.key(0), collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: seen.update([event]))
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.update([event]))
mcjax.laplace(o_rings())
str(mcjax.infer(key, o_rings()))
print(seen["/jax/core/compile/backend_compile_duration"], seen["/jax/compilation_cache/cache_hits"])
"""


@pytest.mark.slow
def test_a_first_fit_compiles_two_programs_and_a_persistent_cache_supplies_both(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run():
        command = [sys.executable, "-c", FIRST_CALL]
        return [int(n) for n in subprocess.check_output(command, env=os.environ | cache).split()]

    assert run() == [2, 0]
    assert run()[1] == 2


@pytest.mark.slow
def test_new_data_of_the_same_shape_compile_nothing_and_leave_nothing_behind():
    def log_density(p, y):
        return jnp.sum(y * jnp.log(p["rate"]) - p["rate"])

    def fit(seed):
        y = np.random.default_rng(seed).poisson(5, 10)
        target = mcjax.Target(
            log_density, {"rate": 1}, args=(y,), constraints=mcjax.constraints.positive
        )
        mcjax.laplace(target)
        return mcjax.infer(jax.random.key(seed), target, ess=1000).mean()

    fit(0)
    gc.collect()
    arrays, objects = len(jax.live_arrays()), len(gc.get_objects())
    with compilations() as events:
        for seed in range(1, 200):
            fit(seed)
    gc.collect()
    assert events == []
    assert len(jax.live_arrays()) <= arrays
    assert len(gc.get_objects()) - objects < 2 * 199


def log_density(p, X):
    return -jnp.sum((X @ p["w"]) ** 2) - p["scale"] + 3 * jnp.log(p["scale"])


def target_for(X):
    limits = {"scale": mcjax.constraints.interval(0, 50)}
    return mcjax.Target(log_density, {"w": [0, 0], "scale": 1}, args=(X,), constraints=limits)


def analysis(key, X):
    target, keys = target_for(X), jax.random.split(key, 6)
    proposal = mcjax.adapt_proposal(keys[0], target, mcjax.laplace(target).student_t(5))
    samples = mcjax.importance_sample(keys[1], target, proposal, 1024)
    return (
        mcjax.importance_sample(
            keys[2], target, mcjax.laplace(target).normal(), 1024, qmc=True
        ).mean(),
        samples.reweight(lambda p: -p["scale"] / 9).expect(lambda p: p["w"]),
        samples.quantile([0.1, 0.9]),
        samples.resample(keys[3], 10),
        samples.resample(keys[4], 10, replace=False),
        mcjax.psis(samples.log_weights),
        mcjax.smc(keys[5], target, 256),
    )


@pytest.mark.slow
def test_kernels_trace_under_the_debugging_modes(strict):
    assert jax.eval_shape(analysis, KEY, np.eye(2))[2]["w"].shape == (2, 2)


def test_drivers_run_under_the_debugging_modes(strict):
    samples = mcjax.infer(jax.random.key(0), target_for(np.eye(2)))
    assert samples.expect(lambda p: p["w"]).reliable
    assert samples.resample(jax.random.key(1), 5)["w"].shape == (5, 2)
    assert mcjax.laplace(target_for(np.eye(2))).converged


@pytest.mark.slow
def test_a_batch_runs_under_the_debugging_modes(strict):
    assert mcjax.infer_many(jax.random.key(2), target_for(np.eye(2)[None])).reliable.all()


def other_kernels(key, X):
    target = mcjax.Target(lambda x, X: -jnp.sum((X @ x) ** 2), [0, 0], args=(X,))
    keys = jax.random.split(key, 4)
    return (
        mcjax.expectation(keys[0], Normal(), jnp.square, 1024, proposal=Normal(0, 2)),
        mcjax.expectation(keys[1], Normal(), jnp.square, 1024, qmc=True),
        mcjax.rejection_sample(keys[2], target, 10, proposal=Normal(), log_bound=2.0),
        entry_point(sample_one_data_set)(keys[3], as_density(target), 1000),
    )


@pytest.mark.parametrize("kernels", [analysis, other_kernels])
def test_kernels_lower_for_cuda_with_no_host_callback_and_at_full_precision(kernels, float32):
    flat = jax.jit(lambda *args: jax.tree.leaves(kernels(*args)))
    text = jax.export.export(flat, platforms=["cuda"])(KEY, np.eye(2)).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
