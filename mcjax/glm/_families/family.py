"""What a regression needs to know of the distribution of its response."""

import abc
import copy
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from mcjax._core import constraints
from mcjax._core.randomness import host_generator
from mcjax._engine.arrays import Array, Key, PyTree
from mcjax._engine.staging import Held
from mcjax._results.verdict import Check
from mcjax.glm import _priors as priors
from mcjax.glm._families.links import LINKS, Link
from mcjax.glm._families.standard import Slopes, Tails


class Kind(NamedTuple):
    """Of a parameter: where it lies, and the link that a formula for it has."""

    constraint: constraints.Interval
    link: Link


KINDS = {
    "real": Kind(constraints.real, LINKS["identity"]),
    "positive": Kind(constraints.positive, LINKS["log"]),
    "probability": Kind(constraints.unit_interval, LINKS["logit"]),
}


class Family(abc.ABC):
    """The distribution of a response, given a linear predictor `eta` and any other parameters.

    To add one, subclass this, set `is_density`, and write `log_likelihood`, `mean` and `sample`
    in JAX. Each works entry by entry on arrays that broadcast, and gets the other parameters by
    keyword. For censoring and truncation, write `log_tails` too.

    Attributes:
        is_density: Whether the response is continuous. If not, it is a whole number.
        name: What the printed model calls it; by default the name of the class.
        links: Those that it allows, with the default first. `self.link.inverse` applies the one
            that was chosen.
        parameters: For each other parameter's name, "positive", "probability" or "real". Any of
            them can then have a formula of its own.
        meanings: A line on each of those for the printed model, with {} for the response.
        support: The ends of the response's range.

    Example:
        >>> import jax, jax.numpy as jnp, mcjax
        >>> class Median(mcjax.glm.Family):
        ...     is_density, parameters = True, {"noise": "positive"}
        ...     def log_likelihood(self, y, eta, noise):
        ...         return jax.scipy.stats.logistic.logpdf(y, eta, noise)
        ...     def mean(self, eta, noise):
        ...         return eta
        ...     def sample(self, key, eta, noise):
        ...         return eta + noise * jax.random.logistic(key, eta.shape)
        >>> table = {"y": [1.1, 1.9, 3.2, 3.9, 5.1], "x": [1, 2, 3, 4, 5]}
        >>> model = mcjax.glm.regression("y ~ x", table, family=Median())
        >>> round(float(mcjax.laplace(model).mode["coefficients"][1]), 1)
        1.0
    """

    is_density: bool
    links: tuple[str, ...] = ("identity",)
    parameters: Mapping[str, str] = MappingProxyType({})
    meanings: Mapping[str, str] = MappingProxyType({})
    support: tuple[float, float] = (-np.inf, np.inf)

    _link: str | None = None
    _reads = "numbers"  # how a formula's response is read; see `_formula/responses.py`
    _subject = "the mean of {}"  # what the link is applied to
    _is_proportional = False  # whether the mean is a multiple of the link's inverse
    _hides_row_effects = False  # whether its noise is the same as an effect for each row
    _has_mass_at_zero = False  # though it has a density elsewhere
    _is_concave = False  # whether the log-likelihood is, in eta, and so are the logs of its tails
    _is_normal = False  # whether it is quadratic, with `noise` for its sd

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def link(self) -> Link:
        return LINKS[self._link or self.links[0]]

    @abc.abstractmethod
    def log_likelihood(self, y: Any, eta: Any, /, *args: Any, **parameters: Any) -> Array:
        """The normalised log-density, or log-probability, of each response."""

    @abc.abstractmethod
    def mean(self, eta: Any, /, *args: Any, **parameters: Any) -> Array:
        """The expected response."""

    @abc.abstractmethod
    def sample(self, key: Key, eta: Any, /, *args: Any, **parameters: Any) -> Array:
        """A response for each entry of `eta`."""

    def log_tails(self, y: Array, eta: Array, /, *args: Any, **parameters: Any) -> Tails:
        """log P(Y ≤ y) and log P(Y > y)."""
        raise NotImplementedError

    def log_excess(self, y: Array, eta: Array, /, *args: Any, **parameters: Any) -> Array:
        """The log of E[Y − mean; Y > y], from which the mean of a truncated response follows."""
        raise NotImplementedError

    def is_valid(self, y: np.ndarray) -> np.ndarray:
        """Whether the family can produce each response."""
        low, high = self.support
        if self.is_density:
            return (y > low) & (y < high)
        return (y >= low) & (y <= high) & (y % 1 == 0)

    @property
    def requirement(self) -> str:
        """What a valid response must be, with any remedy, to end an error."""
        kind = "a number strictly" if self.is_density else "a whole number"
        ends = f"between {self.support[0]:g} and {self.support[1]:g}"
        return f"{kind} {ends} for the family {self.name}. Correct it, or choose another family."

    def default_prior(self, name: str, spread: float) -> Any:
        """A distribution for one of the `parameters`.

        `spread` is the response's sd under the identity link, and otherwise 1.
        """
        if self.parameters[name] == "positive":
            return priors.exponential(np.array(spread))
        if self.parameters[name] == "probability":
            return priors.uniform(0.0, 1.0)
        return priors.normal(priors.PRIOR_SCALE * spread)

    def checked(self, link: Any = None) -> Self:
        """A copy with that link, if the family is complete and allows it."""
        if not isinstance(getattr(self, "is_density", None), bool):
            raise TypeError(f"The family {self.name} must set is_density to True or False.")
        if isinstance(self.links, str) or not self.links or set(self.links) - set(LINKS):
            raise ValueError(
                f"The links of {self.name} must be a tuple of some of {', '.join(LINKS)}, not "
                f"{self.links!r}."
            )
        is_mapping = isinstance(self.parameters, Mapping)
        if not is_mapping or set(self.parameters.values()) - set(KINDS):
            raise ValueError(
                f"The parameters of {self.name} must be a dict from names to any of "
                f"{', '.join(KINDS)}, not {self.parameters!r}."
            )
        if link is not None and link not in self.links:
            raise ValueError(
                f"link must be {' or '.join(map(repr, self.links))} for the family {self.name}, "
                f"not {link!r}."
            )
        return self._with(_link=link or self.link.name)

    def _with(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def _knows(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Family, method)

    def _prepare(self, y: Array, /, *args: Any, **known: Any) -> PyTree:
        """The responses as `log_likelihood` takes them, with what can be worked out once."""
        return y

    def _total(self, y: Any, eta: Any, /, **parameters: Any) -> Array:
        return self.log_likelihood(y, eta, **parameters).sum()

    def _slopes(self, y: Any, eta: Any, /, *args: Any, **parameters: Any) -> Slopes | None:
        """The derivative of the log-likelihood in eta, and minus the second.

        It is `None` where they would need digammas or the like, which cost more than differences.
        """
        return None

    def _width(self, **parameters: Any) -> Any:
        """A change in eta over which the curvature changes little."""
        return 1.0

    def _simulate(self, rng: np.random.Generator, eta: Any, /, *args: Any, **others: Any) -> Array:
        """Like `sample`, on the host."""
        key = jax.random.key(rng.integers(2**31))
        return np.array(self.sample(key, eta, **others), np.float64)

    def _typical(self, y: np.ndarray, offset: np.ndarray, weights: np.ndarray) -> "Typical":
        if self.link.name == "identity":
            return Typical.of(y - offset, weights)
        if self.link.name != "log":
            return Typical(-float(np.average(offset, weights=weights)))
        total = weights @ y + (0.0 if self.is_density else 0.5)
        exposure = weights @ np.exp(offset - offset.max())
        return Typical(float(np.log(total / exposure) - offset.max()))

    def _notes(self, draws: Mapping[str, Array], weights: Array) -> tuple[Check, ...]:
        """On the draws of those `parameters` that have no formula."""
        return ()

    # A family is part of a model's structure, so equal ones must share compiled programs.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _held(self) == _held(other)

    def __hash__(self) -> int:
        return hash(type(self))


def _held(family: object) -> dict[str, Any]:
    return {k: v if isinstance(v, Family) else Held(v) for k, v in vars(family).items()}


class Typical(NamedTuple):
    """What the default priors take from the responses."""

    level: float  # of the linear predictor, net of any offset
    unit: float | None = None  # of a change in it, if it has the units of the data
    spread: float | None = None  # of the response, if a parameter has its units

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "Typical":
        level = np.average(values, weights=weights)
        spread = float(np.average((values - level) ** 2, weights=weights) ** 0.5)
        return cls(float(level), spread, spread)


class BuiltIn(Family):
    """A family that also runs in NumPy, so that predictions compile nothing."""

    _is_proportional = True

    def mean(self, eta: Any, /, *args: Any, **parameters: Any) -> Array:
        return self.link.inverse(eta)

    def sample(self, key: Key, eta: Any, /, *args: Any, **parameters: Any) -> Array:
        return self._simulate(host_generator(key), eta, **parameters)

    @abc.abstractmethod
    def _simulate(self, rng: np.random.Generator, eta: Any, /, *args: Any, **others: Any) -> Array:
        pass

    def _log_density(self, y: Array, eta: Array, /, **parameters: Any) -> Array:
        return self.log_likelihood(self._prepare(y), eta, **parameters)


class Positive(BuiltIn):
    """Of times, sizes and the like, which it takes in logs."""

    is_density, links, support = True, ("log",), (0.0, np.inf)
    requirement = (
        "above 0. For true zeros use hurdle_gamma or hurdle_lognormal, and for values below a "
        "limit of detection give the limit, with | cens(...)."
    )

    def _prepare(self, y: Array) -> Array:
        return np.log(y)
