"""`regression`: a `Target` from a formula and a table."""

import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mcjax._core.arrays import to_host
from mcjax._core.density import Density
from mcjax._core.entry import entry_point
from mcjax._core.precision import RoundingRisk
from mcjax._core.records import initialize, record, replace, static
from mcjax._core.staging import Held
from mcjax._core.target import Target
from mcjax._results.observations import Observing
from mcjax.glm._families import Binomial, Gaussian, NegativeBinomial
from mcjax.glm._formula.columns import Frame
from mcjax.glm._formula.density import FormulaData, Group, log_posterior, pointwise
from mcjax.glm._formula.design import Design, Grouping, GroupRows, aliased
from mcjax.glm._formula.expressions import Interpreter
from mcjax.glm._formula.priors import Parameters
from mcjax.glm._formula.responses import LINKS, Responses, read_responses, read_weights
from mcjax.glm._formula.syntax import parse
from mcjax.glm._scaling import Scaling
from mcjax.glm._tables import Table, fingerprint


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
        family: "gaussian", "bernoulli", "binomial", "poisson" or "negative_binomial".
        priors: Distributions by the names that the model prints, or for a whole leaf such as
            "coefficients" or "sd(site)". One for a scale is cut off at zero. For "cor(site)",
            give the shape of an LKJ distribution. The defaults follow the data's units.

    Example:
        >>> import mcjax
        >>> plots = {"crop": [4.1, 5.2, 6.3, 6.9, 3.0, 4.4], "field": list("aabbcc")}
        >>> mcjax.glm.regression("crop ~ 1 + (1 | field)", plots)
        crop ~ 1 + (1 | field)
        Family gaussian, with the identity link. 6 rows; 3 levels of field.
        Priors:
          Intercept            Normal(4.983, 3.309) at the average row
          noise                Exponential with mean 1.323
          sd(Intercept|field)  Exponential with mean 1.323
    """
    if not isinstance(family, str) or family not in LINKS:
        raise ValueError(f"family must be one of {', '.join(LINKS)}, not {family!r}.")
    parsed, reader = parse(formula), Interpreter(Frame("data", data), {})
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
        reach = unit if "Intercept" in design.fixed.names else np.hypot(level, unit)
        scaling = Scaling.of(rows.features, level, reach, sizes)
        parameters.add_coefficients(design.fixed.names, scaling)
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
        checksums = fingerprint(observed)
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
            tuple(parameters.overrides),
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
        remarks = _remarks(responses, aliased(features[sizes > 0], design.fixed.names))
        text = _text(family, design, len(counts), parameters.described, remarks)
        risk = scaling.rounding_risk(list(design.fixed.names))
        initialize(
            self, _description=Held(Description(design, responses.name, text, remarks, risk))
        )

    @property
    def description(self) -> Description:
        return self._description.value

    def _staged(self) -> Density:
        density, known = Target._staged(self), self.description
        risk = RoundingRisk(*map(operator.add, density.risk, known.risk))
        return replace(
            density, risk=risk, responses_at=len(density.data) - 1, remarks=known.remarks
        )

    _pointwise = staticmethod(pointwise)

    def _observed(self) -> dict[str, np.ndarray]:
        return {self.description.response: to_host(self.args[0].family).observed}

    def _counts(self) -> np.ndarray | None:
        return to_host(self.args[0].weights)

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
    reaches = np.average(rows.columns**2, axis=0, weights=sizes) ** 0.5
    means = unit / np.where(reaches > 0, reaches, 1.0)
    parameters.add_scales(f"sd({key})", [f"sd({column}|{name})" for column in columns], means)
    lkj = None
    if grouping.is_correlated and len(columns) > 1:
        pairs = zip(*np.tril_indices(len(columns), -1), strict=True)
        names = [f"cor({columns[j]},{columns[i]}|{name})" for i, j in pairs]
        lkj = parameters.add_correlations(f"cor({key})", names, len(columns))
    return Group(key, rows.codes, rows.columns, lkj)


def _remarks(responses: Responses, undetermined: list[str]) -> tuple[str, ...]:
    modelled = f"The probability modelled is that {responses.name} is {responses.modelled!r}."
    prior_alone = (
        f"The columns {', '.join(undetermined)} are empty or collinear, so only the prior "
        "determines each of their coefficients."
    )
    return (modelled,) * bool(responses.modelled) + (prior_alone,) * bool(undetermined)


def _text(
    family: str, design: Design, num_rows: int, priors: dict[str, str], remarks: tuple[str, ...]
) -> str:
    levels = dict.fromkeys(f"{len(g.levels):,} levels of {g.name}" for g in design.groupings)
    width = max(map(len, priors))
    return "\n".join(
        [
            design.formula.text,
            f"Family {family}, with the {LINKS[family]} link. "
            + "; ".join([f"{num_rows:,} rows", *levels])
            + ".",
            "Priors:",
            *(f"  {name:<{width}}  {prior}" for name, prior in priors.items()),
            *(f"Note: {remark}" for remark in remarks),
        ]
    )
