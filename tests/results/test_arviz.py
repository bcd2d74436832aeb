"""Results leave the process whole: as ArviZ data, as netCDF files and as pickles."""

import functools
import pickle
import sys

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import quietly
from scipy import stats

import mcjax
from mcjax._infer.batch_result import BatchResult
from mcjax._results.origin import Origin
from mcjax._results.samples import weigh
from mcjax.distributions import Normal, Uniform

GROUPS = ["posterior", "sample_stats", "weighted_draws", "weights"]
TARGET = mcjax.Target(lambda x: -((x - 1) ** 2) / 2, 0.0)


def weighted(draws, log_weights, **origin):
    with np.errstate(all="ignore"):
        return weigh(draws, log_weights, Origin("importance sampling", len(log_weights), **origin))


@functools.cache
def shifted(seed=0, size=4000):
    """Draws of N(0, 2), weighted to N(1, 0.5)."""
    x = np.random.default_rng(seed).normal(0, 2, size)
    log_weights = stats.norm.logpdf(x, 1, 0.5) - stats.norm.logpdf(x, 0, 2)
    return weighted({"mu": x, "group": {"sd": np.outer(x, [1, 2, 3])}}, log_weights)


def stored(samples, folder):
    data, path = samples.to_arviz(), str(folder / "result.nc")
    data.to_netcdf(path)
    loaded = arviz.from_netcdf(path)
    for group in GROUPS:
        assert loaded[group].identical(data[group])
    np.testing.assert_equal(dict(loaded.attrs), dict(data.attrs))
    return loaded


def test_the_posterior_is_right_when_read_without_weights():
    samples = shifted()
    mu = samples.to_arviz().posterior["mu"].values
    assert abs(mu.mean() - 1) < 4 * 0.5 / np.sqrt(samples.ess)
    assert abs(mu.std() - 0.5) < 4 * 0.5 / np.sqrt(2 * samples.ess)
    assert np.array_equal(mu, samples.to_arviz().posterior["mu"].values)


@pytest.mark.slow
def test_arviz_does_not_count_copies_as_information():
    exports = [shifted(seed, 1000).to_arviz() for seed in range(100)]
    errors = [float(data.posterior["mu"].mean()) - 1 for data in exports]
    claimed = np.mean([float(arviz.mcse(data, var_names=["mu"])["mu"]) for data in exports[:10]])
    assert claimed == pytest.approx(np.std(errors), rel=4 / np.sqrt(2 * len(errors)))
    assert float(arviz.rhat(shifted().to_arviz())["mu"]) < 1.01
    assert len(arviz.summary(exports[0])) == 4


def test_arviz_sees_replicates_that_disagree():
    x = np.random.default_rng(0).normal(np.arange(8)[:, None], 1, (8, 100)).ravel()
    data = weighted(x, np.zeros(800), num_replicates=8, correlated=True).to_arviz()
    assert float(arviz.rhat(data)["x"]) > 1.5
    assert data.attrs["num_replicates"] == 8


def test_arviz_does_not_take_faintly_dependent_particles_for_independent_draws():
    """Each replicate's own offset is 5% of the variance, and 86% of that of the mean."""
    rows = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        x = rng.normal(rng.normal(0, 0.05**0.5, (16, 1, 3)), 0.95**0.5, (16, 128, 3))
        samples = weighted(x.reshape(-1, 3), np.zeros(2048), num_replicates=16, correlated=True)
        first = samples.to_arviz().posterior["x"].values[..., 0]
        rows.append((first.mean(), x[..., 0].mean(), np.asarray(arviz.mcse(first)).item()))
    exported, whole, claimed = np.array(rows).T
    exact = np.sqrt(0.05 / 16 + 0.95 / 2048)
    assert exact < claimed.mean() < 1.6 * exact  # halving may overshoot by a factor of two
    assert np.std(exported - whole) < exact / 3


def test_a_file_has_the_layout_of_format_one(tmp_path):
    """Users hold files like this. Add to the layout, but never change what is asserted here."""
    samples = shifted()
    data = stored(samples, tmp_path)
    assert data.posterior["mu"].dims == ("chain", "draw")
    assert data.posterior["group.sd"].dims == ("chain", "draw", "group.sd_dim_0")
    assert data.weighted_draws["group.sd"].dims == ("sample", "group.sd_dim_0")
    assert np.array_equal(data.weighted_draws["mu"], samples.draws["mu"])
    assert np.array_equal(data.weights["weight"], samples.weights)
    assert np.array_equal(data.weights["log_weight"], samples.log_weights)
    source = data.sample_stats["source"].values
    assert np.array_equal(data.posterior["mu"], samples.draws["mu"][source])
    expected = {
        "inference_library": "mcjax",
        "inference_library_version": mcjax.__version__,
        "mcjax_format_version": 1,
        "route": "importance sampling",
        "reliable": 1,
        "problems": "",
        "notes": "",
        "ess": samples.ess,
        "pareto_k": samples.pareto_k,
        "log_evidence": samples.log_evidence.value,
        "log_evidence_stderr": samples.log_evidence.stderr,
        "log_evidence_reliable": 1,
        "num_evaluations": 4000,
    }
    assert expected.items() <= data.attrs.items()
    assert expected.items() <= data.posterior.attrs.items()


def test_a_failure_is_stored_with_its_verdict(tmp_path):
    x = np.append(np.nan, np.arange(99.0))
    samples = weighted(x, 50 * x, has_evidence=False)
    data = stored(samples, tmp_path)
    assert data.attrs["reliable"] == 0
    assert tuple(data.attrs["problems"].splitlines()) == samples.problems
    assert tuple(data.attrs["notes"].splitlines()) == samples.notes
    assert np.isnan(data.attrs["log_evidence"])
    assert np.isfinite(data.posterior["x"]).all()


@pytest.mark.slow
def test_exact_draws_are_each_taken_once_in_their_own_precision(tmp_path, float32, strict):
    triangle = mcjax.Target(jnp.log, 0.5, constraints=mcjax.constraints.unit_interval)
    key = jax.random.key(0)
    samples = mcjax.rejection_sample(key, triangle, 400, proposal=Uniform(0, 1), log_bound=0.0)
    data = stored(samples, tmp_path)
    assert data.posterior["x"].dtype == np.float32
    assert np.array_equal(np.sort(data.posterior["x"], axis=None), np.sort(samples.draws))
    assert (data.attrs["acceptance_rate"], data.attrs["log_bound"]) == (samples.acceptance_rate, 0)


def test_awkward_names_lose_no_variable(tmp_path):
    names = ["chain", "draw", "sample", "weight", "km/h", "km_h", "σ²", "v_dim_0", "a.b"]
    draws = {name: np.full(40, float(i)) for i, name in enumerate(names)}
    draws |= {"v": np.full((40, 2), 9), "a": {"b": np.full(40, 10.0)}}
    posterior = stored(weighted(draws, np.zeros(40)), tmp_path).posterior
    assert sorted(float(v.mean()) for v in posterior.data_vars.values()) == list(range(11))
    assert float(posterior["chain_"].mean()) == 0


def test_labels_are_kept(tmp_path):
    draws = {"beta": np.ones((40, 2)), "m": np.ones((40, 1, 2)), "s": np.ones(40)}
    labels = ("intercept", "âge", "left", "right", "noise")
    posterior = stored(weighted(draws, np.zeros(40), names=labels), tmp_path).posterior
    assert list(posterior.data_vars) == ["beta", "m", "noise"]
    assert posterior["beta_dim_0"].values.tolist() == ["intercept", "âge"]
    assert posterior["m_dim_1"].values.tolist() == ["left", "right"]


def test_what_cannot_be_exported_is_explained(monkeypatch):
    with pytest.raises(ValueError, match="No draw has a positive weight"):
        weighted(np.ones(40), np.full(40, -np.inf)).to_arviz()
    with pytest.raises(TypeError, match="one member"):
        jax.tree.map(lambda leaf: np.stack([leaf, leaf]), shifted()).to_arviz()
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[arviz\]"'):
        shifted().to_arviz()


def _regression_results(key):
    model = mcjax.glm.logistic_regression([1, 2, 3, 4, 5, 6], [0, 0, 1, 0, 1, 1])
    posterior = mcjax.infer(key, model, ess=200)
    comparison = mcjax.glm.compare({"one": posterior, "other": posterior})
    return [posterior, mcjax.laplace(model), mcjax.glm.loo(model, posterior), comparison]


def _posterior_results(key):
    target = mcjax.Target(lambda x: -x, 1.0, constraints=mcjax.constraints.greater_than(0.5))
    samples = mcjax.importance_sample(key, TARGET, Normal(0, 2), 100)
    derived = [samples.reweight(jnp.sin), samples.expect(jnp.cos), samples.summary()]
    return [samples, *derived, mcjax.laplace(target)]


def _batch_results(key):
    """Built directly, since `infer_many` takes long to compile."""
    fine = np.array([True, False])
    return [BatchResult({"mean": jnp.zeros(2)}, fine, ((), ("A problem.",)), ~fine)]


# The results of the other methods are pickled in those methods' own tests.
@pytest.mark.parametrize("make", [_posterior_results, _regression_results, _batch_results])
def test_results_pickle_without_the_users_functions(make):
    with quietly():
        results = make(jax.random.key(0))
    for result in results:
        copy = pickle.loads(pickle.dumps(result))
        assert type(copy) is type(result)
        assert repr(copy) == repr(result)
