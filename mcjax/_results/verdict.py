"""Verdicts. Compiled code records what went wrong as arrays; Python makes the sentences."""

import os
import sys
import textwrap
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any, TypeVar

import numpy as np

from mcjax._engine.arrays import Array, Scalar, is_traced, namespace
from mcjax._engine.records import record, static

INTEGRATED_OUT = "Integrated out"  # a stored note is known only by its words
_LINE_WIDTH = 80  # a terminal's by default, and narrower than a notebook's cell


class ReliabilityWarning(UserWarning):
    """A result came back that should not be trusted. Its `problems` say why."""


@record
class Check:
    """A sentence that applies if `fired`, with the numbers that fill its `{fields}`."""

    fired: Scalar
    values: dict[str, Scalar]
    template: str = static()
    is_problem: bool = static()

    def sentences(self) -> list[str]:
        """None or one; for a result that came out of `vmap`, one for each member that fired."""
        fired = np.asarray(self.fired)
        values = {name: np.broadcast_to(v, fired.shape) for name, v in self.values.items()}
        return [
            (f"{index.tolist()} " if fired.ndim else "")
            + self.template.format(**{name: v[tuple(index)].item() for name, v in values.items()})
            for index in np.argwhere(fired)
        ]


def problem(fired: Scalar, template: str, **values: Scalar) -> Check:
    """A cause for distrust: say what happened, with its number, and what to try.

    Write `fired` as `~(value < limit)`, so that a NaN diagnostic counts as bad.
    """
    return Check(fired, values, template, True)


def note(fired: Scalar, template: str, **values: Scalar) -> Check:
    """A harmless remark."""
    return Check(fired, values, template, False)


def literal(text: str) -> str:
    """Text from the user, such as a parameter's name, made safe inside a template."""
    return text.replace("{", "{{").replace("}", "}}")


def handed_on(checks: Iterable[Check]) -> tuple[Check, ...]:
    """A fit's checks, for an answer derived from it. How it was made need not be said again."""
    return tuple(check for check in checks if not check.template.startswith(INTEGRATED_OUT))


def passes(checks: Iterable[Check]) -> Array | bool:
    """Whether no problem fired: a `bool` when that is known, else an array."""
    fired = [check.fired for check in checks if check.is_problem]
    if not is_traced(fired):
        fired = [np.asarray(flag) for flag in fired]
    xp = namespace(fired)
    failed: Any = np.False_
    for flag in fired:
        failed = xp.logical_or(failed, flag)
    return bool(~failed) if xp is np and failed.ndim == 0 else ~failed


class Judged:
    """The verdict of a result, derived from its `checks`."""

    checks: tuple[Check, ...]

    @property
    def reliable(self) -> Any:
        """Whether every diagnostic passed. An array under a trace or for a batch."""
        return passes(self.checks)

    @property
    def problems(self) -> tuple[str, ...]:
        """One sentence for each cause of distrust; empty exactly when `reliable`."""
        return self._sentences(is_problem=True)

    @property
    def notes(self) -> tuple[str, ...]:
        """Remarks that do not affect the verdict."""
        return self._sentences(is_problem=False)

    def _sentences(self, is_problem: bool) -> tuple[str, ...]:
        if is_traced(self.checks):
            raise TypeError(
                "Sentences cannot be written under a trace. Use `reliable` there, or return "
                "the result and read its problems and notes outside."
            )
        chosen = (check for check in self.checks if check.is_problem == is_problem)
        return tuple(dict.fromkeys(text for check in chosen for text in check.sentences()))

    def _verdict_lines(self) -> list[str]:
        problems = [_wrapped("  - ", text) for text in self.problems]
        return ["Unreliable:" if problems else "Reliable.", *problems, *map(as_note, self.notes)]


def as_note(text: str) -> str:
    return _wrapped("Note: ", text)


def _wrapped(lead: str, text: str) -> str:
    """Names and numbers stay whole, so that they can be copied."""
    return textwrap.fill(
        text,
        _LINE_WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


J = TypeVar("J", bound=Judged)


def announce(result: J) -> J:
    """Return the result, with a warning if it is known to be unreliable.

    Public entry points call this once, on the way out; internal calls do not.
    """
    if not is_traced(result.checks) and (problems := result.problems):
        warn(" ".join(problems))
    return result


def warn(message: str) -> None:
    """Emit a `ReliabilityWarning` that points at the user's line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
