"""A table as people hold it gives the model of a clean one, or an error that says where it is."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

from mcjax import glm
from mcjax.distributions import Normal

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "y": RNG.normal(size=36),
        "x": RNG.uniform(1, 5, 36),
        "arm": np.tile(["drug", "placebo", "salve"], 12),
        "g": np.repeat(np.arange(1, 7), 6),
        "ward": np.tile(["a", "b"], 18),
        "won": RNG.random(36) < 0.5,
        "k": RNG.poisson(2, 36),
        "n": 12,
    }
)
FORMULA = "y ~ x * arm + (1 + x | g)"


def density(model):
    """At a point that depends only on the shapes."""
    z = np.random.default_rng(1).normal(0, 0.3, model.space.dim)
    draw, log_jacobian = jax.tree.map(np.asarray, model.space).constrain(z)
    return float(jax.jit(model.log_density)(draw, *model.args) + log_jacobian)


def assert_same(first, second):
    assert density(first) == pytest.approx(density(second), rel=1e-10)


def changed(column, row, value):
    table = CLEAN.astype({column: object} if isinstance(value, str | None) else {})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    "held",
    [
        lambda t: t.sample(frac=1, random_state=0),
        lambda t: t.assign(notes=None, when=pd.Timestamp("2020-01-01"), tags=[[1]] * 36),
        lambda t: t.assign(arm=pd.Categorical(t.arm, ["aspirin", "drug", "placebo", "salve"])),
        lambda t: t.assign(g=t.g.astype(str)),
        lambda t: t.assign(g=t.g.astype(float)),
        lambda t: t.astype(object),
        lambda t: t.convert_dtypes(),
        lambda t: {name: column.tolist() for name, column in t.items()},
        lambda t: pl.DataFrame({name: column.tolist() for name, column in t.items()}),
    ],
)
def test_the_same_table_held_otherwise(held):
    model, clean = glm.regression(FORMULA, held(CLEAN)), glm.regression(FORMULA, CLEAN)
    assert model.names == clean.names
    assert_same(model, clean)


def test_names_with_spaces_or_dots_and_other_units():
    table = CLEAN.rename(columns={"x": "dose (mg)", "g": "site.id"})
    model = glm.regression("y ~ log(`dose (mg)`) + (1 | site.id)", table)
    assert "log(dose (mg))" in model.names
    assert_same(model, glm.regression("y ~ log(x) + (1 | g)", CLEAN))
    rescaled = CLEAN.assign(x=1e6 * CLEAN.x + 3e7)
    assert_same(*(glm.regression("y ~ x + (1 | g)", t) for t in (CLEAN, rescaled)))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed("x", 4, np.nan), "missing value at row 4, column 'x'"),
        (changed("g", 5, None), "missing value at row 5, column 'g'"),
        (changed("x", 4, np.inf), "inf at row 4 .*column 'x'"),
        (changed("x", 7, "n/a"), "'n/a' at row 7, column 'x'"),
        (changed("x", 7, "1,5"), "'1,5' at row 7, column 'x'"),
        (changed("arm", 3, "Drug "), "'Drug ' at row 3, column 'arm'.*'drug'"),
        (changed("arm", 3, ""), "row 3, column 'arm', which is blank"),
        (CLEAN.rename(columns={"x": "X "}), "lacks the column 'x'.*'X '"),
        (pd.concat([CLEAN, CLEAN.x], axis=1), "2 columns called 'x'"),
        (CLEAN.assign(g=1), "grouping g has only the level '1'"),
        (CLEAN.assign(g=range(36)), "grouping g has one row for each level"),
        (CLEAN.iloc[:0], "at least one row"),
        (pl.DataFrame(changed("x", 2, np.nan).to_dict("list")), "row 2, column 'x'"),
        (CLEAN.to_dict("list") | {"x": [1.0]}, "'x' has 1 rows"),
    ],
)
def test_a_faulty_table_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        glm.regression(FORMULA, table)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x arm", "gaussian", "no operator between x and arm"),
        ("y ~ x**2", "gaussian", r"I\(x\*\*2\)"),
        ("y ~ I(x - np.mean(x))", "gaussian", "cannot use np.mean.*center"),
        ("y ~ I(__import__('os').getpid())", "gaussian", "cannot"),
        ("y ~ RNG", "gaussian", "lacks the column 'RNG'"),
        ("y ~ log(k)", "gaussian", r"log\(k\) is -inf at row \d+.*'k' is 0"),
        ("y ~ x + 1 | g", "gaussian", "out of place"),
        ("y ~ x:offset(k)", "gaussian", "out of place"),
        ("y ~ x + (1 | g", "gaussian", "brackets"),
        ("y ~ (1 | g) + (x | g)", "gaussian", "Two terms give g an effect of Intercept"),
        ("y ~ x +", "gaussian", "lacks a term"),
        ("y", "gaussian", "response"),
        ("y ~ x", "poisson", "y is .* at row 0.*whole number"),
        ("k ~ x", "bernoulli", "must be 0 or 1"),
        ("arm ~ x", "bernoulli", "two levels, not 3"),
        ("n | trials(k) ~ x", "binomial", "n is 12 at row 0.*at most"),
        ("k | trials(n) ~ x", "poisson", "binomial"),
        ("y | weights(x) ~ 1", "gaussian", "frequencies"),
        ("y ~ x", "normal", "family must be one of gaussian"),
    ],
)
def test_a_faulty_formula_is_refused(formula, family, message):
    with pytest.raises(ValueError, match=message):
        glm.regression(formula, CLEAN, family=family)


def test_responses_of_booleans_and_of_two_words():
    words = CLEAN.assign(won=np.where(CLEAN.won, "yes", "no"))
    model = glm.regression("won ~ x", words, family="bernoulli")
    assert "won is 'yes'" in repr(model)
    assert_same(model, glm.regression("won ~ x", CLEAN, family="bernoulli"))
    assert_same(model, glm.regression("I(won == 'yes') ~ x", words, family="bernoulli"))


def test_trials_as_each_package_writes_them():
    responses = "k | trials(n)", "cbind(k, n - k)", "p(k, n)"
    first, *others = (glm.regression(f"{r} ~ x", CLEAN, family="binomial") for r in responses)
    for other in others:
        assert_same(first, other)


def test_weights_are_repeated_rows():
    table, terms = CLEAN.assign(w=CLEAN.k + 1), "scale(x) + arm + (x | g)"
    repeated = table.loc[table.index.repeat(table.w)]
    weighted = glm.regression(f"y | weights(w) ~ {terms}", table)
    assert_same(weighted, glm.regression(f"y ~ {terms}", repeated))


@pytest.mark.parametrize(
    ("terms", "leaves"),
    [
        ("(x | g)", {"effects(g)": (6, 2), "sd(g)": (2,), "cor(g)": (1,)}),
        ("(arm || g)", {"effects(g)": (6, 3), "sd(g)": (3,)}),
        (
            "(1 | g) + (0 + x | g)",
            {"effects(g)": (6, 1), "sd(g)": (1,), "effects(g')": (6, 1), "sd(g')": (1,)},
        ),
        (
            "(1 | g/ward)",
            {"effects(g)": (6, 1), "sd(g)": (1,), "effects(g:ward)": (12, 1), "sd(g:ward)": (1,)},
        ),
    ],
)
def test_the_leaves_of_group_terms(terms, leaves):
    shapes = jax.tree.map(np.shape, glm.regression(f"y ~ {terms}", CLEAN).init)
    assert shapes == {"coefficients": (1,), "noise": ()} | leaves


def test_rows_carry_the_names_of_columns_and_levels():
    model = glm.regression("y ~ C(arm, ref='salve') + poly(x, 2) + (1 | g:ward)", CLEAN)
    wanted = {"C(arm, ref='salve')[drug]", "poly(x, 2)[2]", "Intercept|g:ward[6:b]"}
    assert wanted | {"sd(Intercept|g:ward)"} <= set(model.names)


def test_collinear_columns_and_empty_cells_are_named():
    table = CLEAN.assign(twice=2 * CLEAN.x).query("not (arm == 'salve' and ward == 'b')")
    text = repr(glm.regression("y ~ x + twice + k + arm * ward", table))
    assert "columns x, twice, arm[salve]:ward[b] are empty or collinear" in text


def test_the_intercepts_prior_is_net_of_the_offset_and_counts_may_have_one_row_a_level():
    table = CLEAN.assign(id=range(36))
    model = glm.regression("k ~ offset(log(n)) + (1 | id)", table, family="poisson")
    assert f"Normal({np.log((table.k.sum() + 0.5) / table.n.sum()):.4g}, 2.5)" in repr(model)


def test_a_prior_for_no_parameter_is_refused():
    with pytest.raises(ValueError, match=r"'intercept'.*'Intercept'"):
        glm.regression("y ~ x", CLEAN, priors={"intercept": Normal(0, 1)})
