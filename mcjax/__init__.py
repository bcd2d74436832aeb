"""Monte Carlo inference on JAX: posteriors, evidence and rare events, each with a verdict."""

from mcjax import constraints, distributions
from mcjax._core.target import Target
from mcjax._methods.importance import importance_sample
from mcjax._results.estimate import Estimate
from mcjax._results.samples import Samples
from mcjax._results.verdict import ReliabilityWarning
from mcjax._weights.pareto import psis

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "ReliabilityWarning",
    "Samples",
    "Target",
    "constraints",
    "distributions",
    "importance_sample",
    "psis",
]
