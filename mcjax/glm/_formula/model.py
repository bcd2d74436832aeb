"""`regression`: a `Target` from a formula and a table."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._core.density import Density
from mcjax._core.precision import RoundingRisk
from mcjax._core.target import Target
from mcjax._engine.arrays import Array, float_dtype, to_host
from mcjax._engine.entry import entry_point
from mcjax._engine.records import initialize, record, replace, static
from mcjax._engine.staging import Held
from mcjax._results.fingerprint import Fingerprint
from mcjax._results.observations import Observing
from mcjax.glm._families import Binomial, Gaussian, NegativeBinomial
from mcjax.glm._fingerprint import fingerprint
from mcjax.glm._formula.columns import Frame
from mcjax.glm._formula.density import FormulaData, Group, log_posterior, pointwise, with_counts
from mcjax.glm._formula.description import describe
from mcjax.glm._formula.design import Design, Grouping, GroupRows, aliased
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.terms import expand
from mcjax.glm._formula.lone_effects import integrated_pointwise
from mcjax.glm._formula.priors import Parameters
from mcjax.glm._formula.reading import reading_of
from mcjax.glm._formula.remarks import Review, distant_slopes, remarks_on, split_factors
from mcjax.glm._formula.responses import LINKS, Responses, read_responses, read_weights
from mcjax.glm._scaling import Scaling
from mcjax.glm._tables import Table


@entry_point
def regression(
    formula: str, data: Any, *, family: str = "gaussian", priors: Mapping[str, Any] | None = None
) -> Target:
    """A regression with any group effects, written as in lme4, brms and Bambi.

    Print the model to see its priors, and fit it with `infer`. No row is ever dropped: a missing
    or impossible value in a column that the formula uses is an error that says where it is.

    Args:
        formula: Such as `"y ~ x * treatment + offset(log(time)) + (1 + x | site)"`. The response
            may be `y | trials(n)` or `cbind(successes, failures)`, and take `| weights(w)`.
        data: A pandas or polars frame, or a dict of columns.
        family: "gaussian", "bernoulli", "binomial", "poisson" or "negative_binomial". The last has
            the variance μ + (dispersion · μ)², so its θ is 1 / dispersion².
        priors: Distributions by the names that the model prints, or for a whole leaf such as
            "coefficients" or "sd(site)". One for a scale is cut off at zero. For "cor(site)",
            give the shape of an LKJ distribution. The defaults follow the data's units. One for
            "Intercept" applies where every column is zero; to replace the default where it
            applies, name it "Intercept at the average row".

    Example:
        >>> import mcjax
        >>> plots = {"crop": [4.1, 5.2, 6.3, 6.9, 3.0, 4.4], "field": list("aabbcc")}
        >>> mcjax.glm.regression("crop ~ 1 + (1 | field)", plots)
        crop ~ 1 + (1 | field)
        Family gaussian, with the identity link. 6 rows; 3 levels of field.
        Parameters:
          Intercept            Mean of crop
          noise                Sd of crop about its mean
          sd(Intercept|field)  Sd of Intercept between levels of field
        Priors:
          Intercept            Normal(4.983, 3.309) at the average row
          noise                Exponential with mean 1.323
          sd(Intercept|field)  Exponential with mean 1.323
    """
    if not isinstance(family, str) or family not in LINKS:
        raise ValueError(f"family must be one of {', '.join(LINKS)}, not {family!r}.")
    parsed, reader = expand(formula), Interpreter(Frame("data", data))
    weights = reader.frequencies = read_weights(parsed, reader)
    responses = read_responses(family, parsed, reader)
    return FormulaModel(family, Design(parsed, reader), reader, responses, weights, priors)


class Description(NamedTuple):
    """What a model knows besides its arrays."""

    design: Design
    response: str
    text: str
    remarks: tuple[str, ...]
    risk: RoundingRisk
    review: Review


@record
class FormulaModel(Target, Observing):
    """A `Target` that remembers its formula, so that it can read new rows."""

    _description: Held = static()

    def __init__(
        self,
        family: str,
        design: Design,
        reader: Interpreter,
        responses: Responses,
        weights: np.ndarray | None,
        priors: Any,
    ) -> None:
        rows, parameters, likelihood = design.rows(reader), Parameters(priors), responses.family
        counts = np.ones(len(rows.offset)) if weights is None else weights
        sizes = (
            counts * np.asarray(likelihood.trials) if isinstance(likelihood, Binomial) else counts
        )
        level, unit = responses.typical(rows.offset, sizes)
        # With no intercept to take up the level, the other coefficients must reach it.
        width = unit if design.fixed.has_intercept else np.hypot(level, unit)
        scaling = Scaling.of(rows.features, level, width, sizes)
        parameters.add_coefficients(design.fixed.names, scaling, design.fixed.has_intercept)
        if isinstance(likelihood, Gaussian | NegativeBinomial):
            leaf = "noise" if isinstance(likelihood, Gaussian) else "dispersion"
            parameters.add_scales(leaf, [leaf], np.array(unit))
        groups = []
        for grouping, own in zip(design.groupings, rows.groups, strict=True):
            if isinstance(likelihood, Gaussian) and len(grouping.levels) >= counts.sum():
                raise ValueError(
                    f"The grouping {grouping.name} has one row for each level, so its effects "
                    "cannot be told from the noise. Drop its term."
                )
            groups.append(_add_group(parameters, grouping, own, unit, sizes))
        parameters.require_all_used()

        features = np.asarray(scaling.standardize(rows.features))
        observed = Table("y", np.asarray(likelihood.observed)[:, None], None, reader.frame.source)
        checksums = fingerprint(observed, likelihood, weights, reading_of(design, responses))
        assert checksums is not None
        data = FormulaData(
            features,
            rows.offset,
            tuple(groups),
            likelihood,
            weights,
            scaling,
            parameters.scale_means,
            parameters.is_default,
            tuple(parameters.overrides.values()),
            checksums,
        )
        Target.__init__(
            self,
            log_posterior,
            parameters.init,
            args=(data,),
            constraints=parameters.constraints,
            names=[name for leaf in sorted(parameters.names) for name in parameters.names[leaf]],
            latent=[f"effects({group.key})" for group in groups],
        )
        remarks = (
            *remarks_on(responses, aliased(features[sizes > 0], design.fixed.names)),
            *dict.fromkeys([*reader.remarks, *design.remarks, *parameters.remarks]),
            *split_factors(design),
            *distant_slopes(design.groupings, groups, parameters, sizes),
        )
        text = describe(family, design, responses, groups, parameters, remarks)
        risk = scaling.rounding_risk(list(design.fixed.names))
        review = Review(jax.tree.structure(self._args), parameters.default_scales)
        known = Description(design, responses.name, text, remarks, risk, review)
        initialize(self, _description=Held(known))

    @property
    def description(self) -> Description:
        return self._description.value

    def _staged(self) -> Density:
        density, known = Target._staged(self), self.description
        risk = RoundingRisk(*map(operator.add, density.risk, known.risk))
        return replace(
            density, risk=risk, has_fingerprint=True, remarks=known.remarks, review=known.review
        )

    _pointwise, _with_counts = staticmethod(pointwise), staticmethod(with_counts)

    def _observed(self) -> dict[str, np.ndarray]:
        return {self.description.response: to_host(self.args[0].family).observed}

    def _counts(self) -> np.ndarray | None:
        return to_host(self.args[0].weights)

    def _integrated_pointwise(self) -> Callable[..., Array] | None:
        return integrated_pointwise(self.args[0])

    def _fingerprint(self) -> Fingerprint:
        return self.args[0].fingerprint

    def __repr__(self) -> str:
        return self.description.text


def _add_group(
    parameters: Parameters, grouping: Grouping, rows: GroupRows, unit: float, sizes: np.ndarray
) -> Group:
    key, name, columns = grouping.name, grouping.name, grouping.columns.names
    while f"sd({key})" in parameters.init:  # a second term of one grouping
        key += "'"
    effects = [f"{column}|{name}[{label}]" for label in grouping.labels for column in columns]
    parameters.add_effects(f"effects({key})", effects, (len(grouping.levels), len(columns)))
    with np.errstate(over="ignore"):
        magnitudes = np.average(rows.columns**2, axis=0, weights=sizes) ** 0.5
        if not np.isfinite(magnitudes.astype(float_dtype())).all():
            raise ValueError(
                f"{columns[magnitudes.argmax()]} is too large for {float_dtype()}. Change its unit."
            )
    means = unit / np.where(magnitudes > 0, magnitudes, 1.0)
    parameters.add_scales(f"sd({key})", [f"sd({column}|{name})" for column in columns], means)
    lkj = None
    if grouping.is_correlated and len(columns) > 1:
        pairs = zip(*np.tril_indices(len(columns), -1), strict=True)
        names = [f"cor({columns[j]},{columns[i]}|{name})" for i, j in pairs]
        lkj = parameters.add_correlations(f"cor({key})", names, len(columns))
    return Group(key, rows.codes, rows.columns, lkj)
