"""What a kind of term must say of itself, and the helpers that the kinds share."""

import abc
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax._core.validation import check_fits_in_memory
from mcjax.glm._formula.factors.levels import Level
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.syntax import Node
from mcjax.glm._formula.parameters import Parameters
from mcjax.glm._formula.terms.structures import Structures
from mcjax.glm._model.predictor import Term


class Context(NamedTuple):
    """The rows of the fit."""

    reader: Interpreter
    structures: Structures
    sizes: np.ndarray  # how many observations or trials each has


class Shown(NamedTuple):
    """Effects for the levels of a grouping, as a leaf of shape (levels, columns) holds them."""

    grouping: str
    labels: Sequence[str]
    columns: Sequence[str]


class TermDesign(abc.ABC):
    """Its leaves are named "effects(key)", "sd(key)" and so on, after the predictor's prefix.

    Attributes:
        shown: `None` if its effects are not those of levels.
        unpenalised: The meaning of each column that it adds to the coefficients, by name.
        whole_numbers: The columns that it needs to be so.
        spelling: Nested lists of texts that decide how a draw is read.
        landmarks: Numbers with no unit that do so too.
    """

    key: str
    shown: Shown | None = None
    unpenalised: Sequence[tuple[str, str]] = ()
    whole_numbers: Sequence[str] = ()
    spelling: Any
    landmarks: Sequence[float] | np.ndarray = ()

    @abc.abstractmethod
    def declare(self, parameters: Parameters, prefix: str, unit: float) -> None:
        """Add its leaves and their priors. `unit` is a typical change in the predictor."""

    @abc.abstractmethod
    def read(self, reader: Interpreter, prefix: str) -> Term:
        """At the rows of the fit, or at new ones."""

    def unseen(self, reader: Interpreter, prefix: str) -> Term:
        """If it is `shown`: at rows that are each of a new level, with no need of the grouping."""
        raise NotImplementedError

    def columns(self, reader: Interpreter) -> np.ndarray:
        """The `unpenalised` ones."""
        return np.empty((len(reader.frame), 0))


class Grouping(NamedTuple):
    """The tuples of levels that some variables have in the fit."""

    nodes: tuple[Node, ...]
    levels: tuple[tuple[Level, ...], ...]

    @classmethod
    def of(cls, nodes: Sequence[Node], reader: Interpreter) -> "Grouping":
        return cls(tuple(nodes), _tuples(nodes, reader)[1])

    @property
    def name(self) -> str:
        return ":".join(node.name for node in self.nodes)

    @property
    def labels(self) -> list[str]:
        return [":".join(part.label for part in level) for level in self.levels]

    @property
    def keys(self) -> list[list[str]]:
        return [[part.key for part in level] for level in self.levels]

    def codes(self, reader: Interpreter) -> np.ndarray:
        """For each row. Levels that the fit did not see come after its own."""
        codes, levels = _tuples(self.nodes, reader)
        places = {level: place for place, level in enumerate(self.levels)}
        return np.array([places.setdefault(own, len(places)) for own in levels], np.int32)[codes]


def _tuples(
    nodes: Sequence[Node], reader: Interpreter
) -> tuple[np.ndarray, tuple[tuple[Level, ...], ...]]:
    """Each row's code, and the tuples of levels that occur."""
    parts = [reader.levels(node) for node in nodes]
    codes, firsts = np.zeros(len(reader.frame), np.int64), np.zeros(1, int)
    for part in parts:
        _, firsts, codes = np.unique(
            codes * len(part.levels) + part.codes, return_index=True, return_inverse=True
        )
    return codes, tuple(tuple(part.at(row) for part in parts) for row in firsts)


def remark_on_new(reader: Interpreter, is_new: np.ndarray, what: str) -> None:
    if is_new.any():
        reader.remarks.append(
            f"{is_new.sum():,} of the rows {'has' if is_new.sum() == 1 else 'have'} a new {what}, "
            f"first row {is_new.argmax()}. The answer allows for every effect that it might have."
        )


def fresh_normals(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """For the effects of new levels, as (draws, levels, ...)."""
    request = f"Drawing the effects of {shape[1]:,} new levels"
    remedy = 'groups="average", or glm.predict'
    check_fits_in_memory(request, 4 * math.prod(shape), remedy, on_host=True)
    return rng.standard_normal(shape)
