"""Weighted draws from a posterior, with the evidence and a verdict."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.space import as_columns, from_columns
from mcjax._core.tables import as_float
from mcjax._core.validation import (
    as_count,
    as_key,
    explaining_trace_errors,
    require,
    require_one_result,
)
from mcjax._engine.arrays import (
    Array,
    Key,
    PyTree,
    Scalar,
    is_traced,
    matmul,
    namespace,
    on_host_if_concrete,
    to_device,
)
from mcjax._engine.chunks import map_once
from mcjax._engine.entry import entry_point
from mcjax._engine.records import record, replace
from mcjax._results import averages, pareto, policy, resampling
from mcjax._results.derived import origin_of_mapped, picked
from mcjax._results.estimate import Estimate, as_level
from mcjax._results.origin import Origin, RouteTried
from mcjax._results.shortest import shortest_intervals
from mcjax._results.storage import arviz_export, saving
from mcjax._results.summary import Summary, summarize
from mcjax._results.verdict import Check, Judged, announce, handed_on, problem


@record
class Samples(Judged):
    """Weighted draws from a target. Print it for a table and the verdict.

    Attributes:
        draws: The structure of `init`, with a leading axis, in the natural space. They are
            weighted: use the methods here, or `resample` for plain draws.
        log_weights: Raw log-weights, log p − log q.
        weights: Normalised weights, Pareto-smoothed unless `smooth=False` was asked for.
        ess: The effective sample size, from the raw weights or, for SMC, from replicates.
        least_ess: The least effective sample size over the parameters and their squared
            deviations, from their Monte Carlo errors. Judge the precision by this.
        pareto_k: The shape of the weights' tail; see `psis`.
        log_evidence: An `Estimate` of the log of the density's integral.
        num_evaluations: Points at which the density or a derivative of it was evaluated.
        route: The method that made the draws.
        routes: For `infer`, each route that it tried in turn, with its `name`, its
            `num_evaluations` and the `reason` that it gave way, which is `None` for the last.
        num_replicates: If not `None`, the draws form this many equal, consecutive blocks,
            and errors come from the differences between them.
        acceptance_rate: For rejection sampling, the share of proposals accepted.
        log_bound: For rejection sampling, the bound on log p − log q that was used.
        proposal: For rejection sampling, the distribution q, if it was fitted and not given.
        reliable: Whether every diagnostic passed; `problems` and `notes` give the detail.
    """

    draws: PyTree
    log_weights: Array
    weights: Array
    ess: Array
    pareto_k: Array
    log_evidence: Estimate
    num_evaluations: Scalar
    checks: tuple[Check, ...]
    acceptance_rate: Array | None
    log_bound: Array | None
    _origin: Origin

    @property
    def route(self) -> str:
        return self._origin.route

    @property
    def routes(self) -> tuple[RouteTried, ...]:
        return self._origin.routes

    @property
    def num_replicates(self) -> int | None:
        return self._origin.num_replicates

    @property
    def proposal(self) -> Any:
        return self._origin.proposal

    @property
    def least_ess(self) -> Array:
        least = functools.partial(_least_ess, self.num_replicates)
        return self._each_member(functools.partial(_of_draws, least))

    def mean(self) -> PyTree:
        """The posterior mean, with the structure of one draw."""
        return self._each_member(lambda one: _of_draws(_moments, one)[0])

    def std(self) -> PyTree:
        """The posterior standard deviation, with the structure of one draw."""
        return self._each_member(lambda one: _of_draws(_moments, one)[1])

    def quantile(self, q: Any) -> PyTree:
        """Posterior quantiles of each entry. The axes of `q` come first."""
        q = as_float(q)
        require("q", q, lambda level: (level >= 0) & (level <= 1), "between 0 and 1")
        return self._each_member(lambda one: _of_draws(_quantiles, one, q))

    def hdi(self, level: float = 0.95) -> PyTree:
        """The shortest interval that holds `level` of each entry's posterior.

        The two ends come first, as from `quantile([low, high])`. For a skewed posterior it is
        shorter than the central interval, but noisier, and it changes with the scale. It is
        one interval even where there are several modes.
        """
        shortest = functools.partial(_shortest, as_level(level))
        return self._each_member(functools.partial(_of_draws, shortest))

    @entry_point
    def map(
        self, f: Callable[[PyTree], PyTree], *, names: Sequence[str] | None = None
    ) -> "Samples":
        """The posterior of `f(draw)`, with the same weights, evidence and verdict.

        Args:
            f: A function of one draw, which may return a pytree. To add a quantity to a dict of
                others, write `lambda p: p | {"ratio": p["a"] / p["b"]}`.
            names: Labels for the entries that `f` returns, as for a `Target`.
        """
        _require_function(f)
        with explaining_trace_errors("f"):
            draws = to_device(self._each_member(lambda one: map_once(f, one.draws)))
        return replace(self, draws=draws, _origin=origin_of_mapped(self, draws, names))

    @entry_point
    def expect(self, f: Callable[[PyTree], PyTree]) -> Estimate:
        """The posterior expectation of `f(draw)`, which may be a pytree or a boolean.

        The error and the bias come from the delta method. The verdict adds a check on the
        tail of f·w, which can be heavy even when that of the weights is not.
        """
        _require_function(f)
        with explaining_trace_errors("f"):
            return announce(self._each_member(lambda one: _average(one, map_once(f, one.draws))))

    @entry_point
    def resample(
        self, key: Key, n: int, *, replace: bool = True, method: str = "systematic"
    ) -> PyTree:
        """`n` plain draws, in random order.

        Args:
            key: A random key.
            n: How many draws.
            replace: If false, no draw is taken twice, and each is included with probability
                n · weight. That cannot be where n · weight > 1, which gives a warning.
            method: With replacement: "systematic", "stratified" or "multinomial".
        """
        key, n = as_key(key), as_count("n", n)
        if method not in resampling.SCHEMES:
            raise ValueError(f"method must be one of {list(resampling.SCHEMES)}, not {method!r}.")
        if self.weights.ndim > 1:
            keys = jax.random.split(key, len(self.weights))
            return jax.vmap(lambda s, k: s.resample(k, n, replace=replace, method=method))(
                self, keys
            )
        resampling.check_request(self.weights, n, replace)
        scheme = resampling.SCHEMES[method] if replace else resampling.without_replacement
        indices = _choose(scheme, key, self.weights, n)
        if is_traced(indices, self.draws):
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[indices], self.draws)
        return to_device(
            jax.tree.map(lambda leaf: np.asarray(leaf)[np.asarray(indices)], self.draws)
        )

    @entry_point
    def reweight(self, log_factor: Callable[[PyTree], Array] | Array) -> "Samples":
        """The same draws under the density times exp(`log_factor`), with a fresh verdict.

        It answers "what if?" without a refit: pass the log-likelihood of a new observation,
        or the log of a new prior over the old one. The evidence is that of the new density.

        Args:
            log_factor: A function of one draw, or its value at each draw.
        """
        if callable(log_factor):
            function = log_factor
            with explaining_trace_errors("log_factor"):
                log_factor = self._each_member(lambda one: map_once(function, one.draws))
        log_factor = as_float(log_factor)
        if log_factor.shape != self.log_weights.shape:
            raise ValueError(
                "log_factor must give one scalar for each draw, of shape "
                f"{self.log_weights.shape} in all, not {log_factor.shape}. Add up its terms."
            )
        return announce(self._each_member(_reweighted, log_factor))

    def summary(self, level: float | None = None) -> Summary:
        """Means, sds, quantiles and Monte Carlo errors, with the evidence and the verdict.

        `level` is the probability between the outer quantiles; by default 0.9.
        """
        require_one_result("summary", self)
        return summarize(self, self._origin.level if level is None else as_level(level))

    def to_pandas(self, level: float | None = None) -> Any:
        """The `summary` as a data frame."""
        return self.summary(level).to_pandas()

    def __getitem__(self, names: str | Sequence[str]) -> "Samples":
        """The posterior of a parameter, by its printed name; or of an array, or a list of them."""
        require_one_result("Picking a parameter", self)
        return picked(self, names)

    __iter__ = None  # or else Python would try the numbers as names

    def save(self, path: Any) -> None:
        """Write the result to a netCDF file, which `mcjax.load` and ArviZ both read.

        Any file at `path` is replaced only once the new one is whole.
        """
        saving.save(self, path)

    @entry_point
    def to_arviz(
        self,
        target: Any = None,
        *,
        log_likelihood: Any = None,
        observed_data: Any = None,
        predictive: Any = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
    ) -> Any:
        """The result as ArviZ data.

        ArviZ ignores weights, so `posterior` holds resampled draws. The originals are in the
        groups `weighted_draws` and `weights`, and the evidence and the verdict in `attrs`.

        Args:
            target: The model. A regression from `mcjax.glm` supplies the next three, and its prior.
            log_likelihood: For `arviz.loo` and `arviz.compare`: a function of one draw, and of
                the `args` of any `target`, that returns a term for each observation; or its
                values, as (draws, observations); or a dict of either, by name.
            observed_data: An array, or a dict of them by name.
            predictive: For `posterior_predictive`: a function of a key, one draw and any `args`,
                that simulates the observations. False leaves out a regression's own.
            dims: Names for the axes of variables, as in `{"effects": ["school"]}`.
            coords: Labels for axes, by those names.
        """
        given = arviz_export.Observations(target, log_likelihood, observed_data, predictive)
        return arviz_export.to_arviz(self, given, dims or {}, coords or {})

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.weights, "ndim", None) != 1:
            return f"Samples({self.route}; weights of shape {getattr(self.weights, 'shape', '?')})"
        return repr(self.summary())

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_() if self.weights.ndim == 1 else None

    def _each_member(self, function: Callable[..., PyTree], *others: Array) -> PyTree:
        """Apply a function of one result to each member of a result that came out of `vmap`."""
        for _ in range(self.weights.ndim - 1):
            function = jax.vmap(function)
        return function(self, *others)


def weigh(draws: PyTree, log_weights: Array, origin: Origin) -> Samples:
    """Derive everything else from raw log-weights, whose mean weight estimates the evidence.

    It runs on either engine. The one way to make `Samples`.
    """
    xp = namespace(log_weights)
    nan = xp.isnan(log_weights)
    infinite = (log_weights == np.inf).sum()
    log_weights = xp.where(nan, -np.inf, log_weights)
    smoothed, k = pareto.smooth(log_weights)
    raw = xp.exp(pareto.normalize(log_weights))
    ess = averages.effective_sample_size(log_weights)
    if origin.correlated and origin.num_replicates is not None:
        ess = averages.replicate_ess(raw, as_columns(draws), origin.num_replicates)
    judged = raw
    if origin.judged_within_replicates and origin.num_replicates is not None:
        levelled = pareto.levelled(log_weights, origin.num_replicates)
        judged, k = xp.exp(levelled), pareto.pareto_k(levelled)
    checks = (
        *origin.checks,
        *policy.weight_checks(judged, ess, k, origin.advice, origin.allows_for_bumps),
        problem(
            infinite > 0,
            "{count} draws have infinite weight: the log-density is +inf there, or the "
            "proposal's is -inf. Declare a pole on a boundary in constraints.",
            count=infinite,
        ),
        policy.nan_note(nan.sum(), nan.size),
    )
    return Samples(
        draws=draws,
        log_weights=log_weights,
        weights=xp.exp(smoothed) if origin.smooth else raw,
        ess=ess,
        pareto_k=k,
        log_evidence=_evidence(log_weights, origin, checks),
        num_evaluations=origin.num_evaluations,
        checks=checks,
        acceptance_rate=origin.acceptance_rate,
        log_bound=origin.log_bound,
        _origin=origin,
    )


def _evidence(log_weights: Array, origin: Origin, checks: tuple[Check, ...]) -> Estimate:
    value, stderr = averages.log_mean(log_weights, origin.num_replicates)
    xp = namespace(value)
    if origin.evidence_error is not None:
        stderr = xp.hypot(stderr, origin.evidence_error)
    if not origin.has_evidence:
        value = stderr = xp.full_like(value, np.nan)
        checks = (*checks, policy.withheld_evidence_check(xp.isnan(value), origin.correlated))
    return Estimate(value, stderr, origin.num_evaluations, checks, None, origin.num_replicates)


@on_host_if_concrete
def _reweighted(samples: Samples, log_factor: Array) -> Samples:
    xp = namespace(log_factor)
    log_weights = xp.where(samples.log_weights > -np.inf, samples.log_weights + log_factor, -np.inf)
    route = samples.route if samples._origin.is_reweighted else f"{samples.route}, reweighted"
    advice = "The change is too large for reweighting: refit with the new density."
    origin = replace(samples._origin, route=route, advice=advice, is_reweighted=True)
    return weigh(samples.draws, log_weights, origin)


def _of_draws(function: Callable[..., PyTree], samples: Samples, *others: Array) -> PyTree:
    """`function(draws, weights, *others)` on the right engine, with no wide copy of the draws."""
    if is_traced(samples.draws, samples.weights, others):
        return function(*to_device((samples.draws, samples.weights, *others)))
    return on_host_if_concrete(functools.partial(function, samples.draws))(samples.weights, *others)


def _moments(draws: PyTree, weights: Array) -> tuple[PyTree, PyTree]:
    def mean_and_sd(values: Array) -> Array:
        mean, deviations = averages.centre(weights, values)
        sd = (matmul(weights, deviations**2) / weights.sum()) ** 0.5
        return namespace(mean).stack([mean, sd])

    mean, sd = averages.by_columns(mean_and_sd, weights, draws)
    return from_columns(mean, draws), from_columns(sd, draws)


def _quantiles(draws: PyTree, weights: Array, q: Array) -> PyTree:
    quantiles = functools.partial(averages.quantiles, weights, levels=q.reshape(-1))
    table = averages.by_columns(quantiles, weights, draws)
    return from_columns(table.reshape(*q.shape, table.shape[-1]), draws)


def _shortest(level: float, draws: PyTree, weights: Array) -> PyTree:
    ends = functools.partial(shortest_intervals, weights, level=level)
    return from_columns(averages.by_columns(ends, weights, draws), draws)


def _require_function(f: Any) -> None:
    if not callable(f):
        raise TypeError(f"f must be a function of one draw, not {type(f).__name__}.")


def _least_ess(num_replicates: int | None, draws: PyTree, weights: Array) -> Array:
    return averages.least_ess(weights, draws, num_replicates)


@on_host_if_concrete
def _average(samples: Samples, values: PyTree) -> Estimate:
    xp, weights, replicates = namespace(samples.weights), samples.weights, samples.num_replicates
    columns = as_columns(values)
    mean, deviations = averages.centre(weights, columns)
    raw = xp.exp(pareto.normalize(samples.log_weights))
    k = policy.heaviest_tail(deviations, raw)
    undefined = (~xp.isfinite(columns).all(axis=1) & (weights > 0)).sum()

    constant = (deviations == 0).all(axis=0)
    stderr, constancy = policy.allow_for_constant_events(
        averages.standard_error(weights, deviations, replicates),
        constant & policy.events_among(values),
        (constant & (mean == 0)).all(),
        samples.ess,
        "ESS",
    )

    advice = "Aim the proposal at f with adapt_proposal, or use tail_probability for a rare event."
    checks = (
        *handed_on(samples.checks),
        *policy.integrand_checks(xp.where(undefined > 0, -np.inf, k), weights.size, advice),
        problem(undefined > 0, "f is NaN or infinite at {count} draws.", count=undefined),
        *constancy,
    )
    bias = averages.ratio_bias(weights, deviations, replicates)
    shaped = functools.partial(from_columns, like=values)
    return Estimate(
        shaped(mean), shaped(stderr), samples.num_evaluations, checks, shaped(bias), replicates
    )


_choose = jax.jit(resampling.shuffled, static_argnums=(0, 3))
