"""What a model says of itself: before a fit from its columns, and afterwards from its draws."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax._core.arguments import as_given
from mcjax._engine.arrays import Array, PyTree, is_traced, namespace, to_host
from mcjax._results import averages
from mcjax._results.verdict import Check, literal, note
from mcjax.glm._formula.density import Group
from mcjax.glm._formula.design import Design, Grouping
from mcjax.glm._formula.priors import Parameters
from mcjax.glm._formula.responses import Responses
from mcjax.glm._formula.variables import Numbers

# A column's mean over its sd. Slopes that differ by half a unit for each sd of the column then lie
# three means out in their default prior, and so do the intercepts that they imply at zero.
_DISTANT = 6.0
# A scale's posterior sd over its prior's. The prior then gives over a third of the precision, and
# halving its rate would move the mean by about a third of an sd.
_PRIOR_DECIDES = 0.6


def remarks_on(responses: Responses, undetermined: list[str]) -> Iterator[str]:
    if responses.success is not None:
        yield f"The probability modelled is that {responses.name} is {responses.success.label!r}."
    if undetermined:
        yield (
            f"The columns {', '.join(undetermined)} are empty or collinear, so only the prior "
            "determines each of their coefficients."
        )


def split_factors(design: Design) -> Iterator[str]:
    for grouping in (grouping for grouping in design.groupings if not grouping.is_correlated):
        used = (design.variables[v] for block in grouping.columns.blocks for v in block.variables)
        if factor := next((own for own in used if not isinstance(own, Numbers)), None):
            yield (
                f"The double bar gives {grouping.name} an independent effect for each column of "
                f"{factor.node.name}, as in brms. lme4 would correlate the levels of that factor."
            )


def distant_slopes(
    groupings: Sequence[Grouping], groups: Sequence[Group], known: Parameters, sizes: np.ndarray
) -> Iterator[str]:
    """The draws cannot show this: they settle where the slopes hardly vary, and look sound."""
    for grouping, group in zip(groupings, groups, strict=True):
        if not known.is_default[f"sd({group.key})"].any():
            continue
        for name, column in zip(grouping.columns.names, np.asarray(group.columns).T, strict=True):
            # Beside the zeros of other levels, as in year:arm, a column would seem to vary.
            rows = (column != 0) & (sizes > 0)
            values = column[rows] / abs(column).max(initial=0.0) if rows.any() else np.zeros(1)
            if np.unique(values).size > 1 and abs(values.mean()) > _DISTANT * values.std():
                yield (
                    f"The values of {name} are far from zero, where the effects of {grouping.name} "
                    "are anchored, so the default priors, and not the data, limit how much its "
                    "slopes can vary. Subtract a typical value, or use center(...)."
                )


class Review(NamedTuple):
    """The notes that a model makes on its own draws. It holds no data, so programs can share it."""

    structure: Any  # of the model's arguments
    default_scales: tuple[tuple[str, int, str], ...]

    def __call__(self, leaves: list[Array], draws: PyTree, weights: Array) -> tuple[Check, ...]:
        means = as_given(self.structure.unflatten(leaves))[0].scale_means
        given = means, {leaf: draws[leaf] for leaf in means}, weights
        means, scales, weights = given if is_traced(given) else to_host(given)
        scales = {leaf: values.reshape(len(weights), -1) for leaf, values in scales.items()}
        with np.errstate(all="ignore"):
            checks = [
                _prior_check(name, scales[leaf][:, entry] / means[leaf].ravel()[entry], weights)
                for leaf, entry, name in self.default_scales
            ]
            if "dispersion" in scales:
                checks.append(_theta_note(scales["dispersion"], weights))
        return tuple(checks)


def _prior_check(name: str, in_prior_sds: Array, weights: Array) -> Check:
    deviations = averages.centre(weights, in_prior_sds[:, None])[1][:, 0]
    ratio = ((weights * deviations**2).sum() / weights.sum()) ** 0.5
    text = (
        f"The default prior, and not the data alone, has decided {literal(name)}: its posterior is "
        "{ratio:.2f} times as wide as that prior. Try another, to see what depends on it."
    )
    return note(ratio > _PRIOR_DECIDES, text, ratio=ratio)


def _theta_note(dispersions: Array, weights: Array) -> Check:
    xp = namespace(dispersions, weights)
    high, median, low = (
        averages.quantiles(weights, dispersions, xp.asarray([0.05, 0.5, 0.95])) ** -2
    )
    text = "θ = 1 / dispersion² has median {median:.3g} and 90% interval [{low:.3g}, {high:.3g}]."
    return note(np.True_, text, median=median[0], low=low[0], high=high[0])
