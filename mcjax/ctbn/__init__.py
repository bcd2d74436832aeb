"""Continuous-time Bayesian networks: simulation, and inference given partial records.

Describe a `Network` with `Variable`, and what is known of it with `Observed` and `Jump`.
Then use `exact` if the network is small, and otherwise `importance_sample`, guided by
`learn_acceptor`. To learn the rates from records, use `likelihood` in a log-density.
"""

from mcjax.ctbn._acceptor import Acceptor
from mcjax.ctbn._evidence import Jump, Observed
from mcjax.ctbn._exact import ExactPosterior, exact
from mcjax.ctbn._examples import drug_network, strong_cycle
from mcjax.ctbn._likelihood import Likelihood, likelihood
from mcjax.ctbn._network import Network, Variable
from mcjax.ctbn._paths import Paths
from mcjax.ctbn._posterior import Posterior
from mcjax.ctbn._sampling import importance_sample, simulate
from mcjax.ctbn._training import learn_acceptor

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
