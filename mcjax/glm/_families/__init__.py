"""The distributions of a response. Each is a `Family` in a file of its own, and a line here.

For large counts or shapes the terms of a textbook log-likelihood cancel to more digits than float32
has. So each is written as its value where the row is fitted best, plus a deviation that is small
nearby; `standard` has those forms.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from mcjax.glm._families.beta import Beta
from mcjax.glm._families.beta_binomial import BetaBinomial
from mcjax.glm._families.binomial import Bernoulli, Binomial
from mcjax.glm._families.categorical import Categorical
from mcjax.glm._families.family import Family
from mcjax.glm._families.gamma import Gamma
from mcjax.glm._families.gaussian import Gaussian
from mcjax.glm._families.lognormal import Lognormal
from mcjax.glm._families.negative_binomial import NegativeBinomial
from mcjax.glm._families.ordinal import Ordinal
from mcjax.glm._families.poisson import Poisson
from mcjax.glm._families.student_t import StudentT
from mcjax.glm._families.weibull import Exponential, Weibull
from mcjax.glm._families.zeros import CountHurdle, Hurdle, ZeroInflated

FAMILIES: dict[str, Callable[[], Family]] = {
    "gaussian": Gaussian,
    "student_t": StudentT,
    "lognormal": Lognormal,
    "gamma": Gamma,
    "weibull": Weibull,
    "exponential": Exponential,
    "beta": Beta,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "beta_binomial": BetaBinomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "ordinal": Ordinal,
    "categorical": Categorical,
    "zero_inflated_poisson": partial(ZeroInflated, Poisson()),
    "zero_inflated_negative_binomial": partial(ZeroInflated, NegativeBinomial()),
    "hurdle_poisson": partial(CountHurdle, Poisson()),
    "hurdle_negative_binomial": partial(CountHurdle, NegativeBinomial()),
    "hurdle_gamma": partial(Hurdle, Gamma()),
    "hurdle_lognormal": partial(Hurdle, Lognormal()),
}


def as_family(family: Any, link: Any) -> Family:
    """The arguments of `regression`."""
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if isinstance(family, str) and family in FAMILIES:
        family = FAMILIES[family]()
    if not isinstance(family, Family):
        raise ValueError(
            f"family must be one of {', '.join(FAMILIES)}, or a glm.Family, not {family!r}."
        )
    return family.checked(link)
