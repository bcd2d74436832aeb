"""Tuning the parameters θ of a user's proposal family for least variance.

The variance of the terms g = f·w is V(θ) = E_q[g²] less a constant, and

    ∇ log E_q[g²] = −E_q[g² s] / E_q[g²],   where s = ∇ log q is the score.

So the draws need not be differentiable, only `log_prob`. The score has mean zero, and
subtracting its average gives a gradient whose noise vanishes at the ideal proposal.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.density import Density, check_inside, masked_log_density
from mcjax._core.space import Space
from mcjax._core.target import Target, as_density, as_draw
from mcjax._core.validation import as_count, as_key
from mcjax._distributions.joint import Joint, draw_shapes
from mcjax._distributions.mixture import aligned_joints
from mcjax._distributions.supports import require_same_kind
from mcjax._engine.arrays import Array, Key, PyTree, float_dtype, is_traced, matmul, to_device
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.entry import entry_point
from mcjax._engine.records import record
from mcjax._engine.staging import Staged, compiled, example_key, run_afresh, stage, staged
from mcjax._importance.expectation import as_vector, stage_integrand
from mcjax._results.averages import centre, effective_sample_size
from mcjax._results.input_checks import discrete_proposal_notes, input_checks, rounding_of_draws
from mcjax._results.pareto import normalize
from mcjax._results.policy import FEWEST_EFFECTIVE_DRAWS, least_rounding, rounding_check
from mcjax._results.verdict import Check, Judged, announce, problem

_LEARNING_RATE = 0.5  # near the optimum the curvature is twice the Fisher information
_LONGEST_STEP = 2.0  # in standard deviations of the proposal, before the learning rate
_DAMPING = 1e-3  # keeps a parameter that has stopped mattering, such as a large df, from soaring


@record
class TunedProposal(Judged):
    """The result of `tune_proposal`.

    Attributes:
        params: The tuned parameters, with the structure of `init`.
        proposal: `family(params)`.
        variance: The variance per draw that it gives, estimated from the last steps' draws.
        reliable: Whether the tuning settled; `problems` gives the detail.
    """

    params: PyTree
    proposal: Any
    variance: Array
    checks: tuple[Check, ...]

    def __repr__(self) -> str:
        if is_traced(self):
            return "TunedProposal(traced)"
        variance = np.array2string(np.asarray(self.variance), precision=4)
        facts = f"Tuned proposal: {self.proposal!r}, with variance per draw {variance}"
        return "\n".join([facts, *self._verdict_lines()])


@entry_point
def tune_proposal(
    key: Key,
    target_or_distribution: Any,
    family: Callable[[PyTree], Any],
    init: PyTree,
    *,
    f: Callable[[PyTree], PyTree] | None = None,
    constraints: PyTree = None,
    optimizer: Any = None,
    num_steps: int = 200,
    num_samples: int = 2048,
) -> TunedProposal:
    """Find the member of a family of proposals that gives the least variance.

    What is minimised follows the estimator that the proposal is for, and is summed over the
    entries of f. It runs under `jit` and `vmap`.

    - With a distribution and `f`, it is the variance of f·w, for `expectation`.
    - With a `Target` and `f`, that of (f − E[f])·w / Z, for `importance_sample(...).expect(f)`.
    - With no `f`, that of w / Z, for the ESS and the evidence.

    Args:
        key: A random key. Use another for the final draws.
        target_or_distribution: What the proposal is to stand in for.
        family: A function from parameters to a distribution. Its `log_prob` must be
            normalised and differentiable in them, and its support must not depend on them.
        init: The parameters to start from: a number, an array or a pytree.
        f: A function of one draw.
        constraints: On the parameters, as for `Target`.
        optimizer: An optax optimiser, which is given the plain gradient in unconstrained
            space, and `value`, `grad` and `value_fn` if it wants them. The default is descent on
            the natural gradient, which needs no tuning to the scale of the parameters.
        num_steps: How many steps.
        num_samples: Draws in each step.

    Example:
        >>> import jax, mcjax
        >>> from mcjax.distributions import Normal
        >>> tuned = mcjax.tune_proposal(
        ...     jax.random.key(0), Normal(), lambda loc: Normal(loc), 2.0, f=lambda x: x > 4
        ... )
        >>> round(float(tuned.params), 1)
        4.1
    """
    key, init = as_key(key), as_draw("init", init)
    if not callable(family):
        raise TypeError(
            "family must be a function from parameters to a distribution, such as "
            f"lambda df: StudentT(df), not {type(family).__name__}."
        )
    if not (f is None or callable(f)):
        raise TypeError(f"f must be a function of one draw, not {type(f).__name__}.")
    if not (optimizer is None or hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be like optax.adam(0.05), not {optimizer!r}.")
    space = Space.of(init, constraints)
    check_inside("init", space, init)
    first = family(init)  # with known values, so that the family can check them
    target: Density | Joint
    if isinstance(target_or_distribution, Target):
        target = as_density(target_or_distribution)
    else:
        named = {"target_or_distribution": target_or_distribution, "family(init)": first}
        joints = aligned_joints(named)
        require_same_kind(dict(zip(named, joints, strict=True)))
        target = joints[0]
    steps, count = as_count("num_steps", num_steps), as_count("num_samples", num_samples, 64)
    aim = _Aim.of(target, space, family, f, count)
    start = to_device(space.unconstrain(init))
    if optimizer is None:
        tuned = compiled(static=(0, 1, 2))(_tune)(None, steps, count, key, aim, start)
    else:
        tuned = run_afresh(functools.partial(_tune, optimizer, steps, count), key, aim, start)
    params, variance, checks, last_batch = tuned
    if isinstance(target, Density):
        joint = Joint.of("family(init)", first, target.space.example)
        checks = (*input_checks(target, *last_batch), *checks, *discrete_proposal_notes(joint))
    return announce(TunedProposal(params, family(params), variance, checks))


class _Survey(NamedTuple):
    """What one batch of draws says about the current parameters."""

    gradient: Array
    fisher: Array
    mean_score: Array
    variance: Array
    ess: Array  # of the terms' sizes
    rounding: Array  # in the log-weights, in nats
    draws: PyTree
    log_weights: Array
    log_proposal: Array
    log_squares: Array  # of the terms


@record
class _Aim:
    """The variance to be minimised, as a function of unconstrained parameters θ."""

    target: Density | Joint
    space: Space
    draw: Staged  # (key, θ) to a batch of draws
    log_prob: Staged  # (θ, one draw)
    f: Staged | None

    @classmethod
    def of(
        cls,
        target: Density | Joint,
        space: Space,
        family: Callable[[PyTree], Any],
        f: Callable[[PyTree], PyTree] | None,
        count: int,
    ) -> "_Aim":
        like = target.space.example if isinstance(target, Density) else draw_shapes(target)

        def proposal(theta: Array) -> Joint:
            return Joint.of("family(params)", family(space.constrain(theta)[0]), like)

        theta = jax.ShapeDtypeStruct((space.dim,), float_dtype())
        draw = stage(lambda key, t: proposal(t).sample(key, (count,)), example_key(), theta)
        x = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), draw.results
        )
        log_prob = stage(lambda t, x: proposal(t).log_prob(x), theta, x)
        return staged(cls(target, space, draw, log_prob, f and stage_integrand(f, x)))

    def survey(self, key: Key, theta: Array, count: int) -> _Survey:
        draws = self.draw(key, theta)

        def examine(x: PyTree) -> tuple[Array, Array, Array, Array]:
            log_proposal, score = jax.value_and_grad(lambda t: self.log_prob(t, x))(theta)
            value = jnp.ones(1) if self.f is None else as_vector(self.f(x))
            if isinstance(self.target, Density):
                return masked_log_density(self.target, x), log_proposal, value, score
            return self.target.log_prob(x), log_proposal, value, score

        log_density, log_proposal, values, scores = map_in_chunks(examine, draws)
        log_weights = log_density - log_proposal
        log_weights = jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)
        scores = jnp.where(jnp.isfinite(scores), scores, 0.0)
        if isinstance(self.target, Density):
            log_weights = normalize(log_weights) + np.log(count)
            if self.f is not None:
                values = centre(jnp.exp(log_weights) / count, values)[1]
        values = jnp.where(jnp.isfinite(log_weights)[:, None], values, 0.0)
        log_squares = 2 * log_weights + jax.nn.logsumexp(2 * jnp.log(jnp.abs(values)), axis=1)
        shares = jnp.exp(normalize(log_squares))
        return _Survey(
            gradient=-matmul(shares - shares.mean(), scores),
            fisher=matmul(scores.T, scores) / count,
            mean_score=scores.mean(axis=0),
            variance=(values * jnp.exp(log_weights)[:, None]).var(axis=0, ddof=1).sum(),
            ess=effective_sample_size(log_squares / 2),
            rounding=jnp.maximum(least_rounding(jnp.nanmax(log_density)), rounding_of_draws(draws)),
            draws=draws,
            log_weights=log_weights,
            log_proposal=log_proposal,
            log_squares=log_squares,
        )

    def loss(self, survey: _Survey, theta: Array) -> Array:
        """log(E[g²] / E[|g|]²) under another θ, estimated from the survey's draws.

        It is what a line search minimises. At the survey's own θ it has the survey's gradient,
        and it is never below zero, which is its value for the ideal proposal.
        """
        change = (
            map_in_chunks(lambda x: self.log_prob(theta, x), survey.draws) - survey.log_proposal
        )
        logsumexp = jax.nn.logsumexp
        loss = logsumexp(survey.log_squares - change) + logsumexp(change)
        return jnp.nan_to_num(loss - 2 * logsumexp(survey.log_squares / 2), nan=jnp.inf)

    def natural_gradient(self, survey: _Survey) -> Array:
        """The gradient in the metric of the Fisher information, no longer than a safe step."""
        metric = survey.fisher + _DAMPING * np.diag(self.space.is_transformed)
        unit = jnp.where(jnp.diagonal(metric) > 0, jnp.diagonal(metric) ** -0.5, 0.0)
        scaled = metric * jnp.outer(unit, unit) + 1e-4 * jnp.eye(len(unit))
        direction = unit * jnp.linalg.solve(scaled, unit * survey.gradient)
        length = jnp.sqrt(jnp.abs(matmul(direction, survey.gradient)))
        return direction / jnp.maximum(length / _LONGEST_STEP, 1.0)


def _tune(
    optimizer: Any, num_steps: int, count: int, key: Key, aim: _Aim, start: Array
) -> tuple[PyTree, Array, tuple[Check, ...], tuple[PyTree, Array]]:
    """The parameters, their variance, the checks, and the last draws with their log-weights."""
    import optax

    schedule = optax.cosine_decay_schedule(_LEARNING_RATE, num_steps)
    descent = optax.with_extra_args_support(optax.sgd(schedule) if optimizer is None else optimizer)

    def step(carried: tuple, key: Key) -> tuple[tuple, tuple]:
        theta, last_good, state, _ = carried
        survey = aim.survey(key, theta, count)
        natural = aim.natural_gradient(survey)
        if optimizer is None:
            updates, state = descent.update(natural, state, theta)
        else:
            loss, gradient = functools.partial(aim.loss, survey), survey.gradient
            updates, state = descent.update(
                gradient, state, theta, value=loss(theta), grad=gradient, value_fn=loss
            )
        # After a step to where no draw counts, as across an undeclared bound, go halfway back.
        good = (survey.ess > 0) & jnp.isfinite(updates).all()
        moved = jnp.where(good, theta + updates, (theta + last_good) / 2)
        z_scores = survey.mean_score * jnp.sqrt(count / jnp.diagonal(survey.fisher))
        history = (natural, survey.gradient, z_scores, survey.variance, survey.ess, survey.rounding)
        batch = survey.draws, survey.log_weights
        return (moved, jnp.where(good, theta, last_good), state, batch), history

    start = start.astype(float_dtype())
    blank = jax.tree.map(jnp.zeros_like, aim.draw.results), jnp.zeros(count, start.dtype)
    carried = (start, start, descent.init(start), blank)
    (_, theta, _, last_batch), history = jax.lax.scan(
        step, carried, jax.random.split(key, num_steps)
    )
    natural, gradient, z_scores, variance, ess, rounding = (
        leaf[-max(1, num_steps // 10) :].mean(axis=0) for leaf in history
    )
    informed = ess >= FEWEST_EFFECTIVE_DRAWS
    # A parameter with no score at all, such as the location of a uniform, gives NaN here.
    regular = (jnp.abs(z_scores) < 6).all()
    slope = jnp.sqrt(jnp.abs(matmul(natural, gradient)))
    checks = (
        rounding_check(rounding),
        problem(
            ~informed,
            "Only about {ess:.1f} draws in each step carry any of the variance, too few to tune "
            "by. Start nearer to where f·p is large, widen the family, or increase num_samples.",
            ess=ess,
        ),
        problem(
            informed & ~regular,
            "The gradient of the family's log_prob does not average to zero, or is zero "
            "throughout. It must be normalised and depend on every parameter, and its support "
            "on none.",
        ),
        problem(
            informed & regular & ~(slope < 0.5),
            "The variance was still falling when tuning ended (slope {slope:.2g}). Increase "
            "num_steps, start nearer, or give the family heavier tails.",
            slope=slope,
        ),
    )
    return aim.space.constrain(theta)[0], variance, checks, last_batch
