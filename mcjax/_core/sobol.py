"""Scrambled Sobol points, on either engine of `arrays`.

The direction numbers are SciPy's, from Joe and Kuo (2008). Each scrambling is nested, in the
hashed form of Laine and Karras (2011): a digit is flipped by a random function of the digits
above it. Every point is then uniform, while the set stays far more even than a random one.
"""

import functools
import importlib.util
from pathlib import Path

import jax
import numpy as np

from mcjax._core.randomness import Source
from mcjax._engine.arrays import Array, float_dtype, namespace

NUM_SCRAMBLINGS = 16
MOST_DIMENSIONS = 21_201
_BITS, _HASH_ROUNDS = 32, 3


def scramblings(source: Source, dim: int) -> Array:
    """The random state of independent scramblings, along the leading axis."""
    shape = (NUM_SCRAMBLINGS, 2 * _HASH_ROUNDS, dim)
    if isinstance(source, np.random.Generator):
        return source.integers(2**32, size=shape, dtype=np.uint32)
    return jax.random.bits(source, shape, np.uint32)


def points(state: Array, first: Array | int, count: int) -> Array:
    """Points `first` to `first + count` of each scrambling, as (scramblings, count, dim)."""
    xp, dim = namespace(state, first), state.shape[-1]
    index = (first + xp.arange(count)).astype(np.uint32)
    num_bits = int(first + count).bit_length() if isinstance(first, int) else _BITS
    directions = _reversed_directions(dim)
    # Digits are held in reverse, where products and sums carry from coarse ones to fine ones.
    x = xp.zeros((count, dim), np.uint32)
    for bit in range(min(num_bits, _BITS)):
        x = x ^ (((index >> bit) & 1)[:, None] * directions[bit][None])
    x = x[None]
    for shift in range(0, 2 * _HASH_ROUNDS, 2):
        x = x + state[:, shift, None]
        x = x ^ (x * (state[:, shift + 1, None] << 1))
    kept = _BITS if xp is np or float_dtype() == np.float64 else 23
    x = (_reverse_bits(x) >> (_BITS - kept)).astype(np.float64 if xp is np else float_dtype())
    return (x + 0.5) * 2.0**-kept


def _reverse_bits(x: Array) -> Array:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> width) & mask) | ((x & mask) << width)
    return (x >> 16) | (x << 16)


@functools.lru_cache(maxsize=32)
def _reversed_directions(dim: int) -> np.ndarray:
    """(bits, dim), by the recurrence of Bratley and Fox (1988)."""
    if dim > MOST_DIMENSIONS:
        raise ValueError(f"Sobol points have at most {MOST_DIMENSIONS:,} dimensions, not {dim:,}.")
    polynomials, initial = _scipy_tables()
    columns = [[1] * _BITS]
    for polynomial, start in zip(polynomials[1:dim].tolist(), initial[1:dim].tolist(), strict=True):
        degree = polynomial.bit_length() - 1
        numbers = start[:degree]
        while len(numbers) < _BITS:
            number = numbers[-degree]
            for lag in range(1, degree + 1):
                number ^= (polynomial >> (degree - lag) & 1) * (numbers[-lag] << lag)
            numbers.append(number)
        columns.append(numbers)
    shifts = np.arange(_BITS - 1, -1, -1)[:, None]
    return np.asarray(_reverse_bits((np.array(columns).T << shifts).astype(np.uint32)))


def _table_path() -> Path:
    spec = importlib.util.find_spec("scipy")
    return Path(str(spec and spec.origin)).parent / "stats" / "_sobol_direction_numbers.npz"


def is_available() -> bool:
    """Whether SciPy keeps its table where it always has. Reading it there spares importing
    `scipy.stats`, which takes longer than a whole fit.
    """
    return _table_path().exists()


@functools.cache
def _scipy_tables() -> tuple[np.ndarray, np.ndarray]:
    if not is_available():
        raise RuntimeError("This SciPy has moved its Sobol direction numbers. Pass qmc=False.")
    with np.load(_table_path()) as tables:
        return tables["poly"], tables["vinit"]
