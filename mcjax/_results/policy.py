"""The checks that every set of weighted draws goes through."""

import jax
import numpy as np

from mcjax._core.arrays import Array, epsilon, float_dtype, matmul, namespace
from mcjax._core.space import Space
from mcjax._results.averages import centre
from mcjax._results.pareto import pareto_k, pareto_k_limit, usable_weights
from mcjax._results.verdict import Check, note, problem

FEWEST_EFFECTIVE_DRAWS = 25
PROPOSAL_ADVICE = "Try a closer, wider or heavier-tailed proposal, or more draws."
ROUNDING_LIMIT = 0.05  # nats; an error this large changes a weight by 5%

# Pareto k is blind to scale: it can be large for a "tail" of weights that differ by a
# thousandth, or for the step of an indicator. It counts only where some term stands out.
OUTSTANDING_WEIGHT = 3.0  # times the typical weight, 1 / ESS
_OUTSTANDING_VARIANCE_SHARE = 0.05


def weight_checks(
    weights: Array, ess: Array, k: Array, advice: str = PROPOSAL_ADVICE
) -> tuple[Check, ...]:
    """Checks on normalised raw weights, given their ESS and Pareto k."""
    limit = pareto_k_limit(weights.size)
    empty = weights.max() == 0
    uneven = ~(weights.max() < OUTSTANDING_WEIGHT * (weights**2).sum()) & ~empty
    return (
        problem(
            empty,
            f"Every draw has zero weight: the density is zero or NaN at all of them. {advice}",
        ),
        problem(
            uneven & ~(k < limit),
            f"Pareto k is {{k:.2f}}, above the limit of {limit:.2f}: a few draws dominate. "
            + advice,
            k=k,
        ),
        problem(
            ~empty & ~(ess >= FEWEST_EFFECTIVE_DRAWS),
            f"The effective sample size is {{ess:.1f}}, below the {FEWEST_EFFECTIVE_DRAWS} that "
            f"error bars need. {advice}",
            ess=ess,
        ),
        note(
            uneven & (k >= 0.5) & (k < limit),
            "Pareto k is {k:.2f}: usable, but above 0.5 the weights may have infinite variance, "
            "and the error bars may be too short.",
            k=k,
        ),
        note(
            ~uneven & ~empty & (k >= limit) & (ess >= FEWEST_EFFECTIVE_DRAWS),
            "Pareto k is {k:.2f}, but no weight reaches three times the typical one, so it "
            "describes differences too small to matter.",
            k=k,
        ),
    )


def has_light_tail(weights: Array, k: Array, z: Array) -> Array:
    """Whether importance draws `z` are worth keeping, given normalised raw weights and their k.

    It is stricter than the verdict: while there are other means, doubtful errors are not worth it.
    """
    xp, squares = namespace(weights), (weights**2).sum()
    # Large weights far from the centre harm the means most.
    distances = xp.abs(centre(weights, z)[1])
    terms = (weights[:, None] * xp.minimum(distances / matmul(weights, distances)[None], 10)) ** 2
    share_of_variance = xp.maximum(
        weights.max() ** 2 / squares, (terms.max(axis=0) / terms.sum(axis=0)).max() / 3
    )
    is_even = weights.max() < OUTSTANDING_WEIGHT * squares
    return is_even | ((k < 0.7) & (share_of_variance < xp.where(k < 0.5, 0.05, 0.02)))


def heaviest_tail(terms: Array) -> Array:
    """The largest Pareto k over the columns of `terms` (S, n), the addends of n averages.

    A column in which no term carries a twentieth of the sum of squares counts as −inf.
    With k above 0.7 that happens about once in a thousand runs, at any sample size.
    """
    xp = namespace(terms)
    sizes = xp.abs(terms)
    peaks = sizes.max(axis=0)
    squares = ((sizes / xp.where(peaks > 0, peaks, 1.0)[None]) ** 2).sum(axis=0)
    suspect = (peaks > 0) & (squares * _OUTSTANDING_VARIANCE_SHARE < 1)
    # One tail only: the bounded side of a skewed f would pass for the foot of a heavy tail.
    sizes = xp.maximum(xp.where((terms.max(axis=0) == peaks)[None], terms, -terms), 0.0)
    if xp is np:
        return np.max([-np.inf, *(pareto_k(np.log(column)) for column in sizes.T[suspect])])
    return xp.where(suspect, jax.vmap(pareto_k, 1)(xp.log(sizes)), -np.inf).max()


def integrand_checks(k: Array, num_draws: int, advice: str) -> tuple[Check, ...]:
    """Checks on `k`, the Pareto k of the terms f·w."""
    limit = pareto_k_limit(num_draws)
    return (
        problem(
            ~(k < limit),
            f"Pareto k of f·w is {{k:.2f}}, above the limit of {limit:.2f}: a few draws dominate "
            f"the average, and the expectation may not exist. {advice}",
            k=k,
        ),
        note(
            (k >= 0.5) & (k < limit),
            "Pareto k of f·w is {k:.2f}: usable, but above 0.5 its variance may be infinite, and "
            "errors shrink slowly.",
            k=k,
        ),
    )


def nan_note(num_nan: Array, num_draws: Array) -> Check:
    return note(
        num_nan > 0,
        "The log-density was NaN at {count:,.0f} of {total:,.0f} draws, which count as zero "
        "density. If a parameter is bounded, declare it in constraints.",
        count=num_nan,
        total=namespace(num_nan).asarray(num_draws),
    )


def rounding_check(error: Array) -> Check:
    """`error` is the size of the rounding in the log-density, in nats."""
    return problem(
        error > ROUNDING_LIMIT,
        f"Rounding in {float_dtype()} moves the log-density by about {{error:.2g}} nats, enough "
        f"to distort the weights. {precision_advice()}",
        error=error,
    )


def saturation_checks(space: Space, z: Array, log_weights: Array) -> tuple[Check, ...]:
    """Draws that, once stored, no longer tell which `z` (S, dim) they came from are at a bound."""
    if not space.is_transformed.any():
        return ()
    xp, x = namespace(z), space.constrain(z)[0]
    stored = jax.tree.map(lambda leaf: leaf.astype(float_dtype()).astype(leaf.dtype), x)
    moved = ~(xp.abs(space.unconstrain(stored) - z) < 0.3) & space.is_transformed[None]
    share = xp.where(moved.any(axis=1), usable_weights(log_weights), 0.0).sum()
    return (
        problem(
            share > 0.002,
            f"{{share:.1%}} of the weight is closer to a bound than {float_dtype()} can resolve, "
            f"and more may be lost there. Check that the density is proper. {precision_advice()}",
            share=share,
        ),
    )


def least_rounding(log_density: Array) -> Array:
    """The error that storing a log-density of this size must cause."""
    xp = namespace(log_density)
    return xp.where(xp.isfinite(log_density), xp.abs(log_density) * epsilon() / 2, 0.0)


def precision_advice() -> str:
    rescale = "centre the data and parameters, and drop large constants from the log-density"
    if float_dtype() == np.float64:
        return f"Try to {rescale}."
    return f'Set jax.config.update("jax_enable_x64", True), or {rescale}.'
