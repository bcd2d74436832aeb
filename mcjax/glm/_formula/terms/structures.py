"""The argument `structures`: for some columns, a map or a covariance of their levels."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Structure(NamedTuple):
    name: str  # as an error calls it
    value: Any
    keep: Callable[[Any], None]  # takes it as it was read, in a form that can be stored


class Structures:
    def __init__(self, given: Any) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError(
                "structures must be a dict from a column's name to its pairs of neighbours or its "
                f"covariance, as in {{'area': pairs}}, not a {type(given).__name__}."
            )
        self._given = {str(column): value for column, value in (given or {}).items()}
        self._claimed, self._used = set[str](), set[str]()
        self.kept: dict[str, Any] = {}

    def claim(self, column: str) -> Structure | None:
        """As a map, so that a group term of the same column does not take it for a covariance."""
        self._claimed.add(column)
        return self._find(column)

    def unclaimed(self, column: str) -> Structure | None:
        return None if column in self._claimed else self._find(column)

    def require_all_used(self) -> None:
        for column in (column for column in self._given if column not in self._used):
            raise ValueError(
                f"structures names {column!r}, but the formula has neither bym2({column}) nor a "
                f"term such as (1 | {column}). Add one, or correct the name."
            )

    def _find(self, column: str) -> Structure | None:
        if column not in self._given:
            return None
        self._used.add(column)
        keep = functools.partial(self.kept.__setitem__, column)
        return Structure(f"structures[{column!r}]", self._given[column], keep)
