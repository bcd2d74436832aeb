"""Standardised coordinates for regression coefficients.

With a column such as a year, the intercept and the slope are correlated more tightly than
float32 can express. Users see coefficients β of their own features; every method works
with those of centred, unit-scale features, because the change of variables is handed to
the `Target` as a constraint.
"""

from typing import ClassVar

import numpy as np

from mcjax._core.constraints import Constraint
from mcjax._core.precision import RoundingRisk
from mcjax._core.tables import as_float
from mcjax._engine.arrays import Array, Scalar, align, is_traced, namespace
from mcjax._engine.records import record

# A feature's mean over its sd. Rounding the intercept to float32 then moves it by 6e-8 times this
# times the slope's t statistic, in sds: a twentieth at t = 1,000 and at t = 1.
_FAR_OFFSET, _HOPELESS_OFFSET = 1e3, 1e6


@record
class Scaling(Constraint):
    """All vectors β, in coordinates z for which Φβ = level + unit · standardize(Φ) z."""

    event_dim: ClassVar[int] = 1
    centres: Array  # (p,) column means, or zeros if there is no intercept to absorb them
    spreads: Array  # (p,)
    intercept: Array  # (p,) the sign of the first constant column there, and zero elsewhere
    level: Array  # a typical linear predictor
    unit: Array  # and a typical change in it

    @classmethod
    def of(
        cls, features: Array, level: Scalar, unit: Scalar, weights: Array | None = None
    ) -> "Scaling":
        xp = namespace(features, level, unit)
        constant = (features == features[:1]).all(axis=0)
        candidate = constant & (features[0] != 0)
        intercept = xp.where(candidate & (xp.cumsum(candidate) == 1), xp.sign(features[0]), 0.0)
        centres = xp.where(candidate.any() & ~constant, xp.average(features, 0, weights), 0.0)
        sizes = xp.abs(features - centres[None]).max(axis=0)  # squares of these could overflow
        sizes = xp.where(sizes > 0, sizes, 1.0)
        shares = xp.average(((features - centres[None]) / sizes[None]) ** 2, 0, weights)
        spreads = sizes * xp.where(shares > 0, shares, 1.0) ** 0.5
        return cls(centres, spreads, intercept, xp.asarray(level), xp.asarray(unit))

    def rounding_risk(self, names: list[str]) -> RoundingRisk:
        """The features so far from zero that the intercept may have too few digits left."""
        if is_traced(self):
            return RoundingRisk()
        offsets = zip(names, np.abs(self.centres / self.spreads).tolist(), strict=False)
        far = {f"the feature {name}": offset for name, offset in offsets if offset > _FAR_OFFSET}
        return RoundingRisk((), tuple(far), tuple(n for n in far if far[n] > _HOPELESS_OFFSET))

    def without_intercept(self) -> "Scaling":
        """For all columns but the first, which keep their spreads and are no longer centred."""
        zeros = np.zeros(len(self.spreads) - 1)
        return Scaling(zeros, self.spreads[1:], zeros, self.level, self.unit)

    def standardize(self, features: Array) -> Array:
        return (features - self.centres[None]) / self.spreads[None]

    def effects(self, coefficients: Array) -> Array:
        """The coefficients of the standardised features."""
        beta, centres, spreads, intercept = align(
            coefficients, self.centres, self.spreads, self.intercept
        )
        return beta * spreads + intercept * (beta * centres).sum(axis=-1, keepdims=True)

    @property
    def log_volumes(self) -> Array:
        """Terms whose sum is log |dβ / dz|."""
        return namespace(self).log(self.unit / self.spreads)

    def __call__(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.all(xp.isfinite(as_float(x)), axis=-1)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        z, centres, spreads, intercept, log_volumes = align(
            z, self.centres, self.spreads, self.intercept, self.log_volumes
        )
        slopes = (self.unit * z + self.level * intercept) / spreads
        shift = (slopes * centres).sum(axis=-1, keepdims=True)
        return slopes - intercept * shift / spreads, namespace(z).zeros_like(z) + log_volumes

    def unconstrain(self, x: Array) -> Array:
        effects, intercept = align(self.effects(x), self.intercept)
        return (effects - self.level * intercept) / self.unit

    def __repr__(self) -> str:
        return "real"
