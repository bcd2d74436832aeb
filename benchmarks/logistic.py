"""Bayesian logistic regression against NUTS: agreement on real data, and speed on large data.

python -m benchmarks.logistic
"""

import jax
import numpy as np
from scipy.special import expit

import mcjax
from benchmarks import parallel_nuts, peers
from mcjax import glm


def breast_cancer_agreement(num_draws: int) -> dict:
    """The Wisconsin data that scikit-learn ships: 569 rows, and 30 unscaled, collinear columns.

    NumPyro gets a model of its own, written from the description of the default prior.
    """
    import numpyro
    import numpyro.distributions as dist
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS
    from sklearn.datasets import load_breast_cancer

    X, y = load_breast_cancer(return_X_y=True)
    centres, spreads = X.mean(axis=0), X.std(axis=0)

    def model():
        effects = numpyro.sample("effects", dist.Normal(0, 2.5).expand([31]).to_event(1))
        logits = effects[0] + (X - centres) / spreads @ effects[1:]
        numpyro.sample("y", dist.Bernoulli(logits=logits), obs=y)

    def nuts():
        kernel = NUTS(model, dense_mass=True)
        chain = MCMC(kernel, num_warmup=1000, num_samples=num_draws, progress_bar=False)
        chain.run(jax.random.key(1))
        return chain.get_samples()["effects"]

    posterior, effects = mcjax.infer(jax.random.key(0), glm.logistic_regression(X, y)), nuts()
    slopes = np.asarray(effects[:, 1:]) / spreads
    draws = np.column_stack([effects[:, 0] - slopes @ centres, slopes])

    mean, sd = posterior.expect(lambda beta: beta), draws.std(axis=0)
    gap = np.abs(mean.value - draws.mean(axis=0))
    error = np.hypot(mean.stderr, sd / np.sqrt(effective_sample_size(draws[None])))
    return {
        "route": posterior.route,
        "reliable": posterior.reliable,
        "largest_gap_in_sds": float((gap / sd).max()),
        "largest_gap_in_errors": float((gap / error).max()),
        "largest_sd_mismatch": float(np.abs(posterior.std() / sd - 1).max()),
    }


def speed(num_rows: int, num_coefficients: int, num_draws: int) -> dict:
    """Compiled code, with adaptation or warm-up included. NUTS takes `num_draws` on each core."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(num_rows, num_coefficients - 1))
    beta = rng.normal(size=num_coefficients) * 2 / num_coefficients**0.5
    model = glm.logistic_regression(X, rng.random(num_rows) < expit(beta[0] + X @ beta[1:]))

    runs = [peers.timed(mcjax.infer, jax.random.key(seed), model) for seed in range(4)]
    posterior, seconds = sorted(runs[1:], key=lambda run: run[1])[1]
    ess = float(posterior.least_ess)
    theirs = parallel_nuts.by_blackjax(jax.random.key(0), model, num_draws).figures(model)
    nuts_seconds = parallel_nuts.seconds_for(theirs, ess, is_first=False)
    gaps = np.abs(posterior.mean() - np.array(theirs["means"])) / posterior.std()
    return {
        "rows": num_rows,
        "coefficients": num_coefficients,
        "ess": ess,
        "seconds": seconds,
        "nuts_seconds": nuts_seconds,
        "ratio": nuts_seconds / seconds,
        "largest_gap_in_sds": float(gaps.max()),
    }


def run(quick: bool = False) -> dict:
    real = breast_cancer_agreement(2000 if quick else peers.NUM_DRAWS)
    large = speed(2000, 20, 1000) if quick else speed(10_000, 50, 2000)
    print(
        f"Breast cancer, 31 coefficients, by {real['route']}: means within "
        f"{real['largest_gap_in_sds']:.3f} sd ({real['largest_gap_in_errors']:.1f} errors) "
        f"of NumPyro's NUTS, and sds within {real['largest_sd_mismatch']:.1%}.\n"
    )
    print(
        f"{large['rows']:,} rows and {large['coefficients']} coefficients, compiled: a least ESS "
        f"of {large['ess']:,.0f} takes {large['seconds']:.2f} s, and BlackJAX's NUTS "
        f"{large['nuts_seconds']:.1f} s: {large['ratio']:.1f}×. "
        f"The means agree to {large['largest_gap_in_sds']:.3f} sd."
    )
    return {"breast_cancer": real, "speed": large}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run()
