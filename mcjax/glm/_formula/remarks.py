"""What a model says of its own draws."""

from typing import Any, NamedTuple

import numpy as np

from mcjax._core.arguments import as_given
from mcjax._engine.arrays import Array, PyTree, is_traced, to_host
from mcjax._results import averages
from mcjax._results.verdict import Check, literal, note

# A scale's posterior sd over its prior's. The prior then gives over a third of the precision, and
# halving its rate would move the mean by about a third of an sd.
_PRIOR_DECIDES = 0.6


class Review(NamedTuple):
    """It holds no data, so programs can share it."""

    structure: Any  # of the model's arguments
    default_scales: tuple[tuple[int, int, str], ...]

    def __call__(self, leaves: list[Array], draws: PyTree, weights: Array) -> tuple[Check, ...]:
        data = as_given(self.structure.unflatten(leaves))[0]
        family, priors = data.rows.likelihood.family, data.priors
        scales = [
            (priors[at].density.mean, draws[priors[at].leaf]) for at, *_ in self.default_scales
        ]
        given = scales, {name: draws[name] for name in family.parameters if name in draws}, weights
        scales, constants, weights = given if is_traced(given) else to_host(given)
        with np.errstate(all="ignore"):
            checks = [
                _prior_check(name, x.reshape(len(x), -1)[:, entry] / means.ravel()[entry], weights)
                for (means, x), (_, entry, name) in zip(scales, self.default_scales, strict=True)
            ]
            return *checks, *family._notes(constants, weights)


def _prior_check(name: str, in_prior_sds: Array, weights: Array) -> Check:
    deviations = averages.centre(weights, in_prior_sds[:, None])[1][:, 0]
    ratio = ((weights * deviations**2).sum() / weights.sum()) ** 0.5
    text = (
        f"The default prior, and not the data alone, has decided {literal(name)}: its posterior is "
        "{ratio:.2f} times as wide as that prior. Try another, to see what depends on it."
    )
    return note(ratio > _PRIOR_DECIDES, text, ratio=ratio)
