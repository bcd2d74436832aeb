"""Networks, evidence and exact inference, against closed forms and pyAgrum."""

import itertools
import math
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

import mcjax
from mcjax import ctbn
from mcjax.ctbn import Jump, Network, Observed, Variable

UP, DOWN = 2.0, 0.5
FLIP = [[-UP, UP], [DOWN, -DOWN]]
SWITCH = Network({"A": Variable(["off", "on"], FLIP, initial=[1, 0])})
PAIR = Network({"A": Variable(["off", "on"], FLIP), "B": Variable([0, 1], [FLIP, FLIP], ["A"])})


def on_at(t):
    return UP / (UP + DOWN) * -np.expm1(-(UP + DOWN) * t)


def test_a_switch_without_evidence_matches_closed_forms():
    truth, times = ctbn.exact(SWITCH, [], 3.0), np.array([0.0, 0.7, 3.0])
    time_on = integrate.quad(on_at, 0, 3)[0]
    assert float(truth.log_evidence) == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(truth.marginal("A", times).value[:, 1], on_at(times))
    assert float(truth.time_in("A", "on")) == pytest.approx(time_on)
    assert float(truth.num_jumps("A")) == pytest.approx(DOWN * time_on + UP * (3 - time_on))
    assert truth.marginal("A", 1).stderr.tolist() == [0, 0]
    assert repr(pickle.loads(pickle.dumps(truth))) == repr(truth)


def test_points_intervals_and_jumps_match_closed_forms():
    bridge = ctbn.exact(SWITCH, [Observed("A", "on", at=2.0)], 5.0)
    stays_on = linalg.expm(np.array(FLIP) * 1.5)[1, 1]
    assert float(bridge.log_evidence) == pytest.approx(math.log(on_at(2.0)))
    assert bridge.marginal("A", 0.5).value[1] == pytest.approx(on_at(0.5) * stays_on / on_at(2.0))

    evidence = [Observed("A", "on", 1, until=2.5), Jump("A", "on", "off", 2.5)]
    density = on_at(1.0) * math.exp(-1.5 * DOWN) * DOWN
    truth = ctbn.exact(SWITCH, evidence, 4.0)
    assert float(truth.log_evidence) == pytest.approx(math.log(density))
    np.testing.assert_allclose(truth.marginal("A", [2, 2.5, 3]).value[:, 1], [1, 0, on_at(0.5)])

    watched = ctbn.exact(
        SWITCH, [Observed("A", "off", 0, 1), Jump("A", "off", "on", 1), *evidence], 2.5
    )
    assert float(watched.num_jumps("A")) == pytest.approx(2)
    assert float(watched.time_in("A", "on")) == pytest.approx(1.5)


def test_tiny_probabilities_and_stiff_rates_keep_their_relative_accuracy():
    births = Network({"N": Variable(range(12), np.eye(12, k=1) - np.diag([1] * 11 + [0]))})
    rushed = ctbn.exact(births, [(0, "N", 0), (1e-6, "N", 10)], 1.0)
    poisson = 10 * math.log(1e-6) - 1e-6 - math.lgamma(11)
    assert float(rushed.log_evidence) == pytest.approx(poisson - math.log(12))

    held = ctbn.exact(SWITCH, [Observed("A", "off", 0, until=1e6)], 1e6)
    assert float(held.log_evidence) == pytest.approx(-UP * 1e6, rel=1e-12)
    assert held.marginal("A", 5e5).value.tolist() == [1, 0]
    long = ctbn.exact(SWITCH, [], 1e7)
    assert float(long.time_in("A", "on")) == pytest.approx(0.8e7 - 0.32, rel=1e-8)


@pytest.mark.parametrize(("fast", "slow"), [(1e9, 1e-6), (1e8, 1e-8), (1e30, 1e-30)])
def test_a_slow_process_survives_beside_a_fast_one(fast, slow):
    """The fast pair is shut or open half the time each, so it decays at half the slow rate."""
    jumps = {("shut", "open"): fast, ("open", "shut"): fast, ("open", "gone"): slow}
    gate = Variable.from_transitions(["shut", "open", "gone"], jumps, initial=[1, 0, 0])
    model, horizon, gone = Network({"x": gate}), 1 / slow, -math.expm1(-0.5)
    free = ctbn.exact(model, [], horizon)
    assert float(free.log_evidence) == pytest.approx(0, abs=1e-12)
    assert free.marginal("x", horizon).value[2] == pytest.approx(gone)
    assert float(free.time_in("x", {"shut", "open"})) == pytest.approx(2 * gone * horizon)
    assert float(free.num_jumps("x")) == pytest.approx(2 * gone * horizon * fast)
    ended = ctbn.exact(model, [(horizon, "x", "gone")], horizon)
    assert ended.marginal("x", horizon / 2).value[2] == pytest.approx(-math.expm1(-0.25) / gone)
    watched = ctbn.exact(model, [Observed("x", {"shut", "open"}, 0, horizon)], horizon)
    assert float(watched.log_evidence) == pytest.approx(-0.5)


def test_evidence_below_the_range_of_float64_is_right_or_reported():
    life = Variable.from_transitions([0, 1], {(0, 1): 2.0}, initial=[1, 0])
    survivor = ctbn.exact(Network({"x": life}), [(1000, "x", 0)], 1000)
    assert float(survivor.log_evidence) == pytest.approx(-2000)

    # The first hold favours one kind by e^1000, and the second the other kind by e^2000.
    lamp = Variable.from_transitions([0, 1], {(0, 1): [1, 2], (1, 0): [2, 1]}, ["kind"])
    model = Network({"kind": Variable.from_transitions(["a", "b"], {}), "lamp": lamp})
    holds = [Observed("lamp", 0, 0, 1000), Observed("lamp", 1, 1001, 3001)]
    for evidence, horizon in (holds, 3001), ([Observed("lamp", 0, 0, 1e12)], 1e12):
        with pytest.warns(mcjax.ReliabilityWarning, match="too improbable at these rates"):
            ctbn.exact(model, evidence, horizon)
    assert ctbn.exact(model, holds[:1], 1000).marginal("kind", 0).value.tolist() == [1, 0]


def test_sets_of_states_match_scipy():
    q = np.array([[-0.9, 0.5, 0.4], [0.7, -0.9, 0.2], [0.3, 0.6, -0.9]])
    model, low = Network({"x": Variable(range(3), q, initial=[1, 0, 0])}), {0, 1}
    reached = linalg.expm(q)[0]
    for evidence, expected in [
        ([(1, "x", low)], reached[:2].sum()),
        ([(1, "x", low), (1, "x", [1, 2])], reached[1]),
        ([Observed("x", low, 0, until=1)], linalg.expm(q[:2, :2])[0].sum()),
        ([Jump("x", low, 2, 1)], reached[:2] @ q[:2, 2]),
        ([Jump("x", 0, {1, 2}, 1)], reached[0] * 0.9),
        ([Jump("x", range(3), range(3), 1)], 0.9),
    ]:
        assert float(ctbn.exact(model, evidence, 2).log_evidence) == pytest.approx(np.log(expected))


def test_time_in_is_the_integral_of_the_marginal_under_evidence():
    evidence = [Observed("JointPain", 1, 0.2, 0.6), Jump("Drowsy", 1, 0, 0.4), (0.9, "Hungry", 1)]
    truth = ctbn.exact(ctbn.drug_network(), evidence, 1.0)

    def marginal(times):
        return truth.marginal("Concentration", times).value[:, 1]

    edges = [0, 0.2, 0.4, 0.6, 0.9, 1]
    area = sum(integrate.fixed_quad(marginal, *edges[k : k + 2], n=8)[0] for k in range(5))
    assert float(truth.time_in("Concentration", 1)) == pytest.approx(area, rel=1e-7)


def test_marginals_match_pyagrum_on_a_cyclic_network():
    pytest.importorskip("pyagrum")
    from pyagrum.ctbn import SimpleInference

    from benchmarks.ctbn_forward import to_pyagrum

    rng, sizes = np.random.default_rng(0), {"A": 2, "B": 3, "C": 4}
    parents, variables = {"A": ["C"], "B": ["C", "A"], "C": ["B"]}, {}
    for name, size in sizes.items():
        rates = rng.random([sizes[member] for member in [*parents[name], name, name]])
        rates -= np.eye(size) * rates.sum(axis=-1, keepdims=True)
        variables[name] = Variable(range(size), rates, parents[name])
    model = Network(variables)
    peer, truth = SimpleInference(to_pyagrum(model)), ctbn.exact(model, [], 1.0)
    peer.makeInference(t=0.7)
    for name in sizes:
        np.testing.assert_allclose(truth.marginal(name, 0.7).value, peer.posterior(name).tolist())


def test_the_strong_cycle_has_its_fast_flips_along_the_cycle():
    model, cycle = ctbn.strong_cycle(3), ["000", "100", "110", "111", "011", "001", "000"]
    for old, new in itertools.pairwise(cycle):
        i = next(k for k in range(3) if old[k] != new[k])
        index = tuple(map(int, old[:i] + old[i + 1 :] + old[i] + new[i]))
        assert model.variables[f"X{i + 1}"].rates[index] == 0.1
    assert sum((v.rates == 0.1).sum() for v in model.variables.values()) == 6


def test_evidence_may_be_unsorted_repeated_or_a_table():
    rows = [(2.0, "A", "on"), (0.5, "B", 1), (1, "B", 0), (0.5, "B", 1)]
    frame = pd.DataFrame(rows, columns=["time", "variable", "state"])
    expected = ctbn.exact(PAIR, [Observed(v, s, at=t) for t, v, s in sorted(rows)], 2).log_evidence
    forms = rows, iter(rows), frame.iloc[:, ::-1], pd.DataFrame(rows), np.array(rows)
    for form in *forms, frame.to_dict("list"), frame.assign(until=np.nan):
        assert float(ctbn.exact(PAIR, form, 2).log_evidence) == float(expected)


def test_evidence_of_probability_zero_is_reported_with_its_place():
    with pytest.warns(mcjax.ReliabilityWarning, match="zero: Uptake cannot be 1 at time 2"):
        truth = ctbn.exact(ctbn.drug_network(), [(1, "Uptake", 0), (2, "Uptake", 1)], 3)
    assert float(truth.log_evidence) == -np.inf
    assert np.isnan(truth.marginal("Hungry", 0.5).value).all()  # without a second warning


def test_a_large_joint_space_is_refused():
    model = Network({f"V{i}": Variable([0, 1], FLIP) for i in range(70)})
    with pytest.raises(ValueError, match=r"above the 4,096 .* ctbn\.importance_sample"):
        ctbn.exact(model, [], 1.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates": FLIP}, "rates of B must have shape (2, 2, 2), indexed as [A, from, to]"),
        ({"rates": [FLIP, [[0, 1], [1, 0]]]}, "B from state 0 when A = 'on' must sum to zero"),
        (
            {"rates": [FLIP, [[-1, 1], [-1, 1]]]},
            "B from state 1 when A = 'on' must be non-negative",
        ),
        ({"rates": [FLIP, [[-1, 1], [np.nan, 1]]]}, "must be finite"),
        ({"rates": [FLIP, [1]]}, "rates of B must be a rectangular array"),
        ({"parents": ["C"]}, "B has the unknown parent 'C'"),
        ({"parents": ["B"]}, "parents of B must be distinct"),
        ({"states": [0, 0]}, "states of B must be distinct"),
        ({"states": 2}, "states of B must be a list"),
        ({"initial": [0.5, 0.6]}, "initial probabilities of B must be 2 non-negative numbers"),
    ],
)
def test_bad_variables_are_named(changes, message):
    fields = {"states": [0, 1], "rates": [FLIP, FLIP], "parents": ["A"]} | changes
    with pytest.raises(ValueError, match=re.escape(message)):
        Network({"A": PAIR.variables["A"], "B": Variable(**fields)})


@pytest.mark.parametrize(
    ("evidence", "message"),
    [
        ([(1, "C", 0)], "Unknown variable 'C' in the evidence at time 1"),
        ([(1, "A", 0)], "A has no state 0 in the evidence at time 1"),
        ([(6, "B", 0)], "B at time 6.0 lies outside the horizon"),
        ([(np.nan, "B", 0)], "B at time nan lies outside"),
        ([("B", 1, 0)], "must be a number, not 'B'"),
        ([Observed("B", 0, 2, until=1)], "B from time 2.0 must end after it starts"),
        ([(1, "B", 0), (1, "B", 1)], "B is contradictory at time 1"),
        ([Observed("B", 0, 1, 3), (2, "B", 1)], "B is contradictory at time 2"),
        ([Observed("B", 0, 1, 3), Jump("B", 1, 0, 2)], "B is contradictory just before time 2"),
        ([Observed("B", 0, 1, 3), Observed("B", 1, 3, 4)], "add Jump('B', 0, 1, at=3.0)"),
        ([Jump("B", 0, 0, 1)], "B at time 1 must change its state"),
        ([Jump("B", 0, 1, 0)], "B at time 0 has no time before it"),
        ([Jump("B", 0, 1, 1), Jump("A", "on", "off", 1)], "A at time 1 coincides with one of B"),
        ([[Observed("B", 0, 1)]], "Each piece of evidence must be"),
        ({"B": 1}, "needs the columns time, variable and state"),
    ],
)
def test_bad_evidence_is_named_with_its_time(evidence, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        ctbn.exact(PAIR, evidence, 5.0)


def test_bad_queries_are_named():
    truth = ctbn.exact(PAIR, [], 5.0)
    with pytest.raises(ValueError, match="between 0 and the horizon, 5, not 6"):
        truth.marginal("A", [1, 6])
    with pytest.raises(ValueError, match="Unknown variable 'a'"):
        truth.num_jumps("a")
    with pytest.raises(ValueError, match="horizon must be positive"):
        ctbn.exact(PAIR, [], 0)
