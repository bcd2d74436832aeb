"""The Challenger O-ring analysis: `python -m mcjax.demo`."""

import time

import jax
import numpy as np

import mcjax
from mcjax._datasets import damage_logit, o_rings

__all__ = ["main"]


def main() -> None:
    """Print the Laplace approximation beside the corrected posterior."""
    target = o_rings()
    began = time.perf_counter()
    fit = mcjax.laplace(target)
    posterior = mcjax.infer(jax.random.key(0), target)
    seconds = time.perf_counter() - began

    print("O-ring damage on the 23 shuttle flights before Challenger")
    print("logit P(damage) = a + b (T - 70) / 10, with N(0, 10) priors\n")
    print(f"{'':14}{'Laplace':>18}{'corrected':>18}")
    means, sds = posterior.mean(), posterior.std()
    for name, laplace_sd in zip(("a", "b"), np.sqrt(np.diagonal(fit.covariance)), strict=True):
        approximate = f"{fit.mode[name]:.2f} (sd {laplace_sd:.2f})"
        corrected = f"{means[name]:.2f} (sd {sds[name]:.2f})"
        print(f"{name:14}{approximate:>18}{corrected:>18}")
    print(f"{'log evidence':14}{fit.log_evidence:18.3f}{posterior.log_evidence.value:18.3f}\n")
    print(posterior)
    risk = posterior.expect(lambda p: jax.nn.sigmoid(damage_logit(p, 31.0)))
    print(
        f"\nP(damage at 31 F, the morning of the launch) = {risk.value:.4f} +/- {risk.stderr:.4f}"
    )
    print(f"Both fits took {seconds:.1f} s, compilation included.")


if __name__ == "__main__":
    main()
