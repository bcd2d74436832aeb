"""Sequential importance sampling, with adaptive resampling if asked.

Each particle multiplies its weight by that of every step that it takes, and the mean weight
estimates the evidence. See Doucet, Godsill and Andrieu (2000).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.space import as_columns, from_columns
from mcjax._core.validation import as_key, check_fits_in_memory
from mcjax._engine.arrays import (
    Array,
    Key,
    PyTree,
    is_traced,
    matmul,
    namespace,
    on_host_if_concrete,
    to_host,
    under_trace,
)
from mcjax._engine.entry import entry_point
from mcjax._engine.records import record, replace
from mcjax._engine.staging import compiled
from mcjax._results import averages, pareto
from mcjax._results.estimate import Estimate, format_with_error
from mcjax._results.origin import Origin
from mcjax._results.policy import least_rounding, rounding_check
from mcjax._results.samples import Samples, weigh
from mcjax._results.verdict import Check, Judged, announce, note, problem
from mcjax._smc import islands
from mcjax.sequential._acceptor import Acceptor, as_acceptor, learned_step, stage_features
from mcjax.sequential._model import (
    Model,
    as_model,
    as_observations,
    map_particles,
    propose,
    stage_model,
    start_particles,
    without_nan,
)
from mcjax.sequential._rounding import Snapshots, measured_checks, screened_checks


@record
class Posterior(Judged):
    """The result of `importance_sample`.

    Attributes:
        final: `Samples` of the last state, given all the observations.
        filtered: An `Estimate` of the mean of each state given the observations so far, with
            a leading axis of steps. It has a verdict of its own, which names the step.
        paths: With `keep_paths`, `Samples` of the whole sequence of states. Resampling thins
            out their early parts, so they carry a verdict of their own.
        ess_history: (Σw)² / Σw² after each step, before any resampling.
        log_evidence: An `Estimate` of the log-probability of all the observations.
        ess: The effective sample size of `final`.
        reliable: Whether every diagnostic passed; `problems` and `notes` give the detail.
    """

    final: Samples
    filtered: Estimate
    paths: Samples | None
    ess_history: Array
    checks: tuple[Check, ...]

    @property
    def log_evidence(self) -> Estimate:
        return self.final.log_evidence

    @property
    def ess(self) -> Array:
        return self.final.ess

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.ess_history, "ndim", None) != 1:
            return f"Posterior({self.final!r})"
        error = float(self.log_evidence.stderr) if self.reliable else None
        return "\n".join(
            [
                f"{self.final.route.capitalize()}: {self.final.weights.size:,} particles, "
                f"{self.ess_history.size:,} steps",
                f"log evidence  {format_with_error(float(self.log_evidence), error)}",
                f"effective sample size  {float(self.ess):,.0f}",
                *self._verdict_lines(),
            ]
        )


class Stage(NamedTuple):
    """What each step leaves on record."""

    mean: PyTree
    stderr: PyTree
    sds: Array  # of the state's columns
    ess: Array
    log_scale: Array  # taken out of the log-weights, which would lose precision as they grew
    num_nan: Array
    lineage: PyTree  # with keep_paths, the states and the particles that they came from


@entry_point
def importance_sample(
    key: Key,
    model: Model,
    observations: PyTree,
    num_samples: int,
    *,
    acceptor: Acceptor | None = None,
    resample: bool = False,
    num_replicates: int = 10,
    keep_paths: bool = False,
) -> Posterior:
    """Take weighted particles through a sequence of observations.

    It runs under `jit` and `vmap`. A log-weight of NaN counts as zero weight, and is noted.

    Args:
        key: A random key.
        model: The proposal and its weights.
        observations: An array, or a pytree of them, with one entry for each step. Frames and
            masked arrays become arrays, with NaN for what is missing.
        num_samples: How many particles.
        acceptor: From `learn_acceptor`. It favours the steps that lead to high weights.
        resample: Whether to resample when the ESS falls below half, as a particle filter does.
        num_replicates: With `resample`, the particles form this many independent filters,
            whose differences give the errors. `num_samples` is rounded up to fill them.
        keep_paths: Whether to store every state of every particle, as `paths`.

    Example:
        >>> import jax
        >>> from jax.scipy.stats import norm
        >>> from mcjax import sequential
        >>> def step(key, x, y):
        ...     x = 0.9 * x + jax.random.normal(key)
        ...     return x, norm.logpdf(y, x, 1.0)
        >>> model, ys = sequential.Model(jax.random.normal, step), [0.3, 1.1, 2.0, 1.6]
        >>> result = sequential.importance_sample(jax.random.key(0), model, ys, 10_000)
        >>> round(float(result.final.mean()), 1), result.reliable
        (1.5, True)
    """
    key, model, observations = as_key(key), as_model(model), as_observations(observations)
    count, num_islands = islands.plan_islands(num_samples, resample, num_replicates)
    if acceptor is not None:
        features = stage_features(as_acceptor(acceptor)._features, model, observations)
        acceptor = replace(acceptor, _features=features)
    model, is_concrete = stage_model(model, observations), not under_trace()
    states, paths, log_weights, stages, snapshots = _run(
        key, model, observations, acceptor, count, num_islands, bool(keep_paths), is_concrete
    )
    if snapshots is None:
        rounding = screened_checks(model, observations, stages.mean, stages.sds)
    else:
        spread = to_host((stages.mean, np.asarray(stages.sds)))
        rounding = measured_checks(key, model, observations, snapshots, *spread)
    route = "particle filter" if resample else "sequential importance sampling"
    cost = count * len(jax.tree.leaves(observations)[0])
    if acceptor is not None:
        route, cost = f"{route} with a learned acceptor", cost * acceptor._rule.num_draws
    origin = Origin(
        route,
        np.float64(cost),
        rounding,
        num_replicates=num_islands,
        correlated=bool(resample),
        smooth=False,
        judged_within_replicates=True,
    )
    return announce(_judge(states, paths, log_weights, stages, origin))


@compiled(static=(4, 5, 6, 7))
def _run(
    key: Key,
    model: Model,
    observations: PyTree,
    acceptor: Acceptor | None,
    count: int,
    num_islands: int | None,
    keep_paths: bool,
    keep_snapshots: bool,
) -> tuple[PyTree, PyTree, Array, Stage, Snapshots | None]:
    length = len(jax.tree.leaves(observations)[0])
    start_key, steps_key = jax.random.split(key)
    states = start_particles(start_key, model, count)
    entries = sum(leaf.size for leaf in jax.tree.leaves(states)) + 2 * count
    check_fits_in_memory(
        f"Storing {count:,} particles",
        entries * (2 * length if keep_paths else 2),
        "fewer, or keep_paths=False" if keep_paths else "fewer",
    )

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, Stage]:
        (states, log_weights, snapshots), (key, step, observation) = carry, inputs
        move_key, resample_key = jax.random.split(key)
        ancestors: Array = jnp.arange(count)
        if num_islands is not None:
            ancestors, log_weights = islands.resample_islands(
                resample_key, log_weights, num_islands
            )
            states = jax.tree.map(lambda leaf: leaf[ancestors], states)
        if keep_snapshots:
            snapshots = snapshots.updated(step, length, states)

        def move(key: Key, state: PyTree) -> tuple[PyTree, Array]:
            if acceptor is None:
                return propose(key, model, state, observation)
            return learned_step(key, model, acceptor, state, observation)

        states, gains = map_particles(move, move_key, states)
        num_nan = (jnp.isnan(gains) & (log_weights > -jnp.inf)).sum()
        log_weights = without_nan(log_weights + gains)
        log_scale = jnp.nan_to_num(log_weights.max(), neginf=0.0, posinf=0.0)
        moments = _filtered_moments(states, log_weights, num_islands)
        ess = islands.surviving(log_weights, num_islands or 1)
        lineage = (states, ancestors) if keep_paths else None
        stage = Stage(*moments, ess, log_scale, num_nan, lineage)
        return (states, log_weights - log_scale, snapshots), stage

    inputs = jax.random.split(steps_key, length), jnp.arange(length, dtype=jnp.int32), observations
    start = states, jnp.zeros(count), Snapshots.blank(states, length) if keep_snapshots else None
    (states, log_weights, snapshots), stages = jax.lax.scan(advance, start, inputs)
    paths = _trace_back(*stages.lineage) if keep_paths else None
    return states, paths, log_weights, stages._replace(lineage=None), snapshots


def _filtered_moments(
    states: PyTree, log_weights: Array, num_islands: int | None
) -> tuple[PyTree, PyTree, Array]:
    # Islands count equally. Their evidence drifts apart over a long series, while each one's
    # view of the present state stays as good as the others'.
    weights = jnp.exp(pareto.levelled(log_weights, num_islands or 1))
    mean, deviations = averages.centre(weights, as_columns(states))
    stderr = averages.standard_error(weights, deviations, num_islands)
    sds = jnp.sqrt(matmul(weights, deviations**2))
    return from_columns(mean, states), from_columns(stderr, states), sds


def _trace_back(states: PyTree, ancestors: Array) -> PyTree:
    """Each last particle's history, with the axis of particles first."""

    def back(lineage: jax.Array, stage: tuple) -> tuple[jax.Array, PyTree]:
        return stage[1][lineage], jax.tree.map(lambda leaf: leaf[lineage], stage[0])

    paths = jax.lax.scan(back, jnp.arange(ancestors.shape[1]), (states, ancestors), reverse=True)[1]
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), paths)


@on_host_if_concrete
def _judge(
    states: PyTree, paths: Any, log_weights: Array, stages: Stage, origin: Origin
) -> Posterior:
    xp, num_islands = namespace(log_weights), origin.num_replicates
    steps, log_weights = xp.arange(stages.ess.size), log_weights + stages.log_scale.sum()
    is_extinct = stages.ess[-1] == 0
    collapse = islands.collapse_check(stages.ess, steps, "step", num_islands)
    along_the_way = (
        *origin.checks,
        problem(
            is_extinct,
            "Every particle had zero weight at step {step}. Check that observation for NaN, and "
            "that the proposal can reach it.",
            step=xp.argmin(stages.ess > 0),
        ),
        replace(collapse, fired=xp.logical_and(collapse.fired, ~is_extinct)),
        note(
            stages.num_nan.sum() > 0,
            "The log-weight was NaN {count:,} times, first at step {step}. That counts as zero "
            "weight.",
            count=stages.num_nan.sum(),
            step=xp.argmax(stages.num_nan > 0),
        ),
    )
    checks: tuple[Check, ...] = (*along_the_way, rounding_check(least_rounding(log_weights.max())))
    if num_islands is not None:
        checks = (*checks, islands.agreement_check(log_weights, num_islands))
    origin = replace(origin, evidence_error=islands.unseen_share(log_weights))
    is_undefined = ~xp.isfinite(as_columns(stages.mean)).all(axis=1) & (stages.ess > 0)
    undefined = problem(
        is_undefined.any(),
        "The mean of the state is NaN or infinite at {count} of the steps, first at step {step}: "
        "step returned such a state with some weight. Mend it, or give it a log-weight of -inf.",
        count=is_undefined.sum(),
        step=xp.argmax(is_undefined),
    )
    at_the_end = replace(undefined, fired=is_undefined[-1])
    final = weigh(states, log_weights, replace(origin, checks=(*checks, at_the_end)))
    if paths is not None:
        paths = weigh(paths, log_weights, replace(origin, checks=(*checks, undefined)))
    of_the_means: tuple[Check, ...] = (undefined,)
    if num_islands is not None:
        errors = as_columns(stages.stderr)
        of_the_means = (undefined, islands.parting_check(errors, stages.sds, num_islands))
    filtered = Estimate(
        stages.mean,
        stages.stderr,
        origin.num_evaluations,
        (*(final.checks if num_islands is None else along_the_way), *of_the_means),
        num_replicates=num_islands,
    )
    return Posterior(final, filtered, paths, stages.ess, (*final.checks, *of_the_means))
