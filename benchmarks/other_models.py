"""Posteriors of kinds that posteriordb's gold-standard set lacks. They need no data files."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, laplace, norm

import mcjax
from mcjax.constraints import positive, unit_interval


def breast_cancer() -> mcjax.Target:
    """Logistic regression on 30 unscaled, collinear columns."""
    from sklearn.datasets import load_breast_cancer

    return mcjax.glm.logistic_regression(*load_breast_cancer(return_X_y=True))


def garch() -> mcjax.Target:
    """GARCH(1, 1) on 200 simulated returns."""
    variance, returns = 1.0, []
    for shock in np.random.default_rng(0).standard_normal(200):
        returns.append(0.1 + variance**0.5 * shock)
        variance = 0.2 + 0.3 * variance * shock**2 + 0.5 * variance

    def log_density(p, y):
        def step(variance, square):
            persistence = p["beta"] * (1 - p["alpha"])
            return p["omega"] + p["alpha"] * square + persistence * variance, variance

        variances = jax.lax.scan(step, jnp.ones(()), (y - p["mu"]) ** 2)[1]
        return norm.logpdf(y, p["mu"], variances**0.5).sum() - p["omega"]

    init = {"mu": 0.0, "omega": 1.0, "alpha": 0.5, "beta": 0.5}
    limits = {"omega": positive, "alpha": unit_interval, "beta": unit_interval}
    return mcjax.Target(log_density, init, args=(np.array(returns),), constraints=limits)


def lasso() -> mcjax.Target:
    """Twenty normal means under a Laplace prior, which puts a kink in each."""
    y = np.r_[np.random.default_rng(12).normal(size=17), 4, -5, 6]

    def log_density(means, y):
        return norm.logpdf(y, means).sum() + laplace.logpdf(means, 0, 0.2).sum()

    return mcjax.Target(log_density, np.zeros(20), args=(y,))


def horseshoe() -> mcjax.Target:
    """Eight normal means under a non-centred horseshoe prior."""
    y = np.array([0.3, -0.8, 0.1, 1.2, -0.4, 0.6, 5.0, -6.5])

    def log_density(p, y):
        scales = cauchy.logpdf(p["local"]).sum() + cauchy.logpdf(p["global"])
        means = p["z"] * p["local"] * p["global"]
        return norm.logpdf(y, means).sum() + norm.logpdf(p["z"]).sum() + scales

    init = {"z": np.zeros(8), "local": np.ones(8), "global": 1.0}
    limits = {"local": positive, "global": positive}
    return mcjax.Target(log_density, init, args=(y,), constraints=limits)


TARGETS = {model.__name__: model for model in (breast_cancer, garch, lasso, horseshoe)}
