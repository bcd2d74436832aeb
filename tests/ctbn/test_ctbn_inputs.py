"""Labels, tables and times: their meaning is kept, or they are refused."""

import datetime
import re

import jax
import numpy as np
import pandas as pd
import pytest

from mcjax import ctbn
from mcjax.ctbn import Jump, Network, Observed, Variable

STATES = ["mild", "severe", "critical"]
Q = np.array([[-0.3, 0.25, 0.05], [0.2, -0.6, 0.4], [0.1, 0.9, -1.0]])
START = np.array([0.7, 0.2, 0.1])
DRUG = Variable(["on", "off"], [[-1, 1], [1, -1]])
MODEL = Network({"stage": Variable(STATES, Q, initial=START)})
VISITS = pd.DataFrame(
    {"time": [0.0, 1.0, 2.0, 2.5], "variable": "stage", "state": [*STATES, "mild"]}
)
SORTED = pd.DataFrame(Q, STATES, STATES).sort_index().sort_index(axis=1)


def stage(*arguments, **keywords):
    return checked(Variable(STATES, *arguments, **keywords))


def checked(variable):
    return Network({"drug": DRUG, "stage": variable}).variables["stage"]


def log_evidence(evidence):
    return float(ctbn.exact(MODEL, evidence, 3.0).log_evidence)


def test_labels_are_matched_on_every_axis():
    as_dicts = SORTED.to_dict("index")
    for rates in SORTED, SORTED[STATES], SORTED.reset_index(drop=True), pd.DataFrame(Q), as_dicts:
        np.testing.assert_allclose(stage(rates).rates, Q)
    for rates in [SORTED, 2 * SORTED], {"off": 2 * Q, "on": SORTED}:
        np.testing.assert_allclose(stage(rates, ["drug"]).rates, [Q, 2 * Q])
    for initial in (
        pd.Series(START, STATES).sort_index(),
        dict(zip(STATES[::-1], START[::-1], strict=True)),
    ):
        np.testing.assert_allclose(stage(Q, initial=initial).initial, START)


def test_the_labels_of_xarray_are_matched():
    xarray = pytest.importorskip("xarray")
    labels = {"drug": ["off", "on"], "from": sorted(STATES), "to": sorted(STATES)}
    rates = xarray.DataArray([2 * SORTED, SORTED], labels)
    np.testing.assert_allclose(stage(rates, ["drug"]).rates, [Q, 2 * Q])


def test_transitions_fill_the_matrix():
    jumps = {("mild", "severe"): {"off": 2.0, "on": 0.5}, ("severe", "mild"): 1.0}
    rates = checked(Variable.from_transitions(STATES, jumps, ["drug"])).rates
    assert rates.tolist() == [[[-q, q, 0], [1, -1, 0], [0, 0, 0]] for q in (0.5, 2.0)]


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (Variable(STATES, SORTED.rename(index=str.upper)), "must be the states of stage"),
        (Variable(STATES, Q, initial=pd.Series(START, list("abc"))), "must be the states of stage"),
        (Variable([2, 0, 1], pd.DataFrame(Q)), "could be positions or states"),
        (Variable.from_transitions(STATES, {("mild", "mild"): 1}), "pair (from, to) of different"),
        (Variable.from_transitions(STATES, {("mild", "dead"): 1}), "not ('mild', 'dead')"),
        (Variable.from_transitions(STATES, {("mild", "severe"): -1}), "finite and non-negative"),
        (Variable.from_transitions(STATES, {("mild", "severe"): [1] * 3}, ["drug"]), "shape (2,)"),
    ],
)
def test_labels_and_transitions_that_do_not_fit_are_named(variable, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        checked(variable)


def test_a_network_is_a_pytree_and_is_checked_again_after_a_map():
    doubled = jax.tree.map(lambda leaf: leaf * leaf.ndim, MODEL)
    expected = ctbn.exact(MODEL, [], 2.0).marginal("stage", 2.0).value
    np.testing.assert_allclose(ctbn.exact(doubled, [], 1.0).marginal("stage", 1.0).value, expected)
    with pytest.raises(ValueError, match="non-negative"):
        ctbn.exact(jax.tree.map(np.negative, MODEL), [], 1.0)


def test_a_table_can_hold_intervals_jumps_and_sets():
    items = [
        Observed("stage", STATES[:2], 0, until=1),
        Jump("stage", set(STATES[:2]), "critical", 1),
    ]
    columns = {"time": [0, 1], "variable": ["stage"] * 2, "state": [STATES[:2], "critical"]}
    columns |= {"until": [1, None], "from_state": [None, tuple(STATES[:2])]}
    for table in columns, pd.DataFrame(columns), pd.DataFrame(columns).convert_dtypes():
        assert log_evidence(table) == log_evidence(items)


def test_harmless_columns_get_a_note():
    table = VISITS.assign(nurse=list("abab"), subject=7, id=range(4), unit="days")
    result = ctbn.exact(MODEL, table, 3.0)
    assert result.reliable
    assert float(result.log_evidence) == log_evidence(VISITS)
    assert "'nurse', 'subject', 'id', 'unit'" in result.marginal("stage", 1).notes[0]
    assert "'nurse'" in repr(ctbn.learn_acceptor(jax.random.key(0), MODEL, [table], 3.0))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (VISITS.assign(subject=[1, 1, 2, 2]), "'subject' divides the evidence among 2"),
        (VISITS.assign(Patient_ID=list("abcd")), "'Patient_ID' divides"),
        (VISITS.assign(subject=[1, 1, 2, 2]).set_index("subject"), "'subject' divides"),
        (VISITS.assign(mouse=[1, 1, 2, 2], time=[0, 1, 0, 2]), "'mouse' divides"),
        (VISITS.assign(untill=3.0), "'untill', which would be ignored. If it is 'until'"),
        (list(VISITS.assign(subject=3).itertuples(index=False)), "a fourth would be read as until"),
        (VISITS.assign(Until=3.0), "If it is 'until'"),
        (VISITS.assign(state=["mild", None, "mild", "mild"]), "no value at row 1, column 'state'"),
        (VISITS.assign(until=3.0, from_state="mild"), "both from_state and until"),
        ([(1, "stage", set())], "set of states of stage in the evidence at time 1 is empty"),
        ([(1, "stage", {"mild", "gone"})], "no state 'gone'"),
        ([(1, "stage", STATES[:2]), (1, "stage", "critical")], "{'mild', 'severe'} and 'critical'"),
    ],
)
def test_evidence_that_would_be_misread_is_refused(table, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        log_evidence(table)


@pytest.mark.parametrize(
    "time",
    [
        np.timedelta64(2, "ns"),
        np.datetime64(2, "ns"),
        pd.Timedelta(hours=48),
        datetime.timedelta(days=2),
        datetime.date(2024, 1, 1),
    ],
)
def test_dates_and_spans_need_a_unit(time):
    for call in (
        lambda: ctbn.exact(MODEL, [], time),
        lambda: ctbn.exact(MODEL, [], 3).marginal("stage", [time]),
        lambda: log_evidence([(time, "stage", "mild")]),
        lambda: log_evidence([Observed("stage", "mild", 0, until=time)]),
        lambda: log_evidence(VISITS.assign(time=time)),
        lambda: ctbn.likelihood(MODEL, VISITS.assign(time=time, subject=1)),
    ):
        with pytest.raises(TypeError, match="in a unit"):
            call()
