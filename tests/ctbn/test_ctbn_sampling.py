"""The samplers of paths, against exact inference.

Nearly every test uses networks of one shape and one size of chunk, so that they share
compiled code.
"""

import functools
import pickle
import warnings

import jax
import numpy as np
import pytest
from assertions import assert_agrees, assert_covers, quietly
from scipy import stats

import mcjax
from benchmarks import ctbn_generated
from benchmarks.ctbn_records import chain, full_record, partial_record
from mcjax import ctbn
from mcjax._rejection.learning import as_rule
from mcjax._results import averages
from mcjax.ctbn import Jump, Network, Observed, Variable
from mcjax.ctbn._evidence.schedule import as_schedule
from mcjax.ctbn._model.network import tabulate
from mcjax.ctbn._sampling import acceptor as _acceptor
from mcjax.ctbn._sampling import ensemble as _ensemble
from mcjax.ctbn._sampling import kernels as _kernels
from mcjax.ctbn._sampling.defensive import Proposal

pytestmark = pytest.mark.optimised
HORIZON = 2.0


def key(seed=0):
    return jax.random.key(seed)


def generator(jumps):
    jumps = np.array(jumps, float)
    return jumps - np.eye(jumps.shape[-1]) * jumps.sum(axis=-1, keepdims=True)


def network(scale=1.0, revival=0.3):
    """A cycle A → B → C → A. B is frozen in "low" while A is off, and C may be absorbed in 0."""
    a = [[[0, 0.6], [1.0, 0]], [[0, 1.5], [0.4, 0]]]
    b = [[[0, 0, 0], [1, 0, 0.3], [0.2, 1, 0]], [[0, 1.2, 0.4], [0.3, 0, 1], [0, 0.5, 0]]]
    c = [[[0, revival * k], [1.4 - 0.4 * k, 0]] for k in (1, 2, 3)]
    return Network(
        {
            "A": Variable(["off", "on"], scale * generator(a), ["C"]),
            "B": Variable(["low", "mid", "high"], scale * generator(b), ["A"], [0.6, 0.4, 0]),
            "C": Variable([0, 1], scale * generator(c), ["B"], [0.3, 0.7]),
        }
    )


MODEL = network()
EVIDENCE = {
    "none": [],
    "points": [
        (time, name, state)
        for time, states in [(0, ["on", "low", 1]), (1, ["on", "high", 0]), (2, ["off", "mid", 0])]
        for name, state in zip("ABC", states, strict=True)
    ],
    "partial": [(0.4, "B", "low"), (1.1, "C", 0), (1.5, "B", "mid")],
    "intervals": [Observed("C", 1, 0, until=0.8), Observed("A", "on", 0.5, until=1.7)],
    "jumps": [Jump("B", "low", "mid", 0.7), Jump("C", 1, 0, HORIZON)],
    "mixed": [
        Observed("C", 1, 0.3, until=1.0),
        Jump("C", 1, 0, at=1.0),
        Observed("C", 0, 1.0, until=1.4),
        Observed("B", "mid", at=1.0),
        Jump("A", "on", "off", at=1.2),
    ],
}


@functools.cache
def trained():
    return ctbn.learn_acceptor(
        key(), MODEL, list(EVIDENCE.values()), HORIZON, num_paths=3000, train=True
    )


def scrambled(method, model=MODEL):
    """An acceptor with random coefficients, which misjudges the odds about twofold."""
    blank = _acceptor.untrained(model, tabulate(model), HORIZON, as_rule(method, None, 2.0))
    noise = np.random.default_rng(0).normal(0, 0.2, blank._coefficients.shape)
    return ctbn.Acceptor(noise, blank._time_scales, blank._rule, blank._structure)


def z_scores(result, truth):
    def answers(posterior):
        yield posterior.log_evidence
        for name, variable in posterior.model.variables.items():
            yield posterior.marginal(name, np.array([0, 0.3, 0.5, 0.85, 1]) * posterior.horizon)
            yield posterior.time_in(name, variable.states[1])
            yield posterior.num_jumps(name)

    pairs = zip(answers(result), answers(truth), strict=True)
    return np.concatenate([np.ravel((a.value - b.value) / (a.stderr + 1e-6)) for a, b in pairs])


def assert_matches_exact(evidence, num_samples=10_000, model=MODEL, horizon=HORIZON, **options):
    result = ctbn.importance_sample(key(1), model, evidence, horizon, num_samples, **options)
    assert result.reliable
    # 4.5 standard errors, or as rare a value of Student's t where they come from replicates.
    limit = stats.t.isf(stats.norm.sf(4.5), options.get("num_replicates", np.inf) - 1)
    assert np.abs(z_scores(result, ctbn.exact(model, evidence, horizon))).max() < limit
    return result


@pytest.mark.parametrize("kind", EVIDENCE)
def test_the_base_sampler_matches_exact(kind, precision):
    assert_matches_exact(EVIDENCE[kind], 30_000)


@pytest.mark.parametrize("kind", EVIDENCE)
def test_learned_and_bad_acceptors_match_exact(kind, either_precision):
    good = assert_matches_exact(EVIDENCE[kind], acceptor=trained())
    bad = assert_matches_exact(EVIDENCE[kind], acceptor=scrambled("choose"))
    # The entropy of the weights, unlike their ESS, does not turn on the heaviest few.
    assert stats.entropy(good.weights) > stats.entropy(bad.weights) or kind == "none"


@pytest.mark.parametrize("kind", EVIDENCE)
def test_literal_rejection_matches_exact_with_a_bad_acceptor(kind, float32):
    assert_matches_exact(EVIDENCE[kind], acceptor=scrambled("reject"))


SETS = [
    (0, "B", {"mid", "high"}),
    Observed("B", {"low", "mid"}, 0.3, until=0.9),
    Jump("B", {"low", "mid"}, {"mid", "high"}, at=0.9),
    (1.2, "C", 1),
    (1.6, "B", {"low", "high"}),
]


def test_sets_of_states_match_exact(float32):
    result = assert_matches_exact(SETS, 20_000)
    assert result.marginal("B", 0.5).stderr[2] == 0 == result.marginal("B", 0.5).value[2]
    watched = ctbn.exact(MODEL, SETS, HORIZON).time_in("B", {"low", "high"})
    assert_agrees(result.time_in("B", {"low", "high"}), watched.value)


@pytest.mark.slow
def test_an_acceptor_trained_on_sets_of_states_matches_exact(float32):
    acceptor = ctbn.learn_acceptor(key(), MODEL, [SETS], HORIZON, train=True)
    assert assert_matches_exact(SETS, acceptor=acceptor).ess > assert_matches_exact(SETS).ess


def machine(wear, broken_at_first=0.0):
    """B wears out and breaks, unseen, and only then is the alarm C at all likely."""
    stages = ["low", "mid", "high"]
    initial = [1 - broken_at_first, 0, broken_at_first]
    alarm = {(0, 1): [1e-12, 1e-12, 5.0]}
    return Network(
        {
            "A": MODEL.variables["A"],
            "B": Variable.from_transitions(stages, wear, ["A"], initial),
            "C": Variable.from_transitions([0, 1], alarm, ["B"], [1, 0]),
        }
    )


RARE_CAUSES = {
    "a jump": (machine({("low", "high"): 1e-9}), [(2, "C", 1)]),
    "a start": (machine({}, 1e-9), [Jump("C", 0, 1, at=0.1)]),
    "two jumps": (machine({("low", "mid"): 1e-5, ("mid", "high"): 1e-5}), [(2, "C", 1)]),
    "a lost race": (machine({("low", "mid"): 100, ("low", "high"): 1e-6}), [(2, "C", 1)]),
    "a late, brief window": (
        machine({("low", "high"): 1e-6}),
        [*((t, "C", 0) for t in np.linspace(0, 1.99, 4)), (2, "C", 1)],
    ),
}


@pytest.mark.parametrize("kind", RARE_CAUSES)
def test_a_rare_cause_of_the_evidence_is_found(kind, float32):
    model, evidence = RARE_CAUSES[kind]
    assert ctbn.exact(model, evidence, HORIZON).marginal("B", HORIZON).value[2] > 0.9
    forecast = ctbn.learn_acceptor(key(), model, [evidence], HORIZON, train=False)
    for options in {}, {"acceptor": forecast}, {"resample": True, "num_replicates": 40}:
        assert_matches_exact(evidence, 8000, model, **options)


def test_no_path_is_spent_on_a_state_from_which_the_evidence_is_out_of_reach(float32):
    model, evidence = network(scale=3.0, revival=0.0), [(HORIZON, "C", 1)]
    assert (assert_matches_exact(evidence, model=model).weights > 0).all()


def test_training_is_skipped_where_it_cannot_pay(float32):
    for kind, reason in ("points", "every variable is seen"), ("partial", "alone gave an ESS of"):
        acceptor = ctbn.learn_acceptor(key(), MODEL, [EVIDENCE[kind]], HORIZON)
        assert not acceptor.has_learned_terms
        assert reason in repr(acceptor)


@pytest.mark.slow
def test_few_distinct_histories_are_never_reliable(float32):
    record = partial_record(0, MODEL, 150.0, ["A", "B", "C"], 250)
    with pytest.warns(mcjax.ReliabilityWarning, match="so few distinct histories"):
        result = ctbn.importance_sample(
            key(), MODEL, record, 150.0, 300, resample=True, num_replicates=3
        )
    assert result.ess < 25
    assert not result.log_evidence.reliable


@pytest.mark.slow
def test_generated_networks_are_right_or_unreliable(float32):
    cases = {seed: ctbn_generated.generate(seed, ctbn_generated.GRAPHS[:1]) for seed in range(24)}
    runs = [ctbn_generated.attempt(seed, case, "base", 4096) for seed, case in cases.items()]
    assert all(is_right for is_right, result in runs if result.reliable)
    assert sum(result.reliable for _, result in runs) >= 18


@pytest.mark.slow
@pytest.mark.parametrize("method", ["choose", "reject"])
@pytest.mark.filterwarnings("ignore::mcjax.ReliabilityWarning")
def test_learning_helps_fivefold_when_a_variable_is_never_observed(method, float32):
    model, horizon = ctbn.strong_cycle(3), 100.0
    record, *training = [partial_record(s, model, horizon, ["X1", "X2"], 40) for s in range(21)]
    acceptor = ctbn.learn_acceptor(key(), model, training, horizon, method=method, train=True)
    learned = assert_matches_exact(record, 8192, model, horizon, acceptor=acceptor)
    blank = jax.tree.map(np.zeros_like, acceptor)
    base, forecast_alone = (
        ctbn.importance_sample(key(1), model, record, horizon, 8192, acceptor=other)
        for other in (None, blank)
    )
    assert learned.ess > 5 * base.ess
    assert learned.ess > 1.1 * forecast_alone.ess
    assert "learn_acceptor" in base.problems[0]
    assert "learned terms kept" in repr(acceptor)
    assert "forecast alone" in repr(blank)


def test_resampling_matches_exact_and_keeps_whole_paths(float32):
    record = partial_record(0, MODEL, 12.0, ["A", "B", "C"], 30)
    result = assert_matches_exact(record, 20_000, horizon=12.0, resample=True, num_replicates=40)
    for time, name, state in record:
        assert (result.paths.state_at(name, time)[result.weights > 0] == state).all()
    assert result.log_evidence.num_replicates == 40
    options = {"acceptor": trained(), "resample": True, "num_replicates": 40}
    assert_matches_exact(EVIDENCE["mixed"], 20_000, **options)


@pytest.mark.parametrize("resample", [False, True])
@pytest.mark.slow
def test_error_bars_cover(resample, float32):
    evidence = EVIDENCE["mixed"]
    truth, hits = ctbn.exact(MODEL, evidence, HORIZON), []

    def answers(p):
        return p.log_evidence, p.marginal("A", 0.5), p.time_in("B", "low"), p.num_jumps("C")

    expected = [np.ravel(answer.value)[0] for answer in answers(truth)]
    for seed in range(200):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mcjax.ReliabilityWarning)
            result = ctbn.importance_sample(
                key(seed), MODEL, evidence, HORIZON, 2000, resample=resample
            )
            bounds = np.array([np.reshape(a.interval(), (2, -1))[:, 0] for a in answers(result)])
        hits.append([result.reliable, *((bounds[:, 0] < expected) & (expected < bounds[:, 1]))])
    reliable, *coverage = np.mean(hits, axis=0)
    assert reliable > 0.9
    np.testing.assert_allclose(coverage, 0.95, atol=0.046)  # three binomial standard errors


@pytest.mark.slow
def test_intervals_allow_for_the_heavy_paths_that_a_run_missed(float32):
    """Few paths, whose weights are skewed: errors from the weights' spread alone fall short."""
    evidence, hits = EVIDENCE["points"], []
    truth = ctbn.exact(MODEL, evidence, HORIZON).log_evidence.value
    for seed in range(100):
        with quietly():
            result = ctbn.importance_sample(key(seed), MODEL, evidence, HORIZON, 1000)
        low, high = result.log_evidence.interval()
        assert result.log_evidence.stderr > averages.log_mean(np.log(result.weights + 1e-30))[1]
        hits.append(low < truth < high)
    assert_covers(hits)


@pytest.mark.slow
def test_nearly_even_weights_with_rare_bumps_are_reliable_and_covered(float32):
    model, z = ctbn.strong_cycle(3), []
    acceptor = _acceptor.untrained(model, tabulate(model), 55.0, as_rule("choose", None, 2.0))
    for seed in range(60):
        record = full_record(seed, model, 55.0, 40)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mcjax.ReliabilityWarning)
            result = ctbn.importance_sample(key(seed), model, record, 55.0, 2048, acceptor=acceptor)
        if result.reliable:
            error = result.log_evidence.value - ctbn.exact(model, record, 55.0).log_evidence.value
            z.append(error / result.log_evidence.stderr)
    assert len(z) >= 54
    assert np.mean(np.abs(z) < 1.96) > 0.865  # three binomial standard errors below 0.95


def test_forward_simulation_matches_exact_and_its_queries_agree(precision):
    paths = ctbn.simulate(jax.random.PRNGKey(0), MODEL, HORIZON, 2e4)
    truth = ctbn.exact(MODEL, [], HORIZON)
    for values, expected in [
        (paths.state_at("B", 1.0) == "high", truth.marginal("B", 1.0).value[2]),
        (paths.time_in("A", "on"), truth.time_in("A", "on").value),
        (paths.num_jumps("C"), truth.num_jumps("C").value),
    ]:
        assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(paths))

    busiest = int(paths.num_jumps("B").argmax())
    jumps = [jump for jump in paths.jumps(busiest) if jump.variable == "B"]
    times = np.array([jump.at for jump in jumps])
    assert len(jumps) == paths[busiest].num_jumps("B").item() > 3
    assert paths.state_at("B", times)[busiest].tolist() == [jump.to_state for jump in jumps]
    assert paths.state_at("B", times - 1e-9)[busiest].tolist() == [j.from_state for j in jumps]
    table = paths.jump_table()
    rows = (table["path"] == busiest) & (table["variable"] == "B")
    assert table["time"][rows].tolist() == times.tolist()
    assert table["state"][rows].tolist() == [jump.to_state for jump in jumps]
    assert paths[[busiest, busiest]].state_at("B", [[0, 1, 2]], as_index=True).shape == (2, 1, 3)
    assert pickle.loads(pickle.dumps(paths)).jumps(-1) == paths.jumps(len(paths) - 1)


def test_float32_resolves_observations_that_are_close_together_and_late(float32):
    model = network(scale=1e-6)
    evidence = [(1e6, "B", "mid"), (1e6 + 1e-3, "B", "high"), (1e6 + 2e-3, "B", "mid")]
    assert_matches_exact(evidence, 30_000, model, 2e6, acceptor=scrambled("choose"))


def test_waits_lost_to_rounding_are_reported(float32):
    with pytest.warns(mcjax.ReliabilityWarning, match="jax_enable_x64"):
        ctbn.simulate(key(), MODEL, 1e9, 1000, max_steps=20)


def test_the_step_limit_is_reported():
    with pytest.warns(mcjax.ReliabilityWarning, match="of 1,000 paths reached the step limit of 8"):
        assert not ctbn.simulate(key(), MODEL, HORIZON, 1000, max_steps=8).reliable
    with pytest.warns(mcjax.ReliabilityWarning, match="Raise max_steps"):
        result = ctbn.importance_sample(
            key(), MODEL, EVIDENCE["partial"], HORIZON, 1000, max_steps=9
        )
    assert not result.log_evidence.reliable


@pytest.mark.parametrize(
    ("evidence", "message"),
    [
        ([(0.5, "C", 0), (1, "C", 1)], "probability zero: C cannot be 1 at time 1"),
        ([(0, "B", "high")], "probability zero: B cannot be 'high' at time 0"),
        ([Observed("A", "off", 0, 2), (0.5, "B", "low"), (1, "B", "mid")], "of A, B at time 1"),
    ],
)
def test_impossible_evidence_is_reported_without_nan(evidence, message):
    model = network(revival=0.0)
    for options in {}, {"acceptor": scrambled("choose")}, {"resample": True}:
        with pytest.warns(mcjax.ReliabilityWarning, match=message):
            result = ctbn.importance_sample(key(), model, evidence, HORIZON, 1000, **options)
        assert (float(result.log_evidence), result.ess) == (-np.inf, 0)
    with pytest.warns(mcjax.ReliabilityWarning, match=message):
        ctbn.exact(model, evidence, HORIZON)
    assert not result.marginal("A", 1.0).reliable  # without a second warning


def test_what_the_evidence_fixes_has_no_error_and_what_was_never_seen_has_some():
    result = ctbn.importance_sample(key(), MODEL, EVIDENCE["intervals"], HORIZON, 1000)
    observed, unseen = result.marginal("A", 1.0), result.marginal("B", 1e-9)
    assert (observed.value.tolist(), observed.stderr.tolist()) == ([0, 1], [0, 0])
    assert unseen.value[2] == 0 < unseen.stderr[2]
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_new_evidence_rates_and_horizons_do_not_recompile():
    def run(seed):
        model, horizon = network(scale=1 + seed), 2.0 + seed
        record = partial_record(seed, model, horizon, ["A", "C"], 3 + 2 * seed)
        record += [Observed("B", "mid", 0.1, 0.2)] * seed
        acceptor = pickle.loads(pickle.dumps(trained()))
        ctbn.importance_sample(key(), model, record, horizon, 2000 + seed, acceptor=acceptor)

    run(0)
    before = _kernels.advance._cache_size(), _kernels.start._cache_size()
    run(1)
    assert (_kernels.advance._cache_size(), _kernels.start._cache_size()) == before


@pytest.mark.parametrize("method", ["choose", "reject"])
def test_the_kernel_lowers_for_cuda(method, float32):
    schedule = as_schedule(MODEL, EVIDENCE["mixed"], HORIZON)
    guide, floors = _acceptor.as_guide(scrambled(method), MODEL), Proposal(MODEL, schedule).floors
    course = _ensemble._plan_course(MODEL, schedule, floors, guide)
    walkers = _ensemble.Ensemble(key(), MODEL, schedule, 1000).walkers
    lowered = jax.jit(lambda key: tuple(_kernels.advance(key, 0, course, walkers, 5, 99)[0]))
    jax.export.export(lowered, platforms=["cuda"])(key())


@pytest.mark.slow
def test_entry_points_survive_strict_mode(float32, strict):
    model, record = ctbn.strong_cycle(1), [(0.01, "X1", 0)]
    ctbn.simulate(key(), model, 0.02, 1000)
    acceptor = ctbn.learn_acceptor(key(), model, [record], 0.02, method="reject", train=True)
    ctbn.importance_sample(key(), model, record, 0.02, 1000, acceptor=acceptor, resample=True)


def test_mistakes_in_the_call_are_named():
    record = EVIDENCE["partial"]
    for records in record, EVIDENCE["jumps"], []:
        with pytest.raises(ValueError, match=r"pass \[evidence\]"):
            ctbn.learn_acceptor(key(), MODEL, records, HORIZON)
    with pytest.raises(ValueError, match="other variables, states or parents"):
        ctbn.importance_sample(key(), ctbn.strong_cycle(3), [], 1, 9, acceptor=scrambled("choose"))
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda key: ctbn.simulate(key, MODEL, HORIZON, 10))(key())
    with pytest.raises(ValueError, match="num_samples must be a whole number"):
        ctbn.simulate(key(), MODEL, HORIZON, 0)


@pytest.mark.slow
def test_fifty_variables_match_exact_on_the_ancestors_of_the_evidence(float32):
    evidence = [(0.3, "V1", 1), (0.8, "V2", 0), Observed("V0", 1, 0.5, 0.7), (1.0, "V1", 0)]
    model, truth = chain(50), ctbn.exact(chain(4), evidence, 1.0)
    for acceptor in None, scrambled("choose", model):
        result = ctbn.importance_sample(key(), model, evidence, 1.0, 2000, acceptor=acceptor)
        for query in lambda p: p.log_evidence, lambda p: p.time_in("V3", 1):
            assert abs(query(result).value - query(truth).value) < 4 * query(result).stderr
