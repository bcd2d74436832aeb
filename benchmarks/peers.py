"""One chain of NUTS, from NumPyro or BlackJAX, on an mcjax `Target`."""

import time
from collections.abc import Callable

import jax
import numpy as np

from mcjax import Target
from mcjax._core.density import free_log_density
from mcjax._core.space import as_columns
from mcjax._core.target import as_density

NUM_WARMUP, NUM_DRAWS = 1000, 10_000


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
    """The least ESS of one or more chains (draws, n), over columns and squared deviations."""
    from numpyro.diagnostics import effective_sample_size

    chains = columns.reshape(-1, *columns.shape[-2:])
    sizes = effective_sample_size(np.dstack([chains, (chains - chains.mean(axis=(0, 1))) ** 2]))
    # Strongly antithetic draws can make the estimate negative; they are not the least.
    return float(np.min(sizes[sizes > 0]))
