"""`glm.logistic_regression` against NumPyro's NUTS, on real data and on large simulated data."""

import jax
import numpy as np
from scipy.special import expit

from benchmarks import nuts
from benchmarks.processes import command_line
from mcjax import Target, glm

_NUM_DRAWS = 2000  # in each chain


def _breast_cancer() -> Target:
    """The Wisconsin data that scikit-learn ships: 569 rows, and 30 unscaled, collinear columns."""
    from sklearn.datasets import load_breast_cancer

    return glm.logistic_regression(*load_breast_cancer(return_X_y=True))


def _simulated(num_rows: int = 10_000, num_coefficients: int = 50) -> Target:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(num_rows, num_coefficients - 1))
    beta = rng.normal(size=num_coefficients) * 2 / num_coefficients**0.5
    return glm.logistic_regression(X, rng.random(num_rows) < expit(beta[0] + X @ beta[1:]))


MODELS = {"breast_cancer": _breast_cancer, "simulated": _simulated}


def measure(side: str, name: str) -> dict:
    model, key = MODELS[name](), jax.random.key(0)
    if side == "mcjax":
        return nuts.by_mcjax(key, model)[1]
    return nuts.by_numpyro(key, model, _NUM_DRAWS).figures(model)


def run(quick: bool = False) -> dict:
    return nuts.compare(
        __spec__.name, dict.fromkeys(list(MODELS)[: 1 if quick else None], ("NUTS",))
    )


if __name__ == "__main__":
    command_line(__doc__, run, measure)
