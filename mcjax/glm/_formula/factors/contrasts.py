"""How the levels of a factor become one column fewer than there are levels, as by R's `contr.*`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_TRENDS = ("linear", "quadratic", "cubic")


class Contrasts(NamedTuple):
    """`meaning` and `baseline` may use the {factor}, its {first} level and a column's {label}."""

    matrix: Callable[[int], np.ndarray]  # (levels, levels − 1)
    labels: Callable[[Sequence[str]], Sequence[str]]  # of the columns, from those of the levels
    meaning: str  # of a column's coefficient
    baseline: str  # where all the columns are zero


def _treatment(size: int) -> np.ndarray:
    return np.eye(size)[:, 1:]


def _sum(size: int) -> np.ndarray:
    return np.vstack([np.eye(size - 1), -np.ones(size - 1)])


def _helmert(size: int) -> np.ndarray:
    return (np.diag(np.arange(size)) - np.tri(size, k=-1).T)[:, 1:]


def _poly(size: int) -> np.ndarray:
    """Orthonormal polynomials in the levels' ranks. Legendre's start keeps many levels accurate."""
    q, r = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, size), size - 1))
    return (q * np.where(np.diag(r) < 0, -1, 1))[:, 1:]


def _trends(labels: Sequence[str]) -> Sequence[str]:
    higher = (f"degree {degree}" for degree in range(len(_TRENDS) + 1, len(labels)))
    return [*_TRENDS, *higher][: len(labels) - 1]


_AVERAGED = "{factor} is averaged over its levels"
CONTRASTS = {
    "treatment": Contrasts(
        _treatment,
        lambda labels: labels[1:],
        "for {factor} {label} against {first}",
        "{factor} is {first}",
    ),
    "sum": Contrasts(
        _sum,
        lambda labels: labels[:-1],
        "for {factor} {label} against the average level",
        _AVERAGED,
    ),
    "helmert": Contrasts(
        _helmert,
        lambda labels: labels[1:],
        "for {factor} {label} against the average of earlier levels, divided by its rank",
        _AVERAGED,
    ),
    "poly": Contrasts(_poly, _trends, "along the {label} trend in {factor}", _AVERAGED),
}
