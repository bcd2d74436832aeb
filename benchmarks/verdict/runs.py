"""One seeded run of each function, as a record of whether it was right and what it said."""

import functools
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import stats

import mcjax
from benchmarks.posteriordb.database import LEVELS
from benchmarks.verdict import hierarchies, mixed, models, transported
from benchmarks.verdict.cases import EVIDENCE_TOLERANCE, Case, judge, log_uniform, scores
from mcjax.distributions import MultivariateT, Normal

FAMILIES = {
    "Gaussian": (transported.gaussian, (1, 8, 50)),
    "skewed": (transported.skewed, (1, 4, 12)),
    "heavy tails": (transported.heavy_tails, (1, 3, 8)),
    "curved ridge": (transported.ridge, (2, 8)),
    "funnel": (transported.funnel, (2, 6)),
    "mixture": (transported.mixture, (1, 2, 4, 10)),
    "spike": (transported.spike, (1, 2, 4)),
    "bounds": (transported.bounded, (2, 10)),
    "regression": (models.regression, (3, 30)),
    "counts": (models.counts, (2, 12)),
    "kinks": (models.kinks, (1,)),
    "poles": (models.poles, (1,)),
    "steps": (models.steps, (3,)),
    "periods": (models.periods, (3,)),
    "lines": (models.lines, (3,)),
    "normal groups": (hierarchies.normal_groups, (10, 42)),
    "binary groups": (hierarchies.binary_groups, (42,)),
    "estimated density": (hierarchies.estimated, (3,)),
    "improper": (transported.improper, (1, 4)),
}
LARGE_FAMILIES = {
    "skewed": (transported.skewed, (400,)),
    "heavy tails": (transported.heavy_tails, (400,)),
    "funnel": (transported.long_funnel, (400,)),
    "separate modes": (transported.two_modes, (400,)),
}
# Those that chains could be asked to sample by name. Spikes and steps have no gradient to follow.
CHAIN_FAMILIES = {
    name: FAMILIES[name]
    for name in (
        "Gaussian",
        "skewed",
        "heavy tails",
        "curved ridge",
        "funnel",
        "mixture",
        "bounds",
        "regression",
        "counts",
        "normal groups",
        "improper",
    )
}
# A fiftieth of the default. It keeps the study short, and can only count against the verdict
# on a proper target, since a run that it stops is unreliable.
MAX_EVALUATIONS = 4_000_000
_NUM_DRAWS, _DIM = 4000, 4
MIXED_CELLS, RUNS_IN_A_CELL = list(itertools.product(mixed.FAMILIES, mixed.SIZES)), 5
_compilations: list[float] = []


def _run_infer(families, rng, key, number, **options):
    name = list(families)[number % len(families)]
    build, dims = families[name]
    dim = int(rng.choice(dims))
    case = build(rng, dim)
    samples = mcjax.infer(key, case.target, max_evaluations=MAX_EVALUATIONS, **options)
    return {"family": name, "dim": dim, **judge(case, samples)}


def _run_mixed(rng, key, number):
    """Consecutive runs share their family and their size, and so most compiled code."""
    name, size = MIXED_CELLS[number // RUNS_IN_A_CELL % len(MIXED_CELLS)]
    case = mixed.FAMILIES[name](rng, size)
    for _ in range(2):  # a run that compiled is timed again
        _compilations.clear()
        began = time.process_time()
        samples = mcjax.infer(key, case.target, max_evaluations=MAX_EVALUATIONS)
        seconds = time.process_time() - began
        if not _compilations:
            break
    return {"family": name, "size": size, "fitting": seconds, **judge(case, samples)}


def _note_compilation(event, seconds, **_):
    if event.endswith("backend_compile_duration"):
        _compilations.append(seconds)


def _difficulty(rng, number):
    """From 0, for a perfect match, to 1, where no method could succeed."""
    grade = number % 3
    return ("good", "poor", "hopeless")[grade], (grade + rng.random()) / 3


def _normal(x, loc, sd):
    return jax.scipy.stats.norm.logpdf(x, loc, sd).sum()


def _normal_case(loc, sd) -> Case:
    target = mcjax.Target(_normal, np.zeros(_DIM), args=(loc, sd))
    return Case(target, 0.0, loc, stats.norm.ppf(LEVELS[:, None], loc, sd))


def _displaced(rng, difficulty) -> Case:
    """A standard normal moved by up to 5 sd, or made up to 4 times wider, or some of each."""
    direction, moved = rng.normal(size=_DIM), rng.choice([0, 0.5, 1])
    sd = np.where(np.arange(_DIM) <= rng.integers(_DIM), 4 ** (difficulty * (1 - moved)), 1.0)
    return _normal_case(5 * difficulty * moved * direction / np.linalg.norm(direction), sd)


def _run_importance_sample(rng, key, number):
    name, difficulty = _difficulty(rng, number)
    case = _displaced(rng, difficulty)
    proposal = MultivariateT(log_uniform(rng, 4, 200), np.zeros(_DIM), np.eye(_DIM))
    samples = mcjax.importance_sample(key, case.target, proposal, _NUM_DRAWS)
    return {"family": name, **judge(case, samples)}


def _fit(key):
    return mcjax.infer(key, _normal_case(np.zeros(_DIM), np.ones(_DIM)).target)


def _run_reweight(rng, key, number):
    name, difficulty = _difficulty(rng, number)
    case, fit = _displaced(rng, difficulty), _fit(key)
    draws = np.asarray(fit.draws, float)
    log_factor = stats.norm.logpdf(draws, *case.target.args) - stats.norm.logpdf(draws)
    return {"family": name, **judge(case, fit.reweight(log_factor.sum(axis=1)))}


def _judge_estimate(estimate, truth) -> dict:
    """An estimate is usable if it is within a tenth of the truth."""
    value, error = float(estimate.value), float(estimate.stderr)
    record = {"proper": bool(np.isfinite(truth)), "reliable": bool(estimate.reliable)}
    record |= {"problems": list(estimate.problems)}
    if not record["proper"]:
        return record
    with np.errstate(all="ignore"):
        record |= scores(estimate.num_replicates, [np.divide(value - truth, error)])
    return record | {"usable": bool(abs(value / truth - 1) <= EVIDENCE_TOLERANCE)}


def _integrand(slope, curvature, threshold, x):
    return jnp.exp(slope * x[0] + curvature * x[0] ** 2) * (x[0] > threshold)


def _run_expect(rng, key, number):
    """Of an event, an exponential, or exp(c·x²), whose expectation is infinite from c = ½."""
    name, difficulty = _difficulty(rng, number)
    threshold, slope, curvature = 8 * difficulty - 3, 6 * difficulty, 0.7 * difficulty
    parameters, truth = (
        ((0.0, 0.0, threshold), stats.norm.sf(threshold)),
        ((slope, 0.0, -np.inf), np.exp(slope**2 / 2)),
        ((0.0, curvature, -np.inf), (1 - 2 * curvature) ** -0.5 if curvature < 0.5 else np.inf),
    )[rng.integers(3)]
    estimate = _fit(key).expect(Partial(_integrand, *map(np.float32, parameters)))
    return {"family": name, **_judge_estimate(estimate, truth)}


def _score(directions, thresholds, x):
    return jnp.max(directions @ x - thresholds)


def _run_tail_probability(rng, key, number):
    """Of a union of up to four orthogonal half-spaces, with a budget from ample to starved."""
    name, difficulty = _difficulty(rng, number)
    directions = np.linalg.qr(rng.normal(size=(8, 4)))[0].T
    thresholds = rng.uniform(2, 8) + rng.uniform(0, 0.5, 4) + 50 * (np.arange(4) > rng.integers(4))
    estimate = mcjax.tail_probability(
        key,
        Normal(np.zeros(8), 1.0),
        Partial(_score, directions, thresholds),
        max_evaluations=int(10 ** (6 - 3 * difficulty)),
    )
    truth = -np.expm1(stats.norm.logcdf(thresholds).sum())
    return {"family": name, **_judge_estimate(estimate, truth)}


jax.monitoring.register_event_duration_secs_listener(_note_compilation)

STUDIES = {
    "infer": functools.partial(_run_infer, FAMILIES),
    "infer, spikes in 5 to 10 dimensions": functools.partial(
        _run_infer, {"spike": (transported.spike, (5, 10))}
    ),
    "infer, beyond importance sampling": functools.partial(
        _run_infer, {"kinks": (transported.kinked, (33,))}
    ),
    "infer, modes beyond importance sampling": functools.partial(
        _run_infer, {"kinked modes": (transported.kinked_modes, (33,))}
    ),
    "infer, too large for Hessians": functools.partial(_run_infer, LARGE_FAMILIES),
    "chains alone": functools.partial(_run_infer, CHAIN_FAMILIES, method="chains"),
    "mixed models": _run_mixed,
    "importance_sample": _run_importance_sample,
    "reweight": _run_reweight,
    "expect": _run_expect,
    "tail_probability": _run_tail_probability,
}
