"""A formula gives R's columns, or is refused."""

import numpy as np
import pytest
from r_formulas import PROBE, TABLE, answers, span

from mcjax.glm._formula.columns import Frame
from mcjax.glm._formula.design import Design
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.terms import expand

COLUMNS = {
    name: column.array if name == "o" else column.to_numpy() for name, column in TABLE.items()
}


def built(terms):
    reader = Interpreter(Frame("data", COLUMNS))
    design = Design(expand(f"y ~ {terms}"), reader)
    return design, design.rows(reader)


def spans(design, rows):
    groups = {}
    for grouping, own in zip(design.groupings, rows.groups, strict=True):
        name = ":".join(sorted(grouping.name.split(":")))
        groups[name] = [len(grouping.levels), pytest.approx(span(own.columns))]
    return [pytest.approx(span(rows.features)), pytest.approx(PROBE @ rows.offset), groups]


def test_generated_formulas_span_what_r_and_lme4_make_of_them():
    known, refusals = [(terms, answer) for terms, answer in answers("spans") if answer], []
    for terms, answer in known:
        try:
            design, rows = built(terms)
        except ValueError as error:
            refusals.append(str(error))
        else:
            assert spans(design, rows) == answer, terms
    assert len(known) - len(refusals) > 400
    assert all("has no variable" in text for text in refusals), refusals


@pytest.mark.parametrize(("terms", "answer"), answers("columns"))
def test_codings_and_bases_are_rs_column_by_column(terms, answer):
    assert (PROBE @ built(terms)[1].features).tolist() == pytest.approx(answer)


@pytest.mark.parametrize("terms", ["ns(x, 4) + poly(z, 3):a", "bs(x, 5) + scale(z) * C(h, sum)"])
def test_new_rows_get_the_columns_of_the_fit(terms):
    design, rows = built(terms)
    again = design.rows(Interpreter(Frame("X", TABLE.iloc[[9, 3]]), design.learned))
    np.testing.assert_allclose(again.features, rows.features[[9, 3]])


def test_a_term_that_r_codes_as_if_its_margin_were_there_is_pointed_out():
    design, _ = built("x:z + x:a")
    assert design.fixed.names == ("Intercept", "x:z", "x:a[q]", "x:a[r]")
    assert "x:a is coded as if the formula had the term x," in design.remarks[0]
