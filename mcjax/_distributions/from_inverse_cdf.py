"""Sampling by inversion: if U is uniform on (0, 1), F⁻¹(U) has the distribution function F."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from mcjax._core import constraints
from mcjax._core.constraints import Shape
from mcjax._core.space import as_arrays
from mcjax._core.tables import as_float
from mcjax._core.validation import as_key, require
from mcjax._distributions.bits import open_uniform
from mcjax._distributions.parameters import as_shape, describe, probability
from mcjax._engine.arrays import Array, Key, PyTree, epsilon, float_dtype
from mcjax._engine.records import initialize, record, replace
from mcjax._engine.staging import Stageable, Staged, UserCode, compiled, stage


@record
class FromInverseCDF(Stageable):
    """The distribution with a given quantile function.

    Args:
        icdf: `icdf(u, *args)`, in JAX: non-decreasing, from one number in (0, 1) to one number.
        args: Its parameters. They may be traced.
        log_prob: `log_prob(x, *args)`, the normalised log-density at one number. By default
            `icdf` is inverted by bisection and differentiated, which is slower, needs a
            continuous distribution, and loses an upper tail of mass near the machine epsilon.

    For a density whose quantile function is unknown, use `mcjax.inverse_cdf`.

    Example:
        >>> import jax.numpy as jnp
        >>> from mcjax.distributions import FromInverseCDF
        >>> exponential = FromInverseCDF(lambda u, rate: -jnp.log1p(-u) / rate, args=(2.0,))
        >>> round(float(exponential.cdf(0.5)), 4), round(float(exponential.log_prob(0.5)), 4)
        (0.6321, -0.3069)
    """

    _icdf: UserCode | Staged
    _log_prob: UserCode | Staged | None
    args: tuple

    def __init__(
        self,
        icdf: Callable[..., Array],
        *,
        args: Sequence[Any] = (),
        log_prob: Callable[..., Array] | None = None,
    ) -> None:
        if not callable(icdf):
            raise TypeError(f"icdf must be a function of a probability, not {icdf!r}.")
        if not (log_prob is None or callable(log_prob)):
            raise TypeError(f"log_prob must be a function or None, not {log_prob!r}.")
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args must be a tuple, not {type(args).__name__}. For one, write args=(rate,)."
            )
        initialize(
            self,
            _icdf=UserCode(icdf),
            _log_prob=None if log_prob is None else UserCode(log_prob),
            args=as_arrays(tuple(args), as_float),
        )
        require(
            "icdf at 0.01, 0.25, 0.5, 0.75 and 0.99",
            _quantiles(self, as_float([0.01, 0.25, 0.5, 0.75, 0.99])),
            lambda x: x[1:] >= x[:-1],
            "non-decreasing",
        )

    def __repr__(self) -> str:
        return describe(self, icdf=getattr(self._icdf, "value", self._icdf), args=self.args)

    @property
    def support(self) -> Callable[[Array], Array]:
        """Whether each entry lies between `icdf(0)` and `icdf(1)`."""

        def contains(x: Array) -> Array:
            low, high = _quantiles(self, as_float([0.0, 1.0]))
            return constraints.real(x) & ~(x < low) & ~(x > high)  # a NaN end is no bound

        return contains

    def sample(self, key: Key, sample_shape: Shape = ()) -> jax.Array:
        return _quantiles(self, open_uniform(as_key(key), as_shape(sample_shape)))

    def icdf(self, u: Array) -> jax.Array:
        """The quantile at each probability in `u`."""
        return _quantiles(self, probability("u", u))

    def cdf(self, x: Array) -> jax.Array:
        """P(X ≤ x) for each entry of `x`."""
        return _probabilities(self, as_float(x))

    def log_prob(self, x: Array) -> jax.Array:
        """The log-density of each entry of `x`; −inf outside the support."""
        return _log_densities(self, as_float(x))

    def _staged(self) -> "FromInverseCDF":
        if isinstance(self._icdf, Staged):
            return self
        examples = (jax.ShapeDtypeStruct((), float_dtype()), *self.args)
        log_prob = self._log_prob and stage(self._log_prob, *examples)
        return replace(self, _icdf=stage(self._icdf, *examples), _log_prob=log_prob)

    def _quantile(self, u: Array) -> Array:
        x = jnp.asarray(self._icdf(u, *self.args))
        if x.shape != ():
            raise ValueError(f"icdf must return one number for one probability, not {x.shape}.")
        return x


def unresolved_mass(distributions: PyTree) -> float:
    """About how much of an upper tail is misplaced, if a density among these is derived."""
    nodes = jax.tree.leaves(distributions, is_leaf=lambda node: isinstance(node, FromInverseCDF))
    derived = [n for n in nodes if isinstance(n, FromInverseCDF) and n._log_prob is None]
    return 4 * epsilon() * len(derived)


@compiled()
def _quantiles(distribution: FromInverseCDF, u: Array) -> jax.Array:
    return jnp.vectorize(distribution._quantile)(u)


@compiled()
def _probabilities(distribution: FromInverseCDF, x: Array) -> jax.Array:
    """The largest u with icdf(u) ≤ x. Positive floats sort as their bits do, so set each bit."""
    dtype = float_dtype()
    integer, num_bits = jnp.dtype(f"int{8 * dtype.itemsize}"), 8 * dtype.itemsize - 2

    def try_bit(step: Array, bits: Array) -> Array:
        trial = bits | (jnp.ones((), integer) << (num_bits - 1 - step).astype(integer))
        u = trial.view(dtype)
        return jnp.where((u <= 1) & ~(_quantiles(distribution, u) > x), trial, bits)

    u = jax.lax.fori_loop(0, num_bits, try_bit, jnp.zeros(x.shape, integer)).view(dtype)
    return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(u < jnp.finfo(dtype).tiny, 0.0, u))


@compiled()
def _log_densities(distribution: FromInverseCDF, x: Array) -> jax.Array:
    inside = distribution.support(x)
    if (log_prob := distribution._log_prob) is not None:
        values = jnp.vectorize(lambda entry: log_prob(entry, *distribution.args))(x)
        return jnp.where(inside, values, -jnp.inf)

    def with_slope(u: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda p: _quantiles(distribution, p), (u,), (jnp.ones_like(u),))

    limits = jnp.finfo(float_dtype())
    u = jnp.clip(_probabilities(distribution, x), limits.tiny, 1 - limits.epsneg)
    quantile, slope = with_slope(u)
    # A Newton step of no length gives u the derivatives that bisection cannot.
    step = (x - quantile) / jax.lax.stop_gradient(slope)
    u += jnp.where(jnp.isfinite(step), step - jax.lax.stop_gradient(step), 0.0)
    # Where icdf jumps over x there is no density, nor beyond the mass that is left above u.
    leeway = jnp.minimum(64 * limits.eps, 1 - u)
    reached = jnp.abs(x - quantile) <= 64 * limits.eps * jnp.abs(x) + leeway * slope
    return jnp.where(inside & reached, -jnp.log(with_slope(u)[1]), -jnp.inf)
