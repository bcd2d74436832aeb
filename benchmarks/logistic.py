"""Bayesian logistic regression against NUTS: agreement on real data, and speed on large data.

python -m benchmarks.logistic
"""

import jax
import numpy as np
from scipy.special import expit

import mcjax
from benchmarks import peers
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

    posterior, seconds = peers.timed(mcjax.infer, jax.random.key(0), glm.logistic_regression(X, y))
    effects, nuts_seconds = peers.timed(nuts)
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
        "first_call_seconds": seconds,
        "nuts_first_call_seconds": nuts_seconds,
    }


def speed(num_rows: int, num_coefficients: int, num_draws: int) -> dict:
    """Effective draws per second of compiled code, with adaptation or warm-up included."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(num_rows, num_coefficients - 1))
    beta = rng.normal(size=num_coefficients) * 2 / num_coefficients**0.5
    model = glm.logistic_regression(X, rng.random(num_rows) < expit(beta[0] + X @ beta[1:]))

    _, first_call = peers.timed(mcjax.infer, jax.random.key(0), model)
    runs = [peers.timed(mcjax.infer, jax.random.key(seed), model) for seed in (1, 2, 3)]
    posterior, seconds = sorted(runs, key=lambda run: run[1])[1]

    key = jax.random.key(0)
    program, compile_seconds = peers.timed(
        lambda: peers.blackjax_nuts.lower(key, model, peers.NUM_WARMUP, num_draws).compile()
    )
    z, nuts_seconds = peers.timed(program, key, model)
    draws = peers.natural_columns(model, z)
    ours = {
        "ess": float(posterior.ess),
        "compile_seconds": first_call - seconds,
        "run_seconds": seconds,
    }
    theirs = {
        "ess": peers.chain_ess(draws),
        "compile_seconds": compile_seconds,
        "run_seconds": nuts_seconds,
    }
    for figures in (ours, theirs):
        figures["ess_per_second"] = figures["ess"] / figures["run_seconds"]
    gap = np.abs(posterior.mean() - draws.mean(axis=0)) / draws.std(axis=0)
    return {
        "rows": num_rows,
        "coefficients": num_coefficients,
        "mcjax": ours,
        "blackjax": theirs,
        "speedup": ours["ess_per_second"] / theirs["ess_per_second"],
        "largest_gap_in_sds": float(gap.max()),
    }


def run(quick: bool = False) -> dict:
    real = breast_cancer_agreement(2000 if quick else peers.NUM_DRAWS)
    large = speed(2000, 20, 2000) if quick else speed(10_000, 50, peers.NUM_DRAWS)
    print(
        f"Breast cancer, 31 coefficients, by {real['route']}: means within "
        f"{real['largest_gap_in_sds']:.3f} sd ({real['largest_gap_in_errors']:.1f} errors) "
        f"of NumPyro's NUTS, and sds within {real['largest_sd_mismatch']:.1%}. First calls took "
        f"{real['first_call_seconds']:.1f} s and {real['nuts_first_call_seconds']:.1f} s.\n"
    )
    print(f"| {large['rows']:,} rows, {large['coefficients']} coefficients ", end="")
    print("| Compile (s) | Run (s) | ESS | ESS per second |\n|---|---|---|---|---|")
    for label, row in (("mcjax.infer", large["mcjax"]), ("BlackJAX NUTS", large["blackjax"])):
        print(
            f"| {label} | {row['compile_seconds']:.1f} | {row['run_seconds']:.2f} "
            f"| {row['ess']:,.0f} | {row['ess_per_second']:,.0f} |"
        )
    print(
        f"\nSpeed-up: {large['speedup']:.1f}×. Means agree to {large['largest_gap_in_sds']:.3f} sd."
    )
    return {"breast_cancer": real, "speed": large}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run()
