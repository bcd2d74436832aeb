"""Bad or huge input gets a quick error of our own, which names the cause."""

import io
import random
import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mcjax
from mcjax import glm

RNG = np.random.default_rng(0)
DATA = {name: RNG.normal(size=24) for name in ("y", "x", "m n")} | {
    "k": np.arange(24) % 5,
    "zero": np.zeros(24),
    "huge": np.arange(24) * 1e200,
    "a": list("pqr") * 8,
    "one": ["p"] * 24,
    "t": np.arange(24) % 2 == 0,
    "day": np.datetime64("2024-01-01") + np.arange(24) // 6,
    "tags": [{"p"}] * 24,
}
WIDE = {"y": DATA["y"]} | {f"x{i}": DATA["x"] for i in range(40)}
NAMES = [*(f"`{name}`" for name in DATA), "x", "x", "a", "a", "k", "t", "pi", "TRUE"]
CONSTANTS = ["0", "1", "2", "3", "0.5", "1e300", "'p'", "c(1, 2)", "c('p', 'q', 'r')", "c()", "sum"]
OPERATORS = ["+", "+", "+", "-", ":", "*", "/", "^", "|", "||", "%in%", ">", "=="]
FUNCTIONS = "I I log exp C factor ordered relevel scale center poly bs ns offset cbind Treatment"
KEYWORDS = ["", "", "", "df=", "ref=", "base=", "levels=", "knots=", "Boundary.knots=", "ordered="]
STRAYS = [*"()~,=`'\".#\\\n\0 |-", "\u0663", "**", "_", "1e", "9" * 400]


def expression(rng, depth):
    kind = rng.random()
    if depth == 0 or kind < 0.25:
        return rng.choice(NAMES if rng.random() < 0.85 else CONSTANTS)
    if kind < 0.6:
        joined = expression(rng, depth - 1) + rng.choice(OPERATORS) + expression(rng, depth - 1)
        return rng.choice(["{}", "({})", "({})", "-{}"]).format(joined)
    others = (rng.choice(KEYWORDS) + rng.choice(CONSTANTS) for _ in range(rng.choice([0, 0, 1, 2])))
    return f"{rng.choice(FUNCTIONS.split())}({', '.join([expression(rng, depth - 1), *others])})"


def fuzzed(rng):
    left = rng.choices(["k", expression(rng, 1), f"k | weights({expression(rng, 1)})"], [8, 1, 1])
    text = f"{left[0]} ~ {expression(rng, rng.choice([1, 2, 3]))}"
    if rng.random() < 0.25:
        place = rng.randrange(len(text))
        text = text[:place] + rng.choice(["", *STRAYS]) + text[place + rng.randrange(2) :]
    return text


def outcome(formula, family):
    """Whether it made a model; or text, for a broken one or an error that is not ours."""
    try:
        model = glm.regression(formula, DATA, family=family)
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        is_own = Path(last.filename).is_relative_to(Path(mcjax.__file__).parent)
        is_refusal = isinstance(error, ValueError | TypeError) and last.line.startswith("raise")
        return False if is_own and is_refusal else f"{formula!r} ({family}): {error!r}"
    return np.isfinite(model.init["coefficients"]).all().item() or formula


def test_a_fuzz_of_the_parser_gives_models_or_our_own_errors():
    rng, families = random.Random(0), ["gaussian", "poisson", "binomial", "negative_binomial"]
    outcomes = [outcome(fuzzed(rng), rng.choice(families)) for _ in range(1500)]
    assert [found for found in outcomes if isinstance(found, str)] == []
    assert outcomes.count(True) > 100


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(`m n`2)", "no operator between `m n` and 2"),
        ("y ~ (0)/a", r"one side of \(0\)/a has no variable"),
        ("y ~ 2:x", "2 is no term"),
        ("y ~ x + \u0663", "cannot be read from"),
        ("y ~ .", "Name each column"),
        ("y ~ x + y", "response y is also a term"),
        ("y ~ one", "only the level 'p'"),
        ("y ~ (x + a)^0", "whole number above 0"),
        ("y ~ (1 | 1)", "only groupings on the right"),
        ("y ~ C(tags)", "has a set at row 0"),
        ("y ~ I(x * 1" + "0" * 400 + ")", "too large"),
        ("y ~ huge:I(huge)", "overflows at row 1"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "more than 50 deep"),
        ("y ~ x" + " + x" * 30_000, "characters, above the limit"),
        ("y ~ poly(x, 1000000000)", "from 1 to 100 columns"),
        ("y ~ ns(I(k * (k > 3)) + x^2 * t, 6)", "knot falls on the boundary"),
        ("y ~ C(a, ref='s')", "names no level. They are 'p', 'q', 'r'"),
        ("y ~ C(a, sum, ref='q')", "only the first has a reference level"),
        ("y ~ factor(a, levels=c('p', 'q'))", "leaves out 'r'"),
        ("poly(x, 2) ~ y", "several columns"),
    ],
    ids=lambda text: text[:30],
)
def test_the_cause_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        glm.regression(formula, DATA)


def test_rows_with_no_trials_at_all_are_refused():
    with pytest.raises(ValueError, match="No row of data has a trial"):
        glm.regression("cbind(zero, zero) ~ x", DATA, family="binomial")


def test_high_powers_and_long_sums_are_built():
    assert glm.regression("y ~ (x + k + t)^1000000", DATA).init["coefficients"].size == 8
    assert glm.regression(f"y ~ scale({'+'.join('x' * 3000)})", DATA).init["coefficients"].size == 2


@pytest.mark.parametrize("terms", ["*".join(list(WIDE)[1:]), f"({'+'.join(list(WIDE)[1:])})^9"])
def test_too_many_terms_are_refused(terms):
    with pytest.raises(ValueError, match="limit of 4,096 terms"):
        glm.regression(f"y ~ {terms}", WIDE)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("patient", "factor patient has a level for each of its 10,000 rows"),
        ("C(pair)", r"limit for 10,000 rows.*C\(pair\) has 5,000 levels"),
        ("C(ward):C(bed)", r"widest term is C\(ward\):C\(bed\)"),
        ("(C(ward) | bed)", "more than 100 columns, the limit for a group term"),
    ],
)
def test_too_many_levels_are_refused(terms, message):
    row = np.arange(10_000)
    table = {"y": np.sin(row), "patient": [f"p{i}" for i in row], "pair": row // 2}
    with pytest.raises(ValueError, match=message):
        glm.regression(f"y ~ {terms}", table | {"ward": row % 101, "bed": row % 97})


@pytest.mark.parametrize(
    "read",
    [
        lambda: pd.read_csv(io.StringIO("y;x\n1;2\n3;5")),
        lambda: pl.read_csv(io.StringIO("y\tx\n1\t2\n3\t5")),
        lambda: pd.read_csv(io.StringIO("y x\n1 2\n3 5")),
        lambda: pd.read_csv(io.StringIO("Sleep study\ny,x\n1,2\n3,5")),
        lambda: pd.read_csv(io.StringIO("Results\ny,x\n1,2\n3,5")),
        lambda: pd.read_csv(io.StringIO("Results,\ny,x\n1,2\n3,5")),
        lambda: pd.read_csv(io.StringIO(",\ny,x\n1,2\n3,5")),
        lambda: pd.read_csv(io.StringIO("y,x\n1,2\n3,5"), header=None),
        lambda: pd.read_csv(io.StringIO("1.5,2\n3,5")),
    ],
)
def test_a_misread_file_is_recognised(read):
    with pytest.raises(ValueError, match="probably read with the wrong separator or first row"):
        glm.regression("y ~ x", read())


def test_a_misread_matrix_is_recognised_and_a_misspelt_column_is_not_taken_for_one():
    with pytest.raises(ValueError, match="wrong separator"):
        glm.linear_regression(pd.read_csv(io.StringIO("u;x\n1;2\n3;5")), [1, 2])
    with pytest.raises(ValueError, match=r"It has 'dose'\.$"):
        glm.regression("doses ~ 1", {"dose": [1, 2]})
