"""A regression on a matrix: one linear predictor, of a basis of each row."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax._core import constraints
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
from mcjax._results.samples import Samples
from mcjax._results.verdict import Judged
from mcjax.glm._basis import Polynomial, expand, feature_names, landmarks
from mcjax.glm._families.binomial import Bernoulli
from mcjax.glm._fingerprint import Reading, fingerprint
from mcjax.glm._model.density import Data, Rows, log_posterior
from mcjax.glm._model.likelihood import Likelihood
from mcjax.glm._model.predictor import Predictor
from mcjax.glm._model.regression import Needs, Regression
from mcjax.glm._priors import Exponential, OnLeaf, Standardised
from mcjax.glm._scaling import Scaling
from mcjax.glm._tables import Table, read_new_rows


@record
class MatrixModel(Regression):
    """It remembers how rows become features, so that it can read new ones."""

    _basis: Polynomial | Held = static()
    _columns: tuple[str, ...] | None = static()
    _width: int = static()

    def __init__(
        self,
        rows: Table,
        responses: Any,
        likelihood: Likelihood,
        basis: Callable[[Array], Any] | None,
        prior: Any,
        *,
        level: Scalar = 0.0,
        unit: Scalar = 1.0,
        offset: Array | None = None,
    ) -> None:
        """`responses` are what the user passed, for their row labels."""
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
        densities: dict[str | None, Any] = {"coefficients": Standardised(scaling)}
        if likelihood.family.parameters.keys() - likelihood.known.keys():
            example = {"coefficients": example, "noise": np.zeros(())}
            sets = {"coefficients": scaling, "noise": constraints.positive}
            densities["noise"] = Exponential(scaling.unit)
            names.append("noise.1" if "noise" in names else "noise")

        given = {} if prior is None else _read_prior(prior, example, names)
        densities = given if None in given else densities | given
        space = _restricted(Space.of(example, sets), given)
        origin = np.zeros(space.dim)
        init = space.constrain(jnp.asarray(origin) if is_traced(space) else origin)[0]
        if isinstance(init, dict) and space.constraints[1] is constraints.positive:
            init["noise"] = scaling.unit
        how = _reading(names, landmarks(basis, rows.values.shape[1]), likelihood.known.get("noise"))
        assert likelihood.observed is not None
        data = Data(
            Rows(likelihood, Predictor("", scaling, scaling.standardize(features), offset), {}),
            None,
            tuple(OnLeaf(leaf, density) for leaf, density in densities.items()),
            fingerprint(likelihood.observed, responses, likelihood, None, how),
        )
        sets = space.structure.unflatten(space.constraints)
        Target.__init__(self, log_posterior, init, args=(data,), constraints=sets, names=names)
        kept = basis if isinstance(basis, Polynomial) else Held(basis)
        initialize(self, _basis=kept, _columns=rows.columns, _width=rows.values.shape[1])
        initialize(self, _risk=scaling.rounding_risk(names))

    @property
    def _scaling(self) -> Scaling:
        return self._data.rows.predictor.scaling

    def features_of(self, name: str, rows: Any) -> np.ndarray:
        """The standardised features of new rows."""
        table = read_new_rows(name, rows, self._columns, self._width)
        basis = self._basis.value if isinstance(self._basis, Held) else self._basis
        return np.asarray(to_host(self._scaling).standardize(expand(basis, table)))

    def _new_rows(self, name: str, table: Any, needs: Needs) -> tuple[Rows, list[str]]:
        if table is None:
            own = to_host(self._data.rows)
            return replace(
                own, likelihood=replace(own.likelihood, observed=None, prepared=None)
            ), []
        fitted = self._data.rows.likelihood
        predictor = Predictor("", to_host(self._scaling), self.features_of(name, table))
        return Rows(Likelihood(fitted.family, None, None, to_host(fitted.known)), predictor, {}), []


def _reading(names: list[str], of_basis: np.ndarray | None, noise: Array | None) -> Reading:
    if of_basis is None or is_traced(noise):
        return Reading("y", names, (), None)
    return Reading("y", names, (), np.append(of_basis, [] if noise is None else np.log(noise)))


def _read_prior(prior: Any, example: PyTree, names: list[str]) -> dict[str | None, Any]:
    """By leaf, or under `None` for the whole draw."""
    if isinstance(prior, Samples):
        _check_earlier_fit(prior, prior._origin.names, names)
        prior = _matching_normal(prior)
    elif isinstance(prior, LaplaceFit):
        _check_earlier_fit(prior, prior._names, names)
        prior = prior.normal()
    if isinstance(example, dict):
        if isinstance(draw_shapes(Joint.of("prior", prior)), dict):
            return {None: Joint.of("prior", prior, like=example)}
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


def _restricted(space: Space, priors: dict[str | None, Any]) -> Space:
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


def as_logistic(model: Any) -> MatrixModel:
    if not isinstance(model, MatrixModel):
        raise TypeError(
            f"model must come from glm.logistic_regression, not be a {type(model).__name__}."
        )
    if not isinstance(model._data.rows.likelihood.family, Bernoulli):
        raise TypeError("model must be a logistic regression: no other has a decision boundary.")
    return model
