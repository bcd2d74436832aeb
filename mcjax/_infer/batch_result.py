"""The results for many data sets."""

from dataclasses import dataclass

import numpy as np

from mcjax._engine.arrays import PyTree

_MOST_LISTED = 5


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """What `infer_many` found, with one entry for each data set.

    Attributes:
        values: What was kept of each posterior, stacked along a leading axis. It is NaN for a
            data set that could not be fitted at all.
        reliable: A boolean array.
        problems: A tuple of sentences for each data set; empty exactly where `reliable`.
        retried: A boolean array: where the fast route failed and the full one was taken.
    """

    values: PyTree
    reliable: np.ndarray
    problems: tuple[tuple[str, ...], ...]
    retried: np.ndarray

    def __repr__(self) -> str:
        failed = np.flatnonzero(~self.reliable)
        lines = [
            f"{len(self.reliable):,} data sets: {len(self.reliable) - len(failed):,} reliable, "
            f"{len(failed):,} not. {self.retried.sum():,} took the full route.",
            *(f"  [{i}] {' '.join(self.problems[i])}" for i in failed[:_MOST_LISTED]),
        ]
        more = [f"  ... {len(failed) - _MOST_LISTED:,} more"] if len(failed) > _MOST_LISTED else []
        return "\n".join(lines + more)
