"""Every route and sampler on an accelerator's paths, against exact answers.

By default the CPU takes those paths, and each program that they launch is lowered for CUDA.
`pytest -m gpu` repeats the same on a real device.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from assertions import assert_agrees, assert_solves
from jax.scipy.stats import norm
from latent_parts import KINDS, exact_fitter, fit_at, kind_of, structure_of, target_of, task_for
from scipy import special, stats

import mcjax
from benchmarks import exact_targets
from mcjax._datasets import o_rings
from mcjax._engine import traffic
from mcjax._engine.backend import as_accelerator
from mcjax._latent.corrections.annealing import Hamiltonian
from mcjax._latent.corrections.blocks import find_blocks
from mcjax._latent.corrections.by_block import ByBlock
from mcjax._latent.corrections.choice import Trial
from mcjax._latent.corrections.contract import Shifted
from mcjax._latent.corrections.joint_draw import OneDraw
from mcjax._latent.corrections.tails import HeavyTails
from mcjax._latent.estimator import Estimator
from mcjax._latent.fits.fitter import Expansion, Fitter
from mcjax._latent.fits.frozen import Frozen
from mcjax._latent.probing import find_marginal
from mcjax._optimize.modes import find_modes
from mcjax._structured import batches as declared
from mcjax.distributions import Normal

KEY = jax.random.key(0)
slow = pytest.mark.slow


def lower_for_cuda(program, shapes):
    text = jax.export.export(program, platforms=["cuda"])(*shapes).mlir_module()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo.dot_general.*", text))


@pytest.fixture(params=["simulated", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request, float32):
    """The traffic of the test."""
    if request.param == "gpu" and jax.default_backend() == "cpu":
        pytest.skip("JAX finds no accelerator")
    with as_accelerator(), traffic.counted(lower_for_cuda) as seen:
        yield seen


def test_an_easy_posterior_takes_few_launches_and_is_charged_for_no_padding(device):
    exact = exact_targets.skewed(3, 20.0)
    samples = mcjax.infer(KEY, exact.target)
    assert_solves(samples, exact)
    assert "Sobol" in samples.route
    assert device.launches <= 30
    # Beside the draws: the screen for spikes, and less than one padded batch for all the rest.
    assert samples.num_evaluations < len(samples.weights) + 2 * 16_384


@pytest.mark.parametrize(
    ("method", "exact"),
    [
        pytest.param("importance", exact_targets.symmetric_modes(2, 8.0), marks=slow),
        ("chains", exact_targets.skewed(5, 1.0)),
        pytest.param("chains", exact_targets.eight_schools(centred=False), marks=slow),
        pytest.param("smc", exact_targets.symmetric_modes(2, 8.0), marks=slow),
        pytest.param(None, exact_targets.banana(3, 0.5, 0.5), marks=slow),
    ],
)
def test_each_method_of_infer(device, method, exact):
    assert_solves(mcjax.infer(KEY, exact.target, ess=1000, method=method), exact)


@slow
def test_a_run_of_moves_is_one_launch_and_keeps_to_the_budget(device):
    target = exact_targets.skewed(5, 1.0).target
    samples = mcjax.infer(KEY, target, method="chains")
    assert device.launches < len(samples.weights) / 32  # there are at most 32 chains
    with pytest.warns(mcjax.ReliabilityWarning, match="budget"):
        assert (
            mcjax.infer(KEY, target, method="chains", max_evaluations=30_000).num_evaluations
            <= 30_000
        )


@pytest.mark.parametrize(
    "observe",
    [
        lambda u: u,
        pytest.param(lambda u: u - 3 * u.mean(), marks=slow),
        pytest.param(lambda u: jnp.cumsum(u) / 3, marks=slow),
    ],
)
def test_the_marginal(device, observe):
    target, y = target_of(70, observe)
    axes, gains, _ = np.linalg.svd(jax.jit(jax.jacfwd(observe))(np.zeros(70)))
    logs, step = np.linspace(-4, 2.5, 500, retstep=True)
    heights = stats.norm.logpdf(axes.T @ y, 0, np.hypot(1, gains * np.exp(logs)[:, None])).sum(
        axis=1
    )
    samples = mcjax.infer(KEY, target, ess=1000, method="marginal")
    assert samples.reliable, samples.problems
    assert_agrees(
        samples.log_evidence, special.logsumexp(heights - np.exp(logs) + logs) + np.log(step), 1e-3
    )


@slow
@pytest.mark.parametrize("kind", ["one draw", "by block", "Hamiltonian", "frozen", "tails"])
def test_a_fit_with_its_correction_is_one_launch_and_is_unbiased(device, kind):
    target, y = target_of(6, lambda u: u, lambda r: r - jnp.exp(r))
    grid, step = np.linspace(-9, 9, 1201, retstep=True)
    residuals = y[:, None] - grid
    exact = np.log(np.exp(residuals - np.exp(residuals)) @ stats.norm.pdf(grid) * step).sum() - 1
    structure = structure_of(target)
    centre, shifted, rng = (
        fit_at(structure, [0.2], 1),
        Shifted.nowhere(structure),
        np.random.default_rng(0),
    )
    correction = {
        "by block": ByBlock(shifted, find_blocks(rng, structure, centre), 8),
        "Hamiltonian": Hamiltonian(shifted, 2, 24),
    }.get(kind, OneDraw(shifted))
    expansion = Expansion(np.zeros(1), -np.inf, np.zeros(6), np.eye(1), np.zeros((6, 1)))
    fitter = Fitter(
        structure,
        (expansion,),
        1e-3,
        shortcut=Frozen(exact_fitter(structure), centre) if kind == "frozen" else None,
    )
    tails = HeavyTails(structure, (np.eye(6)[:, :1],) * (kind == "tails"))
    estimator, before = (
        Estimator(fitter, Trial(correction, 0.0, 5 + correction.cost), tails),
        device.launches,
    )
    ratios = np.exp(estimator(rng, np.zeros((16 * 512, 1))).log_weights - exact)
    assert device.launches - before == 16
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


@slow
@pytest.mark.parametrize("kind", ["many binary groups", "mirrored groups"])
def test_the_correction_and_the_evidence_are_those_of_a_cpu(kind):
    target, found = KINDS[kind][0](), []
    for paths in (as_accelerator(), jax.default_device(jax.devices("cpu")[0])):
        with paths, np.errstate(all="ignore"):
            rng, density, starts, _, meter, _ = task_for(target)
            marginal = find_marginal(rng, density, starts, meter, None, 1000)
            tuned, _ = marginal.tuned(rng, find_modes(rng, marginal, marginal.starts).peaks)
            found.append(
                (kind_of(tuned.estimator.trial.correction), mcjax.infer(KEY, target, ess=1000))
            )
    (ours, here), (theirs, there) = found
    assert (ours, here.route) == (theirs, there.route)
    assert_agrees(here.log_evidence, there.log_evidence.value, 4 * there.log_evidence.stderr)


@slow
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (x | g)", "y ~ ar1(t | g)"])
def test_a_declared_model_agrees_with_its_fit_in_numpy(device, formula, monkeypatch):
    rng, g = np.random.default_rng(0), np.arange(240) % 12
    table = pd.DataFrame({"x": rng.normal(size=240), "g": g, "t": np.arange(240) // 48})
    effects = rng.normal(0, 0.4, (12, 1)) + rng.normal(0, 0.4, (12, 5))  # by group, and by time
    table["y"] = rng.poisson(np.exp(1 + 0.3 * table.x + effects[g, table.t]))
    model = mcjax.glm.regression(
        formula,
        table,
        family="poisson",
        priors={"Intercept": Normal(0, 2)} if "t" in formula else None,
    )
    on_host = mcjax.infer(KEY, model, ess=1000).log_evidence
    monkeypatch.setattr(declared, "ROWS_WORTH_COMPILING", 1)
    before, samples = device.launches, mcjax.infer(KEY, model, ess=1000)
    assert samples.reliable, samples.problems
    assert device.launches > before
    assert_agrees(samples.log_evidence, on_host.value, 4 * on_host.stderr)


@slow
def test_an_estimated_density(device):
    def estimate(x, key):
        return norm.logpdf(x, 1, 2) + 0.5 * jax.random.normal(key) - 0.125

    assert_agrees(
        mcjax.infer(KEY, mcjax.Target(estimate, 0.0, stochastic=True), ess=1000).log_evidence, 0.0
    )


@slow
def test_many_data_sets(device):
    y = np.random.default_rng(0).normal(size=(20, 9))
    result = mcjax.infer_many(
        KEY, mcjax.Target(lambda mu, y: norm.logpdf(y, mu).sum(), 0.0, args=(y,))
    )
    assert result.reliable.all()
    assert device.launches == 1
    exact = stats.norm.ppf([0.05, 0.5, 0.95], y.mean(axis=1, keepdims=True), 1 / 3)
    np.testing.assert_allclose(result.values["quantiles"], exact, atol=4 * 2.1 / 3 / 1000**0.5)


MIXING = np.array([[1.0, 0.0], [0.3, 1.0]])
PAIR = lambda: mcjax.Target(lambda x: norm.logpdf(MIXING @ x).sum(), np.zeros(2))  # noqa: E731
WIDE = Normal(np.zeros(2), 2.0)
SAMPLERS = {
    "importance_sample": lambda: (mcjax.importance_sample(KEY, PAIR(), WIDE, 4096).log_evidence, 0),
    "expectation": lambda: (
        mcjax.expectation(KEY, WIDE, lambda x: (MIXING @ x)[1] ** 2, 4096),
        4.36,
    ),
    "rejection_sample": lambda: (mcjax.rejection_sample(KEY, PAIR(), 2000).log_evidence, 0),
    "smc": lambda: (mcjax.smc(KEY, PAIR(), 2048).log_evidence, 0),
    "tail_probability": lambda: (
        mcjax.tail_probability(KEY, PAIR(), lambda x: (MIXING @ x)[1], 4.0),
        stats.norm.sf(4),
    ),
}


@slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_each_other_sampler(device, name):
    assert_agrees(*SAMPLERS[name](), 1e-7)


@slow
def test_the_fits_of_laplace_and_the_scores_of_loo_are_a_cpus(device):
    y = np.array([0.3, -0.6, 1.1, 0.2, -0.4])
    target = mcjax.Target(lambda mu, y: norm.logpdf(y, mu).sum(), 0.0, args=(y,))
    scores = mcjax.loo(KEY, target, mcjax.infer(KEY, target), lambda mu, y: norm.logpdf(y, mu))
    exact = stats.norm.logpdf(y, (y.sum() - y) / 4, 1.25**0.5).sum()
    assert abs(scores.elpd - exact) < 4 * scores.mcse
    assert mcjax.laplace(o_rings()).converged
