"""Each term against the dense Gaussian that it stands for."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from assertions import unwrapped
from scipy import interpolate, stats

from mcjax import glm
from mcjax._engine.arrays import to_host
from mcjax.glm._model.regression import Needs

RNG = np.random.default_rng(0)


def term_of(model):
    return model.args[0].rows.predictor.terms[-1]


def at_new_rows(model, table, draw):
    """The mean and the variance of the last term, and the remarks."""
    rows, remarks = model._new_rows("X", table, Needs())
    term, draws = rows.predictor.terms[-1], jax.tree.map(lambda x: np.asarray(x)[None], draw)
    return term.values(draws)[0], term.variances(draws)[0], remarks


def conditional(covariance, given, values):
    """The means and variances of the other entries."""
    others = np.setdiff1d(np.arange(len(covariance)), given)
    slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[np.ix_(given, others)]).T
    return slopes @ values, np.diag(covariance)[others] - (
        slopes * covariance[others][:, given]
    ).sum(1)


def assert_frees(term, draw, covariance, effects):
    precision = np.linalg.inv(covariance)
    expected = precision @ effects / np.diag(precision), 1 / np.diag(precision)
    found = jax.jit(lambda own, x: own.freed(x))(term, draw)
    np.testing.assert_allclose(found, np.array(expected)[:, term.rows.codes])


@pytest.mark.parametrize("rho", [0.8, -0.6, 0.0])
def test_a_series_with_gaps_in_any_order(rho):
    times, groups = np.array([1, 2, 5, 7, -3, 4, 0, 3, 9, 2, 6]), np.array(list("aaaabbaaacb"))
    covariance = 1.5**2 * rho ** abs(times[:, None] - times) * (groups[:, None] == groups)
    table = pd.DataFrame({"y": RNG.normal(size=11), "t": times, "g": groups})
    model = glm.regression("y ~ ar1(t | g)", table[:6].iloc[[4, 2, 0, 5, 1, 3]])
    effects = RNG.normal(size=6)
    draw = {"effects(ar1(t|g))": effects[:, None], "sd(ar1(t|g))": np.array(1.5)}
    draw["ar1(t|g)"] = np.array(rho)
    expected = stats.multivariate_normal(cov=covariance[:6, :6]).logpdf(effects)
    assert jax.jit(term_of(model).log_prior)(draw) == pytest.approx(expected)
    assert_frees(term_of(model), draw, covariance[:6, :6], effects)
    means, variances, remarks = at_new_rows(model, table, draw)
    np.testing.assert_allclose([means[:6], variances[:6]], [effects, np.zeros(6)])
    expected = conditional(covariance, np.arange(6), effects)
    np.testing.assert_allclose([means[6:], variances[6:]], expected, atol=1e-8)
    assert "5 of the rows have a new time in ar1(t|g), first row 6" in remarks[0]


def grid_and_islands(side):
    """A square, a pair, and two islands."""
    cells = np.arange(side**2).reshape(side, side)
    pairs = [*zip(cells[:, 1:].flat, cells[:, :-1].flat, strict=True)]
    pairs += [*zip(cells[1:].flat, cells[:-1].flat, strict=True), (side**2, side**2 + 1)]
    return pairs, side**2 + 4


def field_covariance(pairs, size):
    """Of a scaled intrinsic autoregression, by pseudo-inverses."""
    links = np.zeros((size, size))
    links[tuple(np.array(pairs).T)] = 1
    laplacian = np.diag((links + links.T).sum(axis=1)) - links - links.T
    covariance = np.eye(size)
    for region in (slice(0, size - 4), slice(size - 4, size - 2)):
        own = np.linalg.pinv(laplacian[region, region], 1e-10)
        covariance[region, region] = own / stats.gmean(np.diag(own))
    return covariance


@pytest.mark.parametrize("side", [3, 7])
def test_areas_have_the_covariance_of_bym2(side):
    pairs, size = grid_and_islands(side)
    table = {"y": RNG.poisson(3, size), "area": np.arange(size)}
    model = glm.regression("y ~ bym2(area)", table, family="poisson", structures={"area": pairs})

    def draw_of(x):
        scales = {"sd(bym2(area))": np.array(1.3), "bym2(area)": np.array(0.7)}
        return {"effects(bym2(area))": x[:size, None], "field(bym2(area))": x[size:]} | scales

    def log_prior(x):
        return term_of(model).log_prior(draw_of(x))

    x = RNG.normal(size=2 * size)
    covariance = np.linalg.inv(-jax.jit(jax.hessian(log_prior))(x))
    expected = 1.3**2 * (0.7 * field_covariance(pairs, size) + 0.3 * np.eye(size))
    np.testing.assert_allclose(covariance[:size, :size], expected, atol=1e-9)
    exact = stats.multivariate_normal(cov=covariance).logpdf(x)
    assert jax.jit(log_prior)(x) == pytest.approx(exact)

    deviations, variances = jax.jit(term_of(model).freed)(draw_of(x))
    for area in (0, 4, size - 3, size - 1):
        given = np.setdiff1d(np.arange(2 * size), [area, size + area])
        means, left = conditional(covariance, given, x[given])
        assert (deviations[area], variances[area]) == pytest.approx((x[area] - means[0], left[0]))
    assert f"have no neighbour, so their effects are independent: '{size - 2}'" in unwrapped(model)


def test_neighbours_may_be_listed_in_any_of_the_usual_ways():
    table = {"y": [1, 0, 4, 2], "area": [10, 20, 30, 40]}
    pairs = [(10, 20), (30, 20)]
    forms = [
        np.array(pairs, float),
        pairs + [pair[::-1] for pair in pairs],
        pd.DataFrame(pairs).astype(str),
        pl.DataFrame(pairs, orient="row"),
        {10: [20], 20: {10, 30}, 40: []},
    ]
    for form in forms:
        model = glm.regression("y ~ bym2(area)", table, family="poisson", structures={"area": form})
        assert term_of(model).map.pairs.tolist() == [[0, 1], [1, 2]]


SPECIES = ["ant", "bee", "cat", "dog", "elk"]
KINSHIP = pd.DataFrame(np.cov(RNG.normal(size=(5, 9))), SPECIES, SPECIES)
TRAITS = {"y": RNG.normal(size=4), "x": RNG.normal(size=4), "species": SPECIES[3::-1]}


def test_a_known_covariance_with_slopes_and_relatives():
    model = glm.regression("y ~ (x | species)", TRAITS, structures={"species": KINSHIP})
    effects, sds = RNG.normal(size=(4, 2)), np.array([1.5, 0.5])
    draw = {"effects(species)": effects, "sd(species)": sds, "cor(species)": np.array([0.3])}
    covariance = np.kron(KINSHIP, np.outer(sds, sds) * [[1, 0.3], [0.3, 1]])
    expected = stats.multivariate_normal(cov=covariance[:8, :8]).logpdf(effects.ravel())
    assert jax.jit(term_of(model).log_prior)(draw) == pytest.approx(expected)
    means, variances, _ = at_new_rows(model, {"species": ["elk", "bee"], "x": [0, 0]}, draw)
    (mean, _), (variance, _) = conditional(covariance, np.arange(8), effects.ravel())
    np.testing.assert_allclose([means, variances], [[mean, effects[1, 0]], [variance, 0]])

    model = glm.regression("y ~ (1 | species)", TRAITS, structures={"species": KINSHIP})
    draw = {"effects(species)": effects[:, :1], "sd(species)": sds[:1]}
    assert_frees(term_of(model), draw, covariance[:8:2, :8:2], effects[:, 0])


def test_a_covariance_is_matched_by_label():
    shuffled = KINSHIP.iloc[[2, 0, 4, 1, 3], [4, 3, 0, 2, 1]]
    forms = [shuffled, shuffled.reset_index(), pl.from_pandas(KINSHIP), KINSHIP.to_dict("list")]
    for form in forms:
        model = glm.regression("y ~ (1 | species)", TRAITS, structures={"species": form})
        whitening = np.asarray(term_of(model).kinship.whitening)
        np.testing.assert_allclose(np.linalg.inv(whitening.T @ whitening), KINSHIP.iloc[:4, :4])


def test_a_full_smooth_is_the_smoothing_spline():
    x, y = np.sort(RNG.uniform(1990, 2020, 15)), RNG.normal(size=15)
    model, grid = (
        glm.regression("y ~ s(x, k=15)", {"x": x, "y": y}),
        np.linspace(x[0], x[-1], 40_001),
    )
    curves = model._new_rows("X", {"x": grid}, Needs())[0].predictor.terms[0].rows.curves
    bends = np.diff(curves, 2, axis=0) / (grid[1] - grid[0]) ** 2
    roughness = bends.T @ bends * (grid[1] - grid[0])
    np.testing.assert_allclose(roughness / roughness[0, 0], np.eye(13), atol=1e-3)

    own = to_host(model.args[0].rows.predictor)
    columns = np.hstack([own.features, own.terms[0].rows.curves])
    penalty = np.diag([0, 0, *np.full(13, 3 * roughness[0, 0])])
    fit = columns @ np.linalg.solve(columns.T @ columns + penalty, columns.T @ y)
    np.testing.assert_allclose(fit, interpolate.make_smoothing_spline(x, y, lam=3)(x), atol=1e-3)


SURFACE = pd.DataFrame(
    {"x": np.repeat(np.arange(25.0), 25), "z": np.tile(np.arange(25.0), 25)}
    | {"y": RNG.normal(size=625), "g": RNG.choice(["a", "b"], 625), "w": RNG.normal(size=625)}
)


@pytest.mark.parametrize("terms", ["s(x)", "s(x, z)", "g + s(x, by=g, k=5)", "s(z, by=w)"])
def test_a_smooth_depends_on_neither_units_nor_the_order_of_rows(terms):
    order = RNG.permutation(625)
    model = glm.regression(f"y ~ {terms}", SURFACE)
    other = glm.regression(f"y ~ {terms}", SURFACE.assign(x=2e3 + 1e3 * SURFACE.x).iloc[order])
    new = model._new_rows("X", SURFACE.iloc[order], Needs())[0].predictor
    for own in (other.args[0].rows.predictor, new):
        expected = to_host(model.args[0].rows.predictor).at(order)
        np.testing.assert_allclose(own.features, expected.features, atol=1e-9)
        np.testing.assert_allclose(
            own.terms[0].rows.curves, expected.terms[0].rows.curves, atol=1e-7
        )


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x + s(x)", ["x"]),
        ("s(x) + s(x, z)", ["slope(s(x))", "slope(s(x,z))[z]"]),
        ("g + s(x, by=g)", ["g[b]", "slope(s(x):g[a])", "slope(s(x):g[b])"]),
        ("g + x + s(x, by=g)", ["g[b]", "x", "slope(s(x):g[b])"]),
        ("0 + x + s(x)", []),
        ("s(x, by=w)", ["level(s(x):w)", "slope(s(x):w)"]),
    ],
)
def test_a_straight_line_is_there_once(terms, names):
    model = glm.regression(f"y ~ {terms}", SURFACE)
    assert list(model.names[1 : len(model.init["coefficients"])]) == names
    assert "Note" not in unwrapped(model)


def test_doubtful_terms_get_a_note():
    assert "levels of g share one mean" in unwrapped(glm.regression("y ~ s(x, by=g)", SURFACE))
    assert "multiple of 7" in unwrapped(
        glm.regression("y ~ ar1(t)", SURFACE.assign(t=7 * SURFACE.x))
    )
    remarks = glm.regression("y ~ s(x)", SURFACE)._new_rows("X", {"x": [3, 30]}, Needs())[1]
    assert "first row 1, has x beyond the data, which run from 0 to 24" in remarks[0]
    model = glm.regression("y ~ g + s(x, by=g)", SURFACE[(SURFACE.g == "b") | (SURFACE.x < 9)])
    remarks = model._new_rows("X", {"x": [20, 20], "g": ["b", "a"]}, Needs())[1]
    assert "x beyond the data, which run from 0 to 8" in remarks[0]


def test_a_map_in_one_formula_is_no_covariance_in_another():
    table, options = {"y": [1, 0, 4], "a": [0, 1, 2]}, {"structures": {"a": [(0, 1)]}}
    model = glm.regression(
        ["y ~ (1 | a)", "zero ~ bym2(a)"], table, family="hurdle_poisson", **options
    )
    assert term_of(model).kinship is None
