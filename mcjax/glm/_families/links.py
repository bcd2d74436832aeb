"""The links. One for a probability is a distribution function, and knows both of its tails."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, namespace, special
from mcjax.glm._families.standard import Tails, exponential_tails, logistic_tails, normal_tails


class Link(NamedTuple):
    """`inverse` takes a linear predictor to the response's scale, and `apply` takes it back."""

    name: str
    phrase: str  # of what it is applied to
    apply: Callable[[Array], Array]  # on the host
    inverse: Callable[[Array], Array]
    log_tails: Callable[[Array], Tails] = logistic_tails  # log p and log(1 − p)

    def log_odds(self, eta: Array) -> Array:
        if self.name == "logit":
            return eta
        below, above = self.log_tails(eta)
        return below - above


_ALL = (
    Link("identity", "{}", lambda y: y, lambda eta: eta),
    Link("log", "the log of {}", np.log, lambda eta: namespace(eta).exp(eta)),
    Link(
        "logit",
        "the log-odds of {}",
        lambda p: special().logit(p),
        lambda eta: special(eta).expit(eta),
    ),
    Link(
        "probit",
        "the probit of {}",
        lambda p: special().ndtri(p),
        lambda eta: special(eta).ndtr(eta),
        normal_tails,
    ),
    Link(
        "cloglog",
        "the complementary log-log of {}",
        lambda p: np.log(-np.log1p(-p)),
        lambda eta: namespace(eta).exp(exponential_tails(eta)[0]),
        exponential_tails,
    ),
)
LINKS = {link.name: link for link in _ALL}
FOR_PROBABILITIES = ("logit", "probit", "cloglog")
