"""Exponential families: densities h(x) · exp(η · T(x) − A(η)).

T is the sufficient statistic, h the base measure, η the natural parameter and A the
log-partition, whose gradient is E[T] and whose Hessian is Cov[T].
"""

import math
from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core import constraints
from mcjax._core.constraints import Shape
from mcjax._core.tables import as_float
from mcjax._core.validation import as_key, require
from mcjax._distributions.foreign import draw_each, staged_support
from mcjax._distributions.parameters import as_shape, describe, finite, positive
from mcjax._distributions.roots import solve_increasing
from mcjax._engine.arrays import Array, Key, align, float_dtype, is_traced, namespace
from mcjax._engine.records import initialize, record, replace, static
from mcjax._engine.staging import Stageable, Staged, UserCode, compiled, example_key, stage


@record
class ExponentialFamily(Stageable):
    """A member of an exponential family, or an array of independent members.

    `bernoulli`, `gaussian` and `exponential` come ready. The functions of a family of your
    own each describe one variable.

    Args:
        natural: η, shaped like the statistic. Any axes before those index independent
            variables, and become axes of a draw.
        statistic: T(x), a scalar or a vector.
        log_base_measure: log h(x).
        log_partition: A(η); NaN or infinite where η gives no distribution.
        sampler: `sampler(key, natural, sample_shape)`, if draws are needed.
        support: A constraint, or any function that tests membership.
        event_shape: The shape of one variable.

    Example:
        The proposal for P(X₁ + … + X₂₀ > 60), whose sum has the threshold as its mean:

        >>> import numpy as np
        >>> from mcjax.distributions import ExponentialFamily
        >>> waits = ExponentialFamily.exponential(rate=np.ones(20))
        >>> round(float(waits.tilt_to_sum(60.0).mean()[0]), 3)
        3.0
    """

    natural: Array
    _family: "_Family"

    def __init__(
        self,
        natural: Any,
        statistic: Callable[[Array], Array],
        log_base_measure: Callable[[Array], Array],
        log_partition: Callable[[Array], Array],
        *,
        sampler: Callable[[jax.Array, Array, Shape], Array] | None = None,
        support: Callable[[Array], Array] = constraints.real,
        event_shape: Shape = (),
    ) -> None:
        functions = {
            "statistic": statistic,
            "log_base_measure": log_base_measure,
            "log_partition": log_partition,
            "sampler": _no_sampler if sampler is None else sampler,
            "support": support,
        }
        for name, function in functions.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {function!r}.")
        natural, event_shape = finite("natural", natural), tuple(event_shape)
        one_variable = jax.ShapeDtypeStruct(event_shape, float_dtype())
        shape = jax.eval_shape(lambda x: jnp.asarray(statistic(x)), one_variable).shape
        if len(shape) > 1 or natural.shape[natural.ndim - len(shape) :] != shape:
            raise ValueError(
                f"statistic must give a scalar or a vector, and natural must end in that shape, "
                f"but their shapes are {shape} and {natural.shape}."
            )
        held = {name: UserCode(function) for name, function in functions.items()}
        family = _Family(**held, event_shape=event_shape, statistic_shape=shape)
        initialize(self, natural=natural, _family=family)
        self._check_domain("natural")

    @classmethod
    def bernoulli(cls, p: Any) -> Self:
        """Draws of 0 or 1, with T(x) = x and η = logit p."""
        p = finite("p", p)
        require("p", p, lambda v: (v > 0) & (v < 1), "strictly between 0 and 1")
        natural = namespace(p).log(p) - namespace(p).log1p(-p)
        return cls(natural, _identity, _flat, _bernoulli_partition, sampler=_flip, support=_BITS)

    @classmethod
    def gaussian(cls, loc: Any = 0.0, scale: Any = 1.0) -> Self:
        """The normal distribution, with T(x) = (x, x²) and η = (loc, −1/2) / scale²."""
        loc, scale = align(finite("loc", loc), positive("scale", scale))
        xp = namespace(loc)
        natural = xp.stack(xp.broadcast_arrays(loc / scale**2, -0.5 / scale**2), axis=-1)
        return cls(natural, _with_square, _flat, _gaussian_partition, sampler=_draw_gaussian)

    @classmethod
    def exponential(cls, rate: Any = 1.0) -> Self:
        """The exponential distribution, with T(x) = x and η = −rate."""
        return cls(
            -positive("rate", rate),
            _identity,
            _flat,
            _exponential_partition,
            sampler=_draw_exponential,
            support=constraints.positive,
        )

    def __repr__(self) -> str:
        log_partition = getattr(self._family.log_partition, "value", None)
        return describe(self, natural=self.natural, log_partition=log_partition)

    @property
    def support(self) -> Callable[[Array], Array]:
        support = self._family.support
        return support.value if isinstance(support, UserCode) else support

    def log_partition(self) -> jax.Array:
        """A(η) for each variable."""
        return _derivative(self, 0)

    def mean(self) -> jax.Array:
        """E[T] for each variable: the gradient of the log-partition."""
        return _derivative(self, 1)

    def covariance(self) -> jax.Array:
        """Cov[T] for each variable: the Hessian of the log-partition."""
        return _derivative(self, 2)

    def sample(self, key: Key, sample_shape: Shape = ()) -> jax.Array:
        """Draws of shape `sample_shape` + the variables' shape + `event_shape`."""
        family, shape = self._family, as_shape(sample_shape)
        keys = jax.random.split(as_key(key), math.prod(self._batch_shape))
        naturals = jnp.reshape(self.natural, (len(keys), *family.statistic_shape))
        draws = jax.vmap(lambda k, n: family.sampler(k, n, shape), out_axes=len(shape))(
            keys, naturals
        )
        return jnp.reshape(draws, shape + self._batch_shape + family.event_shape)

    def log_prob(self, x: Array) -> jax.Array:
        """The log-density of each variable in `x`; −inf outside the support."""
        family = self._family

        def of_one(x: Array, natural: Array) -> Array:
            exponent = jnp.sum(natural * jnp.asarray(family.statistic(x)))
            value = family.log_base_measure(x) + exponent - family.log_partition(natural)
            return jnp.where(jnp.all(self.support(x)), value, -jnp.inf)

        event = ",".join(f"x{axis}" for axis in range(len(family.event_shape)))
        signature = f"({event}),({'t' * len(family.statistic_shape)})->()"
        with jax.numpy_rank_promotion("allow"):  # draws broadcast against the variables
            return jnp.vectorize(of_one, signature=signature)(as_float(x), self.natural)

    def tilt(self, theta: Any) -> Self:
        """The density times exp(θ · T(x)), normalised: the member at η + θ.

        A scalar `theta` acts on the first entry of the statistic.
        """
        tilted = self._shifted(finite("theta", theta))
        tilted._check_domain("natural + theta")
        return tilted

    def tilt_to_sum(self, total: Any) -> Self:
        """The tilt under which the variables' first statistics have a sum with mean `total`.

        As the proposal for the probability that the sum passes `total`, it gives a relative
        error that grows only slowly with the rarity of the event.
        """
        total = finite("total", total)
        if total.ndim:
            raise ValueError(f"total must be a scalar, not shape {total.shape}.")
        tilted = cast(Self, _tilt_to_sum(self, total))
        if not is_traced(tilted) and np.isnan(tilted.natural).any():
            raise ValueError(f"total is {total}, but no tilt gives the sum that mean.")
        return tilted

    def _staged(self) -> Self:
        return replace(self, _family=self._family.staged()) if self._family.is_users else self

    @property
    def _batch_shape(self) -> Shape:
        return self.natural.shape[: self.natural.ndim - len(self._family.statistic_shape)]

    def _shifted(self, theta: Array) -> Self:
        if theta.ndim == 0 and self._family.statistic_shape:
            theta = theta * np.eye(self._family.statistic_shape[0])[0]
        natural, theta = align(self.natural, theta)
        return replace(self, natural=natural + theta)

    def _check_domain(self, name: str) -> None:
        value = self.log_partition()
        if not is_traced(value):
            inside = np.isfinite(value)
            require(name, self.natural, lambda _: inside, "where log_partition is finite")


@record
class _Family:
    """What the members of a family share: functions of one variable."""

    statistic: Callable[[Array], Array]
    log_base_measure: Callable[[Array], Array]
    log_partition: Callable[[Array], Array]
    sampler: Callable[[Key, Array, Shape], Array]
    support: Any
    event_shape: Shape = static()
    statistic_shape: Shape = static()

    @property
    def is_users(self) -> bool:
        """Whether it needs staging, which the ready-made families and staged ones do not."""
        log_partition = self.log_partition
        return isinstance(log_partition, UserCode) and log_partition.value not in _READY_MADE

    def staged(self) -> "_Family":
        x = jax.ShapeDtypeStruct(self.event_shape, float_dtype())
        natural = jax.ShapeDtypeStruct(self.statistic_shape, float_dtype())
        sampler = self.sampler
        if getattr(sampler, "value", None) is not _no_sampler:
            sampler = _StagedSampler(
                stage(lambda k, n: self.sampler(k, n, ()), example_key(), natural)
            )
        return replace(
            self,
            statistic=stage(self.statistic, x),
            log_base_measure=stage(self.log_base_measure, x),
            log_partition=stage(self.log_partition, natural),
            sampler=sampler,
            support=staged_support(self.support.value, x),
        )


@record
class _StagedSampler:
    sample_one: Staged

    def __call__(self, key: Key, natural: Array, shape: Shape) -> Array:
        return draw_each(lambda own_key: self.sample_one(own_key, natural), key, shape)


@compiled(static=(1,))
def _derivative(member: ExponentialFamily, order: int) -> jax.Array:
    function: Callable[[Array], Array] = member._family.log_partition
    for _ in range(order):
        function = jax.jacfwd(function)
    for _ in member._batch_shape:
        function = jax.vmap(function)
    return jnp.asarray(function(member.natural))


@compiled()
def _tilt_to_sum(member: ExponentialFamily, total: Array) -> ExponentialFamily:
    """Solves K′(θ) = total, where K is the sum's cumulant function; NaN if nothing does."""

    def cumulant(theta: Array) -> Array:
        return member._shifted(theta).log_partition().sum()

    mean_and_variance = jax.value_and_grad(jax.grad(cumulant))
    zero = jnp.zeros_like(total)
    sd = jnp.sqrt(mean_and_variance(zero)[1])

    def residual(w: Array) -> tuple[Array, Array]:
        # θ = sinh(w) / sd, so that bisection crosses orders of magnitude in a few steps.
        theta = jnp.sinh(w) / sd
        mean, variance = mean_and_variance(theta)
        gap = jnp.where(jnp.isfinite(cumulant(theta)), (mean - total) / sd, w * jnp.inf)
        return gap, variance * jnp.cosh(w) / sd**2

    w = solve_increasing(residual, zero, -40.0, 40.0)
    solved = jnp.abs(residual(w)[0]) < 1e-3 * (1 + jnp.abs(total) / sd)
    return member._shifted(jnp.where(solved, jnp.sinh(w) / sd, jnp.nan))


def _no_sampler(key: Key, natural: Array, shape: Shape) -> Array:
    raise TypeError(
        "This ExponentialFamily has no sampler. Pass sampler=, or make its log_prob a "
        "mcjax.Target and use inverse_cdf or rejection_sample."
    )


def _identity(x: Array) -> Array:
    return x


def _flat(x: Array) -> Array:
    return jnp.zeros(())


class _Bits:
    """0 and 1, described as NumPyro describes a range of integers."""

    lower_bound, upper_bound, is_discrete = 0, 1, True

    def __call__(self, x: Array) -> Array:
        return (x == 0) | (x == 1)


_BITS = _Bits()


def _bernoulli_partition(natural: Array) -> Array:
    return jnp.logaddexp(natural, 0.0)


def _flip(key: Key, natural: Array, shape: Shape) -> Array:
    # The high mode resolves probabilities below the step of a float32 uniform.
    return jax.random.bernoulli(key, jax.nn.sigmoid(natural), shape, mode="high").astype(int)


def _with_square(x: Array) -> Array:
    return jnp.stack([x, x * x])


def _gaussian_partition(natural: Array) -> Array:
    return -(natural[0] ** 2) / (4 * natural[1]) + jnp.log(-math.pi / natural[1]) / 2


def _draw_gaussian(key: Key, natural: Array, shape: Shape) -> Array:
    variance = -0.5 / natural[1]
    return natural[0] * variance + jnp.sqrt(variance) * jax.random.normal(key, shape)


def _exponential_partition(natural: Array) -> Array:
    return -jnp.log(-natural)


def _draw_exponential(key: Key, natural: Array, shape: Shape) -> Array:
    return jax.random.exponential(key, shape) / -natural


_READY_MADE = (_bernoulli_partition, _gaussian_partition, _exponential_partition)
