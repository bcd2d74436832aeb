"""Evidence in a long table: its columns, its subjects, and what is left unread."""

import collections
import difflib
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcjax._core.tables import Column, is_frame, read_columns, row_labels
from mcjax.ctbn._evidence.items import Jump, Observed, is_one_observation

_NEEDED, _OPTIONAL = ("time", "variable", "state"), ("until", "from_state")
_LIKENESS = 0.8  # of a misspelling: one slip in a word of five letters
_SUBJECT_LABEL = re.compile(
    r"(subject|subj|patient|person|participant|individual|record|path)(id|no|num|number)?|id"
)


class Records(NamedTuple):
    """The evidence of one subject after another."""

    evidence: list[Any]
    subjects: tuple[Hashable, ...]
    notes: tuple[str, ...]


def is_table(data: Any) -> bool:
    has_fields = bool(getattr(getattr(data, "dtype", None), "names", None))
    return has_fields or isinstance(data, Mapping) or is_frame(data)


def read_record(evidence: Any) -> tuple[Any, tuple[str, ...]]:
    """One subject's items or rows, and notes on any columns that were not read."""
    if not is_table(evidence):
        return evidence, ()
    items, others = _read(evidence)
    for column in others:
        _refuse_subjects(
            column,
            items,
            "Pass one subject's rows at a time, or the whole table to ctbn.likelihood",
        )
    return items, _notes(others)


def read_records(name: str, records: Any, subject: Hashable | None = None) -> Records:
    """From a list of records, a dict of them, or one table with a column of subjects."""
    is_dict = isinstance(records, Mapping) and not set(_NEEDED) & set(records)
    if is_table(records) and not is_dict:
        return _split(name, records, subject)
    if subject is not None:
        raise ValueError(f"subject names a column, but {name} is not one table.")
    given = (
        records if is_dict else dict(enumerate(records if isinstance(records, Iterable) else ()))
    )
    if not given or any(map(is_one_observation, given.values())):
        raise ValueError(
            f"{name} must be a non-empty list of evidence lists, or a table with a column of "
            "subjects. For one list, pass [evidence]."
        )
    evidence, notes = zip(*map(read_record, given.values()), strict=True)
    return Records(list(evidence), tuple(given), tuple(dict.fromkeys(sum(notes, ()))))


def _split(name: str, table: Any, subject: Hashable | None) -> Records:
    items, others = _read(table)
    labels = [column.label for column in others]
    if subject is None:
        likely = [label for label in labels if _SUBJECT_LABEL.fullmatch(_simplified(label))]
        subject = "subject" if "subject" in labels else likely[0] if len(likely) == 1 else None
    if subject not in labels or not items:
        raise ValueError(
            f"The table of {name} needs rows, and a column {subject or 'subject'!r} to tell its "
            f"subjects apart; its spare columns are {labels}. For one subject, pass [evidence]."
        )
    column = others.pop(labels.index(subject))
    if column.missing.any():
        raise ValueError(
            f"The subject is missing at {column.locate(int(column.missing.argmax()))}."
        )
    groups = _grouped(column, items)
    # Subjects may be numbered afresh in each centre, say.
    for other in others:
        pairs = _grouped(column, list(zip(other.entries(), items, strict=True))).values()
        if any(_restarts(_grouped_pairs(rows)) for rows in pairs):
            raise ValueError(
                f"The column {other.label!r} divides one {subject} into several records, each "
                "with its own start. Combine the two columns into one, or drop it."
            )
    return Records(list(groups.values()), tuple(groups), _notes(others))


def _read(table: Any) -> tuple[list[Observed | Jump], list[Column]]:
    """An item for each row, and the columns that went into none."""
    index = row_labels(table)
    if index is not None and set(index.names) - {None} - set(table.columns):
        table = table.reset_index(list(set(index.names) - {None} - set(table.columns)))
    if isinstance(table, Mapping):
        _require_columns(list(table))
        table = {label: _as_cells(cells) for label, cells in table.items()}
    columns = read_columns("evidence", table)
    labels = [column.label for column in columns]
    if len(labels) == 3 and all(
        a == b or a not in _NEEDED for a, b in zip(labels, _NEEDED, strict=True)
    ):
        labels = list(_NEEDED)  # three columns go by position, unless their labels say otherwise
    _require_columns(labels)
    known = {
        label: c for label, c in zip(labels, columns, strict=True) if label in _NEEDED + _OPTIONAL
    }
    others = [c for label, c in zip(labels, columns, strict=True) if label not in known]
    for column in others:
        absent = [_simplified(label) for label in _OPTIONAL if label not in known]
        if close := difflib.get_close_matches(_simplified(column.label), absent, 1, _LIKENESS):
            meant = next(label for label in _OPTIONAL if _simplified(label) == close[0])
            raise ValueError(
                f"The evidence has a column {column.label!r}, which would be ignored. If it is "
                f"{meant!r}, rename it; if not, drop it."
            )
    for label in _NEEDED:
        if (column := known[label]).missing.any():
            place = column.locate(int(column.missing.argmax()))
            raise ValueError(f"The evidence has no value at {place}. Drop rows that say nothing.")
    blank = [None] * len(columns[0].values)
    cells = (known[label].entries() if label in known else blank for label in _NEEDED + _OPTIONAL)
    return [_as_item(*row) for row in zip(*cells, strict=True)], others


def _as_cells(cells: Any) -> Any:
    """NumPy would read a list that holds lists of states as a matrix."""
    return np.fromiter(cells, object) if isinstance(cells, list | tuple) else cells


def _require_columns(labels: list[Any]) -> None:
    if any(labels.count(label) != 1 for label in _NEEDED):
        raise ValueError(
            f"A table of evidence needs the columns time, variable and state, not {labels}."
        )


def _as_item(time: Any, variable: Any, state: Any, until: Any, from_state: Any) -> Observed | Jump:
    if from_state is None:
        return Observed(variable, state, time, until)
    if until is not None:
        raise ValueError(
            f"The row for {variable} at time {time} has both from_state and until. Give the jump "
            "and the interval a row each."
        )
    return Jump(variable, from_state, state, time)


def _refuse_subjects(column: Column, items: list[Observed | Jump], remedy: str) -> None:
    groups, label = _grouped(column, items), _simplified(column.label)
    numbers_rows = label in ("id", "record", "recordid") and len(groups) == len(items)
    is_named = _SUBJECT_LABEL.fullmatch(label) and not numbers_rows
    if (is_named and len(groups.keys() - {None}) > 1) or _restarts(groups):
        raise ValueError(
            f"The column {column.label!r} divides the evidence among {len(groups)} subjects, "
            f"who would be read as one. {remedy}. If it means something else, drop it."
        )


def _restarts(groups: Mapping[Any, list[Observed | Jump]]) -> bool:
    """Whether every group begins by observing the same variable at the same time, and goes on."""
    starts = {(rows[0].variable, rows[0].at) for rows in groups.values()}
    return len(groups) > 1 and len(starts) == 1 and min(map(len, groups.values())) > 1


def _grouped(column: Column, rows: list[Any]) -> dict[Any, list[Any]]:
    return _grouped_pairs(zip(column.entries(), rows, strict=True))


def _grouped_pairs(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, list[Any]]:
    groups = collections.defaultdict(list)
    for value, row in pairs:
        groups[value if isinstance(value, Hashable) else repr(value)].append(row)
    return groups


def _simplified(label: Any) -> str:
    return re.sub(r"[\W_]", "", str(label).lower())


def _notes(others: list[Column]) -> tuple[str, ...]:
    if not others:
        return ()
    labels = ", ".join(repr(column.label) for column in others)
    return (
        f"Ignored the column{'s' * (len(others) > 1)} {labels} of the evidence. Only time, "
        "variable, state, until and from_state say what was seen.",
    )
