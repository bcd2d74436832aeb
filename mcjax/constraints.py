"""The sets that parameters can be confined to, named as in NumPyro.

Pass them to `Target`. Densities, starts, proposals and results all stay in the natural
space; mcjax applies the transforms and their Jacobians.

| Constraint | Members | The density is over |
|---|---|---|
| `real`, `positive`, `unit_interval` | numbers | every entry |
| `greater_than(a)`, `less_than(b)`, `interval(a, b)` | numbers | every entry |
| `ordered_vector`, `positive_ordered_vector` | increasing vectors | every entry |
| `simplex` | positive vectors that sum to one | the first K − 1 entries |
| `corr_cholesky` | Cholesky factors of correlation matrices | the strict lower triangle |
| `corr_matrix` | correlation matrices | the strict lower triangle |
| `lower_cholesky` | Cholesky factors of covariance matrices | the lower triangle |
| `positive_definite` | covariance matrices | the lower triangle |
| `zero_sum(event_dim=1)` | arrays that sum to zero along their last axes | that subspace |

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
