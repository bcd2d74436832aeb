"""What the plots draw, read back from their axes and compared with known answers."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from assertions import assert_covers, quietly
from matplotlib.path import Path
from scipy import stats

import mcjax
from mcjax import ctbn, glm, plot
from mcjax._results.origin import Origin
from mcjax._results.samples import weigh
from mcjax.distributions import Uniform

CORRELATED = stats.multivariate_normal([1, -1], [[1, 0.9], [0.9, 1]])
LAMP = ctbn.Network(
    {
        "switch": ctbn.Variable(["off", "on"], [[-1, 1], [1, -1]]),
        "lamp": ctbn.Variable(
            ["dark", "lit"], [[[-1, 1], [3, -3]], [[-3, 3], [1, -1]]], ["switch"]
        ),
    }
)
RECORD = [ctbn.Observed("lamp", "lit", 1.0, 1.5), ctbn.Jump("lamp", "lit", "dark", 1.5)]


@pytest.fixture(autouse=True)
def _render_and_close():
    """Many faults show only when a figure is rendered."""
    plt.switch_backend("agg")
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).draw_without_rendering()
    finally:
        plt.close("all")


def weighted(draws, log_weights, **origin):
    with np.errstate(all="ignore"):
        return weigh(draws, log_weights, Origin("importance sampling", len(log_weights), **origin))


@functools.cache
def correlated(seed=0, size=40_000, replicates=None):
    """Draws that look nothing like their target until they are weighted."""
    proposal = stats.multivariate_normal([0, 0], 5)
    x = proposal.rvs(size, random_state=seed)
    log_weights = CORRELATED.logpdf(x) - proposal.logpdf(x)
    return weighted({"a": x[:, 0], "b": x[:, 1]}, log_weights, num_replicates=replicates)


def first(draw):
    return draw["a"]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def band_at_end(ax):
    x, y = ax.collections[-1].get_paths()[0].vertices.T
    return y[x == x.max()].min(), y[x == x.max()].max()


def test_matplotlib_waits_for_the_first_plot():
    code = "import sys, mcjax; mcjax.plot.pairs; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_missing_extra_names_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        plot.marginals(correlated())


def test_histograms_use_the_weights():
    samples = correlated()
    for ax, mean in zip(plot.marginals(samples), CORRELATED.mean, strict=True):
        heights, edges, _ = ax.patches[0].get_data()
        below = np.cumsum(heights * np.diff(edges))
        assert abs(below - stats.norm.cdf(edges[1:], mean)).max() < 2 / np.sqrt(samples.ess)


def test_the_laplace_curve_is_in_the_natural_space(float32, strict):
    positive = mcjax.constraints.positive
    target = mcjax.Target(lambda x: 5 * jnp.log(x) - 2 * x, 1.0, constraints=positive)
    samples = weighted(np.random.default_rng(0).gamma(6, 0.5, 1000), np.zeros(1000))
    (ax,) = plot.marginals(samples, laplace=mcjax.laplace(target))
    x, curve = ax.lines[0].get_data()
    assert curve == pytest.approx(stats.lognorm.pdf(x, 6**-0.5, scale=3), abs=0.01)
    assert legend_of(ax) == ["posterior", "Laplace"]


def test_contours_hold_the_mass_that_they_claim():
    samples = correlated()
    axes = plot.pairs(samples)
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("a", "b")
    points = CORRELATED.rvs(20_000, random_state=1)
    for band, mass in zip(axes[1, 0].collections[0].allsegs, (0.95, 0.8, 0.5), strict=True):
        inside = Path(max(band, key=len)).contains_points(points).mean()
        widening = 0.02  # by the kernel
        assert abs(inside - mass) < widening + 4 * np.sqrt(mass * (1 - mass) / samples.ess)


def test_contours_do_not_blur_separate_modes():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(4000, 2)) + rng.choice([-8, 8], (4000, 2))
    bands = plot.pairs(weighted(points, np.zeros(4000)))[1, 0].collections[0].allsegs
    radii = np.linalg.norm(abs(np.concatenate(bands[-1])) - 8, axis=1)
    assert np.median(radii) == pytest.approx(stats.chi(2).median(), rel=0.2)


def test_names_choose_entries_or_whole_arrays_and_stay_text():
    x = np.random.default_rng(0).normal(size=(100, 14))
    samples = weighted({"v": x[:, :2], "w": x[:, 2:], r"$\oops$": x[:, 0]}, np.zeros(100))
    axes = plot.marginals(samples, names=["w[3]", "v", r"$\oops$"])
    assert [ax.get_xlabel() for ax in axes] == ["w[3]", "v[0]", "v[1]", r"\$\oops\$"]
    assert "first 12 of 15" in plot.marginals(samples)[0].figure.get_supxlabel()
    with pytest.raises(ValueError, match=r"Did you mean 'v\[1\]'"):
        plot.marginals(samples, names="v[1")


def test_given_axes_are_used_and_returned():
    figure, axes = plt.subplots(1, 3)
    assert list(plot.weights(correlated(), ax=axes)) == list(axes)
    assert plot.convergence(correlated(), ax=axes[0]) is axes[0]
    assert plt.get_fignums() == [figure.number]
    with pytest.raises(ValueError, match="holds 3 axes, but this plot needs 4"):
        plot.pairs(correlated(), ax=axes)


def test_a_second_posterior_gets_its_own_colour():
    axes = plot.marginals(correlated(), names="a", label="one")
    (ax,) = plot.marginals(correlated(1, 2000), names="a", label="other", ax=axes)
    assert ax.patches[0].get_edgecolor() != ax.patches[1].get_edgecolor()
    assert legend_of(ax) == ["one", "other"]


def test_heavy_tails_do_not_hide_the_bulk():
    (ax,) = plot.marginals(weighted(stats.cauchy.rvs(size=9999, random_state=0), np.zeros(9999)))
    assert np.ptp(ax.get_xlim()) < 80
    assert "of view" in ax.texts[0].get_text()


@pytest.mark.parametrize(
    "log_weights",
    [np.zeros(50), 900 * np.eye(50)[0], np.log(np.arange(50) % 2 + 1e-300) - 2000, np.zeros(1)],
    ids=["equal", "one dominates", "tiny", "one draw"],
)
def test_degenerate_results_still_draw(log_weights):
    count = len(log_weights)
    samples = weighted({"n": np.arange(count) % 3, "fixed": np.full(count, 0.5)}, log_weights)
    plot.pairs(samples)
    plot.convergence(samples)
    assert (plot.weights(samples)[2].get_title("right") == "Unreliable") != samples.reliable


@pytest.mark.parametrize(("k", "is_beyond"), [(0.3, False), (1.2, True)])
def test_the_tail_passes_the_limit_when_it_is_too_heavy(k, is_beyond):
    weights = stats.genpareto.ppf((np.arange(5000) + 0.5) / 5000, k)
    tail, limit = plot.weights(weighted(weights, np.log(weights)))[2].lines
    assert np.all((tail.get_xdata() > limit.get_xdata())[:20] == is_beyond)


@pytest.mark.parametrize("k", [0.1, 1.2])
def test_the_limit_that_is_drawn_is_the_one_that_is_printed(k):
    weights = stats.genpareto.ppf((np.arange(5000) + 0.5) / 5000, k)
    samples = weighted(weights, np.log(weights))
    (label,) = legend_of(plot.weights(samples)[2])
    assert f"(limit {label.split()[-1]})" in repr(samples)


@pytest.mark.parametrize("replicates", [None, 10])
def test_convergence_ends_at_the_reported_estimate(replicates):
    samples = correlated(replicates=replicates)
    for f, estimate in (first, samples.expect(first)), (None, samples.log_evidence):
        ax = plot.convergence(samples, f, level=0.9)
        assert ax.lines[0].get_ydata()[-1] == pytest.approx(float(estimate))
        assert band_at_end(ax) == pytest.approx(np.array(estimate.interval(0.9)))


@pytest.mark.filterwarnings("error::UserWarning")
def test_f_is_given_draws_in_the_working_precision(float32, strict):
    plot.convergence(jax.device_put(correlated(1, 2000)), first)


@pytest.mark.slow
def test_the_band_covers_the_truth_along_the_way():
    _, ax = plt.subplots()
    hits = []
    for seed in range(60):
        plot.convergence(correlated(seed, 2000), ax=ax)
        hits.append(ax.collections[-1].get_paths()[0].contains_point((500, 0.0)))
    assert_covers(hits)


def test_an_unreliable_estimate_gets_no_band():
    ax = plot.convergence(weighted(np.arange(100.0), np.arange(100.0)), label="narrow")
    assert legend_of(ax) == ["narrow (unreliable)"]
    assert not ax.collections[0].get_paths()


def test_convergence_takes_a_list_of_estimates():
    runs = [mcjax.Estimate(np.float64(2), np.float64(n**-0.5), n) for n in (10_000, 100)]
    ax = plot.convergence(runs)
    assert band_at_end(ax) == pytest.approx((2 - 0.0196, 2 + 0.0196), abs=1e-5)
    with pytest.raises(TypeError, match="keeps no draws"):
        plot.convergence(runs[0])


def test_the_envelope_sorts_points_and_shows_a_violation(strict):
    unit = mcjax.constraints.unit_interval
    target = mcjax.Target(lambda x: jnp.log(2 * x) - 2000, 0.5, constraints=unit)
    ax = plot.envelope(target, Uniform(0, 1), np.log(2) - 2000)
    accepted, rejected = (points.get_offsets().T for points in ax.collections[1:])
    assert np.all(accepted[1] < accepted[0])
    assert np.all(rejected[1] > rejected[0])
    assert "bound violated" not in legend_of(ax)
    assert "bound violated" in legend_of(plot.envelope(target, Uniform(0, 1), np.log(1.5) - 2000))
    with pytest.raises(ValueError, match="one parameter"):
        plot.envelope(mcjax.Target(jnp.sum, [0.0, 0.0]), Uniform(0, 1), 0.0)


def test_a_fitted_envelope_does_not_squeeze_its_target():
    positive = mcjax.constraints.positive
    target = mcjax.Target(lambda x: -jnp.log(x) / 2 - x, 1.0, constraints=positive)
    samples = mcjax.rejection_sample(jax.random.key(0), target, 100)
    ax = plot.envelope(target, samples.proposal, samples.log_bound)
    assert "bound violated" not in legend_of(ax)
    assert max(ax.get_xlim()[1], ax.get_ylim()[1]) < 15  # for all its heavy tail, and the pole


def test_the_boundary_follows_the_draws_that_have_weight():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["age", "dose"])
    y = X.dose > X.age
    draws = np.repeat([[0.0, -3.0, 3.0], [1.0, 2.0, 2.0]], 50, axis=0)
    posterior = weighted(draws, np.repeat([0.0, -np.inf], 50))
    ax = plot.decision_boundary(glm.logistic_regression(X, y), posterior, X, y, num_draws=3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "dose")
    for contour in ax.collections[1:5]:
        age, dose = contour.get_paths()[0].vertices.T
        assert dose == pytest.approx(age, abs=0.01)


def test_one_input_gives_the_predicted_curve():
    x, y = [1, 2, 3, 4], [-1, 1, -1, 1]
    model, rng = glm.logistic_regression(x, y), np.random.default_rng(0)
    posterior = weighted(rng.normal(size=(200, 2)), rng.uniform(size=200))
    ax = plot.decision_boundary(model, posterior, x, y, num_draws=0)
    grid, curve = ax.lines[0].get_data()
    assert curve == pytest.approx(np.asarray(glm.predict(model, posterior, grid).mean))
    assert ax.collections[-1].get_offsets().tolist() == [[2, 1], [4, 1]]


def test_ctbn_plots_show_the_paths_the_record_and_the_exact_answer():
    result = ctbn.importance_sample(jax.random.key(0), LAMP, RECORD, 2.0, 2000)
    switch, lamp = plot.ctbn_marginals(result, exact=ctbn.exact(LAMP, RECORD, 2.0))
    sampled, exact = switch.lines[1].get_ydata(), switch.lines[3].get_ydata()
    assert abs(sampled - exact).max() < 2 / np.sqrt(result.ess)
    assert legend_of(lamp) == ["dark", "lit", "exact"]
    assert lamp.collections[-1].get_offsets()[:, 0].tolist() == [1.0, 1.5]
    assert len(plot.weights(result)) == 3

    (ax,) = plot.ctbn_timeline(result, names="lamp", num_paths=5)
    assert len(ax.collections) == 5 + 2  # the stripes, and two kinds of observation
    path = result.paths[0]
    (ax,) = plot.ctbn_timeline(path, names="lamp")
    starts = [bar.vertices[0, 0] for bar in ax.collections[0].get_paths()]
    assert starts == [0, *(jump.at for jump in path.jumps(0) if jump.variable == "lamp")]


def test_bad_arguments_are_explained():
    samples = correlated()
    with pytest.raises(TypeError, match="samples must be Samples"):
        plot.marginals(samples.draws)
    with pytest.raises(TypeError, match="one member"):
        plot.weights(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), samples))
    with pytest.raises(ValueError, match=r"nothing to plot.*zero weight"):
        plot.marginals(weighted(np.ones(40), np.full(40, -np.inf)))
    with pytest.raises(ValueError, match="one scalar"), quietly():
        plot.convergence(samples, lambda draw: draw)
    with pytest.raises(ValueError, match="Unknown variable 'lump'"):
        plot.ctbn_marginals(ctbn.exact(LAMP, RECORD, 2.0), names=["lump"])
