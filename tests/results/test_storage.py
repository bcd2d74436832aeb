"""`save` and `load`."""

import collections
import dataclasses
import json
import os
import sys

import arviz
import h5py
import jax
import numpy as np
import pytest
from assertions import quietly
from scipy import stats

import mcjax
from mcjax._results.origin import Origin, RouteTried
from mcjax._results.samples import weigh
from mcjax._results.storage import file_record
from mcjax._results.verdict import note, problem

KEY = jax.random.key(0)
X = np.random.default_rng(0).normal(0, 2, 800)
LOG_WEIGHTS = stats.norm.logpdf(X, 1, 0.8) - stats.norm.logpdf(X, 0, 2)
Pair = collections.namedtuple("Pair", ["slope", "intercept"])


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Parameters:
    width: float
    centre: float


def weighted(draws=X, log_weights=LOG_WEIGHTS, route="importance sampling", **origin):
    with np.errstate(all="ignore"):
        return weigh(draws, log_weights, Origin(route, np.asarray(5e9), **origin))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résultat 1.nc"


def without_record(path):
    """As the first release wrote it."""
    with h5py.File(path, "r+") as file:
        del file.attrs[file_record.RECORD], file.attrs[file_record.CHECKSUM]


def assert_alike(loaded, samples):
    def first(draw):
        return jax.tree.leaves(draw)[0].sum()

    with quietly():
        assert repr(loaded.reweight(lambda p: -first(p) / 9)) == repr(
            samples.reweight(lambda p: -first(p) / 9)
        )
    assert repr(loaded) == repr(samples)
    for ours, theirs in zip(
        *(jax.tree.leaves(s.resample(KEY, 9)) for s in (loaded, samples)), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_loaded_result_works_as_the_first_did(path):
    samples = weighted(
        {"mu": X, "a/b": [np.outer(X, [1, 2]), None, X > 0], "chain": {3: X.astype(int)}},
        checks=(note(np.True_, "Braces {{0.__class__}} stay,\nas does {x}.", x=np.asarray(2)),),
        names=("β", "two words", "flag", "count", "mu"),
        num_replicates=8,
        correlated=True,
        evidence_error=np.asarray(0.3),
        leading=("mu",),
        routes=(RouteTried("first", np.asarray(7), "it failed"),),
        responses=np.arange(4),
    )
    samples.save(path)
    loaded = mcjax.load(str(path))
    assert_alike(loaded, samples)
    assert jax.tree.structure(loaded.draws) == jax.tree.structure(samples.draws)
    assert mcjax.plot.marginals(loaded, names="β")[0].get_xlabel() == "β"
    assert arviz.from_netcdf(path).attrs["reliable"] == 1
    loaded.save(path)
    assert_alike(mcjax.load(path), samples)


def test_every_field_of_an_origin_is_accounted_for():
    apart = {"checks", "advice", "routes", "proposal"}
    fields = {field.name for field in dataclasses.fields(Origin)}
    assert fields == {*file_record.SETTINGS, *file_record.NUMBERS, *apart}


def test_a_fit_survives_in_either_precision(path, precision):
    samples = mcjax.infer(KEY, mcjax.Target(lambda x: -((x - 1) ** 2) / 2, 0.0), ess=200)
    samples.to_arviz().to_netcdf(path)
    assert_alike(mcjax.load(path), samples)


@pytest.mark.parametrize("kind", [Pair, Parameters])
def test_a_users_class_comes_back_by_its_fields_or_by_like(path, kind):
    samples = weighted(kind(X, -X), names=("first", "second"))
    samples.save(path)
    loaded = mcjax.load(path)
    assert isinstance(loaded.draws, tuple)
    assert type(loaded.draws) is not kind
    assert_alike(loaded, samples)
    assert type(mcjax.load(path, like=kind(0.0, 0.0)).draws) is kind
    with pytest.raises(ValueError, match="like has the leaves"):
        mcjax.load(path, like={"other": 0.0})


@pytest.mark.parametrize(
    "samples",
    [
        weighted(np.outer(X, [1, 2]), names=("b", "a")),
        weighted({"b": X, "a": np.ones((800, 2, 2)) * X[:, None, None]}, evidence_error=0.2),
        weighted(route="sequential Monte Carlo", num_replicates=8, correlated=True, smooth=False),
    ],
    ids=["labelled array", "dict", "replicates"],
)
def test_a_file_with_no_record_loads(path, samples):
    samples.save(path)
    without_record(path)
    assert_alike(mcjax.load(path), samples)


def test_with_no_record_a_nested_tree_is_flat_unless_like_is_given(path):
    weighted({"g": Pair(X, -X)}).save(path)
    without_record(path)
    assert list(mcjax.load(path).draws) == ["g.intercept", "g.slope"]
    np.testing.assert_array_equal(mcjax.load(path, like={"g": Pair(0, 0)}).draws["g"].slope, X)


@pytest.mark.parametrize("has_record", [True, False])
def test_an_unreliable_result_stays_so_and_warns(path, has_record):
    weighted(checks=(problem(np.True_, "A mode was missed."),)).save(path)
    if not has_record:
        without_record(path)
    with pytest.warns(mcjax.ReliabilityWarning, match="A mode was missed"):
        loaded = mcjax.load(path)
    with quietly():
        assert loaded.reweight(-LOG_WEIGHTS).problems == ("A mode was missed.",)
    assert not loaded.log_evidence.reliable


def test_a_result_with_no_weight_can_be_kept(path):
    weighted(log_weights=np.full(800, -np.inf)).save(path)
    with pytest.warns(mcjax.ReliabilityWarning, match="Every draw has zero weight"):
        mcjax.load(path)


def test_digits_that_float32_would_lose_are_reported(path):
    weighted(1.7e9 + X).save(path)
    weighted().save(path.with_name("plain.nc"))
    with jax.enable_x64(False):
        assert mcjax.load(path.with_name("plain.nc")).reliable
        with pytest.warns(mcjax.ReliabilityWarning, match="saved in float64"):
            mcjax.load(path)


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch, step):
    weighted().save(path)
    before = path.read_bytes()

    def fail(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="No space"):
        weighted(-X).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_damage_is_found(path):
    weighted().save(path)
    whole = path.read_bytes()
    place = whole.index(X.tobytes())
    heap = whole.index(b"GCOL") + 16
    for damaged in (
        whole[: len(whole) // 2],
        whole[:heap] + bytes(len(whole) - heap),
        whole[:place] + bytes(8) + whole[place + 8 :],
        whole[:place] + bytes(8) + whole[place + 8 : -1],  # as in a file that ArviZ wrote
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            mcjax.load(path)


def test_foreign_and_newer_files_are_refused(path):
    for content in (b"", b"mu,sigma\n1,2\n", b"\x80\x04K\x01."):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a result saved by mcjax"):
            mcjax.load(path)
    weighted().save(path)
    with h5py.File(path, "r+") as file:
        file.attrs["mcjax_format_version"] = 2
    with pytest.raises(ValueError, match="format 2, from a newer mcjax"):
        mcjax.load(path)
    with h5py.File(path, "r+") as file:
        del file.attrs["mcjax_format_version"]
    with pytest.raises(ValueError, match="not a result saved by mcjax"):
        mcjax.load(path)


def test_a_name_in_the_file_is_never_imported_or_evaluated(path):
    samples = weighted(Pair(X, X))
    samples.save(path)
    with h5py.File(path, "r+") as file:
        record = json.loads(file.attrs[file_record.RECORD])
        record["tree"]["name"] = "__import__('this')"
        file.attrs[file_record.RECORD] = text = json.dumps(record)
        arrays = [X, X, samples.weights, samples.log_weights]
        file.attrs[file_record.CHECKSUM] = file_record.checksum(text, arrays)
    assert type(mcjax.load(path).draws).__name__ == "Draw"
    assert "this" not in sys.modules


def test_a_wrong_path_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        weighted().save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(IsADirectoryError):
        weighted().save(tmp_path)
    with pytest.raises(FileNotFoundError):
        mcjax.load(tmp_path / "fit.nc")
    with pytest.raises(TypeError, match="path must be"):
        mcjax.load(3)
