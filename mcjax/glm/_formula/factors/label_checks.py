"""Labels that may not be the levels that they seem to be: blank, alike, or short of digits."""

from collections.abc import Sequence

import numpy as np

from mcjax._core.tables import Column
from mcjax.glm._formula.factors.labels import appearances
from mcjax.glm._formula.factors.levels import Level, Levels, lookalikes


def remarks(
    column: Column, levels: Levels, believed: Sequence[Level], is_declared: bool
) -> list[str]:
    """What is doubtful but may be meant. Anything worse is an error.

    Args:
        column: As it was read.
        levels: Its levels.
        believed: Those of the fit, if these are new rows.
        is_declared: Whether the formula lists them.
    """
    known = set(believed)
    fresh = [level for level in levels.commonest_first() if level not in known]
    for level in (level for level in fresh if level.is_text and "" in appearances(level.key)):
        raise ValueError(
            f"{column.name} has {level.label!r} at {column.locate(levels.first_row(level))}, which "
            "is blank. Correct it, or drop that row."
        )
    twins = (pair for pair in lookalikes([*believed, *fresh]) if pair[0] not in known)
    if (pair := next(twins, None)) is None:
        return _lost_digits(column)
    odd, usual = _told_apart(*pair)
    if is_declared or column.is_categorical:
        return [
            f"The labels {usual} and {odd} of {column.label} look alike. They are separate levels, "
            "as declared."
        ]
    raise ValueError(
        f"{column.name} has {odd} at {column.locate(levels.first_row(pair[0]))}, which differs "
        f"from {usual} only in spaces, case, punctuation or encoding. Correct it or, if both are "
        "meant, make the column categorical or list them: factor(a, levels=c('AA', 'aa'))."
    )


def _told_apart(odd: Level, usual: Level) -> tuple[str, str]:
    """With escapes, unless the difference shows without them."""
    is_visible = odd.label.casefold().split() == usual.label.casefold().split()
    show = repr if is_visible else ascii
    return show(odd.label), show(usual.label)


def _lost_digits(column: Column) -> list[str]:
    values = column.values
    if values.dtype.kind != "f" or not (np.spacing(abs(values[np.isfinite(values)])) > 1).any():
        return []
    return [
        f"The labels of {column.label} are too long for {values.dtype} to hold every digit, so "
        "some levels may have merged. Read them as text or as integers."
    ]
