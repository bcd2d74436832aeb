"""A formula gives R's columns, or is refused."""

import numpy as np
import pytest
from r_formulas import PROBE, TABLE, answers, span

from mcjax.glm._formula.columns import Frame
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.terms import expand
from mcjax.glm._formula.side import Side
from mcjax.glm._formula.terms.design import Context
from mcjax.glm._formula.terms.structures import Structures

COLUMNS = {
    name: column.array if name == "o" else column.to_numpy() for name, column in TABLE.items()
}


def built(terms):
    reader = Interpreter(Frame("data", COLUMNS))
    side = Side(expand(f"y ~ {terms}"), Context(reader, Structures(None), np.ones(len(TABLE))))
    return side, reader


def features(side, reader):
    return side.design.matrix(side.design.fixed, reader)


def spans(side, reader):
    groups = {}
    for group in side.groups:
        name, own = ":".join(sorted(group.grouping.name.split(":"))), group.read(reader, "").rows
        groups[name] = [len(group.grouping.levels), pytest.approx(span(own.columns))]
    return [pytest.approx(span(features(side, reader))), pytest.approx(PROBE @ side.offset), groups]


def test_generated_formulas_span_what_r_and_lme4_make_of_them():
    known, refusals = [(terms, answer) for terms, answer in answers("spans") if answer], []
    for terms, answer in known:
        try:
            side, reader = built(terms)
        except ValueError as error:
            refusals.append(str(error))
        else:
            assert spans(side, reader) == answer, terms
    assert len(known) - len(refusals) > 400
    assert all("has no variable" in text for text in refusals), refusals


@pytest.mark.parametrize(("terms", "answer"), answers("columns"))
def test_codings_and_bases_are_rs_column_by_column(terms, answer):
    assert (PROBE @ features(*built(terms))).tolist() == pytest.approx(answer)


@pytest.mark.parametrize("terms", ["ns(x, 4) + poly(z, 3):a", "bs(x, 5) + scale(z) * C(h, sum)"])
def test_new_rows_get_the_columns_of_the_fit(terms):
    side, reader = built(terms)
    again = features(side, Interpreter(Frame("X", TABLE.iloc[[9, 3]]), side.design.learned))
    np.testing.assert_allclose(again, features(side, reader)[[9, 3]])


def test_a_term_that_r_codes_as_if_its_margin_were_there_is_pointed_out():
    design = built("x:z + x:a")[0].design
    assert design.fixed.names == ("Intercept", "x:z", "x:a[q]", "x:a[r]")
    assert "x:a is coded as if the formula had the term x," in design.remarks[0]
