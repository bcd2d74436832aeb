"""A regression of every family and with every kind of term, on one simulated table."""

import numpy as np
import pandas as pd

from mcjax import Target, glm
from mcjax.distributions import Normal, StudentT

_RNG = np.random.default_rng(0)
_G, _H, _X = np.arange(96) % 8, np.arange(96) // 16, _RNG.normal(size=96).round(1)
_ETA = 0.6 * _X + _RNG.normal(0, 0.6, 8)[_G]
_NOISY, _COUNTS = (
    _ETA + _RNG.normal(0, 0.7, 96),
    _RNG.poisson(np.exp(0.5 + _ETA + _RNG.normal(0, 0.5, 96))),
)
TABLE = pd.DataFrame(
    {
        "x": _X,
        "g": _G,
        "h": _H,
        "t": np.arange(96) // 8 + np.arange(96) // 40,
        "arm": np.where(_H % 2, "a", "b"),
        "y": 3 + _NOISY,
        "size": np.exp(_NOISY),
        "spend": np.exp(_NOISY) * (_RNG.random(96) < 0.7),
        "share": 1 / (1 + np.exp(-_NOISY)),
        "count": _COUNTS,
        "n": _COUNTS + _RNG.poisson(2, 96) + 1,
        "yes": _NOISY > 0,
        "rank": np.digitize(_NOISY, [-0.7, 0, 0.7]),
        "kind": np.array(list("abc"))[np.digitize(_NOISY, [-0.4, 0.4])],
        "lost": _RNG.choice([0, 0, 1, -1], 96),
        "w": _RNG.integers(0, 4, 96),
    }
)
KIN = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8))))

_RIGHT = "~ x + (1 | g)"
_RESPONSES = {
    "y": ("gaussian", "gaussian log", "student_t", "student_t log"),
    "size": ("lognormal", "gamma", "weibull", "exponential"),
    "spend": ("hurdle_gamma", "hurdle_lognormal"),
    "share": ("beta",),
    "yes": ("bernoulli", "bernoulli probit", "bernoulli cloglog"),
    "count | trials(n)": ("binomial", "binomial probit", "beta_binomial"),
    "count": tuple(
        kind + name
        for kind in ("", "zero_inflated_", "hurdle_")
        for name in ("poisson", "negative_binomial")
    ),
    "rank": ("ordinal",),
    "kind": ("categorical",),
}
FAMILIES = {
    name: (f"{response} {_RIGHT}", dict(zip(("family", "link"), name.split(), strict=False)))
    for response, names in _RESPONSES.items()
    for name in names
}
FORMS = {
    "slopes": ("y ~ x + (x + arm | g) + (1 | h)", {}),
    "uncorrelated": ("count ~ x + offset(log(n)) + (x || g)", {"family": "poisson"}),
    "smooths": ("y ~ arm + s(x, by=arm, k=5)", {}),
    "series": ("count ~ x + ar1(t | g)", {"family": "poisson"}),
    "kin": ("y ~ x + (x | g)", {"structures": {"g": KIN}}),
    "known errors": ("y | se(size) ~ x + (1 | g)", {}),
    "weights": ("y | weights(w) ~ x + (1 | g)", {}),
    "merged rows": ("yes | weights(w) ~ arm + (1 | g)", {"family": "bernoulli"}),
    "censored": ("size | cens(lost) ~ x + (1 | g)", {"family": "weibull"}),
    "truncated": ("y | trunc(lower=-1) ~ x + (1 | g)", {}),
    "noise by arm": (["y ~ x + (1 | g)", "noise ~ arm"], {}),
    "noise by group": (["y ~ x + (1 | g)", "noise ~ x + (1 | h)"], {}),
    "prior of a scale": (f"y {_RIGHT}", {"priors": {"sd(g)": Normal(0, 1)}}),
    "prior of a slope": (f"y {_RIGHT}", {"priors": {"x": StudentT(3, 0, 1)}}),
}
FLAT = {
    "flat": ("yes ~ x + arm", {"family": "bernoulli"}),
    "flat with two others": ("y ~ x", {"family": "student_t"}),
    "flat ordinal": ("rank ~ x", {"family": "ordinal"}),
    "flat categorical": ("kind ~ x", {"family": "categorical"}),
}
MODELS = FAMILIES | FORMS | FLAT


def load(name):
    formula, options = MODELS[name]
    return glm.regression(formula, TABLE, **options)


def undeclared(model):
    """The same density, as a user's own."""
    sets = model.space.structure.unflatten(model.space.constraints)
    return Target(
        model.log_density, model.init, args=model.args, constraints=sets, latent=model.latent
    )
