"""The core that the regressions share: a likelihood of Φβ, and a prior on β."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mcjax._core import constraints
from mcjax._core.density import Density
from mcjax._core.precision import RoundingRisk
from mcjax._core.space import Space, is_real
from mcjax._core.target import Target
from mcjax._distributions.joint import Joint, draw_shapes
from mcjax._distributions.multivariate import MultivariateNormal
from mcjax._distributions.supports import require_continuous, space_of
from mcjax._engine.arrays import Array, PyTree, Scalar, is_traced, matmul, to_device, to_host
from mcjax._engine.records import initialize, record, replace, static
from mcjax._engine.staging import Held
from mcjax._optimize.laplace import LaplaceFit
from mcjax._results import averages
from mcjax._results.fingerprint import Fingerprint
from mcjax._results.observations import Observing
from mcjax._results.samples import Samples
from mcjax._results.verdict import Judged
from mcjax.glm._basis import Polynomial, expand, feature_names, landmarks
from mcjax.glm._families import Bernoulli, Gaussian, Poisson, weighted_total
from mcjax.glm._fingerprint import Reading, fingerprint
from mcjax.glm._scaling import Scaling
from mcjax.glm._tables import Table, read_new_rows

PRIOR_SCALE = 2.5  # of a standardised effect: rstanarm's default


class Data(NamedTuple):
    """What the log-density of a regression reads."""

    features: Array  # (rows, p), standardised
    family: Bernoulli | Gaussian | Poisson
    scaling: Scaling
    noise: Array | None  # the sd of a linear regression's errors, if it is known
    priors: dict[str, Joint]  # for "coefficients", or for the whole "draw"; else the defaults
    fingerprint: Fingerprint | None  # it comes last among the leaves


def split_draw(draw: PyTree, data: Data) -> tuple[Array, Array | None]:
    """The coefficients and the noise of one draw, or of many."""
    return (draw["coefficients"], draw["noise"]) if isinstance(draw, dict) else (draw, data.noise)


def log_posterior(draw: PyTree, data: Data) -> Array:
    coefficients, noise = split_draw(draw, data)
    eta = matmul(data.features, data.scaling.effects(coefficients))
    return data.family.total(eta, noise) + _log_prior(draw, data)


def with_counts(draw: PyTree, counts: Array, data: Data) -> Array:
    coefficients, noise = split_draw(draw, data)
    eta = matmul(data.features, data.scaling.effects(coefficients))
    return weighted_total(data.family, eta, noise, counts) + _log_prior(draw, data)


def pointwise(draw: PyTree, data: Data) -> Array:
    coefficients, noise = split_draw(draw, data)
    return data.family.pointwise(matmul(data.features, data.scaling.effects(coefficients)), noise)


def _log_prior(draw: PyTree, data: Data) -> Array:
    if "draw" in data.priors:
        return data.priors["draw"].log_prob(draw)
    coefficients, scaling = split_draw(draw, data)[0], data.scaling
    if "coefficients" in data.priors:
        log_prior = data.priors["coefficients"].log_prob(coefficients)
    else:
        z = scaling.unconstrain(coefficients) / PRIOR_SCALE
        log_constant = math.log(PRIOR_SCALE * math.sqrt(2 * math.pi))
        log_prior = -(z**2 / 2 + log_constant + scaling.log_volumes).sum()
    if isinstance(draw, dict):
        log_prior -= draw["noise"] / scaling.unit + jnp.log(scaling.unit)
    return log_prior


@record
class Regression(Target, Observing):
    """A `Target` that remembers how rows become features, so that it can read new ones."""

    _basis: Polynomial | Held = static()
    _columns: tuple[str, ...] | None = static()
    _width: int = static()
    _risk: RoundingRisk = static()

    def __init__(
        self,
        rows: Table,
        responses: Table,
        family: Bernoulli | Gaussian | Poisson,
        basis: Callable[[Array], Any] | None,
        prior: Any,
        *,
        level: Scalar = 0.0,
        unit: Scalar = 1.0,
        noise: Array | None = None,
    ) -> None:
        basis = Polynomial(1) if basis is None else basis
        if not callable(basis):
            raise TypeError(
                f"basis must be a function of one row, such as glm.polynomial(3), not {basis!r}."
            )
        features = expand(basis, rows)
        scaling = Scaling.of(features, level, unit)
        names = feature_names(basis, rows, features.shape[1])
        example: PyTree = np.zeros(len(names))
        sets: PyTree = scaling
        if isinstance(family, Gaussian) and noise is None:
            example = {"coefficients": example, "noise": np.zeros(())}
            sets = {"coefficients": scaling, "noise": constraints.positive}
            names.append("noise.1" if "noise" in names else "noise")

        priors = {} if prior is None else _read_prior(prior, example, names)
        space = _restricted(Space.of(example, sets), priors)
        origin = np.zeros(space.dim)
        init = space.constrain(jnp.asarray(origin) if is_traced(space) else origin)[0]
        if isinstance(init, dict) and space.constraints[1] is constraints.positive:
            init["noise"] = scaling.unit
        reading = _reading(names, landmarks(basis, rows.values.shape[1]), noise)
        checksums = fingerprint(responses, family, None, reading)
        data = Data(scaling.standardize(features), family, scaling, noise, priors, checksums)
        sets = space.structure.unflatten(space.constraints)
        Target.__init__(self, log_posterior, init, args=(data,), constraints=sets, names=names)
        kept = basis if isinstance(basis, Polynomial) else Held(basis)
        initialize(self, _basis=kept, _columns=rows.columns, _width=rows.values.shape[1])
        initialize(self, _risk=scaling.rounding_risk(names))

    def _staged(self) -> Density:
        density = Target._staged(self)
        risk = RoundingRisk(*map(operator.add, density.risk, self._risk))
        return replace(density, risk=risk, has_fingerprint=self._fingerprint() is not None)

    _pointwise, _with_counts = staticmethod(pointwise), staticmethod(with_counts)

    def _fingerprint(self) -> Fingerprint | None:
        return self._args[0].fingerprint

    def _observed(self) -> dict[str, np.ndarray]:
        return {"y": to_host(self.args[0].family).observed}

    def features_of(self, name: str, rows: Any) -> np.ndarray:
        """The standardised features of new rows."""
        table = read_new_rows(name, rows, self._columns, self._width)
        basis = self._basis.value if isinstance(self._basis, Held) else self._basis
        return to_host(self.args[0].scaling).standardize(expand(basis, table))


def _reading(names: list[str], of_basis: np.ndarray | None, noise: Array | None) -> Reading:
    if of_basis is None or is_traced(noise):
        return Reading("y", names, (), None)
    return Reading("y", names, (), np.append(of_basis, [] if noise is None else np.log(noise)))


def _read_prior(prior: Any, example: PyTree, names: list[str]) -> dict[str, Joint]:
    if isinstance(prior, Samples):
        _check_earlier_fit(prior, prior._origin.names, names)
        prior = _matching_normal(prior)
    elif isinstance(prior, LaplaceFit):
        _check_earlier_fit(prior, prior._names, names)
        prior = prior.normal()
    if isinstance(example, dict):
        if isinstance(draw_shapes(Joint.of("prior", prior)), dict):
            return {"draw": Joint.of("prior", prior, like=example)}
        example = example["coefficients"]
    return {"coefficients": Joint.of("prior", prior, like=example)}


def _check_earlier_fit(fit: Judged, fitted: tuple[str, ...] | None, names: list[str]) -> None:
    """The new fit would carry no trace of either fault."""
    if not is_traced(fit.checks) and fit.problems:
        raise ValueError(f"prior is a fit that cannot be trusted. {' '.join(fit.problems)}")
    if any(name in names and names.index(name) != i for i, name in enumerate(fitted or ())):
        raise ValueError(
            f"prior was fitted to {fitted}, but this model has {tuple(names)}. Give X the same "
            "columns in the same order."
        )


def _matching_normal(samples: Samples) -> MultivariateNormal:
    """The normal distribution with the mean and covariance of the coefficients."""
    draws = samples.draws["coefficients"] if isinstance(samples.draws, dict) else samples.draws
    weights = samples.weights
    if not is_traced(weights, draws):
        weights, draws = to_host((weights, draws))
    mean, deviations = averages.centre(weights, draws)
    return MultivariateNormal(mean, matmul(deviations.T, weights[:, None] * deviations))


def _restricted(space: Space, priors: dict[str, Joint]) -> Space:
    """The space, cut down to the support of a prior that declares one."""
    chosen = list(space.constraints)
    for prior in priors.values():
        require_continuous("prior", prior)
        for i, declared in enumerate(space_of(prior).constraints):
            if not (is_real(declared) or isinstance(declared, Scaling)):
                chosen[i] = declared
    example = space.structure.unflatten(map(np.zeros, space.shapes))
    restricted = Space.of(example, space.structure.unflatten(chosen))
    return to_device(restricted) if is_traced(restricted) else to_host(restricted)


def as_regression(model: Any) -> Regression:
    if not isinstance(model, Regression):
        raise TypeError(
            "model must come from glm.logistic_regression, linear_regression or "
            f"poisson_regression, not be a {type(model).__name__}."
        )
    return model


def as_logistic(model: Any) -> Regression:
    if not isinstance(as_regression(model).args[0].family, Bernoulli):
        raise TypeError("model must be a logistic regression: no other has a decision boundary.")
    return model
