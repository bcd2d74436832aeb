"""What a family, a response or a structure cannot be, and how the error says so."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from mcjax import glm
from mcjax.distributions import Normal

TABLE = pd.DataFrame(
    {
        "y": [1.0, 2.5, 0.0, 4.0, 3.0, 6.0],
        "n": [0, 2, 1, 5, 3, 4],
        "x": [0.1, 0.4, 0.5, 0.7, 0.8, 1.0],
        "c": [0, 1, 0, 2, 0, 0],
        "top": [np.nan, np.nan, np.nan, 3.0, np.nan, np.nan],
        "g": list("aabbcc"),
        "word": ["low", "high", "mid"] * 2,
    }
)
IDENTITY = pd.DataFrame(np.eye(3), list("abc"), list("abc"))


def refused(message, formula, table=TABLE, **options):
    with pytest.raises(
        (ValueError, TypeError), match=".*".join(map(re.escape, message.split("…")))
    ):
        glm.regression(formula, table, **options)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x", "gamma", "y is 0 at row 2…hurdle_gamma"),
        ("x ~ y", "beta", "x is 1 at row 5…strictly between 0 and 1"),
        ("I(y - 1) ~ x", "hurdle_lognormal", "is -1 at row 2…0 or more"),
        ("I(0 * y) ~ x", "hurdle_gamma", "Every response is 0"),
        ("y ~ x", "zero_inflated_poisson", "y is 2.5 at row 1…whole number"),
        ("n ~ x", "beta_binomial", "needs the trials"),
        ("y ~ x", "ordinal", "y is 2.5 at row 1…C(y)"),
        ("word ~ x", "ordinal", "nothing gives their order…levels="),
        ("ordered(word) ~ x", "ordinal", "factor(word, levels="),
        ("Surv(y, c) ~ x", "weibull", "cens(status == 0)"),
        ("y | cens(!c) ~ x", "weibull", "x == 0"),
        ("y ~ s(g)", "gaussian", "g is a factor…(1 | g)"),
        ("I(0 * n) ~ x", "categorical", "from 2 to 100 levels"),
        ("y | se(n) ~ x", "gaussian", "n is 0 at row 0…above 0"),
        ("n | se(x) ~ 1", "poisson", 'needs family="gaussian"'),
        ("y | cens(n) ~ x", "gaussian", "n is 5 at row 3…'right'"),
        ("y | cens(g) ~ x", "gaussian", "g is 'a' at row 0…cens(g == 'level')"),
        ("y | cens(c) ~ x", "gaussian", "an interval at row 3…cens(c, upper)"),
        ("y | cens(c, top) ~ x", "gaussian", "top is 3 at row 3…above y"),
        ("n | cens(c == 1) ~ x", "hurdle_poisson", "needs the tails…weibull"),
        ("y | trunc(lower=1) ~ x", "gaussian", "y is 0 at row 2…within trunc(lower=1)"),
        ("y | trunc(upper=top) ~ x", "gaussian", "top is nan at row 0…infinite"),
        ("y | trunc(lower=9, upper=1) ~ x", "gaussian", "leaves some room"),
        ("y | trunc(low=0) ~ x", "gaussian", "must be like trunc(lower=0)"),
        (["y ~ x", "sigma ~ x"], "student_t", "'sigma ~ x'…each of noise, df once"),
        (["y ~ x", "noise ~ x", "noise ~ g"], "gaussian", "'noise ~ g'"),
        (["y | se(x) ~ 1", "noise ~ x"], "gaussian", "allows none"),
        ("y ~ s(x)", "gaussian", "only 6 distinct values of 'x'. Write k=6 or less"),
        ("y ~ s(x, k=2.5)", "gaussian", "k must be a whole number"),
        ("y ~ s(x, bs='cc')", "gaussian", "thin plate"),
        ("y ~ s(x, I(2 * x), k=4)", "gaussian", "lie on one line"),
        ("y ~ g:s(x)", "gaussian", "out of place…by=g"),
        ("y ~ ar1(x | g)", "gaussian", "x is 0.1 at row 0…whole number"),
        ("y ~ ar1(n + 0 | g)", "gaussian", "must be like ar1(t)"),
        ("y ~ ar1(n | n)", "gaussian", "no series has two different values of 'n'"),
        ("y ~ bym2(g)", "gaussian", "structures={'g': pairs}"),
    ],
)
def test_a_formula(formula, family, message):
    refused(message, formula, family=family)


def test_a_link():
    refused(
        "link must be 'log' for the family poisson, not 'sqrt'",
        "n ~ x",
        family="poisson",
        link="sqrt",
    )


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([("a", "b"), ("b", "d")], "has 'd' at row 1, but column 'g' has only…weights"),
        ([("a", "b"), ("c", "c")], "'c' its own neighbour, at row 1"),
        (np.eye(3), "its row 0 has 3 entries"),
        ([], "no pair"),
    ],
)
def test_a_map(pairs, message):
    refused(message, "y ~ bym2(g)", structures={"g": pairs})


def changed(**entries):
    matrix = IDENTITY.copy()
    for (row, column), value in entries.items():
        matrix.loc[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (IDENTITY.iloc[:2, :2], "has 'c' at row 4, column 'g', but structures['g'] has only"),
        (changed(ab=0.5), "at row 'a', column 'b', it has 0.5, but 0 opposite"),
        (changed(ab=2, ba=2), "beyond ±1"),
        (changed(bb=np.nan), "at row 'b', column 'b', it has nan"),
        (1 - IDENTITY, "a variance is above 0"),
        (changed(ab=1, ba=1), "not positive definite…row and column 'b'"),
        (1.7 * IDENTITY - 0.7, "not positive definite…row and column 'c'"),
        (IDENTITY.set_axis(list("abd")), "a column 'c', but no row"),
        (IDENTITY.iloc[:, :2], "3 rows and 2 columns"),
        (np.eye(3), "labelled by level"),
    ],
)
def test_a_covariance(covariance, message):
    refused(message, "y ~ (1 | g)", structures={"g": covariance})


def test_a_structure_or_a_prior_that_nothing_uses():
    refused("structures names 'G'", "y ~ (1 | g)", structures={"G": IDENTITY})
    refused("priors names 'noise'", ["y ~ x", "noise ~ x"], priors={"noise": Normal(0, 1)})


class Summed(glm.Family):
    is_density = True

    def log_likelihood(self, y, eta):
        return -jnp.abs(y - eta).sum()

    def mean(self, eta):
        return eta

    def sample(self, key, eta):
        return eta


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({}, "a term for each of the 6 rows"),
        ({"is_density": None}, "must set is_density"),
        ({"links": "log"}, "must be a tuple"),
        ({"parameters": ["noise"]}, "must be a dict"),
        ({"support": (0.0, 5.0)}, "y is 0 at row 2…strictly between 0 and 5"),
    ],
)
def test_a_users_family(attributes, message):
    refused(message, "y ~ x", family=type("Own", (Summed,), attributes))
