"""From a netCDF file back to `Samples`. Nothing in the file is imported, unpickled or evaluated."""

import json
import numbers
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._core.space import entry_names, leaf_names
from mcjax._core.target import as_draw
from mcjax._engine.arrays import PyTree, float_dtype, to_device, to_host
from mcjax._engine.records import replace
from mcjax._results import pareto, policy
from mcjax._results.estimate import Estimate
from mcjax._results.origin import Origin, RouteTried
from mcjax._results.samples import Samples, weigh
from mcjax._results.storage import file_record, seal, tree_record
from mcjax._results.storage.arviz_export import FORMAT_VERSION
from mcjax._results.storage.saving import ENGINE, as_path, netcdf_library
from mcjax._results.verdict import Check, announce, literal, note, problem

_CORRELATED_ROUTES = ("sequential Monte Carlo", "particle filter")  # of files with no record


class _Contents(NamedTuple):
    attributes: dict[str, Any]
    draws: Any  # an `xarray.Dataset`
    weights: np.ndarray
    log_weights: np.ndarray


class _NotOursError(ValueError):
    """A sound file that this release cannot take for a result."""


def load(path: Any, *, like: PyTree = None) -> Samples:
    """The `Samples` that `Samples.save` wrote, or that `to_arviz().to_netcdf` did.

    They summarise, plot, resample and reweight as the first did, and have its verdict. Only the
    `proposal` of rejection sampling is not stored. No code in the file is run, so a class of your
    own comes back as a named tuple with its fields, unless you pass `like`. A file with no record
    of its pytree loads as a flat dict, or a bare array.

    Args:
        path: The file.
        like: A draw, such as the target's `init`, whose structure the draws are to have.

    Raises:
        ValueError: If the file is damaged, was not written by mcjax, or has a newer format.
    """
    netcdf_library("load")
    path = as_path(path)
    with path.open("rb") as file:
        if file.read(len(seal.SIGNATURE)) != seal.SIGNATURE:
            raise ValueError(f"{path} is not a result saved by mcjax: it is no netCDF-4 file.")
        if seal.is_broken(file):
            raise ValueError(f"{path} is damaged: its bytes have changed since it was written.")
    try:
        contents = _read(path)
        with np.errstate(all="ignore"):
            is_recorded = {file_record.RECORD, file_record.CHECKSUM} & set(contents.attributes)
            samples = _from_record(contents) if is_recorded else _from_attributes(contents)
    except (_NotOursError, MemoryError):
        raise
    except Exception as error:  # damage can surface as nearly any exception
        raise ValueError(f"{path} is damaged, and cannot be loaded: {error}") from error
    if like is not None:
        samples = _restructured(samples, as_draw("like", like))
    return announce(to_device(_with_rounding_check(samples)))


def read_group(path: Path, name: str | None) -> Any:
    # From an open file, so that no lock or cached handle outlives the call.
    options = {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False}
    xarray = netcdf_library("load")
    with (
        path.open("rb") as file,
        xarray.open_dataset(file, engine=ENGINE, group=name, **options) as dataset,
    ):
        return dataset.load()


def _read(path: Path) -> _Contents:
    attributes = dict(read_group(path, None).attrs)
    version = attributes.get("mcjax_format_version")
    if not isinstance(version, numbers.Integral):
        raise _NotOursError(
            f"{path} is not a result saved by mcjax: it has no mcjax_format_version. For the files "
            "of other libraries, use arviz.from_netcdf."
        )
    if int(version) > FORMAT_VERSION:
        raise _NotOursError(
            f"{path} has format {version}, from a newer mcjax "
            f"({attributes.get('inference_library_version')}). This one reads up to format "
            f"{FORMAT_VERSION}: upgrade it."
        )
    draws, weights = read_group(path, "weighted_draws"), read_group(path, "weights")
    return _Contents(attributes, draws, weights["weight"].values, weights["log_weight"].values)


def _from_record(contents: _Contents) -> Samples:
    text, leaves = contents.attributes[file_record.RECORD], []
    record = json.loads(text)

    def leaf(name: str) -> np.ndarray:
        leaves.append(contents.draws[name].values)
        return leaves[-1]

    draws = tree_record.rebuild(record["tree"], leaf)
    found = file_record.checksum(text, [*leaves, contents.weights, contents.log_weights])
    if found != contents.attributes[file_record.CHECKSUM]:
        raise ValueError("its draws, weights or verdict have changed since it was written.")
    # What earlier releases did not record.
    settings = {
        "is_reweighted": _names_reweighting(record["settings"]),
        "level": Origin.level,
    } | record["settings"]
    figures = {"reading": None} | record["numbers"]
    fields = {name: settings[name] for name in file_record.SETTINGS}
    fields = {name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()}
    origin = Origin(
        checks=_checks(**record["lasting_verdict"]),
        advice=literal(record["advice"]),
        routes=tuple(RouteTried(name, _number(n), reason) for name, n, reason in record["routes"]),
        **fields,
        **{name: _number(figures[name]) for name in file_record.NUMBERS},
    )
    value, stderr = map(_number, record["log_evidence"])
    checks, replicates = _checks(**record["evidence_verdict"]), record["evidence_replicates"]
    evidence = Estimate(value, stderr, origin.num_evaluations, checks, None, replicates)
    return _assembled(contents, draws, origin, record, evidence, _checks(**record["verdict"]))


def _from_attributes(contents: _Contents) -> Samples:
    """What the record would have said is inferred from the rest of the file."""
    stated = contents.attributes
    draws, names = _flat_draws(contents.draws)
    log_weights = np.asarray(contents.log_weights, np.float64)
    if not (contents.weights >= 0).all() or abs(contents.weights.sum() - 1) > 1e-3:
        raise ValueError("its weights are not shares of one.")
    raw, smoothed = np.exp(pareto.normalize(log_weights)), np.exp(pareto.smooth(log_weights)[0])
    value, stderr = _number(stated["log_evidence"]), _number(stated["log_evidence_stderr"])
    origin = Origin(
        str(stated["route"]),
        _number(stated["num_evaluations"]),
        names=names,
        num_replicates=int(stated["num_replicates"]) if "num_replicates" in stated else None,
        correlated=str(stated["route"]).startswith(_CORRELATED_ROUTES),
        smooth=bool(abs(smoothed - contents.weights).sum() <= abs(raw - contents.weights).sum()),
        has_evidence=not np.isnan(value),
        is_reweighted=_names_reweighting(stated),
        acceptance_rate=_number(stated.get("acceptance_rate")),
        log_bound=_number(stated.get("log_bound")),
    )
    problems, notes = (str(stated[kind]).splitlines() for kind in ("problems", "notes"))
    if not (stated["reliable"] or problems):
        problems = ["The file says that the result is unreliable."]
    # Whatever the weights do not account for must outlast a change of them.
    afresh = weigh(draws, log_weights, origin)
    of_weights = {*afresh.problems, *afresh.notes}
    origin = replace(
        origin,
        checks=_checks(*([t for t in some if t not in of_weights] for some in (problems, notes))),
        evidence_error=np.sqrt(np.fmax(stderr**2 - afresh.log_evidence.stderr**2, 0.0)),
    )
    withheld = ["The file says that the evidence is unreliable."]
    doubts = [] if stated["log_evidence_reliable"] else problems or withheld
    evidence = Estimate(
        value, stderr, origin.num_evaluations, _checks(doubts, notes), None, origin.num_replicates
    )
    return _assembled(contents, draws, origin, stated, evidence, _checks(problems, notes))


def _names_reweighting(stated: dict[str, Any]) -> bool:
    return str(stated["route"]).endswith(", reweighted")


def _flat_draws(dataset: Any) -> tuple[PyTree, tuple[str, ...] | None]:
    """A dict of the variables, or a bare array, and any labels of their entries."""
    draws = {name: dataset[name].values for name in sorted(dataset.data_vars)}
    labels, default = [], []
    for name in draws:
        variable = dataset[name].isel(sample=0, drop=True)
        own = [c for c in variable.coords.values() if c.dtype.kind in "OU"]
        default += (plain := entry_names(name, variable.shape))
        labels += list(map(str, own[0].values.ravel())) if own else plain
    return draws["x"] if list(draws) == ["x"] else draws, None if labels == default else (*labels,)


def _assembled(
    contents: _Contents,
    draws: PyTree,
    origin: Origin,
    figures: dict[str, Any],
    evidence: Estimate,
    checks: tuple[Check, ...],
) -> Samples:
    arrays = [*jax.tree.leaves(draws), contents.weights, contents.log_weights]
    if len(arrays) < 3 or any(a.dtype.kind not in "biufc" for a in arrays):
        raise ValueError("its draws are missing, or are not numbers.")
    if len({len(array) for array in arrays}) > 1:
        raise ValueError("its draws and its weights differ in number.")
    return Samples(
        draws=draws,
        log_weights=contents.log_weights,
        weights=contents.weights,
        ess=_number(figures["ess"]),
        pareto_k=_number(figures["pareto_k"]),
        log_evidence=evidence,
        num_evaluations=origin.num_evaluations,
        checks=checks,
        acceptance_rate=origin.acceptance_rate,
        log_bound=origin.log_bound,
        _origin=origin,
    )


def _number(value: Any) -> Any:
    """As an array, which a count too large for JAX's integers survives."""
    if value is None:
        return None
    array = np.asarray(value)
    return array.astype(float if array.dtype.kind == "f" or abs(array).max() >= 2**31 else int)


def _checks(problems: Iterable[str], notes: Iterable[str]) -> tuple[Check, ...]:
    return (
        *(problem(np.True_, literal(text)) for text in problems),
        *(note(np.True_, literal(text)) for text in notes),
    )


def _restructured(samples: Samples, like: PyTree) -> Samples:
    """Leaves are matched by name, since a flat dict has sorted them."""
    stored = dict(zip(leaf_names(samples.draws), jax.tree.leaves(samples.draws), strict=True))
    have = {name: leaf.shape[1:] for name, leaf in stored.items()}
    want = dict(zip(leaf_names(like), map(np.shape, jax.tree.leaves(like)), strict=True))
    if have != want:
        raise ValueError(f"like has the leaves {want}, but the file has {have}.")
    origin = samples._origin
    if origin.names:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in have.values()])
        labels = dict(zip(have, np.split(np.array(origin.names, object), ends[:-1]), strict=True))
        origin = replace(origin, names=tuple(label for name in want for label in labels[name]))
    draws = jax.tree.structure(like).unflatten(stored[name] for name in want)
    return replace(samples, draws=draws, _origin=origin)


@np.errstate(all="ignore")
def _with_rounding_check(samples: Samples) -> Samples:
    """In the working precision, with a problem if that is too coarse for what was stored."""
    if float_dtype() == np.float64:
        return to_host(samples)
    live, worst = samples.weights > 0, 0.0
    for leaf in jax.tree.leaves(samples.draws):
        if leaf.dtype == np.float64 and live.any() and leaf.size:
            values = leaf[live].reshape(live.sum(), -1)
            errors, sds = abs(values - values.astype(np.float32)).mean(axis=0), values.std(axis=0)
            varies = np.ptp(values, axis=0) > 0
            worst = np.fmax.reduce(errors[varies] / sds[varies], initial=worst)
    log_weights = np.asarray(samples.log_weights)[live]
    worst = np.abs(log_weights - log_weights.astype(np.float32)).max(initial=worst)
    if worst <= policy.ROUNDING_LIMIT:
        return samples
    check = problem(
        np.True_,
        "The result was saved in float64, and float32 is too coarse for its draws or weights. Set "
        'jax.config.update("jax_enable_x64", True) before loading it.',
    )
    origin = replace(samples._origin, checks=(check, *samples._origin.checks))
    return replace(samples, checks=(check, *samples.checks), _origin=origin)
