"""Exact draws from Gamma(6, 2.7), given only its unnormalised density, beside SciPy's UNU.RAN.

Run as `python -m benchmarks.exact_samplers`. Each sampler is timed through its ordinary call.
Set-up is what the first call costs beyond a later one, compilation included; the second
set-up is the time to the first draw for other parameters, which reuse the compiled code.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.stats import sampling

import mcjax

SHAPE, RATE = 6.0, 2.7
Draw = Callable[[int], Any]  # from a seed to the draws


def log_density(x: jax.Array, shape: jax.Array, rate: jax.Array) -> jax.Array:
    return (shape - 1) * jnp.log(x) - rate * x


def target(shape: float) -> mcjax.Target:
    positive = mcjax.constraints.positive
    return mcjax.Target(log_density, 1.0, args=(shape, RATE), constraints=positive)


class Density:
    """The same density, as SciPy wants it."""

    def __init__(self, shape: float) -> None:
        self.shape = shape

    def pdf(self, x: float) -> float:
        return x ** (self.shape - 1) * math.exp(-RATE * x)

    def dpdf(self, x: float) -> float:
        return (self.shape - 1 - RATE * x) * x ** (self.shape - 2) * math.exp(-RATE * x)


def inversion(shape: float, count: int) -> Draw:
    distribution = mcjax.inverse_cdf(target(shape))
    return lambda seed: distribution.sample(jax.random.key(seed), (count,))


def rejection(shape: float, count: int) -> Draw:
    """Every call builds its proposal and finds its bound afresh."""
    density = target(shape)
    return lambda seed: mcjax.rejection_sample(jax.random.key(seed), density, count).draws


def rejection_reusing(shape: float, count: int) -> Draw:
    density = target(shape)
    first = mcjax.rejection_sample(jax.random.key(0), density, 1)
    envelope = {"proposal": first.proposal, "log_bound": first.log_bound}
    return lambda seed: (
        mcjax.rejection_sample(jax.random.key(seed), density, count, **envelope).draws
    )


def scipy_sampler(method: type) -> Callable[[float, int], Draw]:
    def prepare(shape: float, count: int) -> Draw:
        sampler = method(Density(shape), domain=(0, np.inf), center=(shape - 1) / RATE)
        return lambda seed: sampler.rvs(count, random_state=np.random.default_rng(seed))

    return prepare


SAMPLERS = {
    "mcjax inverse_cdf": inversion,
    "SciPy NumericalInversePolynomial": scipy_sampler(sampling.NumericalInversePolynomial),
    "mcjax rejection_sample, set up in each call": rejection,
    "mcjax rejection_sample, reusing its envelope": rejection_reusing,
    "SciPy TransformedDensityRejection": scipy_sampler(sampling.TransformedDensityRejection),
}


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - started


def set_up(prepare: Callable[[float, int], Draw], count: int) -> tuple[Draw, dict]:
    draw, building = timed(prepare, SHAPE, count)
    draws, first = timed(draw, 0)
    exact = stats.gamma(SHAPE, scale=1 / RATE)
    prepare(SHAPE, 1)(0)
    return draw, {
        "first_setup_seconds": building + max(first - timed(draw, 0)[1], 0.0),
        "second_setup_seconds": timed(lambda: prepare(SHAPE + 1, 1)(0))[1],
        "ks_pvalue": float(stats.kstest(np.asarray(draws)[:100_000], exact.cdf).pvalue),
    }


def run(quick: bool = False) -> dict:
    count, repeats = (100_000, 1) if quick else (3_000_000, 9)
    ready = {name: set_up(prepare, count) for name, prepare in SAMPLERS.items()}
    # The samplers take turns, so that a slow spell of the machine falls on all of them alike.
    rounds = [[timed(draw, seed)[1] for draw, _ in ready.values()] for seed in range(repeats)]
    figures = {
        name: {"ns_per_draw": 1e9 * float(seconds) / count, **row}
        for (name, (_, row)), seconds in zip(ready.items(), np.median(rounds, axis=0), strict=True)
    }

    u = np.linspace(0, 1, 100_001)
    x = np.asarray(mcjax.inverse_cdf(target(SHAPE)).icdf(u), np.float64)
    u_error = float(np.abs(stats.gamma(SHAPE, scale=1 / RATE).cdf(x) - u).max())

    print("| Sampler | ns a draw | First set-up, ms | Second set-up, ms | KS p-value |")
    print("|---|---|---|---|---|")
    for name, row in figures.items():
        setups = (f"{1e3 * row[f'{which}_setup_seconds']:,.1f}" for which in ("first", "second"))
        print(
            f"| {name} | {row['ns_per_draw']:.1f} | {' | '.join(setups)} | {row['ks_pvalue']:.2f} |"
        )
    print(f"\n{count:,} draws a call. The u-error of inverse_cdf is {u_error:.1e}.")
    return {"num_draws": count, "samplers": figures, "u_error": u_error}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run()
