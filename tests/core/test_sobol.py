import jax
import numpy as np
import pytest
from assertions import assert_agrees
from scipy import stats
from scipy.stats import qmc

import mcjax
from mcjax._core import sobol
from mcjax._datasets import o_rings
from mcjax._distributions.quasi import mixture_from_uniforms
from mcjax._distributions.t_mixture import TMixture


def test_unscrambled_points_are_scipys():
    ours = sobol.points(np.zeros((1, 6, 40), np.uint32), 0, 1024)[0]
    gray_code = np.arange(1024) ^ (np.arange(1024) >> 1)
    np.testing.assert_allclose(
        ours[gray_code], qmc.Sobol(40, scramble=False).random(1024), atol=1e-9
    )


def test_scrambling_keeps_the_strata_on_either_engine(precision):
    state = sobol.scramblings(np.random.default_rng(0), 5)
    u = sobol.points(state, 256, 256)
    assert np.all(np.sort((u * 256).astype(int), axis=1) == np.arange(256)[:, None])
    traced = jax.jit(sobol.points, static_argnums=2)(state, 256, 256)
    np.testing.assert_allclose(traced, u, atol=2e-7)
    assert np.all((traced > 0) & (traced < 1))


def test_each_point_is_uniform():
    rng = np.random.default_rng(0)
    u = np.concatenate([sobol.points(sobol.scramblings(rng, 3), 5, 1)[:, 0] for _ in range(500)])
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3


def test_uniforms_become_students_t():
    t = TMixture.single(np.zeros(1), np.eye(1), 2.5)
    u = np.random.default_rng(0).random((1000, 3))
    expected = stats.norm.ppf(u[:, 2]) * np.sqrt(2.5 / stats.chi2.ppf(u[:, 0], 2.5))
    np.testing.assert_allclose(mixture_from_uniforms(t, u)[:, 0], expected, rtol=1e-5)


@pytest.mark.slow
def test_sobol_points_cut_the_error_of_importance_sampling_and_infer():
    target, key = o_rings(), jax.random.key(0)
    proposal = mcjax.laplace(target).student_t(4)
    for run in (
        lambda qmc: mcjax.importance_sample(key, target, proposal, 8192, qmc=qmc),
        lambda qmc: mcjax.infer(key, target, qmc=qmc),
    ):
        plain, quasi = run(False), run(True)
        assert (plain.num_replicates, quasi.num_replicates) == (None, 16)
        assert_agrees(quasi.log_evidence, -15.23586, 1e-5)
        assert quasi.log_evidence.stderr < plain.log_evidence.stderr / 2


def test_a_proposal_with_no_inverse_cdf_is_refused():
    import numpyro.distributions as numpyro

    with pytest.raises(TypeError, match="icdf"):
        mcjax.importance_sample(
            jax.random.key(0), o_rings(), numpyro.VonMises(0.0, 1.0), 64, qmc=True
        )
