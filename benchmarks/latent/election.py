"""The tail of election88's regional scale by quadrature, to check the reference's own quantiles.

The fifth region has 13 voters, all on one side, so its effect is far from Gaussian. Without them
the effects are very nearly Gaussian, and their likelihood, which is bounded, is averaged over that
Gaussian. The other scales matter little, and are held at their medians.
"""

import numpy as np
from scipy import special

from benchmarks.posteriordb.database import data_of
from benchmarks.references import quantiles_of

NAME = "election88-election88_full"
FACTORS = {"a": "age", "b": "edu", "c": "age_edu", "d": "state", "e": "region_full"}
LOG_SCALES = np.linspace(-4, np.log(100), 70)


def run(quick: bool = False) -> dict:
    raw = {name: np.asarray(value) for name, value in data_of(NAME).items()}
    reference = quantiles_of(NAME)
    black, female, is_small = raw["black"], raw["female"], raw["region_full"] == 5
    fixed = np.column_stack([black * 0 + 1, black, female, raw["v_prev_full"], female * black])
    parts = [fixed, *(np.eye(raw[f"n_{column}"])[raw[column] - 1] for column in FACTORS.values())]
    design, widths = np.hstack(parts), [part.shape[1] for part in parts]
    x, cells = np.unique(design[~is_small], axis=0, return_inverse=True)
    y, n = np.bincount(cells.ravel(), raw["y"][~is_small]), np.bincount(cells.ravel())
    signed = design[is_small] * (2 * raw["y"][is_small, None] - 1)
    noise = np.random.default_rng(0).normal(size=(sum(widths), 1000 if quick else 40_000))
    medians = [reference[f"sigma_{factor}"]["quantiles"][1] for factor in "abcd"]

    u, log_masses, shares = np.zeros(sum(widths)), [], []
    for log_scale in LOG_SCALES:
        precisions = np.repeat([100, *medians, np.exp(log_scale)], widths) ** -2.0
        for _ in range(5):
            p = special.expit(x @ u)
            hessian = x.T @ (x * (n * p * (1 - p))[:, None]) + np.diag(precisions)
            u += np.linalg.solve(hessian, x.T @ (y - n * p) - precisions * u)
        root = np.linalg.inv(np.linalg.cholesky(hessian)).T
        chances = special.expit((signed @ u)[:, None] + signed @ root @ noise).prod(axis=0)
        height = y @ x @ u - n @ np.logaddexp(0, x @ u) - precisions @ u**2 / 2
        volume = np.log(np.diag(root) * precisions**0.5).sum()
        log_masses.append(height + volume + np.log(chances.mean()) + log_scale)
        is_below = u[-1] + root[-1] @ noise < reference["e[4]"]["quantiles"][0]
        shares.append(np.average(is_below, weights=chances))
    masses, top = special.softmax(log_masses), np.log(reference["sigma_e"]["quantiles"][2])
    above = 1 - np.interp(top, LOG_SCALES, np.cumsum(masses) - masses / 2)
    figures = {"scale_above": float(above), "effect_below": float(masses @ shares)}
    print(
        f"{above:.1%} of the mass is above the reference's 95% quantile of sigma_e, and "
        f"{figures['effect_below']:.1%} below its 5% quantile of e[4]."
    )
    return figures


if __name__ == "__main__":
    run()
