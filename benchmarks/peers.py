"""NUTS from NumPyro and BlackJAX on an mcjax `Target`."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax import Target
from mcjax._core.density import free_log_density
from mcjax._core.space import as_columns
from mcjax._core.target import as_density
from mcjax._results.averages import least_ess

NUM_WARMUP, NUM_DRAWS = 1000, 10_000
_MOST_FOR_DENSE_MASS, _NUM_BATCHES = 30, 16


def timed(function: Callable, *args):
    """The result, once it is ready, and the seconds that it took."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - began


def numpyro_nuts(key, target: Target, num_warmup=NUM_WARMUP, num_draws=NUM_DRAWS):
    """Unconstrained draws (num_draws, dim). It compiles at every call."""
    from numpyro.infer import MCMC, NUTS

    density = as_density(target)
    kernel = NUTS(potential_fn=lambda z: -free_log_density(density, z), dense_mass=True)
    chain = MCMC(kernel, num_warmup=num_warmup, num_samples=num_draws, progress_bar=False)
    chain.run(key, init_params=target.space.unconstrain(target.init))
    return chain.get_samples()


@jax.jit(static_argnums=(2, 3))
def blackjax_nuts(key, target: Target, num_warmup=NUM_WARMUP, num_draws=NUM_DRAWS):
    """Unconstrained draws (num_draws, dim); warm-up and sampling are one compiled program."""
    import blackjax

    density = as_density(target)

    def log_density(z):
        return free_log_density(density, z)

    warmup_key, sampling_key = jax.random.split(key)
    warmup = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=False)
    start = target.space.unconstrain(target.init)
    (state, tuning), _ = warmup.run(warmup_key, start, num_steps=num_warmup)
    kernel = blackjax.nuts(log_density, **tuning)

    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, state.position

    return jax.lax.scan(step, state, jax.random.split(sampling_key, num_draws))[1]


def natural_columns(target: Target, z) -> np.ndarray:
    """Unconstrained draws as a matrix in the natural space, in `ravel_pytree` order."""
    return np.asarray(as_columns(target.space.constrain(z)[0]), float)


def chain_ess(columns: np.ndarray) -> float:
    """The least ESS of one chain (draws, n), over parameters and their squared deviations."""
    from numpyro.diagnostics import effective_sample_size

    features = np.hstack([columns, (columns - columns.mean(axis=0)) ** 2])
    sizes = effective_sample_size(features[None])
    # Strongly antithetic draws can make the estimate negative; they are not the least.
    return float(np.min(sizes[sizes > 0]))


class TimedChain(NamedTuple):
    """A chain of NUTS, with the seconds to compile and warm up, and then to draw."""

    setup: float
    sampling: float = 0.0
    draws: Any = None  # in the natural space; None if the warm-up outlasted our patience

    def figures(self, columns: np.ndarray | None) -> dict:
        """With the higher of two estimates of the least ESS of `columns` (draws, n)."""
        if columns is None:
            return {"setup": self.setup, "sampling": 0.0, "ess": None}
        columns = np.asarray(columns, float)
        by_batches = least_ess(np.full(len(columns), 1 / len(columns)), columns, _NUM_BATCHES)
        ess = max(chain_ess(columns), float(by_batches))
        return {"setup": self.setup, "sampling": self.sampling, "ess": ess}


def timed_nuts(key, target: Target, patience: float, most_draws: int = 4000) -> TimedChain:
    """NumPyro's NUTS as one compiled loop: 500 steps of warm-up, and draws for as long again.

    The mass matrix is dense where there are few enough parameters for that to pay.
    """
    from numpyro.infer import NUTS

    density, began = as_density(target), time.perf_counter()
    is_dense = target.space.dim <= _MOST_FOR_DENSE_MASS
    kernel = NUTS(potential_fn=lambda z: -free_log_density(density, z), dense_mass=is_dense)
    state = kernel.init(key, 500, target.space.unconstrain(target.init), (), {})

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, state.z

    advance = jax.jit(lambda state: jax.lax.scan(step, state, length=20))
    state = jax.tree.map(lambda leaf: jax.numpy.array(leaf, jax.numpy.result_type(leaf)), state)
    for _ in range(500 // 20):
        state = jax.block_until_ready(advance(state))[0]
        if (setup := time.perf_counter() - began) > patience:
            return TimedChain(setup)
    parts = []
    while 20 * len(parts) < most_draws and time.perf_counter() - began < 2 * setup:
        for _ in range(_NUM_BATCHES):
            state, z = advance(state)
            parts.append(np.asarray(z))
    sampling = time.perf_counter() - began - setup
    return TimedChain(setup, sampling, target.space.constrain(np.concatenate(parts))[0])


def comparison(name: str, ours: dict, theirs: list[dict]) -> dict:
    """Print a row of a table: NUTS's time, with its sampling scaled to our ESS, over ours."""

    def seconds(chain: dict) -> float:
        return chain["setup"] + chain["sampling"] * ours["ess"] / (chain["ess"] or 1)

    best = min(theirs, key=seconds)
    ratio, bound = seconds(best) / ours["seconds"] * (ours["ess"] > 0), "over " * (not best["ess"])
    print(
        f"| {name} | {ours['seconds']:.1f} | {ours['ess']:,.0f} | {bound}{seconds(best):,.1f} "
        f"| {bound}{ratio:.1f}× |",
        flush=True,
    )
    return {"mcjax": ours, "nuts": best, "ratio": ratio}
