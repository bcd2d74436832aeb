"""How large a formula may be. Each limit is met before the work that it bounds is begun."""

import math

MOST_CHARACTERS = 100_000  # room to name every column that a design may have
MOST_NESTING = 50  # of brackets, calls and signs; well within Python's limit on recursion
MOST_PRODUCTS = 1_000_000  # of two terms, in expanding a formula: a second or so
MOST_COLUMNS = 4096  # and terms; the coefficients have a dense Hessian
MOST_GROUP_COLUMNS = 100  # the density has code for each, and they have 4,950 correlations
MOST_BASIS_COLUMNS = 100  # of a polynomial or spline; unpenalised, more would only fit noise
MOST_SINGLE_LEVELS = 500  # a table of counts may have a level for each row; more are an id
_MOST_HESSIAN_WORK = 1e11  # rows × columns²: several seconds, for each step of a fit


def most_columns(num_rows: int) -> int:
    return min(MOST_COLUMNS, math.isqrt(int(_MOST_HESSIAN_WORK / num_rows)))


def shortened(text: str, length: int = 80) -> str:
    """For an error that quotes a user's text."""
    return text if len(text) <= length else f"{text[: length - 3]}..."
