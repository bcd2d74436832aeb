"""Draws as smooth functions of uniforms, which is what quasi-Monte Carlo needs."""

import functools
import math
from typing import Any

import jax
import numpy as np

from mcjax._core import sobol
from mcjax._distributions.foreign import as_given
from mcjax._distributions.joint import Joint, draw_shapes
from mcjax._distributions.multivariate import MultivariateNormal, MultivariateT
from mcjax._distributions.pushforward import Pushforward
from mcjax._distributions.special import gamma_icdf
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, PyTree, is_traced, namespace, special
from mcjax._engine.records import record

# log χ² is nearly linear in the log-odds of its level, so a table is accurate to about 10⁻⁵.
_WIDEST_ODDS, _TABLE_SIZE = 23.0, 2049  # no Sobol point is nearer to 0 or 1 than 2⁻³³
_LOG_ODDS = np.linspace(-_WIDEST_ODDS, _WIDEST_ODDS, _TABLE_SIZE)


def mixture_from_uniforms(mixture: TMixture, u: Array, tables: Array | None = None) -> Array:
    """Draws (n, dim) from `u` (n, dim + 2). Given `stretch_tables`, a kernel need not make them."""
    # The first coordinates of a Sobol point are the most even, and the weights depend on these.
    chosen, radial, scores = mixture.choose(u[:, 1]), u[:, 0], _scores(u[:, 2:])
    tables = namespace(u).asarray(stretch_tables(mixture.dfs) if tables is None else tables)
    return mixture.place(chosen, scores * _stretch(tables, chosen, radial)[:, None])


def stretch_tables(dfs: Any) -> Array:
    return namespace(tables := [_log_stretch_table(df) for df in dfs]).stack(tables)


def _scores(u: Array) -> Array:
    """Normal quantiles of Sobol points. For those 2u − 1 is exact, and JAX's `ndtri` is slower."""
    return special().ndtri(u) if namespace(u) is np else math.sqrt(2) * jax.lax.erf_inv(2 * u - 1)


def _stretch(tables: Array, rows: Array | int, u: Array) -> Array:
    """√(df / χ²) at uniforms, from the given rows of `tables`."""
    xp = namespace(u)
    place = (xp.log(u / (1 - u)) + _WIDEST_ODDS) * ((_TABLE_SIZE - 1) / (2 * _WIDEST_ODDS))
    cell = xp.clip(place.astype(np.int32), 0, _TABLE_SIZE - 2)
    left, right = tables[rows, cell], tables[rows, cell + 1]
    return xp.exp(left + (place - cell) * (right - left))


def _log_stretch_table(df: Array) -> Array:
    if not is_traced(df):
        return _known_table(float(df))
    xp, tails = namespace(df), special().expit(_LOG_ODDS)
    u = xp.minimum(xp.asarray(tails, df.dtype), 1 - np.finfo(df.dtype).epsneg)
    return -xp.log(gamma_icdf(u, xp.full_like(u, df / 2)) / (df / 2)) / 2


@functools.lru_cache(maxsize=64)
def _known_table(df: float) -> np.ndarray:
    upper_tails = special().expit(-_LOG_ODDS)
    return -np.log(special().gammainccinv(df / 2, upper_tails) / (df / 2)) / 2


@record
class Quasi:
    """A distribution drawn from at scrambled Sobol points."""

    joint: Joint

    @classmethod
    def of(cls, name: str, joint: Joint) -> "Quasi":
        for part in joint.parts:
            inner = part.unconstrained if isinstance(part, Pushforward) else part
            known = isinstance(inner, MultivariateNormal | MultivariateT | TMixture)
            if not known and not _has_icdf(inner):
                raise TypeError(
                    f"qmc=True needs {name} to be made of distributions with an icdf, multivariate "
                    "normals or t distributions, or mcjax's own fits, not "
                    f"{type(as_given(part)).__name__}."
                )
        return cls(joint)

    @property
    def dim(self) -> int:
        """How many uniforms make one draw."""
        return sum(self._widths())

    def draw(self, state: Array, first: Array | int, count: int) -> tuple[PyTree, Array]:
        """Draws `first` to `first + count` of each scrambling in turn, and their log-densities."""
        u = sobol.points(state, first, count).reshape(-1, self.dim)
        if (fitted := self.joint.as_pushforward()) is not None:
            z = _transform(fitted.unconstrained, u)
            x, log_det = fitted.space.constrain(z)
            return self.joint.structure.unflatten([x]), fitted.unconstrained.log_prob(z) - log_det
        ends, pieces = np.cumsum([0, *self._widths()]), []
        for i, (part, repeat) in enumerate(zip(self.joint.parts, self.joint.repeats, strict=True)):
            flat = _transform(part, u[:, ends[i] : ends[i + 1]].reshape(-1, _width(part)))
            pieces.append(jax.tree.map(functools.partial(_unfold, (len(u), *repeat)), flat))
        x = self.joint.structure.unflatten(pieces)
        return x, jax.vmap(self.joint.log_prob)(x)

    def _widths(self) -> list[int]:
        parts = zip(self.joint.parts, self.joint.repeats, strict=True)
        return [_width(part) * math.prod(repeat) for part, repeat in parts]


def _unfold(leading: tuple[int, ...], leaf: Array) -> Array:
    return leaf.reshape(leading + leaf.shape[1:])


def _has_icdf(part: Any) -> bool:
    try:
        jax.eval_shape(lambda u: part.icdf(u), draw_shapes(part))
    except (AttributeError, NotImplementedError, TypeError):
        return False
    return True


def _width(part: Any) -> int:
    if isinstance(part, Pushforward):
        return _width(part.unconstrained)
    if isinstance(part, TMixture):
        return part.dim + 2
    return math.prod(draw_shapes(part).shape) + isinstance(part, MultivariateT)


def _transform(part: Any, u: Array) -> PyTree:
    """Draws of one part, from uniforms (n, its width)."""
    if isinstance(part, Pushforward):
        return part.space.constrain(_transform(part.unconstrained, u))[0]
    if isinstance(part, TMixture):
        return mixture_from_uniforms(part, u)
    if isinstance(part, MultivariateNormal):
        return part.place(_scores(u))
    if isinstance(part, MultivariateT):
        table = namespace(u).asarray(_log_stretch_table(part.df))
        return part.place(_scores(u[:, 1:]) * _stretch(table[None], 0, u[:, 0])[:, None])
    return part.icdf(u.reshape(len(u), *draw_shapes(part).shape))
