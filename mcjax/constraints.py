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

__all__ = [
    "corr_cholesky",
    "greater_than",
    "interval",
    "less_than",
    "ordered_vector",
    "positive",
    "positive_ordered_vector",
    "real",
    "simplex",
    "unit_interval",
]
