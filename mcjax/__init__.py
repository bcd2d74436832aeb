"""Monte Carlo inference on JAX: posteriors, evidence and rare events, each with a verdict."""

from mcjax import constraints, ctbn, distributions, glm, plot, sequential
from mcjax._core.target import Target
from mcjax._core.version import __version__ as __version__
from mcjax._drivers.batch import infer_many
from mcjax._drivers.inference import infer
from mcjax._drivers.inversion.driver import inverse_cdf
from mcjax._drivers.rare.driver import tail_probability
from mcjax._drivers.rejection.driver import rejection_sample
from mcjax._methods.adaptation import adapt_proposal
from mcjax._methods.averaging import expectation
from mcjax._methods.importance import importance_sample
from mcjax._methods.laplace_fit import LaplaceFit, laplace
from mcjax._methods.tempered_smc import smc
from mcjax._methods.tuning import tune_proposal
from mcjax._results.estimate import Estimate
from mcjax._results.samples import Samples
from mcjax._results.verdict import ReliabilityWarning
from mcjax._weights.pareto import psis

__all__ = [
    "Estimate",
    "LaplaceFit",
    "ReliabilityWarning",
    "Samples",
    "Target",
    "adapt_proposal",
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
    "plot",
    "psis",
    "rejection_sample",
    "sequential",
    "smc",
    "tail_probability",
    "tune_proposal",
]
