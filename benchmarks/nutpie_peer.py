"""nutpie on a PyMC model compiled by Numba, timed as `nuts` times the others."""

import time
from collections.abc import Callable

import jax
import numpy as np
import nutpie
import pyarrow
import pymc as pm

from benchmarks.nuts import NUM_CHAINS, Run
from mcjax import Target

_NUM_WARMUP = 400  # its default
_FEWEST_DRAWS = 50  # in each chain; with fewer, the run counts as cut off in its warm-up
_BARE = "x"  # the name in PyMC of a draw that is one array


def by_nutpie(target: Target, build: Callable, num_draws: int, patience: float) -> list[Run]:
    """A run with the diagonal mass matrix, and one with the low-rank, of `build(*target.args)`."""
    init, args = jax.device_get((target.init, target.args))
    named = init if isinstance(init, dict) else {_BARE: init}
    began = time.perf_counter()
    with pm.Model(check_bounds=False) as model:
        build(*args)
    starts = {rv.name: named[rv.name] for rv in model.free_RVs if rv.name in named}
    compiled = nutpie.compile_pymc_model(model, initial_points=starts, var_names=list(named))
    compilation = time.perf_counter() - began
    return [
        Run(compilation, *_sample(compiled, target, named, num_draws, patience, is_low_rank))
        for is_low_rank in (False, True)
    ]


def _sample(
    compiled, target: Target, named: dict, num_draws: int, patience: float, is_low_rank: bool
) -> tuple:
    options = {"chains": NUM_CHAINS, "cores": NUM_CHAINS, "seed": 0, "progress_bar": False}
    options |= {"draws": num_draws, "tune": _NUM_WARMUP, "return_raw_trace": True}
    began = time.perf_counter()
    sampler = nutpie.sample(
        compiled, low_rank_modified_mass_matrix=is_low_rank, blocking=False, **options
    )
    try:
        trace = sampler.wait(timeout=2 * patience)
    except TimeoutError:
        trace = sampler.abort()
    seconds = time.perf_counter() - began
    draws, statistics = ([*map(pyarrow.record_batch, part)] for part in trace.get_arrow_trace())
    if (length := min(map(len, draws)) - _NUM_WARMUP) < _FEWEST_DRAWS:
        return (seconds,)
    kept = slice(_NUM_WARMUP, _NUM_WARMUP + length // _FEWEST_DRAWS * _FEWEST_DRAWS)
    # Its time is shared out by the gradients that each stage took.
    steps = [table["n_steps"].to_numpy() for table in statistics]
    each = seconds / sum(map(np.sum, steps))
    warm_up, sampling = (
        each * sum(own[stage].sum() for own in steps) for stage in (slice(_NUM_WARMUP), kept)
    )
    natural = {
        name: np.stack([np.stack(table[name].to_numpy(False)[kept]) for table in draws])
        for name in named
    }
    return warm_up, sampling, target.space.unconstrain(natural.get(_BARE, natural))
