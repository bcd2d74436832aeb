"""Picking parameters by name, and results as labelled tables."""

import arviz
import jax
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import plot
from mcjax._engine.arrays import to_device
from mcjax._results.origin import Origin
from mcjax._results.samples import weigh

RNG, SIZE = np.random.default_rng(0), 400
DRAWS = {"effects": RNG.normal(size=(SIZE, 13, 2)), "scale": RNG.gamma(2, size=SIZE)}


@np.errstate(all="ignore")
def made(draws=DRAWS, **origin):
    return to_device(weigh(draws, np.zeros(SIZE), Origin("made up", 0, **origin)))


def test_a_parameter_is_picked_by_its_printed_name():
    samples = made()
    np.testing.assert_array_equal(samples["effects[3,1]"].draws, DRAWS["effects"][:, 3, 1])
    np.testing.assert_array_equal(samples["effects"].draws, DRAWS["effects"])
    assert list(samples[["scale", "effects[0,0]"]].to_pandas().index) == ["scale", "effects[0,0]"]
    assert samples["scale"].expect(lambda x: x > 2).value == pytest.approx(
        np.mean(DRAWS["scale"] > 2)
    )
    with pytest.raises(ValueError, match="Did you mean 'scale'"):
        samples["scales"]


def test_a_summary_takes_a_level():
    table = made().to_pandas(0.95)
    assert list(table.columns) == ["mean", "sd", "2.5%", "50%", "97.5%", "mcse"]
    assert table.loc["scale", "97.5%"] == pytest.approx(
        np.quantile(DRAWS["scale"], 0.975, method="hazen")
    )


def test_plots_lead_with_what_the_table_does():
    assert plot.marginals(made(leading=("scale",)))[0].get_xlabel() == "scale"
    assert len(plot.forest(made(leading=("scale",))).get_yticks()) == 1


def test_names_that_collide_each_get_a_row():
    ones = np.ones(SIZE)
    draws = {"a.b": ones, "a": {"b": 2 * ones}, "c[0]": 3 * ones, "c": 4 * ones[:, None]}
    assert made(draws).summary()["mean"] == {"a.b": 2, "a.b'": 1, "c[0]": 4, "c[0]'": 3}


def test_any_name_is_stored(tmp_path):
    names = [".", "a\0b", "_nc4_non_coord_x", "", "a/b"]
    made(dict.fromkeys(names, DRAWS["scale"])).save(tmp_path / "fit.nc")
    assert list(mcjax.load(tmp_path / "fit.nc").draws) == sorted(names)


def test_a_hand_written_model_gives_arviz_its_labels_and_predictions():
    schools, options = (
        list("abcdefghijklm"),
        {"dims": {"effects": ["school", "term"], "y": "school"}},
    )
    options |= {"coords": {"school": schools}, "observed_data": np.zeros(13)}
    data = made().to_arviz(
        predictive=lambda key, p: p["effects"][:, 0] + jax.random.normal(key), **options
    )
    assert "effects[c, 1]" in arviz.summary(data, kind="stats").index
    noise = (data.posterior_predictive["y"] - data.posterior["effects"].sel(term=0)).sel(school="c")
    assert stats.kstest(noise.values.ravel(), "norm").pvalue > 1e-4
    with pytest.raises(ValueError, match="2 labels for 'school', which has the length 13"):
        made().to_arviz(dims={"effects": ["school", "term"]}, coords={"school": ["a", "b"]})


def test_scores_and_comparisons_as_frames():
    y, samples = np.array([0.3, -0.6, 1.1, 0.2, -0.4]), made(RNG.normal(0.12, 5**-0.5, SIZE))
    target = mcjax.Target(lambda mu, y: -((y - mu) ** 2).sum() / 2, 0.0, args=(y,))
    scores = {
        name: mcjax.loo(
            jax.random.key(0),
            target,
            samples,
            lambda mu, y, c=cost: -((y - mu) ** 2) / 2 - c,
            max_refits=0,
            moment_match=False,
        )
        for name, cost in (("worse", 1.0), ("better", 0.0))
    }
    terms = scores["better"].to_pandas()["elpd"]
    assert scores["better"].stderr == pytest.approx(5**0.5 * terms.std(ddof=1))  # as in R's loo
    table = mcjax.compare(scores).to_pandas(0.9)
    assert table["weight"].to_dict() == pytest.approx({"better": 1, "worse": 0}, abs=1e-6)
    assert table.loc["worse", "5%"] < -5 < table.loc["worse", "95%"]
    assert mcjax.compare({"a": samples, "b": samples}).to_pandas()["probability"].tolist() == [
        0.5,
        0.5,
    ]
