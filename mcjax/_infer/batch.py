"""`infer_many`: one model, many data sets."""

import functools
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from mcjax._core import sobol
from mcjax._core.density import Density
from mcjax._core.derivatives import plan_for
from mcjax._core.randomness import host_generator
from mcjax._core.space import as_columns, from_columns
from mcjax._core.target import Target, as_target
from mcjax._core.validation import as_count, as_key, explaining_trace_errors, refuse_trace
from mcjax._engine.arrays import (
    Array,
    Key,
    PyTree,
    Scalar,
    float_dtype,
    namespace,
    to_device,
    to_host,
)
from mcjax._engine.backend import chunk_size_for, data_sets_at_once, is_cpu
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.entry import entry_point
from mcjax._engine.mesh import as_mesh, num_devices
from mcjax._engine.progress import Progress
from mcjax._engine.records import replace
from mcjax._engine.staging import Staged, compiled, stage
from mcjax._engine.threads import map_in_threads
from mcjax._engine.traffic import download
from mcjax._infer.batch_kernel import draws_for, sample_one_data_set
from mcjax._infer.batch_result import BatchResult
from mcjax._infer.data_sets import DataSets, with_data
from mcjax._infer.driver import solve
from mcjax._methods.contract import Options
from mcjax._optimize.laplace import check_hessians_fit
from mcjax._results import averages
from mcjax._results.budget import Limits
from mcjax._results.estimate import Estimate
from mcjax._results.samples import Samples
from mcjax._results.verdict import ReliabilityWarning, problem, warn

_LEVELS = np.array([0.05, 0.5, 0.95])


@entry_point
def infer_many(
    key: Key,
    target: Target,
    *,
    in_axes: Any = 0,
    ess: int = 1000,
    keep: Callable[[Samples], PyTree] | None = None,
    max_evaluations: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> BatchResult:
    """The posteriors of one model for many data sets, each with its own verdict.

    A fast route, compiled once, takes the data sets in batches of bounded memory. Those that
    it cannot vouch for are retried one at a time by `infer`. A bad data set is reported, and
    never affects the others. Pad data sets of unequal length, and mask the padding.

    Args:
        key: A random key.
        target: The model. Its `args` hold all the data sets; `init` serves each of them.
            It may also be the output of `jax.vmap` over a function that builds a target.
        in_axes: As for `jax.vmap`, over `args`: the axis that runs over data sets, or a tuple
            with one entry for each argument, `None` for those that are shared.
        ess: The effective sample size for each.
        keep: A traceable function from `Samples` to what should be kept, whose shapes must
            not depend on the number of draws. The default keeps a dict of `mean`, `std`,
            `quantiles` (5%, 50% and 95%), `log_evidence` and `log_evidence_stderr`.
        max_evaluations: The budget of each retry, as for `infer`.
        mesh: Devices to spread the data sets over. The result does not depend on them.
        progress: Whether to show a bar. By default a long run does, or writes lines to a log.

    Example:
        >>> import jax, jax.numpy as jnp, mcjax
        >>> def log_density(t, successes, trials):
        ...     return successes * jnp.log(t) + (trials - successes) * jnp.log1p(-t)
        >>> target = mcjax.Target(log_density, 0.5, args=([19, 49, 79], 98),
        ...                       constraints=mcjax.constraints.unit_interval)
        >>> result = mcjax.infer_many(jax.random.key(0), target, in_axes=(0, None))
        >>> print(result.values["mean"].round(1), result.reliable)
        [0.2 0.5 0.8] [ True  True  True]
    """
    refuse_trace("infer_many", "vmap over laplace, adapt_proposal and importance_sample", key)
    key, target, mesh = as_key(key), as_target(target), as_mesh(mesh)
    options, limits = Options(as_count("ess", ess)), Limits.of(max_evaluations)
    if keep is not None and not callable(keep):
        raise TypeError(f"keep must be a function of Samples, not {type(keep).__name__}.")
    data = DataSets(target, in_axes)
    check_hessians_fit(data[0])
    summary = keep and _stage_keep(keep, key, data[0], options.ess)

    with Progress(progress, total=data.count, unit="data sets") as bar:
        values, done = _fast_route(key, data, options.ess, summary, mesh, bar)
        if _is_spoilt_by_rounding(key, data[0], options, limits):
            done[:] = False
        problems: list[tuple[str, ...]] = [()] * data.count
        bar.stage("Retrying")
        for i in np.flatnonzero(~done).tolist():
            kept, problems[i] = _full_route(
                jax.random.fold_in(key, i), data[i], options, limits, keep
            )
            _store(values, i, kept)
            bar.advance(1)
    reliable = np.array([not sentences for sentences in problems])
    if not reliable.all():
        first = int(np.argmin(reliable))
        warn(
            f"{(~reliable).sum():,} of {data.count:,} data sets are unreliable; see `problems`. "
            f"The first is number {first}: {problems[first][0]}"
        )
    return BatchResult(to_device(values), reliable, tuple(problems), ~done)


def _fast_route(
    key: Key, data: DataSets, ess: int, keep: Staged | None, mesh: Mesh | None, bar: Progress
) -> tuple[PyTree, np.ndarray]:
    """What is kept of each data set, as NumPy arrays, and where that can stand."""
    template = data[0]
    plan, dim = plan_for(template), template.space.dim
    footprint = plan.footprint
    per_set = max(
        draws_for(ess) * (dim + 2),
        min(chunk_size_for(footprint), draws_for(ess)) * footprint,
        4 * dim * footprint,
    )
    at_once = data_sets_at_once(per_set, data.count)
    size = at_once * num_devices(mesh)

    def run_batch(first: int) -> tuple[PyTree, np.ndarray]:
        rows = np.minimum(np.arange(first, first + size, dtype=np.int32), data.count - 1)
        batch = {i: leaf[rows] for i, leaf in data.varying.items()}
        results = _sample_batch(ess, keep, at_once, mesh, key, template, rows, batch)
        kept, done = jax.tree.map(
            lambda leaf: leaf[: data.count - first], jax.tree.map(download, results)
        )
        return kept if keep or not is_cpu() else _add_quantiles(*kept), done

    parts = []
    for part in (map_in_threads if plan.allows_threads(mesh) and is_cpu() else map)(
        run_batch, range(0, data.count, size)
    ):
        parts.append(part)
        bar.advance(int(part[1].sum()))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


@compiled(static=(0, 2, 3), quickly=True)
def _sample_batch(
    ess: int,
    keep: Staged | None,
    at_once: int,
    mesh: Mesh | None,
    key: Key,
    template: Density,
    rows: Array,
    batch: Mapping[int, Array],
) -> tuple[PyTree, Array]:
    def one(item: tuple[Array, dict[int, Array]]) -> tuple[PyTree, Array]:
        row, data = item
        samples, done = sample_one_data_set(
            jax.random.fold_in(key, row), with_data(template, data), ess
        )
        if keep is None and is_cpu():
            return (_moments(samples), samples.draws, samples.weights), done
        if keep is None:
            return _moments(samples) | {"quantiles": samples.quantile(_LEVELS)}, done
        kept, holds = keep(samples)
        return kept, done & holds

    return map_in_chunks(one, (rows, batch), at_once, mesh)


def _is_spoilt_by_rounding(key: Key, first: Density, options: Options, limits: Limits) -> bool:
    """The fast route cannot measure what float32 does to the data, so the first set is asked."""
    return bool(first.risk.at_risk and _full_route(key, first, options, limits, None)[1])


def _full_route(
    key: Key,
    target: Density,
    options: Options,
    limits: Limits,
    keep: Callable[[Samples], PyTree] | None,
) -> tuple[PyTree, tuple[str, ...]]:
    try:
        meter = Progress(False, unit="evaluations")
        samples = to_device(solve(host_generator(key), target, options, limits, meter))
    except ValueError as error:  # about this data set's values: its structure has been checked
        return None, (str(error),)
    if keep is None:
        draws, weights = jax.tree.map(
            lambda a: np.asarray(a)[None], (samples.draws, samples.weights)
        )
        quantiles = _add_quantiles({}, draws, weights)
        return _moments(samples) | jax.tree.map(lambda a: a[0], quantiles), samples.problems
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        kept = keep(samples)
    estimates = [node for node in jax.tree.leaves(kept, is_leaf=_is_estimate) if _is_estimate(node)]
    problems = (text for result in (samples, *estimates) for text in result.problems)
    return _stackable(kept)[0], tuple(dict.fromkeys(problems))


def _moments(samples: Samples) -> dict[str, PyTree]:
    return {
        "mean": samples.mean(),
        "std": samples.std(),
        "log_evidence": samples.log_evidence.value,
        "log_evidence_stderr": samples.log_evidence.stderr,
    }


@np.errstate(all="ignore")
def _add_quantiles(kept: dict[str, PyTree], draws: PyTree, weights: Array) -> dict[str, PyTree]:
    """On the host, where sorting is ten times faster than on a CPU under XLA."""
    flat = as_columns(jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), draws))
    tables = averages.quantiles(to_host(weights), flat.reshape(*weights.shape, -1), _LEVELS)
    like = jax.tree.map(lambda leaf: leaf[0], draws)
    return kept | {"quantiles": from_columns(tables.astype(float_dtype()), like)}


def _is_estimate(node: Any) -> bool:
    return isinstance(node, Estimate)


def _stackable(kept: PyTree) -> tuple[PyTree, Scalar]:
    """Each `Estimate` given one structure, whatever the route; and whether all are reliable."""
    holds = [np.True_]

    def unify(node: Any) -> Any:
        if not _is_estimate(node):
            return node
        holds.append(node.reliable)
        failed = namespace(node.reliable).logical_not(node.reliable)
        checks = (problem(failed, "This data set is unreliable; see the batch's problems."),)
        return replace(node, checks=checks, num_replicates=sobol.NUM_SCRAMBLINGS)

    return jax.tree.map(unify, kept, is_leaf=_is_estimate), functools.reduce(operator.and_, holds)


def _stage_keep(keep: Callable[[Samples], PyTree], key: Key, target: Density, ess: int) -> Staged:
    """`keep` on the fast route's results, giving what `_stackable` does."""
    samples = jax.eval_shape(lambda: sample_one_data_set(key, target, ess)[0])
    count = len(samples.weights)

    def doubled(leaf: Any) -> jax.ShapeDtypeStruct:
        shape = (2 * count, *leaf.shape[1:]) if leaf.shape[:1] == (count,) else leaf.shape
        return jax.ShapeDtypeStruct(shape, leaf.dtype)

    with explaining_trace_errors("keep"):
        usual, larger = (
            stage(lambda result: _stackable(keep(result)), example)
            for example in (samples, jax.tree.map(doubled, samples))
        )
    # Refuse now what could not be stacked once a retry has returned more draws.
    if usual.program.results != larger.program.results:
        raise ValueError(
            "keep returns shapes that depend on the number of draws, which differs between data "
            "sets. To keep draws, return samples.resample(key, n)."
        )
    return usual


def _store(values: PyTree, i: int, kept: PyTree) -> None:
    """Overwrite row `i`; with NaN, where it can hold that, if nothing was kept."""
    stacks = jax.tree.leaves(values)
    rows = [None] * len(stacks) if kept is None else jax.tree.leaves(kept)
    for stack, row in zip(stacks, rows, strict=True):
        if row is not None:
            stack[i] = row
        elif stack.dtype.kind == "f":
            stack[i] = np.nan
