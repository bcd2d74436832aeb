"""The sets that parameters can be confined to, named as in NumPyro.

Pass them to `Target`. Densities, starts, proposals and results all stay in the natural
space; mcjax applies the transforms and their Jacobians.

- `real`, `positive`, `unit_interval`, `greater_than(a)`, `less_than(b)` and `interval(a, b)` hold
  numbers, and `ordered_vector` and `positive_ordered_vector` increasing vectors. The density is
  over every entry.
- `simplex` holds positive vectors that sum to one. The density is over the first K − 1 entries.
- `corr_matrix` and `corr_cholesky` hold correlation matrices and their Cholesky factors. The
  density is over the strict lower triangle.
- `positive_definite` and `lower_cholesky` hold covariance matrices and their Cholesky factors. The
  density is over the lower triangle.
- `zero_sum(event_dim=1)` holds arrays that sum to zero along their last axes. The density is over
  that subspace.

These are the measures of NumPyro's densities. `Target` also takes NumPyro's own objects for
the same sets, such as the `support` of a distribution.
"""

from mcjax._core.constraints import (
    corr_cholesky,
    greater_than,
    interval,
    less_than,
    ordered_vector,
    positive,
    positive_ordered_vector,
    real,
    simplex,
    unit_interval,
)
from mcjax._core.matrix_constraints import corr_matrix, lower_cholesky, positive_definite, zero_sum

__all__ = [
    "corr_cholesky",
    "corr_matrix",
    "greater_than",
    "interval",
    "less_than",
    "lower_cholesky",
    "ordered_vector",
    "positive",
    "positive_definite",
    "positive_ordered_vector",
    "real",
    "simplex",
    "unit_interval",
    "zero_sum",
]
