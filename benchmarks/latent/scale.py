"""Large models, each in a fresh process: InstEval against its exact answer, and many groups."""

import itertools
import json
import resource
import sys
import time

import jax
import numpy as np
from scipy import linalg, sparse, special, stats

import mcjax
from benchmarks.latent import tables
from benchmarks.processes import in_fresh_process

SCALES = "sd_s", "sd_d", "sigma"


def exact_insteval(data: dict, centre: np.ndarray, widths: np.ndarray) -> tuple[float, np.ndarray]:
    """ln Z, and the means of `SCALES` and beta. Quadrature over the log-scales lies round `centre`.

    Given the scales, the students and then the lecturers and beta are integrated out by algebra.
    """
    y, rows = data["y"], np.arange(len(data["y"]))
    students, lecturers = (sparse.csr_array((1.0 + 0 * y, (rows, data[g]))) for g in "sd")
    rest = sparse.hstack([lecturers, data["X"]], format="csr")
    cross, gram, counts = students.T @ rest, (rest.T @ rest).toarray(), students.sum(axis=0)

    def given(sd_s, sd_d, sigma):
        precisions = np.append(np.full(lecturers.shape[1], sd_d**-2), [5.0**-2] * 2)
        pivots, totals = counts / sigma**2 + sd_s**-2, students.T @ y / sigma**2
        slopes = sparse.diags_array(1 / pivots) @ cross / sigma**2
        schur = (gram - (cross.T @ slopes).toarray()) / sigma**2 + np.diag(precisions)
        factor, moments = linalg.cho_factor(schur), rest.T @ y / sigma**2 - slopes.T @ totals
        means = linalg.cho_solve(factor, moments)
        height = (
            stats.norm.logpdf(y, 0, sigma).sum()
            + (totals @ (totals / pivots) + moments @ means) / 2
        )
        height += (np.log(precisions).sum() - np.log(pivots * sd_s**2).sum()) / 2
        height -= np.log(np.diagonal(factor[0])).sum()
        return height + stats.halfnorm.logpdf([sd_s, sd_d, sigma], 0, 5).sum(), means[-2:]

    log_masses, values = [], []
    for rule in itertools.product(np.transpose(np.polynomial.hermite_e.hermegauss(5)), repeat=3):
        nodes, weights = np.transpose(rule)
        scales = np.exp(centre + widths * nodes)
        height, beta = given(*scales)
        log_masses.append(height + np.sum(np.log(weights * widths * scales) + nodes**2 / 2))
        values.append([*scales, *beta])
    return special.logsumexp(log_masses), special.softmax(log_masses) @ values


def measure(name: str) -> dict:
    model = tables.insteval() if name == "insteval" else tables.sim_binary(groups=int(name))
    began = time.perf_counter(), time.process_time()
    fit = mcjax.infer(jax.random.key(0), model.target(), ess=4000 if name == "insteval" else 400)
    row = {
        "seconds": time.perf_counter() - began[0],
        "cpu_seconds": time.process_time() - began[1],
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
        "reliable": fit.reliable,
    }
    if name == "insteval":
        weights = np.asarray(fit.weights)
        draws = np.column_stack([fit.draws[leaf] for leaf in (*SCALES, "beta")])
        means, logs = weights @ draws, np.log(draws[:, :3])
        widths = (weights @ (logs - weights @ logs) ** 2) ** 0.5
        log_evidence, truths = exact_insteval(model.data, weights @ logs, widths)
        errors = (weights**2 @ (draws - means) ** 2) ** 0.5
        row["evidence_z"] = float((fit.log_evidence.value - log_evidence) / fit.log_evidence.stderr)
        row["largest_mean_z"] = np.abs((means - truths) / errors).max()
    return row


def run(quick: bool = False, names: tuple = ("10000", "100000", "insteval")) -> dict:
    rows = {}
    for name in ("1000",) if quick else names:
        rows[name] = in_fresh_process(__spec__.name, name)
        print(name, rows[name], flush=True)
    return rows


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        jax.config.update("jax_enable_x64", True)
        run(names=tuple(sys.argv[1:]) or ("10000", "100000", "insteval"))
