"""Monte Carlo inference on JAX: posteriors, evidence and rare events, each with a verdict."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from mcjax import constraints, distributions, glm
from mcjax._assess.comparison import compare
from mcjax._assess.loo import loo
from mcjax._core.target import Target
from mcjax._core.version import __version__ as __version__
from mcjax._importance.adapt_proposal import adapt_proposal
from mcjax._importance.expectation import expectation
from mcjax._importance.sampling import importance_sample
from mcjax._importance.tuning import tune_proposal
from mcjax._infer.batch import infer_many
from mcjax._infer.driver import infer
from mcjax._infer.laplace import laplace
from mcjax._inversion.driver import inverse_cdf
from mcjax._optimize.laplace import LaplaceFit
from mcjax._rare.driver import tail_probability
from mcjax._rejection.driver import rejection_sample
from mcjax._results.estimate import Estimate
from mcjax._results.pareto import psis
from mcjax._results.samples import Samples
from mcjax._results.storage.loading import load
from mcjax._results.verdict import ReliabilityWarning
from mcjax._smc.sampler import smc

if TYPE_CHECKING:
    from mcjax import ctbn, plot, sequential

__all__ = [
    "Estimate",
    "LaplaceFit",
    "ReliabilityWarning",
    "Samples",
    "Target",
    "adapt_proposal",
    "compare",
    "constraints",
    "ctbn",
    "distributions",
    "expectation",
    "glm",
    "importance_sample",
    "infer",
    "infer_many",
    "inverse_cdf",
    "laplace",
    "load",
    "loo",
    "plot",
    "psis",
    "rejection_sample",
    "sequential",
    "smc",
    "tail_probability",
    "tune_proposal",
]


def __getattr__(name: str) -> ModuleType:
    """The subpackages that a fit does not need are imported at their first use."""
    if name not in __all__:
        raise AttributeError(f"module 'mcjax' has no attribute {name!r}")
    return importlib.import_module(f"mcjax.{name}")


def __dir__() -> list[str]:
    return sorted({*__all__, "__version__"})
