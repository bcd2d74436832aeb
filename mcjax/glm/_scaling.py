"""Standardised coordinates for regression coefficients.

With a column such as a year, the intercept and the slope are correlated more tightly than
float32 can express. Users see coefficients β of their own features; every method works
with those of centred, unit-scale features, because the change of variables is handed to
the `Target` as a constraint.
"""

from typing import ClassVar

from mcjax._core.arrays import Array, align, as_float, namespace
from mcjax._core.constraints import Constraint
from mcjax._core.records import record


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
    def of(cls, features: Array, level: Array, unit: Array) -> "Scaling":
        xp = namespace(features, level, unit)
        constant = (features == features[:1]).all(axis=0)
        candidate = constant & (features[0] != 0)
        intercept = xp.where(candidate & (xp.cumsum(candidate) == 1), xp.sign(features[0]), 0.0)
        centres = xp.where(candidate.any() & ~constant, features.mean(axis=0), 0.0)
        sizes = abs(features - centres[None]).max(axis=0)  # squares of these could overflow
        sizes = xp.where(sizes > 0, sizes, 1.0)
        shares = (((features - centres[None]) / sizes[None]) ** 2).mean(axis=0)
        spreads = sizes * xp.where(shares > 0, shares, 1.0) ** 0.5
        return cls(centres, spreads, intercept, xp.asarray(level), xp.asarray(unit))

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
        return namespace(x).isfinite(as_float(x)).all(axis=-1)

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
