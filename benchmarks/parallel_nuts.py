"""NUTS from NumPyro and BlackJAX, with a chain on every core, timed stage by stage.

A peer's time for an answer is that of its compilation and warm-up, plus that of its sampling
scaled to the effective size of the answer. So it draws no more than it needs.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers import chain_ess, timed
from benchmarks.posteriordb.database import LEVELS
from mcjax import Target
from mcjax._core.density import free_log_density
from mcjax._core.target import as_density
from mcjax._results.averages import least_ess

NUM_CHAINS = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 4, 8)
_NUM_WARMUP = 500  # half of the usual, since it counts against the peer
_MOST_FOR_DENSE_MASS = 32  # dimensions; that warm-up is too short to estimate a larger matrix
_STRIDE, _NUM_BATCHES = 50, 10  # draws between looks at the clock; batches in each chain


class Run(NamedTuple):
    """The seconds of each stage, and unconstrained draws (chains, n, dim) if it got that far."""

    compilation: float
    warm_up: float
    sampling: float = 0.0
    z: np.ndarray | None = None

    def columns(self, target: Target, report: Callable = lambda draw: draw) -> np.ndarray:
        """(chains, n, columns): what `report` makes of each natural draw."""
        natural = target.space.constrain(np.concatenate(self.z))[0]
        leaves = jax.tree.leaves(jax.jit(jax.vmap(report))(natural))
        return np.dstack([np.asarray(x, float).reshape(*self.z.shape[:2], -1) for x in leaves])

    def figures(self, target: Target, report: Callable = lambda draw: draw) -> dict:
        """Its `ess` is by mcjax's measure or by autocorrelations, whichever is the higher."""
        from numpyro.diagnostics import effective_sample_size

        seconds = dict(zip(self._fields[:3], self, strict=False))
        if self.z is None:
            return seconds | {"ess": None, "quantile_ess": None}
        chains = self.columns(target, report)
        pooled, num_batches = np.concatenate(chains), len(chains) * _NUM_BATCHES
        by_batches = least_ess(np.full(len(pooled), 1 / len(pooled)), pooled, num_batches)
        below = np.dstack([chains < level for level in np.quantile(pooled, LEVELS, axis=0)])
        return seconds | {
            "means": pooled.mean(axis=0).tolist(),
            "sds": pooled.std(axis=0).tolist(),
            "ess": max(chain_ess(chains), float(by_batches)),
            "quantile_ess": float(1 / np.nanmean(1 / effective_sample_size(below * 1.0))),
        }


def seconds_for(figures: dict, ess: float, is_first: bool = True, measure: str = "ess") -> float:
    """How long a run with those `figures` would take to reach `ess`. A lower bound if cut off."""
    sampling = figures["sampling"] * ess / (figures[measure] or 1)
    return figures["compilation"] * is_first + figures["warm_up"] + sampling


def by_numpyro(
    key, target: Target, num_draws: int, patience: float = np.inf, lanes: int = 0
) -> Run:
    """Warm-up and sampling share one compiled loop. Each may take `patience` seconds.

    With `lanes`, that many chains move in step under `vmap`, as suits an accelerator.
    """
    from numpyro.infer import NUTS

    log_density, start, began = *_problem(target), time.perf_counter()
    is_dense = len(start) <= _MOST_FOR_DENSE_MASS
    kernel = NUTS(potential_fn=lambda z: -log_density(z), dense_mass=is_dense)
    state = kernel.init(key, _NUM_WARMUP, start, (), {})
    state = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), state)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, state.z

    def stride(state):
        return jax.lax.scan(step, state, length=_STRIDE)

    keys = jax.random.key_data(jax.random.split(key, lanes or NUM_CHAINS))
    states = [state._replace(rng_key=own) for own in keys]
    if lanes:
        stride = jax.vmap(stride, out_axes=(0, 1))
        states = [jax.tree.map(lambda *parts: np.stack(parts), *states)]
    advance = jax.jit(stride).lower(states[0]).compile()
    compilation = time.perf_counter() - began
    (states, z), warm_up = timed(_in_strides, advance, states, _NUM_WARMUP, patience)
    if z.shape[1] < _NUM_WARMUP:
        return Run(compilation, warm_up)
    (_, z), sampling = timed(_in_strides, advance, states, num_draws, patience)
    return Run(compilation, warm_up, sampling, z[0].swapaxes(0, 1) if lanes else z)


def by_blackjax(key, target: Target, num_draws: int, patience: float = np.inf) -> Run:
    import blackjax

    log_density, start, began = *_problem(target), time.perf_counter()
    is_diagonal = len(start) > _MOST_FOR_DENSE_MASS
    adaptation = blackjax.window_adaptation(blackjax.nuts, log_density, is_diagonal)

    def adapt(key):
        warm_up_key, key = jax.random.split(key)
        return key, *adaptation.run(warm_up_key, start, num_steps=_NUM_WARMUP)[0]

    def step(carry, _):
        (key, step_key), (_, state, tuning) = jax.random.split(carry[0]), carry
        state, _ = blackjax.nuts(log_density, **tuning).step(step_key, state)
        return (key, state, tuning), state.position

    adapt = jax.jit(adapt).lower(key)
    advance = jax.jit(lambda carry: jax.lax.scan(step, carry, length=_STRIDE)).lower(adapt.out_info)
    adapt, advance = _on_each_core(lambda lowered: lowered.compile(), [adapt, advance])
    compilation = time.perf_counter() - began
    states, warm_up = timed(_on_each_core, adapt, jax.random.split(key, NUM_CHAINS))
    (_, z), sampling = timed(_in_strides, advance, states, num_draws, patience)
    return Run(compilation, warm_up, sampling, z)


def _problem(target: Target) -> tuple[Callable, jax.Array]:
    density = as_density(target)
    return lambda z: free_log_density(density, z), target.space.unconstrain(target.init)


def _on_each_core(function: Callable, items) -> list:
    with ThreadPoolExecutor(NUM_CHAINS) as pool:
        return list(pool.map(lambda item: jax.block_until_ready(function(item)), items))


def _in_strides(advance: Callable, states: list, count: int, patience: float):
    """The chains' last states, and their draws. Out of patience, each stops at the same length."""
    deadline, lengths = time.perf_counter() + patience, [0] * len(states)

    def run(number: int):
        state, parts = states[number], []
        while lengths[number] < (count if time.perf_counter() < deadline else max(lengths) or 1):
            state, z = advance(state)
            parts.append(np.asarray(z))
            lengths[number] += _STRIDE
        return state, np.concatenate(parts)

    ends, draws = zip(*_on_each_core(run, range(len(states))), strict=True)
    return list(ends), np.stack([z[: min(lengths)] for z in draws])


def gap(ours: dict, theirs: dict) -> float:
    """The largest between two means, in standard errors by the least ESS of each sampler."""
    if not (ours["ess"] and theirs["ess"]):
        return np.nan
    errors = np.array(ours["sds"]) * (1 / ours["ess"] + 1 / theirs["ess"]) ** 0.5
    return float(np.max(np.abs(np.subtract(ours["means"], theirs["means"])) / errors))


def comparison(name: str, ours: dict, theirs: list[dict]) -> dict:
    """Print a row of a table: the time of the best of `theirs` for our ESS, over our time."""
    best = min(theirs, key=lambda figures: seconds_for(figures, ours["ess"]))
    seconds, bound = seconds_for(best, ours["ess"]), "over " * (not best["ess"])
    ratio = seconds / ours["seconds"] * (ours["ess"] > 0)
    print(
        f"| {name} | {ours['seconds']:.1f} | {ours['ess']:,.0f} | {bound}{seconds:,.1f} "
        f"| {bound}{ratio:.1f}× |",
        flush=True,
    )
    return {"mcjax": ours, "nuts": best, "ratio": ratio}
