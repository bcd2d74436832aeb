"""The verdict's whole policy: what counts as untrustworthy, with the reason for each threshold.

Samplers measure, and ask here. A rule is written as `~(value < limit)`, so that NaN is bad.
"""

import math

import jax
import numpy as np

from mcjax._core.space import Space, is_real
from mcjax._engine.arrays import Array, PyTree, Scalar, epsilon, float_dtype, matmul, namespace
from mcjax._results.averages import centre, effective_sample_size
from mcjax._results.pareto import normalize, pareto_k, usable_weights
from mcjax._results.verdict import Check, note, problem

FEWEST_EFFECTIVE_DRAWS = 25  # with fewer, a standard error is itself uncertain by over a seventh
PROPOSAL_ADVICE = "Try a closer, wider or heavier-tailed proposal, or more draws."
ROUNDING_LIMIT = 0.05  # nats; an error this large changes a weight by 5%

# Pareto k is blind to scale: it can be large for a "tail" of terms that differ by a thousandth.
# It counts once one term carries this share of the sum of squares. Below that, the bias from a
# tail with k = 0.7 is about half a standard error.
_OUTSTANDING_VARIANCE_SHARE = 0.05
# Weights enter every average, so theirs also counts once one is this many times the typical one.
_OUTSTANDING_WEIGHT = 3.0
# An f has reached a bound if this many effective draws come this close to its extreme. A tail with
# k = 0.7 does that once in 2,500 runs, and fewer hits of an event give too skewed an error.
_FEWEST_AT_BOUND, _NEAR_BOUND = 5, 0.9
_FINITE_VARIANCE = 0.5  # the Pareto k below which there is one
_PRACTICAL_K = 0.7  # above it no affordable number of draws will do (Vehtari et al., 2024)
# Kish's ESS rests on the weights' variance. Where that is infinite, a run that has missed the tail
# overstates it about this many times, and those are the runs whose k comes out low.
_ESS_MARGIN = 4.0

# The shares of the variance that one draw may carry for `infer` to keep its importance draws: with
# a finite variance, without one, and when the only other way costs a hundred times more.
_KEPT_VARIANCE_SHARES, _LAST_CHANCE_VARIANCE_SHARE = (0.05, 0.02), 0.1

# A good sampler of paths gives nearly all of them one weight, and a few, which made some rare
# jump, several times that. Pareto k reads such a plateau with bumps as a heavy tail. Where the
# errors allow for bumps, it is set aside if the ESS is this share of the draws, and no draw has
# this share of the weight.
_EVEN_ESS_SHARE, _MINOR_WEIGHT = 0.25, 0.01

# Replicates whose log-evidences have an sd of 1 are too skewed for a t interval. They count as
# about these shares of their number: the fewer they are, the more of the skew goes unseen.
_AGREEING_SHARES = {2: 0.8, 10: 0.52, 16: 0.44, 32: 0.4}

# Of the posterior's mass, at a bound or in a hole of the precision. Less than this moves no
# quantile by as much as its error at the default ESS.
MOST_LOST_MASS = 0.002
# In standard errors of a mean; the search beyond the draws tends to find half of what is missing.
# `infer` tries another proposal at the first, and the result is unreliable at the second.
SHIFT_WORTH_MENDING, LARGEST_SHIFT = 0.75, 1.25

# Modes with less of the mass than this never count against the search.
NEGLIGIBLE_MODE_SHARE = 1e-3
# In a funnel the other parameters lose this many nats of volume within two widths of the neck's
# edge. At the tip of a parabolic ridge they lose less than a third of it.
FUNNEL_NARROWING = 1.0
# Of draws round the modes with no density; a stray one far out in a tail says nothing of a bound.
_BOUND_SHARE = 0.01

# Marks of a trap: this share of particles where the gradient is ten times the usual, which a
# Gaussian never gives, or a correlation after each move that would take 20 moves to fall to 0.4.
MOST_STEEP_SHARE, MOST_AUTOCORRELATION = 0.005, 0.955
# A tuned chain needs a few moves for each. One that needs this many is creeping, or is stuck.
MOST_MOVES_PER_EFFECTIVE_DRAW = 200
# Chains are in separate regions if their means are this many of their own sds apart, while the
# quarters of each agree to within this share of one. A creeping chain's quarters differ by more.
SEPARATE_REGIONS, SETTLED_SPREAD = 3.0, 0.5
# Moves that diverge in the shortest steps were bound for a place that no chain can enter, so their
# share is about its mass. This over √ESS, three sds out, shifts a mean by a third of its error.
_MOST_DIVERGENT = 0.1
FEWEST_BRIDGING_TERMS = 2 * FEWEST_EFFECTIVE_DRAWS  # in each of its sums, for an honest error
# The mass at points of more weight than any of a chain's draws is about 1 / ESS. By Markov's
# inequality, a sound run has an estimate above this at most once in 200.
MOST_UNVISITED = 0.05


def pareto_k_limit(num_draws: int, weights: Array | None = None) -> Array | float:
    """The largest k at which an average of this many draws can be trusted.

    It is that of R's loo. But draws of negligible weight tell nothing, so where the variance is
    infinite only the effective number of any normalised `weights` counts, and that with a margin.
    """
    limit = min(1 - 1 / math.log10(max(num_draws, 2)), _PRACTICAL_K)
    if weights is None:
        return limit
    xp = namespace(weights)
    digits = -xp.log10(xp.clip(_ESS_MARGIN * (weights**2).sum(), 1 / weights.size, 0.5))
    return xp.minimum(xp.maximum(1 - 1 / digits, _FINITE_VARIANCE), limit)


def is_heavy(k: Array | float, num_draws: int) -> Array:
    """Whether a few of this many terms dominate their sum, given their Pareto k."""
    return namespace(k).logical_not(k < pareto_k_limit(num_draws))


def stands_out(weights: Array) -> Array:
    """Whether the largest of normalised weights is large enough for their tail to matter."""
    largest, squares = weights.max(), (weights**2).sum()
    is_minor = largest**2 < _OUTSTANDING_VARIANCE_SHARE * squares
    return ~(is_minor & (largest < _OUTSTANDING_WEIGHT * squares))


def weight_checks(
    weights: Array,
    ess: Array,
    k: Array,
    advice: str = PROPOSAL_ADVICE,
    allows_for_bumps: bool = False,
) -> tuple[Check, ...]:
    """Checks on normalised raw weights, given their ESS and Pareto k."""
    xp, limit = namespace(k), pareto_k_limit(weights.size, weights)
    empty = weights.max() == 0
    uneven = stands_out(weights) & ~empty
    is_even = (ess > _EVEN_ESS_SHARE * weights.size) & (weights.max() < _MINOR_WEIGHT)
    is_dominated, is_bumpy = (uneven & ~(k < limit)) | xp.isnan(k), is_even & allows_for_bumps
    return (
        problem(
            empty,
            f"Every draw has zero weight: the density is zero or NaN at all of them. {advice}",
        ),
        problem(
            is_dominated & ~is_bumpy,
            "Pareto k is {k:.2f}, above the limit of {limit:.2f}: a few draws dominate. " + advice,
            k=k,
            limit=limit,
        ),
        problem(
            ~empty & ~(ess >= FEWEST_EFFECTIVE_DRAWS),
            f"The effective sample size is {{ess:.1f}}, below the {FEWEST_EFFECTIVE_DRAWS} that "
            f"error bars need. {advice}",
            ess=ess,
        ),
        note(
            uneven & (k >= _FINITE_VARIANCE) & (k < limit),
            "Pareto k is {k:.2f}: usable, but above 0.5 the weights may have infinite variance, "
            "and the error bars may be too short.",
            k=k,
        ),
        note(
            is_dominated & is_bumpy,
            "Pareto k is {k:.2f}, but the heaviest path has only {heaviest:.2%} of the weight, and "
            "the errors allow for such paths.",
            k=k,
            heaviest=weights.max(),
        ),
        note(
            ~uneven & ~empty & (k >= limit) & (ess >= FEWEST_EFFECTIVE_DRAWS),
            "Pareto k is {k:.2f}, but no weight stands out from the rest, so it describes "
            "differences too small to matter.",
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
    most = xp.where(k < _FINITE_VARIANCE, *_KEPT_VARIANCE_SHARES)
    is_light = k < pareto_k_limit(weights.size, weights)
    return ~stands_out(weights) | (is_light & (share_of_variance < most))


def is_worth_keeping(log_weights: Array, z: Array, last_chance: bool) -> bool:
    """`has_light_tail` on the host. On the last chance a somewhat heavier tail will do."""
    log_weights = normalize(np.where(np.isnan(log_weights), -np.inf, log_weights))
    weights = np.exp(log_weights)
    squares = (weights**2).sum()
    if not stands_out(weights):  # the usual case, which needs no fit
        return True
    k = pareto_k(log_weights)
    if last_chance:
        is_light = k < pareto_k_limit(weights.size, weights)
        return bool(is_light and weights.max() ** 2 < _LAST_CHANCE_VARIANCE_SHARE * squares)
    return bool(has_light_tail(weights, k, z))


def heaviest_tail(deviations: Array, weights: Array | None = None) -> Array:
    """The largest of `tail_shapes`."""
    return tail_shapes(deviations, weights).max()


def tail_shapes(deviations: Array, weights: Array | None = None) -> Array:
    """Pareto k for each of the columns of `deviations` (S, n), each times `weights` (S,).

    They are those of n functions from their means, so f, 1 − f and f + c get the same k. It is
    −inf for a column in which no term stands out, or in which f has reached a bound: the terms'
    tail is then no heavier than that of the weights, which has its own check.
    """
    xp = namespace(deviations)
    weights = (xp.ones_like(deviations[:, 0]) if weights is None else weights)[:, None]
    terms = weights * deviations
    peaks = xp.abs(terms).max(axis=0)
    squares = ((terms / xp.where(peaks > 0, peaks, 1.0)[None]) ** 2).sum(axis=0)
    suspect = (peaks != 0) & ~(squares * _OUTSTANDING_VARIANCE_SHARE >= 1)
    if xp is np and not suspect.any():
        return np.full(len(peaks), -np.inf)
    # One tail only: the bounded side of a skewed f would pass for the foot of a heavy tail.
    outwards = xp.where((terms.max(axis=0) == peaks)[None], deviations, -deviations)
    at_extreme = weights / weights.max() * (outwards >= _NEAR_BOUND * outwards.max(axis=0)[None])
    is_bounded = at_extreme.sum(axis=0) ** 2 > _FEWEST_AT_BOUND * (at_extreme**2).sum(axis=0)
    log_sizes = xp.log(xp.maximum(weights * outwards, 0.0))
    counts = suspect & ~is_bounded
    if xp is np:
        k: Array = np.full(len(peaks), -np.inf)
        k[counts] = [pareto_k(column) for column in log_sizes.T[counts]]
    else:
        k = xp.where(counts, jax.vmap(pareto_k, 1)(log_sizes), -np.inf)
    return xp.where(xp.isnan(peaks), np.nan, k)


def integrand_checks(k: Array, num_draws: int, advice: str) -> tuple[Check, ...]:
    """Checks on `k`, the Pareto k of the terms f·w."""
    limit = pareto_k_limit(num_draws)
    return (
        problem(
            is_heavy(k, num_draws),
            "Pareto k of f·w, the function times the weights, is {k:.2f}, above the limit of "
            f"{limit:.2f}: a few draws dominate the average, so its error is unknown. {advice}",
            k=k,
        ),
        note(
            (k >= _FINITE_VARIANCE) & (k < limit),
            "Pareto k of f·w, the function times the weights, is {k:.2f}: usable, but above 0.5 "
            "its variance may be infinite, and errors shrink slowly.",
            k=k,
        ),
    )


def events_among(values: PyTree) -> np.ndarray:
    """Which columns of `values`, whose leaves share a leading axis, are booleans."""
    leaves = jax.tree.leaves(values)
    return np.concatenate([np.full(math.prod(v.shape[1:]), v.dtype == bool) for v in leaves])


def allow_for_constant_events(
    stderr: Array, is_certain: Array, is_unseen: Array, sample_size: Scalar, size_name: str
) -> tuple[Array, tuple[Check, ...]]:
    """An event that no draw hit, or none missed, could still have a probability near 1 / size.

    Args:
        stderr: Of each column (n,).
        is_certain: The columns that are such events.
        is_unseen: Whether terms that are all zero leave the error unknown.
        sample_size: The effective number of draws.
        size_name: What the user knows it as.
    """
    checks = (
        problem(
            is_unseen,
            "f is zero at every draw that has weight, so the error is unknown. Aim a proposal at "
            "where f is not zero, or use tail_probability for a rare event.",
        ),
        note(
            is_certain.any() & ~is_unseen,
            f"An event held at every draw or at none, so its error is given as 1 / {size_name}.",
        ),
    )
    return namespace(stderr).where(is_certain, 1 / sample_size, stderr), checks


def diverges_too_often(num_divergent: int, num_moves: int, ess: float) -> bool:
    return num_divergent > max(_MOST_DIVERGENT / ess**0.5 * num_moves, 1)


def replicates_agree(log_evidences: Array) -> Array:
    """Whether enough replicates carry weight for their spread to give an honest error."""
    count = log_evidences.size
    share = np.interp(count, list(_AGREEING_SHARES), list(_AGREEING_SHARES.values()))
    return effective_sample_size(log_evidences) >= share * count


def agreement_check(log_evidences: Array, advice: str) -> Check:
    return problem(
        ~replicates_agree(log_evidences),
        f"The {log_evidences.size} replicates disagree about the evidence, and count as only "
        f"{{effective:.1f}}. {advice}",
        effective=effective_sample_size(log_evidences),
    )


def withheld_evidence_check(fired: Array, is_of_chains: bool) -> Check:
    if is_of_chains:
        cause = "no proposal overlapped the chains' draws enough for a bridge"
    else:
        cause = "the proposal is known only up to a constant"
    return problem(fired, f"The evidence is withheld: {cause}.")


def nan_note(num_nan: Array, num_draws: Array | int) -> Check:
    return note(
        num_nan > 0,
        "The log-density was NaN at {count:,.0f} of {total:,.0f} draws, which count as zero "
        "density. If a parameter is bounded, declare it in constraints.",
        count=num_nan,
        total=namespace(num_nan).asarray(num_draws),
    )


def undeclared_bound_note(share: np.floating) -> Check:
    """`share` of the draws round the modes had no density."""
    return note(
        share > _BOUND_SHARE,
        "The log-density is NaN or -inf at {share:.0%} of the draws round its modes. If a "
        "parameter is bounded, declare it in constraints.",
        share=share,
    )


def rounding_check(error: Array | np.floating) -> Check:
    """`error` is the size of the rounding in the log-density, in nats."""
    return problem(
        ~(error <= ROUNDING_LIMIT),
        f"Rounding in {float_dtype()} moves the log-density by about {{error:.2g}} nats, enough "
        f"to distort the weights. {precision_advice()}",
        error=error,
    )


def storage_note(error: Array | np.floating) -> Check:
    """For weights that were worked out in float64."""
    return note(
        error > ROUNDING_LIMIT,
        "The log-density is so large that float32 holds log_weights and the log evidence only to "
        "about {error:.2g}. The weights themselves are precise. For reweight or loo, use float64.",
        error=error,
    )


def saturation_checks(space: Space, z: Array, log_weights: Array) -> tuple[Check, ...]:
    """Draws that, once stored, no longer tell which `z` (S, dim) they came from are at a bound."""
    if not space.is_transformed.any():
        return ()
    is_bounded = [not is_real(constraint) for constraint in space.constraints]
    space, z = space.of_leaves(is_bounded), z[:, space.coordinates_of(is_bounded)]
    xp, x = namespace(z), space.constrain(z)[0]
    stored = jax.tree.map(lambda leaf: leaf.astype(float_dtype()).astype(leaf.dtype), x)
    moved = ~(xp.abs(space.unconstrain(stored) - z) < 0.3) & space.is_transformed[None]
    share = xp.where(moved.any(axis=1), usable_weights(log_weights), 0.0).sum()
    return (
        problem(
            ~(share <= MOST_LOST_MASS),
            f"{{share:.1%}} of the weight is closer to a bound than {float_dtype()} can resolve, "
            f"and more may be lost there. Check that the density is proper. {precision_advice()}",
            share=share,
        ),
    )


def least_rounding(log_density: Array | np.floating) -> Array:
    """The error that storing a log-density of this size must cause."""
    xp = namespace(log_density)
    return xp.where(xp.isfinite(log_density), xp.abs(log_density) * epsilon() / 2, 0.0)


def precision_advice() -> str:
    rescale = "centre the data and parameters, and drop large constants from the log-density"
    if float_dtype() == np.float64:
        return f"Try to {rescale}."
    return f'Set jax.config.update("jax_enable_x64", True), or {rescale}.'
