"""Every correction is unbiased, against quadrature; and each kind of model gets the right one."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from latent_parts import KINDS, exact_fitter, fit_at, kind_of, structure_of, target_of, task_for
from scipy import special, stats

import mcjax
from mcjax._latent import kernels
from mcjax._latent.corrections.annealing import Hamiltonian
from mcjax._latent.corrections.blocks import find_blocks
from mcjax._latent.corrections.by_block import ByBlock
from mcjax._latent.corrections.contract import Noise, Shifted
from mcjax._latent.corrections.joint_draw import OneDraw
from mcjax._latent.corrections.rivals import find_rivals, has_distant_mode
from mcjax._latent.corrections.tails import HeavyTails
from mcjax._latent.fits.frozen import Frozen
from mcjax._latent.linalg import factor
from mcjax._latent.probing import find_marginal
from mcjax._optimize.modes import find_modes

GRID, STEP = np.linspace(-9, 9, 1201, retstep=True)


@np.errstate(all="ignore")
def ratios_of(correct, fit, exact, repeats=20):
    noise = Noise(np.random.default_rng(0), len(fit.converged))
    return np.exp(np.concatenate([correct(fit, noise)[1] for _ in range(repeats)]) - exact)


def assert_unbiased(ratios, most_error=0.0125):
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 4 * most_error


@pytest.fixture(scope="module")
def counts():
    """A chain of six Poisson log-rates, its fits at a scale of 1, and their exact integral."""
    with jax.enable_x64(True):
        target, y = target_of(6, lambda u: u[1:] + u[:-1], lambda r: r - jnp.exp(r))
        structure, message = structure_of(target), stats.norm.pdf(GRID) * STEP
        for observed in y:
            residuals = observed - GRID[:, None] - GRID
            message = message @ np.exp(residuals - np.exp(residuals)) * stats.norm.pdf(GRID) * STEP
        return structure, fit_at(structure, [0.0]), np.log(message.sum()) - 1  # the scale's prior


@pytest.mark.parametrize("has_tails", [False, True])
@pytest.mark.parametrize("kind", ["one draw", "by block", "Hamiltonian"])
def test_weights_are_unbiased(counts, kind, has_tails):
    structure, fit, exact = counts
    shifted = Shifted(structure, np.full((6, 1), 0.1))
    correction = {
        "one draw": lambda: OneDraw(shifted),
        "by block": lambda: ByBlock(
            shifted, find_blocks(np.random.default_rng(0), structure, fit), 8
        ),
        "Hamiltonian": lambda: Hamiltonian(shifted, 2, 6),
    }[kind]()
    tails = HeavyTails(structure, tuple(np.eye(6)[:2, :, None]) if has_tails else ())
    assert_unbiased(ratios_of(lambda *args: tails.correct(correction, *args), fit, exact, 40))


def test_the_tail_of_a_group_with_no_successes_is_found_once_and_tamed():
    def log_density(p):
        prior = norm.logpdf(p["u"], 0, p["scale"]).sum()
        return prior + norm.logpdf(p["u"][1:]).sum() - 13 * jax.nn.softplus(p["u"][0])

    structure = structure_of(mcjax.Target(log_density, {"scale": 8.0, "u": np.zeros(4)}))
    one, correction = fit_at(structure, [8.0], 1), OneDraw(Shifted.nowhere(structure))
    assert (
        not HeavyTails(structure).including(correction, one, one.mean + np.c_[[0, 4, 0, 0]]).forces
    )
    tails = HeavyTails(structure).including(correction, one, one.mean + np.c_[[-12.0, 1, 0, 0]])
    assert len(tails.including(correction, one, one.mean + np.c_[[-15.0, 0, 1, 0]]).forces) == 1

    first = stats.norm(0, 8).expect(lambda u: special.expit(-u) ** 13)
    exact = np.log(first) + 3 * stats.norm.logpdf(0, 0, np.hypot(8, 1))
    ratios = ratios_of(
        lambda *args: tails.correct(correction, *args), one.repeated(256), exact, 200
    )
    assert_unbiased(ratios)
    assert ratios.max() < 6  # with no defence there is no bound


def test_every_mode_of_every_block_is_found_and_drawn():
    """The blocks hang from one separator, and all but the last have a mirror image."""
    y = np.array([4.0, 1.0, 2.25, 6.0, 3.0, -1.0])

    def log_density(p):
        effects = norm.logpdf(p["u"], p["mean"], p["scale"]).sum() + norm.logpdf(p["mean"], 0, 0.3)
        return effects + norm.logpdf(y, p["u"] ** 2, 0.2).sum()

    init = {"mean": 0.0, "scale": 1.0, "u": np.ones(6)}
    structure = structure_of(mcjax.Target(log_density, init, latent=["mean", "u"]))
    rng, fit = np.random.default_rng(0), fit_at(structure, [2.0], 32, start=np.r_[0, np.ones(6)])
    blocks, are_all_found = find_rivals(rng, structure, find_blocks(rng, structure, fit), [fit])
    (rival,) = blocks.rivals
    assert are_all_found
    np.testing.assert_allclose(rival[1:], [*-np.sqrt(y[:-1]), np.nan], atol=0.05)

    groups = stats.norm.pdf(GRID, GRID[:, None], 2) @ stats.norm.pdf(y, GRID[:, None] ** 2, 0.2)
    exact = np.log(stats.norm.pdf(GRID, 0, 0.3) @ (groups * STEP).prod(axis=1) * STEP)
    correction = ByBlock(Shifted.nowhere(structure), blocks, 8)
    assert_unbiased(ratios_of(correction, fit.repeated(8), exact))


def test_a_sign_that_every_latent_shares_is_a_distant_mode(counts):
    target, _ = target_of(13, lambda u: 3 * u[1:] * u[0])
    structure, rng = structure_of(target), np.random.default_rng(0)
    assert has_distant_mode(rng, structure, fit_at(structure, [0.3], 32, 1.0), np.ones(13, bool))
    assert not has_distant_mode(rng, *counts[:2], np.ones(6, bool))


def test_a_frozen_hessian_follows_the_scale_until_its_height_is_all_rounding(counts):
    frozen = Frozen(exact_fitter(counts[0]), fit_at(counts[0], [0.0], 1))
    np.testing.assert_allclose(frozen(np.full((1, 3), -6.0)).factor.log_volume, 6 * -6.0, atol=1e-3)
    assert not frozen(np.full((1, 3), -40.0)).converged.any()


def test_a_shortcut_pays_for_the_fits_that_newton_makes_again(counts):
    structure = counts[0]
    frozen = Frozen(exact_fitter(structure), fit_at(structure, [0.0], 1))
    fitter = dataclasses.replace(exact_fitter(structure), shortcut=frozen)
    assert fitter.priced_fits(np.full((4, 1), -1.0))[1] == frozen.cost
    with np.errstate(all="ignore"):
        price = fitter.priced_fits(np.array([[-1.0], [-1.0], [-1.0], [-40.0]]))[1]
    assert price == pytest.approx(frozen.cost + structure.fit_cost / 4)


def test_the_kernels_lower_for_cuda(counts):
    structure, fit, _ = counts
    batches, schedule, u = structure.batches, structure.schedule, fit.mean
    given, labels = (batches.layout, batches.target), np.zeros(6, np.int32)

    def everything(theta, u, entries):
        firsts = [
            k.__wrapped__(*given, theta, u)
            for k in (kernels.values, kernels.terms, kernels.gradients)
        ]
        seeds = jnp.zeros((2, batches.width), np.int32)
        products = kernels.derivatives.__wrapped__(*given, theta, u, labels, np.ones(6), seeds, 2)
        factored = factor.factorise(schedule, entries, u[None], jnp.ones((1, 1, batches.width)))
        course = schedule, np.ones(2), 6, theta, u, factored, u, u
        return firsts, products, kernels.orbit.__wrapped__(*given, *course)

    entries = np.ones((structure.elimination.schedule.num_entries, batches.width))
    exported = jax.export.export(jax.jit(everything), platforms=["cuda"])
    assert "callback" not in exported(fit.theta, u, entries).mlir_module()


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] if "skewed" in k else []) for k in KINDS]
)
def test_the_correction_that_each_kind_of_model_gets(kind):
    rng, density, starts, _, meter, _ = task_for(KINDS[kind][0]())
    with np.errstate(all="ignore"):
        marginal = find_marginal(rng, density, starts, meter, None, 1000)
        tuned, _ = marginal.tuned(rng, find_modes(rng, marginal, marginal.starts).peaks)
    assert kind_of(tuned.estimator.trial.correction) == KINDS[kind][1]
    assert marginal.estimator is None  # tuning made another
    assert tuned.noise < 1


@pytest.mark.parametrize("is_centred", [True, False])
def test_rows_that_are_read_once_for_a_batch_give_the_same_curvature(is_centred, monkeypatch):
    rng = np.random.default_rng(0)
    groups, y = rng.integers(6, size=5000), rng.poisson(2.0, 5000)

    def log_density(p):
        eta = (p["u"] * (1.0 if is_centred else p["scale"]))[groups]
        prior = norm.logpdf(p["u"], 0, p["scale"] if is_centred else 1.0).sum() - p["scale"]
        return prior + (y * eta - jnp.exp(eta)).sum()

    init, bounds = {"scale": 1.0, "u": np.zeros(6)}, {"scale": mcjax.constraints.positive}
    batches = structure_of(
        mcjax.Target(log_density, init, constraints=bounds, latent=["u"])
    ).batches
    point = rng.normal(0, 0.5, (1, 5)), rng.normal(0, 0.5, (6, 1))
    assert batches.shares_rows
    shared = batches.with_row_sums(*point)
    monkeypatch.setattr(type(batches), "shares_rows", False)
    for ours, plain in zip(shared, batches.with_row_sums(*point), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-9)


def test_a_frozen_hessian_stops_where_a_one_sided_effect_outgrows_it():
    def log_density(p):
        return norm.logpdf(p["u"], 0, p["scale"]).sum() + 4 * jax.nn.log_sigmoid(p["u"]).sum()

    init, bounds = {"scale": 1.0, "u": np.zeros(6)}, {"scale": mcjax.constraints.positive}
    structure = structure_of(mcjax.Target(log_density, init, constraints=bounds, latent=["u"]))
    frozen = Frozen(exact_fitter(structure), fit_at(structure, [-1.0], 1))
    assert frozen.covers(np.array([[-20.0], [-1.0], [3.0]])).tolist() == [True, True, False]
