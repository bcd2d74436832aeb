"""A posterior remembers what it was fitted to, and how it is to be read."""

import jax
import numpy as np
import pandas as pd
import pytest

import mcjax
from mcjax import glm
from mcjax._core.target import as_density
from mcjax._engine.records import replace
from mcjax._results.input_checks import with_input_checks
from mcjax._results.origin import Origin
from mcjax._results.samples import weigh
from mcjax.distributions import Normal

ROW = np.arange(24)
TABLE = pd.DataFrame({"k": ROW % 2, "x": np.sin(ROW), "a": list("pqr") * 8, "w": 1 + ROW % 3})
TABLE["day"] = pd.date_range("2024-01-01", periods=4, unit="ns").repeat(6)
FORMULA = "k ~ scale(x) + a + offset(w) + (1 | day)"


def model_of(formula=FORMULA, table=TABLE, family="poisson", **options):
    return glm.regression(formula, table, family=family, **options)


def posterior_of(model):
    """Any draws will carry the fingerprint."""
    z = np.random.default_rng(0).normal(0, 0.01, (400, model.space.dim))
    draws = jax.tree.map(np.asarray, model.space).constrain(z)[0]
    origin = Origin("importance sampling", np.asarray(400), names=model.names)
    return with_input_checks(weigh(draws, np.linspace(0, 1, 400), origin), as_density(model))


def as_first_released(posterior):
    origin = replace(posterior._origin, responses=posterior._origin.responses[:4], reading=None)
    return replace(posterior, _origin=origin)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"table": TABLE[TABLE.x > -0.9]}, "learned from other rows"),
        ({"table": TABLE.assign(x=TABLE.x + 0.01)}, "learned from other rows"),
        ({"family": "bernoulli"}, "another family"),
        ({"formula": FORMULA.replace("k ~", "w ~")}, "another response"),
        ({"formula": FORMULA.replace("offset(w)", "offset(log(w))")}, "other terms or offsets"),
        ({"table": TABLE.replace({"a": {"p": "control"}})}, "other levels"),
    ],
)
def test_a_model_that_would_misread_the_draws_refuses_them(change, message):
    posterior, other = posterior_of(model_of()), model_of(**change)
    for use in (lambda *fit: glm.predict(*fit, TABLE[1:3]), glm.log_likelihood, glm.loo):
        with pytest.raises(ValueError, match=message):
            use(other, posterior)
    assert glm.predict(other, as_first_released(posterior), TABLE[1:3]).mean.shape == (2,)


@pytest.mark.parametrize(
    "change",
    [
        {"table": TABLE[::-1]},
        {"table": TABLE.astype({"x": np.float32, "a": "category", "day": "M8[s]"})},
        {"formula": "k~(1|day)+offset( w )+1+scale( `x` )+a"},
        {"priors": {"a[q]": Normal(0, 1)}},
    ],
)
def test_a_model_that_reads_them_alike_takes_them(change):
    model = model_of()
    posterior = posterior_of(model)
    found, expected = (glm.predict(m, posterior, TABLE).mean for m in (model_of(**change), model))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_other_rows_can_be_scored_but_not_left_out():
    posterior, held_out = posterior_of(model_of("k ~ x", TABLE[:15])), model_of("k ~ x", TABLE[15:])
    assert glm.log_likelihood(held_out, posterior).shape == (400, 9)
    with pytest.raises(ValueError, match="fitted to 15 rows and this model to 9"):
        glm.loo(held_out, posterior)


def test_regressions_of_a_matrix_are_told_apart():
    posterior = posterior_of(glm.linear_regression(TABLE.x, TABLE.k, noise=1.0))
    with pytest.raises(ValueError, match="another family"):
        glm.predict(glm.logistic_regression(TABLE.x, TABLE.k), posterior, 0.0)
    with pytest.raises(ValueError, match="known noise"):
        glm.predict(glm.linear_regression(TABLE.x, TABLE.k, noise=2.0), posterior, 0.0)
    first, same, other = (
        glm.logistic_regression(TABLE.x, TABLE.k, basis=lambda x, centre=centre: (1, x - centre))
        for centre in (0.5, 0.5, 0.6)
    )
    assert glm.predict(same, posterior_of(first), 0.0).mean.shape == (1,)
    with pytest.raises(ValueError, match="another basis"):
        glm.predict(other, posterior_of(first), 0.0)


def test_a_file_keeps_the_fingerprint_and_whether_it_was_reweighted(tmp_path):
    posterior_of(model_of()).reweight(np.zeros(400)).save(tmp_path / "fit.nc")
    loaded = mcjax.load(tmp_path / "fit.nc")
    assert loaded._origin.is_reweighted
    assert glm.predict(model_of(), loaded, TABLE).mean.shape == (24,)
    with pytest.raises(ValueError, match="another family"):
        glm.predict(model_of(family="bernoulli"), loaded, TABLE)


def test_the_fingerprint_is_the_one_that_stored_files_hold():
    """If a reading must change, raise its version, or every such file will be refused."""
    responses, reading = (part.tolist() for part in model_of()._fingerprint())
    assert responses == [24, 5613906, 6868674, 13530089, 0, 0, 0, 0, 0]
    assert reading == [1, 8115781, 6542322, 15433815, 4966039, 939, 16771660]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (
            lambda: model_of("k ~ x", family="gaussian"),
            "b gives densities .* a gives probabilities",
        ),
        (lambda: glm.linear_regression(TABLE.x, TABLE.k), "b gives densities"),
        (lambda: model_of("k ~ x"), "different weights"),
        (lambda: model_of("k | weights(2 * w) ~ x"), "different weights"),
        (lambda: model_of("k | weights(4 - w) ~ x"), "different weights"),
    ],
)
def test_compare_refuses_unlike_things(other, message):
    fits = {"a": posterior_of(model_of("k | weights(w) ~ x")), "b": posterior_of(other())}
    with pytest.raises(ValueError, match=message):
        glm.compare(fits)
    assert glm.compare(fits | {"b": as_first_released(fits["b"])}).reliable


def test_compare_takes_like_things():
    weighted = model_of("k | weights(w) ~ x"), model_of("k | weights(w) ~ a", TABLE[::-1])
    plain = model_of("k | weights(1) ~ x"), model_of("k | trials(1) ~ 1", family="binomial")
    for models in (weighted, (*plain, glm.logistic_regression(TABLE.x, TABLE.k))):
        assert glm.compare(dict(enumerate(map(posterior_of, models)))).reliable


def test_other_numbers_of_trials_are_other_data():
    models = (model_of(f"k | trials({n}) ~ x", family="binomial") for n in ("w", "2 * w"))
    with pytest.warns(mcjax.ReliabilityWarning, match="different numbers of trials"):
        glm.compare(dict(enumerate(map(posterior_of, models))))
