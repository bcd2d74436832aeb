"""A categorical variable: its levels, their order, and which of them a new value is."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax.glm._formula.factors.labels import appearances, key_of, label_of, magnitude, spelt_value

_MOST_LISTED = 20


class Level(NamedTuple):
    label: str
    key: str
    is_text: bool

    @classmethod
    def of(cls, value: Any) -> "Level":
        return cls(label_of(value), key_of(value), isinstance(value, str | bytes))

    @property
    def value(self) -> str:
        """The key, or that of the number or date which the text spells."""
        return spelt_value(self.key) if self.is_text else self.key


class Levels(NamedTuple):
    """Levels match by value: 308 is 308.0 and "308", and a day is the same at any resolution."""

    codes: np.ndarray  # (rows,)
    levels: tuple[Level, ...]  # those that occur, in order
    is_declared: bool = False  # whether the user gave the order
    is_ordinal: bool = False  # whether R would take it for an ordered factor
    contrasts: str | None = None  # if the formula names them

    @classmethod
    def of(cls, values: np.ndarray, declared: Iterable[Any] = ()) -> "Levels":
        """In the `declared` order, or else sorted, so that the order of the rows plays no part."""
        codes, distinct = _factorized(values)
        found = list(map(Level.of, distinct))
        places = {key_of(d): i for i, d in enumerate(declared)}
        unique: dict[str, Level] = {}
        for level in sorted(found, key=lambda own: (places.get(own.key, 0), *_rank(own.label))):
            unique.setdefault(level.key, level)
        return cls(codes, tuple(found), bool(places)).recoded(tuple(unique.values()))

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(level.label for level in self.levels)

    def recoded(self, levels: tuple[Level, ...]) -> "Levels":
        """With other levels. A row whose own is not among them gets the code −1."""
        places = {level.key: place for place, level in enumerate(levels)}
        codes = np.array([places.get(own.key, -1) for own in self.levels])[self.codes]
        return self._replace(codes=codes, levels=levels)

    def by_magnitude(self) -> "Levels":
        """For contrasts that depend on the whole order, which labels such as 1e-05 would upset."""
        if self.is_declared:
            return self
        return self.recoded(tuple(sorted(self.levels, key=lambda level: magnitude(level.key))))

    def as_known(self, known: Sequence[Level]) -> "Levels":
        """With each level that has the value of a known one replaced by it."""
        places = find(self.levels, known)
        own = [
            new if at is None else known[at] for new, at in zip(self.levels, places, strict=True)
        ]
        return self._replace(levels=tuple(own)).recoded(tuple(dict.fromkeys(own)))

    def at(self, row: int) -> Level:
        return self.levels[self.codes[row]]

    def first_row(self, level: Level) -> int:
        return int(np.argmax(self.codes == self.levels.index(level)))

    def commonest_first(self) -> list[Level]:
        return [self.levels[code] for code in np.argsort(-np.bincount(self.codes), kind="stable")]


def find(wanted: Sequence[Level], known: Sequence[Level]) -> list[int | None]:
    """The place of each among the known levels, if it has one.

    Text matches a number or a date that it spells, as after a trip through a file. Two texts match
    only if they are equal, since the codes "1.1" and "1.10" may well differ.
    """
    by_key = {level.key: place for place, level in enumerate(known)}
    if all(level.key in by_key for level in wanted):
        return [by_key[level.key] for level in wanted]
    by_label = {level.label: place for place, level in enumerate(known)}
    by_value: dict[str, list[int]] = {}
    for place, level in enumerate(known):
        by_value.setdefault(level.value, []).append(place)

    def place_of(level: Level) -> int | None:
        if (place := by_key.get(level.key, by_label.get(level.label))) is not None:
            return place
        equal = by_value.get(level.value, [])
        is_match = len(equal) == 1 and not (level.is_text and known[equal[0]].is_text)
        return equal[0] if is_match else None

    return list(map(place_of, wanted))


def lookalikes(levels: Iterable[Level]) -> Iterator[tuple[Level, Level]]:
    """Each level that looks like an earlier one, with that one."""
    seen: dict[str, Level] = {}
    for level in (level for level in levels if level.is_text):
        twins = {seen.setdefault(look, level) for look in appearances(level.key)} - {level}
        if twins:
            yield level, min(twins)


def listed(levels: Sequence[Level]) -> str:
    shown = ", ".join(repr(level.label) for level in levels[:_MOST_LISTED])
    return f"{shown} and {len(levels) - _MOST_LISTED:,} more" if levels[_MOST_LISTED:] else shown


def _factorized(values: np.ndarray) -> tuple[np.ndarray, Iterable[Any]]:
    if values.dtype.kind != "O":
        distinct, codes = np.unique(values, return_inverse=True)
        return codes, distinct
    # Entries of different types are kept apart, since NumPy's == and hash are loose about times.
    places: dict[tuple[type, Any], int] = {}
    codes = np.array([places.setdefault((type(value), value), len(places)) for value in values])
    return codes, [value for _, value in places]


def _rank(label: str) -> tuple[float, str]:
    """Stored draws follow this order, so it must not change."""
    return float(label) if re.fullmatch(r"-?\d+(\.\d+)?", label) else np.inf, label
