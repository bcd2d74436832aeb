"""Bayesian regression: from a formula, with any group effects, or from a matrix.

Each model is a `mcjax.Target`, so `infer`, `laplace` and `tail_probability` apply to it.
The other functions here take the model and its posterior, and answer questions about rows.
"""

from mcjax._assess.comparison import compare
from mcjax.glm._after.cross_validation import log_likelihood, loo
from mcjax.glm._after.prediction import boundary_probability, predict
from mcjax.glm._after.questions import contrasts, fitted, means, slopes
from mcjax.glm._after.sensitivity import sensitivity
from mcjax.glm._after.simulation import simulate
from mcjax.glm._after.storage import load, save
from mcjax.glm._basis import polynomial
from mcjax.glm._families.family import Family
from mcjax.glm._formula.model import regression
from mcjax.glm._models import linear_regression, logistic_regression, poisson_regression

__all__ = [
    "Family",
    "boundary_probability",
    "compare",
    "contrasts",
    "fitted",
    "linear_regression",
    "load",
    "log_likelihood",
    "logistic_regression",
    "loo",
    "means",
    "poisson_regression",
    "polynomial",
    "predict",
    "regression",
    "save",
    "sensitivity",
    "simulate",
    "slopes",
]
