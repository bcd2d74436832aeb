"""The normalised priors that a model adds up, and the defaults among them."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.constraints import Interval, Shape
from mcjax._distributions.joint import Joint
from mcjax._engine.arrays import Array, PyTree, matmul, namespace
from mcjax._engine.records import record, static
from mcjax._engine.staging import run_afresh
from mcjax.glm._scaling import Scaling

PRIOR_SCALE = 2.5  # of a standardised effect: rstanarm's default
_FEWEST_AT_ONCE = 1024
Draws = dict[str, np.ndarray]  # on the host, with a leading axis


class _BuiltIn:
    """A density of our own, which runs on either engine and takes leading axes."""

    is_built_in = True


class _Placed:
    """A prior, with the leaves that it reads. If it `is_built_in` it has `log_probs` too."""

    leaf: str | None
    density: Any

    @property
    def is_built_in(self) -> bool:
        return getattr(self.density, "is_built_in", False)

    def leaves(self, every: Collection[str]) -> frozenset[str]:
        return frozenset(every if self.leaf is None else [self.leaf])

    def log_prob(self, draw: PyTree) -> Array:
        raise NotImplementedError

    def log_probs(self, draws: Mapping[str, Array]) -> Array:
        """Of a batch, on a leading axis."""
        return self._on_host(draws) if namespace(draws) is np else jax.vmap(self.log_prob)(draws)

    def _on_host(self, draws: Mapping[str, Array]) -> Array:
        raise NotImplementedError


@record
class OnLeaf(_Placed):
    """A prior for a leaf, or with no `leaf` for the whole draw."""

    leaf: str | None = static()
    density: Any  # anything with a `log_prob`
    applies: Array | None = None  # for each entry: 0 where another prior replaces this one

    def log_prob(self, draw: PyTree) -> Array:
        terms = self.density.log_prob(draw if self.leaf is None else draw[self.leaf])
        return (terms if self.applies is None else self.applies * terms).sum()

    def _on_host(self, draws: Mapping[str, Array]) -> Array:
        terms = self.density.log_prob(draws[str(self.leaf)])
        terms = terms if self.applies is None else self.applies * terms
        return terms.reshape(len(terms), -1).sum(axis=1)

    def draw_into(self, draws: Draws, rng: np.random.Generator) -> None:
        if self.leaf is None:
            draws |= _foreign(self.density, rng, len(draws["coefficients"]))
        elif isinstance(self.density, Joint):
            draws[self.leaf] = _foreign(self.density, rng, len(draws[self.leaf]))
        else:
            draws[self.leaf] = np.array(self.density.draw(rng, draws[self.leaf].shape))


@record
class OnEntry(_Placed):
    """A prior for one entry of a leaf or, given a `row`, for the linear predictor there."""

    leaf: str = static()
    entry: int = static()
    density: Any
    row: Array | None = None
    centre: Array | None = None  # of the entry's column, if the intercept is at the average row

    def log_prob(self, draw: PyTree) -> Array:
        values = draw[self.leaf].ravel()
        return self.density.log_prob(
            values[self.entry] if self.row is None else matmul(self.row, values)
        )

    def draw_into(self, draws: Draws, rng: np.random.Generator) -> None:
        values = draws[self.leaf].reshape(len(draws[self.leaf]), -1)
        now = values[:, self.entry] if self.row is None else values @ self.row
        change = self.density.draw(rng, now.shape) - now
        values[:, self.entry] += change
        if self.centre is not None:
            values[:, 0] -= self.centre * change


@record
class OnCutpoints(_Placed):
    """Those of a sorted sample from `density`, less the linear predictor at a `row`."""

    density: Any
    row: Array | None
    offset: Array

    def log_prob(self, draw: PyTree) -> Array:
        cutpoints = draw["cutpoints"] - self.offset
        if self.row is not None:
            cutpoints -= matmul(self.row, draw["coefficients"])
        terms = [self.density.log_prob(cutpoint) for cutpoint in cutpoints]
        return sum(terms, jnp.zeros(())) + math.lgamma(len(terms) + 1)

    def leaves(self, every: Collection[str]) -> frozenset[str]:
        return frozenset(["cutpoints"] if self.row is None else ["cutpoints", "coefficients"])

    def _on_host(self, draws: Mapping[str, Array]) -> Array:
        shifts = 0.0 if self.row is None else (draws["coefficients"] @ self.row)[:, None]
        terms = self.density.log_prob(draws["cutpoints"] - self.offset - shifts)
        return terms.sum(axis=1) + math.lgamma(terms.shape[1] + 1)

    def draw_into(self, draws: Draws, rng: np.random.Generator) -> None:
        draws["cutpoints"] = np.sort(self.density.draw(rng, draws["cutpoints"].shape)) + self.offset
        if self.row is not None:
            draws["cutpoints"] += (draws["coefficients"] @ self.row)[:, None]


@record
class Normal(_BuiltIn):
    sd: Array

    def log_prob(self, x: Array) -> Array:
        return -((x / self.sd) ** 2) / 2 - namespace(self).log(self.sd * math.sqrt(math.tau))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return rng.normal(0.0, self.sd, shape)


@record
class Standardised(_BuiltIn):
    """Independent normals for the coefficients of the standardised features."""

    scaling: Scaling

    def log_prob(self, coefficients: Array) -> Array:
        z = self.scaling.unconstrain(coefficients) / PRIOR_SCALE
        return -(z**2 / 2 + math.log(PRIOR_SCALE * math.sqrt(math.tau)) + self.scaling.log_volumes)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return self.scaling.constrain(rng.normal(0.0, PRIOR_SCALE, shape))[0]


@record
class Exponential(_BuiltIn):
    mean: Array

    def log_prob(self, x: Array) -> Array:
        return -(x / self.mean + namespace(self).log(self.mean))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return rng.exponential(self.mean, shape)


@record
class _Gamma(_BuiltIn):
    shape: float = static()
    rate: float = static()

    def log_prob(self, x: Array) -> Array:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return constant + (self.shape - 1) * namespace(x).log(x) - self.rate * x

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return rng.gamma(self.shape, 1 / self.rate, shape)


@record
class _Lognormal(_BuiltIn):
    median: float = static()

    def log_prob(self, x: Array) -> Array:
        return Normal(np.array(PRIOR_SCALE)).log_prob(
            namespace(x).log(x / self.median)
        ) - namespace(x).log(x)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return rng.lognormal(math.log(self.median), PRIOR_SCALE, shape)


@record
class _Uniform(_BuiltIn):
    low: float = static()
    high: float = static()

    def log_prob(self, x: Array) -> Array:
        return namespace(x).full_like(x, -math.log(self.high - self.low))

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return rng.uniform(self.low, self.high, shape)


@record
class CutOff:
    """A user's distribution, within the range of its parameter."""

    distribution: Any
    within: Interval
    log_mass: Array  # that it has there

    def log_prob(self, x: Array) -> Array:
        return self.distribution.log_prob(x) - self.log_mass

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        size, kept = math.prod(shape), np.empty(0)
        while len(kept) < size:  # it ends, since the model found a thousandth of the mass within
            drawn = _foreign(self.distribution, rng, max(size, _FEWEST_AT_ONCE))
            kept = np.append(kept, drawn[np.asarray(self.within(drawn))])
        return kept[:size].reshape(shape)


def _foreign(distribution: Any, rng: np.random.Generator, count: int) -> Any:
    """Draws from one that samples in JAX."""
    key = jax.random.key(rng.integers(2**31))
    drawn = run_afresh(lambda own, key: own.sample(key, (count,)), distribution, key)
    return jax.tree.map(lambda leaf: np.array(leaf, np.float64), drawn)


class Prior(NamedTuple):
    """A density, with a typical value of its leaf and a line on each entry."""

    density: Any
    start: np.ndarray
    texts: list[str]


def exponential(means: np.ndarray) -> Prior:
    texts = [f"Exponential with mean {mean:.4g}" for mean in means.ravel()]
    return Prior(Exponential(means), np.array(means / 2), texts)


def normal(sd: float) -> Prior:
    return Prior(Normal(np.array(sd)), np.zeros(()), [f"Normal(0, {sd:.4g})"])


def gamma(shape: float, mean: float) -> Prior:
    text = f"Gamma with shape {shape:g} and mean {mean:g}"
    return Prior(_Gamma(shape, shape / mean), np.array(mean / 2), [text])


def lognormal(median: float) -> Prior:
    """What the intercept of a formula for the parameter would give it."""
    text = f"Lognormal with median {median:g}, and sd {PRIOR_SCALE:g} in logs"
    return Prior(_Lognormal(median), np.array(median), [text])


def uniform(low: float, high: float) -> Prior:
    text = f"Uniform({low:g}, {high:g})"
    return Prior(_Uniform(low, high), np.array((low + high) / 2), [text])
