"""Levels are matched by value, keep a declared order, and are not split by how they are spelt."""

import datetime
import decimal
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
from assertions import unwrapped

from mcjax import glm
from mcjax.glm._model.regression import Needs

Y = np.sin(np.arange(6.0))
DAYS = pd.date_range("2024-02-28", periods=3)
NOONS = (DAYS + pd.Timedelta(hours=12)).tz_localize("Asia/Tokyo")
SPANS = pd.to_timedelta([1, 2, 30], unit="D")
IDS = [89440000000000000000 + i for i in (1, 2, 3)]
# Each list holds three levels in several ways.
SAME_VALUES = {
    "days": [
        *(DAYS.as_unit(unit) for unit in ("s", "ns")),
        DAYS.to_numpy().astype("M8[D]"),
        list(DAYS),
        list(DAYS.date),
        pd.Categorical(DAYS),
        pl.Series(list(DAYS.date)),
        ["2024-02-28", "2024-02-29", "2024-03-01"],
    ],
    "instants": [NOONS, NOONS.tz_convert("UTC"), list(NOONS), list(NOONS.to_pydatetime())],
    "spans": [SPANS.as_unit("s"), SPANS.as_unit("ns"), list(SPANS), list(SPANS.to_pytimedelta())],
    "fractions": [
        [0.1, 0.3, 2.0],
        [0.1, 0.1 + 0.2, 2],
        np.float32([0.1, 0.3, 2]),
        [decimal.Decimal(text) for text in ("0.10", "0.30", "2.00")],
        ["0.10", "0.3", "2.0"],
    ],
    "codes": [[7, 8, 10], [7.0, 8.0, 10.0], pd.array([7, 8, 10], "UInt8"), ["007", "008", "010"]],
    "wide ids": [IDS, pl.Series(IDS, dtype=pl.Int128), list(map(str, IDS))],
    "unsigned ids": [[5, 2**63 + 1, 2**63 + 2], np.uint64([5, 2**63 + 1, 2**63 + 2])],
}


def new_rows(model, table):
    return model._new_rows("X", table, Needs())[0].predictor


@pytest.mark.parametrize("kind", SAME_VALUES)
def test_levels_are_matched_by_value(kind):
    for fitted in SAME_VALUES[kind]:
        table = {"y": [1, 4, 2], "g": fitted}
        model = glm.regression("y ~ C(g) + (1 | g)", table, family="poisson")
        own = new_rows(model, table)
        assert sorted(own.terms[0].rows.codes) == [0, 1, 2]
        for other in SAME_VALUES[kind]:
            rows = new_rows(model, {"g": other})
            np.testing.assert_array_equal(rows.terms[0].rows.codes, own.terms[0].rows.codes)
            np.testing.assert_array_equal(rows.features, own.features)


def test_values_that_differ_are_not_matched():
    model = glm.regression("y ~ (1 | g)", {"y": Y, "g": DAYS.repeat(2)})
    later = [DAYS[0] + pd.Timedelta(1, "ns"), datetime.date(2024, 3, 2)]
    assert new_rows(model, {"g": later}).terms[0].rows.codes.tolist() == [3, 4]
    model = glm.regression("y ~ (1 | g)", {"y": Y, "g": ["1.1", "1.2"] * 3})
    assert new_rows(model, {"g": ["1.10", "1.2"]}).terms[0].rows.codes.tolist() == [2, 1]


def test_ids_that_a_float_has_rounded_are_pointed_out():
    model = glm.regression("y ~ (1 | g)", {"y": Y, "g": [9e19, 9e19 + 1, 9.1e19] * 2})
    assert "too long for float64 to hold every digit" in repr(model)


def test_a_declared_order_is_kept_by_every_library():
    pa = pytest.importorskip("pyarrow")
    order, values = ["low", "mid", "high"], ["high", "low", "mid"] * 2
    declared = pd.Categorical(values, order, ordered=True)
    arrow = pa.array(declared)
    for column in (
        declared,
        pl.Series(values, dtype=pl.Enum(order)),
        pd.Series(arrow, dtype=pd.ArrowDtype(arrow.type)),
        pd.array(arrow, dtype=pd.ArrowDtype(arrow.type)),
        pa.chunked_array([arrow[:2], arrow[2:]]),
        arrow,
    ):
        assert glm.regression("y ~ a", {"y": Y, "a": column}).names[1:3] == ("a[mid]", "a[high]")


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ("Orléans", unicodedata.normalize("NFD", "Orléans")),
        ("control", "ｃｏｎｔｒｏｌ"),
        ("control", "\ufeffcon\u200btrol"),
        ("New York", "New\u00a0York"),
        ("d'Or", "d\u2019Or"),
        ("drug", "drug."),
        ("A-1", "A\u20131"),
        ("Cape", "\u0421ape"),
        ("Омск", "омск"),
    ],
)
def test_labels_that_only_look_alike_are_pointed_out(usual, odd):
    labels = [odd, usual, usual, "Paris", "Paris", "Paris"]
    with pytest.raises(ValueError, match="at row 0, column 'g', which differs from"):
        glm.regression("y ~ (1 | g)", {"y": Y, "g": labels})
    declared = repr(glm.regression("y ~ (1 | g)", {"y": Y, "g": pd.Categorical(labels)}))
    assert "3 levels" in declared
    assert "look alike" in declared
    model = glm.regression("y ~ (1 | g)", {"y": Y, "g": [usual, "Paris"] * 3})
    with pytest.raises(ValueError, match="at row 1, column 'g', which differs from"):
        new_rows(model, {"g": ["Paris", odd]})


def test_declared_levels_are_believed_in_the_fit_and_in_new_rows():
    genotypes = ["AA", "Aa", "aa"] * 2
    for terms, column in [
        ("a", pd.Categorical(genotypes)),
        ("a", pl.Series(genotypes, dtype=pl.Categorical)),
        ("factor(a, levels=c('AA', 'Aa', 'aa'))", genotypes),
    ]:
        rows = new_rows(glm.regression(f"y ~ {terms}", {"y": Y, "a": column}), {"a": ["aa", "Aa"]})
        assert (rows.features > 0).tolist() == [[1, 0, 1], [1, 1, 0]]


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("t * x", ["Intercept", "t", "x", "t:x"]),
        ("t / x", ["Intercept", "t", "t[False]:x", "t[True]:x"]),
        ("0 + I(x > 0)", ["I(x > 0)[False]", "I(x > 0)[True]"]),
        ("0 + I(1 * t)", ["I(1 * t)"]),
        ("C(a, Treatment('q'))", ["Intercept", *(f"C(a, Treatment('q'))[{v}]" for v in "pr")]),
        ("C(a, Sum)", ["Intercept", "C(a, Sum)[p]", "C(a, Sum)[q]"]),
        ("ordered(a)", ["Intercept", "ordered(a)[linear]", "ordered(a)[quadratic]"]),
    ],
)
def test_the_names_of_booleans_and_contrasts(terms, names):
    table = {"y": Y, "x": Y[::-1], "t": pd.array([True, False] * 3), "a": list("pqrpqr")}
    assert list(glm.regression(f"y ~ {terms}", table).names[:-1]) == names


def test_trends_follow_the_values_and_not_their_spelling():
    model = glm.regression("y ~ ordered(dose)", {"y": Y, "dose": [0.1, 1e-5, 1e-3] * 2})
    assert "evenly spaced: 1e-05 < 0.001 < 0.1." in unwrapped(model)
