"""Bayesian regression: from a formula, with any group effects, or from a matrix.

Each model is a `mcjax.Target`, so `infer`, `laplace` and `tail_probability` apply to it.
The other functions here take the model and its posterior, and answer questions about rows.
"""

from mcjax._assess.comparison import compare
from mcjax.glm._basis import polynomial
from mcjax.glm._cross_validation import log_likelihood, loo
from mcjax.glm._families.family import Family
from mcjax.glm._formula.model import regression
from mcjax.glm._models import linear_regression, logistic_regression, poisson_regression
from mcjax.glm._prediction import boundary_probability, predict

__all__ = [
    "Family",
    "boundary_probability",
    "compare",
    "linear_regression",
    "log_likelihood",
    "logistic_regression",
    "loo",
    "poisson_regression",
    "polynomial",
    "predict",
    "regression",
]
