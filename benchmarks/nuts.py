"""The one comparison with NUTS, which every benchmark uses.

NUTS has a chain on every core, and is timed stage by stage. Its time for an answer is that of its
compilation and warm-up, plus that of its sampling scaled to the least ESS that mcjax reached. So
it draws no more than it needs.
"""

import os
import statistics
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mcjax
from benchmarks.posteriordb.database import LEVELS
from benchmarks.processes import in_fresh_process, timed
from benchmarks.verdict.cases import as_matrix
from mcjax import Target
from mcjax._core.density import free_log_density
from mcjax._core.target import as_density
from mcjax._engine.backend import is_cpu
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
            "ess": max(_chain_ess(chains), float(by_batches)),
            "quantile_ess": float(1 / np.nanmean(1 / effective_sample_size(below * 1.0))),
        }


def _chain_ess(chains: np.ndarray) -> float:
    """The least over the columns and their squared deviations, by autocorrelations."""
    from numpyro.diagnostics import effective_sample_size

    sizes = effective_sample_size(np.dstack([chains, (chains - chains.mean(axis=(0, 1))) ** 2]))
    # Strongly antithetic draws can make the estimate negative; they are not the least.
    return float(np.min(sizes[sizes > 0]))


def by_mcjax(key, target: Target, **options) -> tuple[mcjax.Samples, dict]:
    """A call of `infer`, and its figures. An unreliable result counts as no answer."""
    with warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning):
        samples, seconds = timed(lambda: mcjax.infer(key, target, progress=False, **options))
    figures = {"seconds": seconds, "ess": float(samples.least_ess) * samples.reliable}
    figures |= {"route": samples.route, "problems": samples.problems}
    return samples, figures | moments(samples)


def moments(samples: mcjax.Samples) -> dict:
    trees = {"means": samples.mean(), "sds": samples.std()}
    return {
        name: as_matrix(jax.tree.map(lambda x: x[None], tree))[0].tolist()
        for name, tree in trees.items()
    }


def seconds_for(figures: dict, ess: float, is_first: bool = True, measure: str = "ess") -> float:
    """How long a run with those `figures` would take to reach `ess`. A lower bound if cut off."""
    sampling = figures["sampling"] * ess / (figures[measure] or 1)
    return figures["compilation"] * is_first + figures["warm_up"] + sampling


def by_numpyro(
    key, target: Target, num_draws: int, patience: float = np.inf, lanes: int = 0
) -> Run:
    """Warm-up and sampling share one compiled loop. Each may take `patience` seconds.

    With `lanes`, that many chains move in step under `vmap`: all together on an accelerator, and
    in a group for each core on a CPU.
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
        num_groups = NUM_CHAINS if is_cpu() else 1
        groups = (states[i::num_groups][: lanes // num_groups] for i in range(num_groups))
        states = [jax.tree.map(lambda *parts: jnp.stack(parts), *group) for group in groups]
    advance = jax.jit(stride).lower(states[0]).compile()
    compilation = time.perf_counter() - began
    (states, z), warm_up = timed(_in_strides, advance, states, _NUM_WARMUP, patience)
    if z.shape[1] < _NUM_WARMUP:
        return Run(compilation, warm_up)
    (_, z), sampling = timed(_in_strides, advance, states, num_draws, patience)
    return Run(compilation, warm_up, sampling, np.concatenate(z.swapaxes(1, 2)) if lanes else z)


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


def compare(module: str, forms: Mapping[str, Sequence[str]], *arguments: str) -> dict:
    """Print a table of first calls, each in a fresh process, and return its figures.

    `module.measure(side, name, *arguments)` gives the figures of one side: "mcjax", or one of the
    `forms` in which NUTS gets the model of that name. NUTS's best counts.
    """
    print("| Model | Route | mcjax, s | NUTS to the same ESS, s | Ratio |\n" + "|---" * 5 + "|")
    rows = {}
    for name, own in forms.items():
        ours, *theirs = (in_fresh_process(module, x, name, *arguments) for x in ("mcjax", *own))
        best = min(theirs, key=lambda figures: seconds_for(figures, ours["ess"]))
        seconds, bound = seconds_for(best, ours["ess"]), "over " * (not best["ess"])
        ratio = seconds / ours["seconds"] * (ours["ess"] > 0)
        rows[name] = {"ratio": ratio, "gap": gap(ours, best)}
        rows[name] |= {side: _brief(x) for side, x in (("mcjax", ours), ("nuts", best))}
        outcome = f"{bound}{seconds:,.1f} | {bound}{ratio:.1f}×" if ratio else "| No answer"
        title = name.split("-")[-1]
        print(f"| `{title}` | {_route(ours)} | {ours['seconds']:.2f} | {outcome} |", flush=True)
    median = statistics.median(row["ratio"] for row in rows.values())
    print(f"| **Median** | | | | **{median:.1f}×** |")
    widest = sorted(rows, key=lambda name: -np.nan_to_num(rows[name]["gap"]))[:3]
    listed = ", ".join(f"{rows[name]['gap']:.1f} in {name}" for name in widest)
    print(f"\nThe largest gaps between the samplers' means, in standard errors: {listed}.")
    return {"models": rows, "median_ratio": median}


def _brief(figures: dict) -> dict:
    return {name: value for name, value in figures.items() if name not in ("means", "sds")}


def _route(figures: dict) -> str:
    words = {"chains": "Chains", "integrated out": "Marginal", "importance": "Importance"}
    found = (title for word, title in words.items() if word in figures["route"])
    return next(found, "SMC") if figures["ess"] else "Unreliable"
