"""`tail_probability` and OpenTURNS on seven reliability problems with known answers.

The problems are from the otbenchmark collection, with their probabilities recomputed. Each
fails where g < 0. The figure of merit is (relative RMS error)² × evaluations, which does not
depend on how long a method is run.

    python -m benchmarks.rare_events
"""

import contextlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import mcjax
from mcjax.distributions import Exponential, Normal

RTOL = 0.015
DRAWS_PER_LEVEL, FORM_STARTS = 10_000, 24  # for OpenTURNS
METHODS = "subset", "cross_entropy", "form"


class Problem(NamedTuple):
    inputs: Any
    g: Callable[[Any, Any], Any]  # (numpy or jax.numpy, x), with the inputs along the first axis
    probability: float

    def score(self, x: jax.Array) -> jax.Array:
        return -self.g(jnp, x)


def _four_branch(xp: Any, x: Any) -> Any:
    across, along = x[0] - x[1], (x[0] + x[1]) / 2**0.5
    return xp.minimum(3 + 0.1 * across**2 - abs(along), 7 / 2**0.5 - abs(across))


def _rp25(xp: Any, x: Any) -> Any:
    return xp.maximum(x[0] ** 2 - 8 * x[1] + 16, -16 * x[0] + x[1] + 32)


def _rp110(xp: Any, x: Any) -> Any:
    first = xp.where(x[0] <= 3.5, 0.85 - 0.1 * x[0], 4 - x[0])
    return xp.minimum(first, xp.where(x[1] <= 2, 2.3 - x[1], 0.5 - 0.1 * x[1]))


def _standard(dim: int) -> Normal:
    return Normal(np.zeros(dim), np.ones(dim))


PROBLEMS = {
    "four-branch": Problem(_standard(2), _four_branch, 2.222795e-3),
    "RP25": Problem(_standard(2), _rp25, 4.148566e-5),
    "RP28": Problem(
        Normal([78064, 0.0104], [11710, 0.00156]), lambda xp, x: x[0] * x[1] - 146.14, 1.453295e-7
    ),
    "RP54": Problem(Exponential(np.ones(20)), lambda xp, x: x.sum(0) - 8.951, 9.906031e-4),
    "RP63": Problem(
        _standard(100), lambda xp, x: 0.1 * (x[1:] ** 2).sum(0) - 4.5 - x[0], 3.769436e-4
    ),
    "RP107": Problem(_standard(10), lambda xp, x: 5 * 10**0.5 - x.sum(0), 2.866516e-7),
    "RP110": Problem(_standard(2), _rp110, 3.195788e-5),
}


def measure_mcjax(problem: Problem, num_keys: int) -> dict:
    results, seconds = [], []
    for seed in range(num_keys):
        start = time.perf_counter()
        key = jax.random.key(seed)
        results.append(mcjax.tail_probability(key, problem.inputs, problem.score, rtol=RTOL))
        seconds.append(time.perf_counter() - start)
    evaluations = [int(result.num_evaluations) for result in results]
    intervals = np.array([result.interval() for result in results])
    covered = (intervals[:, 0] < problem.probability) & (problem.probability < intervals[:, 1])
    return {
        **_accuracy(problem, [float(result) for result in results], evaluations),
        "most_evaluations": max(evaluations),
        "coverage": float(covered.mean()),
        "reliable": float(np.mean([result.reliable for result in results])),
        "first_call_seconds": seconds[0],
        "run_seconds": float(np.median(seconds[1:])),
    }


def measure_openturns(problem: Problem, method: str, num_seeds: int) -> dict:
    runs, seconds = [], []
    for seed in range(num_seeds):
        start = time.perf_counter()
        runs.append(_run_openturns(problem, method, seed))
        seconds.append(time.perf_counter() - start)
    values, evaluations = zip(*runs, strict=True)
    return {**_accuracy(problem, values, evaluations), "run_seconds": float(np.median(seconds))}


def _run_openturns(problem: Problem, method: str, seed: int) -> tuple[float, int]:
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    inputs, evaluations, slope = problem.inputs, [], jax.jit(jax.grad(problem.score))

    def g(sample: Any) -> np.ndarray:
        evaluations.append(len(sample))
        return problem.g(np, np.asarray(sample).T)[:, None]

    def gradient(x: Any) -> np.ndarray:
        evaluations.append(1)
        return -np.asarray(slope(np.asarray(x)), float)[:, None]

    if isinstance(inputs, Normal):
        distribution = ot.Normal(inputs.loc, inputs.scale)
    else:
        distribution = ot.JointDistribution([ot.Exponential(rate) for rate in inputs.rate])
    function = ot.PythonFunction(distribution.getDimension(), 1, func_sample=g, gradient=gradient)
    output = ot.CompositeRandomVector(function, ot.RandomVector(distribution))
    event = ot.ThresholdEvent(output, ot.Less(), 0.0)
    try:
        if method == "subset":
            algorithm = ot.SubsetSampling(event)
        elif method == "cross_entropy":
            algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(event)
        else:
            algorithm = _sampler_at_design_points(event, distribution)
        algorithm.setBlockSize(1000)
        algorithm.setMaximumOuterSampling(DRAWS_PER_LEVEL // 1000 * (3 if method == "form" else 1))
        algorithm.setStopCallback(lambda: sum(evaluations) >= 30 * DRAWS_PER_LEVEL)
        algorithm.run()
    except (RuntimeError, TypeError):  # it diverged, and has no answer
        return 0.0, sum(evaluations)
    return algorithm.getResult().getProbabilityEstimate(), sum(evaluations)


def _sampler_at_design_points(event: Any, distribution: Any) -> Any:
    """FORM importance sampling, round every design point that any of three solvers finds."""
    import openturns as ot

    points: list[np.ndarray] = []
    dim = distribution.getDimension()
    to_inputs = distribution.getInverseIsoProbabilisticTransformation()
    for solver in (ot.AbdoRackwitz(), ot.SQP(), ot.Cobyla()):
        if points and isinstance(solver, ot.Cobyla):  # it uses no gradient, so it is a last resort
            break
        solver.setMaximumConstraintError(1e-3)
        solver.setCheckStatus(False)  # a point that is nearly the best serves a sampler as well
        for _ in range(FORM_STARTS if dim <= 2 else FORM_STARTS // 4):
            direction = np.array(ot.Normal(dim).getRealization())
            solver.setStartingPoint(to_inputs(3 * direction / np.linalg.norm(direction)))
            form = ot.FORM(solver, event)
            with contextlib.suppress(RuntimeError, TypeError):
                form.run()
                point = np.array(form.getResult().getStandardSpaceDesignPoint())
                if all(np.linalg.norm(point - known) > 0.5 for known in points):
                    points.append(point)
    if not points:
        raise RuntimeError("FORM found no design point.")
    shares = stats.norm.sf(np.linalg.norm(points, axis=1))
    mixture = ot.Mixture([ot.Normal(point, [1.0] * len(point)) for point in points], shares)
    experiment = ot.ImportanceSamplingExperiment(mixture)
    algorithm = ot.ProbabilitySimulationAlgorithm(ot.StandardEvent(event), experiment)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    return algorithm


def _accuracy(problem: Problem, values: Any, evaluations: Any) -> dict:
    error = float(np.sqrt(np.mean((np.array(values) / problem.probability - 1) ** 2)))
    cost = float(np.mean(evaluations))
    return {"rms_error": error, "evaluations": cost, "error2_evaluations": error**2 * cost}


def run(quick: bool = False) -> dict:
    num_keys, num_seeds = (3, 2) if quick else (20, 8)
    rows = {
        name: {"mcjax": measure_mcjax(PROBLEMS[name], num_keys)}
        | {method: measure_openturns(PROBLEMS[name], method, num_seeds) for method in METHODS}
        for name in (["four-branch", "RP110"] if quick else PROBLEMS)
    }
    for row in rows.values():
        peer = min(row[method]["error2_evaluations"] for method in METHODS)
        row["advantage"] = peer / row["mcjax"]["error2_evaluations"]
    figures = {
        "problems": rows,
        "median_advantage": float(np.median([row["advantage"] for row in rows.values()])),
        "coverage": float(np.mean([row["mcjax"]["coverage"] for row in rows.values()])),
    }
    _print_table(figures)
    return figures


def _print_table(figures: dict) -> None:
    print("| Problem | mcjax | Most evaluations | First call, then (s) | OpenTURNS subset ", end="")
    print("| Cross-entropy | FORM sampling | Advantage |\n" + "|---" * 8 + "|")
    for name, row in figures["problems"].items():
        ours, *theirs = (
            f"{row[method]['rms_error']:.1%}, {row[method]['evaluations']:,.0f}"
            for method in ("mcjax", *METHODS)
        )
        detail = row["mcjax"]
        print(
            f"| {name} | {ours} | {detail['most_evaluations']:,} "
            f"| {detail['first_call_seconds']:.2f}, {detail['run_seconds']:.2f} "
            f"| {' | '.join(theirs)} | {row['advantage']:,.1f}× |"
        )
    print("\nEach method shows its relative RMS error and its mean number of evaluations.")
    print(f"Median advantage in error² × evaluations: {figures['median_advantage']:.1f}×.")
    print(f"Coverage of mcjax's 95% intervals: {figures['coverage']:.1%}.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run()
