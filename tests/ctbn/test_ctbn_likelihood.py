"""The likelihood of records, against SciPy, closed forms and `exact`."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from assertions import assert_covers
from scipy import linalg, stats

from benchmarks import ctbn_coverage, ctbn_rates
from mcjax import ctbn
from mcjax.ctbn import Jump, Network, Observed, Variable

STAGES, ALIVE = ["well", "ill", "dead"], {"well", "ill"}
RATES = np.array([0.3, 0.05, 0.2, 0.4])
VISITS = pd.DataFrame(
    [
        ("b", 0.0, "well", None),
        ("a", 0.5, "ill", None),
        ("b", 1.0, ALIVE, None),
        ("a", 2.0, "dead", ALIVE),
        ("b", 2.5, "ill", None),
    ],
    columns=["subject", "time", "state", "from_state"],
).assign(variable="stage")
needs_tables = pytest.mark.skipif("TABLES" not in os.environ, reason="set TABLES to its folder")


def disease(rates, initial=(1, 0, 0)):
    pairs = ("well", "ill"), ("well", "dead"), ("ill", "well"), ("ill", "dead")
    stage = Variable.from_transitions(STAGES, dict(zip(pairs, rates, strict=True)), initial=initial)
    return Network({"stage": stage})


def visits_by_scipy(rates):
    q = disease(rates).variables["stage"].rates
    b = linalg.expm(q)[0, :2] @ linalg.expm(1.5 * q)[:2, 1]
    return np.log([b, linalg.expm(1.5 * q)[1, :2] @ q[:2, 2]])


def test_a_long_table_with_sets_and_an_exact_death_matches_scipy(precision):
    given = ctbn.likelihood(disease(RATES), VISITS.assign(nurse=1), condition_on_first=True)
    assert given.subjects == ("b", "a")
    assert "Ignored the column 'nurse'" in repr(given)
    tolerance = 1e-11 if precision == "float64" else 1e-5
    for initial in (1, 0, 0), (0, 0, 1):  # which plays no part, though it rules the starts out
        found = given(disease(RATES, initial))
        np.testing.assert_allclose(found, visits_by_scipy(RATES), atol=tolerance)


def test_derivatives_match_differences_even_at_a_rate_of_zero():
    given = ctbn.likelihood(disease(RATES), VISITS, condition_on_first=True)
    rates, steps = RATES * [1, 1, 0, 1], 1e-5 * np.eye(4)
    gradient = jax.grad(lambda rates: given(disease(rates)).sum())
    both = jax.jit(lambda rates: (gradient(rates), jax.jacfwd(gradient)(rates)))

    def slopes(f):  # one-sided, of second order
        return [(4 * f(rates + h) - f(rates + 2 * h) - 3 * f(rates)) / 2e-5 for h in steps]

    first, second = both(rates)
    np.testing.assert_allclose(first, slopes(lambda r: visits_by_scipy(r).sum()), atol=1e-6)
    np.testing.assert_allclose(second, slopes(lambda r: both(r)[0]), atol=1e-5)
    jax.export.export(both, platforms=["cuda"])(rates)


def test_each_record_may_have_its_own_rates_and_bad_traced_ones_give_nan(strict):
    given = ctbn.likelihood(disease(RATES), VISITS, condition_on_first=True)
    run = jax.jit(lambda factors: given(disease([RATES[0] * factors, *RATES[1:]])))
    expected = [visits_by_scipy(RATES * [f, 1, 1, 1])[r] for r, f in enumerate([2.0, 0.1])]
    np.testing.assert_allclose(run(np.array([2.0, 0.1])), expected, atol=1e-11)
    for bad in -1.0, np.nan, 1e30:
        np.testing.assert_allclose(run(np.array([2.0, bad])), [expected[0], np.nan], atol=1e-11)


@pytest.mark.parametrize("condition_on_first", [False, True])
def test_every_kind_of_evidence_on_a_cyclic_network_matches_exact(condition_on_first):
    rng = np.random.default_rng(0)
    a, b = rng.random((3, 3, 3)), rng.random((3, 3, 3))
    a, b = (r - np.eye(3) * r.sum(axis=-1, keepdims=True) for r in (a, b))
    starts = rng.dirichlet(np.ones(3), 6)

    def network(initial):
        return Network(
            {"A": Variable(["x", "y", "z"], a, ["B"], initial), "B": Variable(range(3), b, ["A"])}
        )

    records = [
        [(0.5, "A", "x"), (0.5, "B", 1), (1, "B", 2), (1, "A", "y"), (1.7, "A", "z")],
        [Observed("A", {"x", "y"}, 0.2, until=1.5), Jump("A", {"x", "y"}, "z", 1.5), (1, "B", 0)],
        [Jump("B", 0, {1, 2}, 0.4), Observed("A", "y", 0.9, until=2.0)],
        [(0, "B", {0, 2}), (1e-9, "B", 1), (300, "A", "x")],
        [(0, "A", "x")],
        [],
    ]
    firsts = [
        records[0][:2],
        [(0.2, "A", {"x", "y"})],
        records[2][:1],
        records[3][:1],
        records[4],
        [],
    ]
    expected = [
        float(ctbn.exact(network(start), record, 300).log_evidence)
        - condition_on_first * float(ctbn.exact(network(start), first, 300).log_evidence)
        for start, record, first in zip(starts, records, firsts, strict=True)
    ]
    function = ctbn.likelihood(network(None), records, condition_on_first=condition_on_first)
    np.testing.assert_allclose(jax.jit(function)(network(starts)), expected, atol=1e-10)


def test_stiff_rates_repeated_eigenvalues_and_long_holds_match_closed_forms(precision):
    def chain(jumps):
        return Network({"x": Variable.from_transitions(range(4), jumps, initial=[1, 0, 0, 0])})

    records = [[(1e6, "x", 2)], [(1, "x", 2)], [Observed("x", 0, 0, until=1e6)], [(1e-3, "x", 2)]]
    function = ctbn.likelihood(chain({}), records)
    tolerance = 1e-10 if precision == "float64" else 2e-5
    stiff = function(chain({(0, 1): 1e9, (1, 0): 1e9, (1, 2): 1e-6}))
    gone = np.log(-np.expm1(-0.5e-6 * np.array([1e6, 1 - 0.5e-9])))
    np.testing.assert_allclose(stiff[:3], [*gone, -1e15], rtol=tolerance)
    births = function(chain({(0, 1): 2.0, (1, 2): 2.0, (2, 3): 2.0}))
    poisson = stats.poisson.logpmf(2, [2.0, 2e-3])
    np.testing.assert_allclose(births[1:], [poisson[0], -2e6, poisson[1]], rtol=tolerance)
    assert function(chain({(0, 1): 1.0}))[1] == -np.inf


def test_mistakes_are_named():
    model, flip = disease(RATES), [[-1, 1], [1, -1]]
    function = ctbn.likelihood(model, VISITS)
    by_centre = pd.concat([VISITS.assign(centre=c) for c in "xy"])
    for call, message in [
        (
            lambda: ctbn.likelihood(Network({k: Variable([0, 1], flip) for k in range(70)}), [[]]),
            "above the 256",
        ),
        (lambda: ctbn.likelihood(model, [(1.0, "stage", "ill")]), "pass [evidence]"),
        (lambda: ctbn.likelihood(model, VISITS.rename(columns={"subject": "who"})), "['who']"),
        (
            lambda: ctbn.likelihood(model, VISITS.assign(subject=[1, 2, None, 2, 1])),
            "missing at row 2",
        ),
        (lambda: ctbn.likelihood(model, by_centre), "'centre' divides one subject"),
        (lambda: ctbn.likelihood(model, {"Ann": [(-1, "stage", "ill")]}), "In record 'Ann'"),
        (
            lambda: function(Network({"stage": Variable([0, 1], flip)})),
            "states and parents of stage",
        ),
        (lambda: function(disease([np.ones(3), 1, 1, 1])), "each of the 2 records, not 3"),
        (lambda: disease([pd.Series({"a": 1, "b": 2}), 1, 1, 1]), "index of the rate of stage"),
        (lambda: disease(RATES, pd.DataFrame(np.eye(3), [*"abc"], STAGES)), "goes by position"),
        (lambda: ctbn.exact(disease([np.ones(3), 1, 1, 1]), [], 1), "extra leading axis"),
        (
            lambda: jax.grad(lambda r: ctbn.exact(disease(r), [], 1))(jnp.ones(4)),
            "rates are traced",
        ),
    ]:
        with pytest.raises((TypeError, ValueError), match=re.escape(message)):
            call()
    renamed = VISITS.rename(columns={"subject": "who"})
    assert ctbn.likelihood(model, renamed, subject="who").subjects == ("b", "a")


@pytest.mark.slow
@needs_tables
@pytest.mark.parametrize("exact_deaths", [False, True])
def test_the_heart_transplant_data_match_scipy(exact_deaths):
    visits, rates = ctbn_rates.read_visits(exact_deaths), np.linspace(0.05, 0.35, 7)
    model = ctbn_rates.network(rates)
    found = ctbn.likelihood(model, visits, condition_on_first=True)(model)
    assert found.shape == (622,)
    assert abs(found.sum() - ctbn_rates.by_scipy(visits, rates)) < 1e-8


@pytest.mark.slow
def test_intervals_cover_the_rates_of_a_hidden_variable(float32):
    assert_covers([ctbn_coverage.trial(seed)[0] for seed in range(4)])
