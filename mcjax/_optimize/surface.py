"""What the search for modes needs of a log-density, whether joint or marginal."""

from typing import NamedTuple, Protocol

import numpy as np

from mcjax._core.density import Density
from mcjax._engine.arrays import Array
from mcjax._engine.meter import Meter


class Effort(NamedTuple):
    """How hard to look. The defaults for distances suit a density that is cheap anywhere.

    Attributes:
        num_scattered: Starts to add to the caller's own in the first wave.
        scales: Their distances from the caller's first, used in turn, each on both sides.
        most_waves: The first included.
        num_rays: Rays to scan before each later wave.
        later_scales: The distances of later starts from the peaks, in standard deviations.
        radii: Likewise, those of the points on a ray.
        many_hills: How many along one axis call for a scan. Fewer are left to the rays.
    """

    num_scattered: int = 0
    scales: tuple[float, ...] = (1.0, 2.0, 10.0, 0.5, 100.0, 4.0, 30.0, 1.5)
    most_waves: int = 1
    num_rays: int = 0
    later_scales: tuple[float, ...] = (4.0, 16.0, 8.0, 100.0, 32.0, 2.5, 6.0, 11.0)
    radii: tuple[float, ...] = tuple(np.geomspace(3, 500, 16))
    many_hills: int = 2


class Coordinates(Protocol):
    """Unconstrained coordinates: a whole `Space`, or a `Subspace`."""

    @property
    def dim(self) -> int: ...

    @property
    def is_transformed(self) -> np.ndarray:
        """Which are on a log or logit scale."""

    @property
    def widest_offsets(self) -> np.ndarray:
        """How far to scatter starts in each."""

    def coordinate_names(self) -> list[str]: ...

    def log_jacobian(self, z: Array) -> Array:
        """Of the map to the natural space, at points (n, dim), up to a constant."""


class Costs(NamedTuple):
    """In entries of arrays, of which a core gets through about 10⁸ a second."""

    value: float
    hessian: float


class Surface:
    """A log-density to climb on the host. Every evaluation is charged to its `meter`."""

    target: Density
    space: Coordinates
    meter: Meter
    effort: Effort
    costs: Costs
    tolerance: float = 1e-3  # the Newton decrement of a peak: a proposal needs no more
    blur: float = 0.0  # nats of numerical error in a value, beyond that of storing it

    @property
    def may_be_logarithms(self) -> np.ndarray:
        """The coordinates on a log scale, and any whose constraint may be hidden."""
        return self.space.is_transformed

    @property
    def may_be_open(self) -> np.ndarray:
        """Those of them along which it could fail to fall."""
        return self.may_be_logarithms

    def values(self, points: Array) -> Array:
        raise NotImplementedError

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        raise NotImplementedError

    def trial_values(self, points: Array) -> Array:
        """As `values`, at trial steps, some of whose derivatives will be wanted next."""
        return self.values(points)

    def suspects(self, point: np.ndarray, is_peak: bool) -> np.ndarray:
        """Starts (n, dim), round `point`, for the optima that this kind of density often has."""
        return np.empty((0, len(point)))

    def approach(self, starts: np.ndarray) -> np.ndarray:
        """Starts (n, dim) brought nearer their modes, if there is a cheaper way than Newton's."""
        return starts

    def precise_values(self, points: np.ndarray) -> Array:
        """As `values`, however deep they lie, and NaN wherever they are known to be inexact."""
        return self.values(points)
