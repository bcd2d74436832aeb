"""The terms that have effects. Each kind is a file, and a line here if it is written as a call.

A `TermDesign` holds what was learned from the rows of the fit, and makes a `Term` for any rows.
"""

from collections.abc import Callable

from mcjax.glm._formula.language.syntax import Call
from mcjax.glm._formula.terms.areas import AreaDesign
from mcjax.glm._formula.terms.design import Context, TermDesign
from mcjax.glm._formula.terms.series import SeriesDesign
from mcjax.glm._formula.terms.smooths import SmoothDesign

CALLS: dict[str, Callable[[Call, Context], TermDesign]] = {
    "s": SmoothDesign,
    "ar1": SeriesDesign,
    "bym2": AreaDesign,
}
