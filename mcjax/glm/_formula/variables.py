"""A variable of a formula as the fit found it: numbers, a boolean or a factor. And its columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcjax.glm._formula.factors.contrasts import CONTRASTS
from mcjax.glm._formula.factors.functions import factored
from mcjax.glm._formula.factors.levels import Level, Levels, listed
from mcjax.glm._formula.language.expressions import Interpreter, Value
from mcjax.glm._formula.language.syntax import Node

# With `in_full`, a factor has a column for each level, and otherwise its contrasts. `labels` gives
# each column's, or `None` for a lone column that goes by the name of the variable.


class Numbers(NamedTuple):
    node: Node
    width: int | None  # of a basis

    def labels(self, in_full: bool) -> Sequence[str | None]:
        return [None] if self.width is None else [str(k + 1) for k in range(self.width)]

    def read(self, reader: Interpreter) -> np.ndarray:
        return reader.numbers(self.node)

    def columns(self, values: np.ndarray, in_full: bool) -> np.ndarray:
        return values.reshape(len(values), -1)

    def meaning(self, label: str | None, in_full: bool) -> str:
        return f"per unit of {column_name(self, label)}"

    def baseline(self) -> str:
        return f"{self.node.name} is 0"


class Boolean(NamedTuple):
    """A factor with the levels False and True. New rows may give it as numbers."""

    node: Node

    def labels(self, in_full: bool) -> Sequence[str | None]:
        return ["False", "True"] if in_full else [None]

    def read(self, reader: Interpreter) -> np.ndarray:
        return reader.vector(self.node)

    def columns(self, values: np.ndarray, in_full: bool) -> np.ndarray:
        return np.column_stack([1 - values, values] if in_full else [values])

    def meaning(self, label: str | None, in_full: bool) -> str:
        name = self.node.name
        return f"{name} is {label}" if in_full else f"for {name} True against False"

    def baseline(self) -> str:
        return f"{self.node.name} is False"


class Factor(NamedTuple):
    node: Node
    levels: tuple[Level, ...]
    contrasts: str

    def labels(self, in_full: bool) -> Sequence[str | None]:
        labels = [level.label for level in self.levels]
        return labels if in_full else CONTRASTS[self.contrasts].labels(labels)

    def read(self, reader: Interpreter) -> np.ndarray:
        given = reader.levels(self.node)
        codes = given.recoded(self.levels).codes
        if (unseen := np.flatnonzero(codes < 0)).size:
            raise ValueError(
                f"{reader.frame.name} has {given.at(unseen[0]).label!r} at "
                f"{reader.frame.locate(int(unseen[0]))}, column {self.node.name!r}, but the fit "
                f"knows only the levels {listed(self.levels)}."
            )
        return codes

    def columns(self, values: np.ndarray, in_full: bool) -> np.ndarray:
        coding = np.eye if in_full else CONTRASTS[self.contrasts].matrix
        return coding(len(self.levels))[values]

    def meaning(self, label: str | None, in_full: bool) -> str:
        text = "{factor} is {label}" if in_full else CONTRASTS[self.contrasts].meaning
        return text.format(factor=self._subject, label=label, first=self.levels[0].label)

    def baseline(self) -> str:
        text = CONTRASTS[self.contrasts].baseline
        return text.format(factor=self._subject, first=self.levels[0].label)

    @property
    def _subject(self) -> str:
        return factored(self.node).name


Variable = Numbers | Boolean | Factor


def variable_of(node: Node, value: Value) -> Variable:
    if not isinstance(value, Levels):
        is_boolean = value.dtype == bool and value.ndim == 1
        return Boolean(node) if is_boolean else Numbers(node, (*value.shape, None)[1])
    if len(value.levels) < 2:
        raise ValueError(
            f"The factor {node} has only the level {listed(value.levels)}, so it has no effect to "
            "fit. Drop it from the formula."
        )
    return Factor(node, value.levels, value.contrasts or "treatment")


def column_name(variable: Variable, label: str | None) -> str:
    return variable.node.name if label is None else f"{variable.node.name}[{label}]"
