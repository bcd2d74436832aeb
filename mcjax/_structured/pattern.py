"""The numbering of a Hessian's entries."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse


class Pattern:
    """The diagonal of an n × n matrix, and then one of each symmetric pair that occurs."""

    def __init__(self, size: int, pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        self._size = size
        keys = [self._key(*pair)[pair[0] != pair[1]] for pair in pairs]
        self._keys = np.unique(np.concatenate([np.zeros(0, int), *keys]))
        self.rows, self.columns = (np.append(np.arange(size), x) for x in divmod(self._keys, size))

    def __len__(self) -> int:
        return len(self.rows)

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        others = self._size + np.searchsorted(self._keys, self._key(rows, columns))
        return np.where(rows == columns, rows, others).astype(np.int32)

    def off_the_diagonal(self) -> sparse.csr_array:
        ends = self.rows[self._size :], self.columns[self._size :]
        both = np.concatenate(ends), np.concatenate(ends[::-1])
        return sparse.csr_array((np.ones(len(both[0]), bool), both), (self._size, self._size))

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.maximum(rows, columns).astype(np.int64) * self._size + np.minimum(rows, columns)
