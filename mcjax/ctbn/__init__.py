"""Continuous-time Bayesian networks: simulation, and inference given partial records.

Describe a `Network` with `Variable`, and what is known of it with `Observed` and `Jump`.
Then use `exact` if the network is small, and otherwise `importance_sample`, guided by
`learn_acceptor`. To learn the rates from records, use `likelihood` in a log-density.
"""

from mcjax.ctbn._evidence.items import Jump, Observed
from mcjax.ctbn._exact.inference import ExactPosterior, exact
from mcjax.ctbn._exact.likelihood import Likelihood, likelihood
from mcjax.ctbn._model.examples import drug_network, strong_cycle
from mcjax.ctbn._model.network import Network, Variable
from mcjax.ctbn._model.paths import Paths
from mcjax.ctbn._sampling.acceptor import Acceptor
from mcjax.ctbn._sampling.driver import importance_sample, simulate
from mcjax.ctbn._sampling.posterior import Posterior
from mcjax.ctbn._sampling.training import learn_acceptor

__all__ = [
    "Acceptor",
    "ExactPosterior",
    "Jump",
    "Likelihood",
    "Network",
    "Observed",
    "Paths",
    "Posterior",
    "Variable",
    "drug_network",
    "exact",
    "importance_sample",
    "learn_acceptor",
    "likelihood",
    "simulate",
    "strong_cycle",
]
