"""`Samples` as ArviZ data, which is how results are stored.

ArviZ ignores weights, so `posterior` holds resampled draws, and the weighted ones go in groups
of their own. The layout, given in docs/storing.md, is a promise to everyone who has stored a
file: add to it freely, but raise `FORMAT_VERSION` if a name or a meaning has to change.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._core.space import as_columns, leaf_names
from mcjax._core.validation import require_one_result
from mcjax._core.version import __version__
from mcjax._engine.arrays import to_host
from mcjax._results import resampling
from mcjax._results.storage.arviz_observations import Observations, observation_groups
from mcjax._results.storage.axis_labels import axis_labels, with_named_axes
from mcjax._results.storage.file_record import record_attributes

FORMAT_VERSION = 1
_NUM_CHAINS = 4  # ArviZ's diagnostics need several
_FEWEST_DRAWS = 64  # below it they cannot even show that the replicates disagree


class _Variable(NamedTuple):
    """One leaf of the draws, with the names and the labels of its own axes."""

    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    coords: dict[str, Any]  # as `load` reads them
    by_axis: dict[str, Any]  # for ArviZ, which cannot summarise a coordinate of several axes


def to_arviz(
    samples: Any, given: Observations, dims: Mapping[str, Sequence[str]], coords: Mapping[str, Any]
) -> Any:
    """An `InferenceData` under ArviZ 0.x, and an `xarray.DataTree` under 1.x."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError(
            'to_arviz needs ArviZ. In a clone of mcjax, run: pip install ".[arviz]"'
        ) from error
    require_one_result("to_arviz", samples)
    if not (np.asarray(samples.weights) > 0).any():
        raise ValueError("No draw has a positive weight, so there is no posterior to export.")
    groups, attributes = as_groups(samples)
    sources = groups["sample_stats"]["source"]
    extra, prior = observation_groups(samples, sources.values, given)
    for group, arrays in extra.items():
        groups[group] = _observations(arrays, () if group == "observed_data" else sources.dims)
    if prior is not None:
        variables = _variables(prior, samples._origin.names)
        rows = np.arange(len(variables[0].values))
        groups["prior"] = _dataset(variables, rows[None], {"chain": np.arange(1), "draw": rows})
    groups = with_named_axes(groups, dims, coords)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=attributes, **groups)
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attributes), **groups})


def as_groups(samples: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The datasets of the layout, and its attributes. With no weight there is no `posterior`."""
    import xarray

    weights = np.asarray(samples.weights)
    variables = _variables(samples.draws, samples._origin.names)
    attributes = _attributes(samples)
    record = record_attributes(samples, {variable.name: variable.values for variable in variables})
    by_sample = {"sample": np.arange(weights.size)}

    groups = {}
    if (weights > 0).any():
        sources = _as_chains(samples)
        by_chain = {"chain": np.arange(len(sources)), "draw": np.arange(sources.shape[1])}
        groups["posterior"] = _dataset(variables, sources, by_chain).assign_attrs(attributes)
        groups["sample_stats"] = xarray.Dataset({"source": (tuple(by_chain), sources)}, by_chain)
    columns = {"weight": weights, "log_weight": np.asarray(samples.log_weights)}
    groups["weighted_draws"] = _dataset(variables, by_sample["sample"], by_sample)
    groups["weights"] = xarray.Dataset(
        {k: ("sample", v.copy()) for k, v in columns.items()}, by_sample
    )
    return groups, attributes | record


def _dataset(variables: list[_Variable], rows: np.ndarray, axes: dict[str, np.ndarray]) -> Any:
    import xarray

    each = (v.coords if "sample" in axes else v.by_axis for v in variables)
    return xarray.Dataset(
        {v.name: ((*axes, *v.dims), v.values[rows]) for v in variables},
        axes | {name: coord for own in each for name, coord in own.items()},
    )


def _observations(arrays: dict[str, np.ndarray], axes: tuple[str, ...]) -> Any:
    import xarray

    variables = {}
    for name, values in arrays.items():
        name = f"{name}_" if name in ("", "chain", "draw") else _storable(name)
        own = (f"{name}_dim_{axis}" for axis in range(values.ndim - len(axes)))
        variables[name] = (*axes, *own), values
    dataset = xarray.Dataset(variables)
    return dataset.assign_coords({axis: np.arange(size) for axis, size in dataset.sizes.items()})


def _as_chains(samples: Any) -> np.ndarray:
    """Indices (chain, draw) of equally weighted draws.

    The copies of a draw stay side by side, and so do the draws of a replicate. ArviZ then sees
    their dependence as autocorrelation, and its ESS and errors come out right; after a full
    shuffle it would count every copy as new information.
    """
    weights = np.asarray(samples.weights, np.float64)
    num_live = int((weights > 0).sum())
    rng = np.random.default_rng(0)  # the same result always gives the same file
    replicates = np.arange(weights.size).reshape(samples.num_replicates or 1, -1)
    order = rng.permuted(replicates, axis=1).ravel()
    num_chains = min(_NUM_CHAINS, num_live)
    chosen = order[resampling.systematic(rng, weights[order], num_live - num_live % num_chains)]
    if samples._origin.correlated:
        chosen = _thin(chosen, np.asarray(as_columns(to_host(samples.draws))), float(samples.ess))
        # In the order of the thinning, each draw offsets the last, which would pass for precision.
        places = rng.permuted(replicates, axis=1).ravel()
        chosen = chosen[np.argsort(places[chosen])][: chosen.size - chosen.size % num_chains]
    return chosen.reshape(num_chains, -1)


def _thin(chosen: np.ndarray, columns: np.ndarray, ess: float) -> np.ndarray:
    """No more indices than the ESS, with nearly the same means and sds.

    The particles of a replicate are all slightly alike. That is too faint an autocorrelation for
    ArviZ to see, though it adds up to most of the error. Thinning at random would add an error
    of its own, so each pair of neighbours keeps the draw that best offsets the earlier choices.
    """
    while chosen.size > max(ess, _FEWEST_DRAWS):
        deviations = columns[chosen] - columns[chosen].mean(axis=0)
        scores = deviations / np.maximum(deviations.std(axis=0), np.finfo(float).tiny)
        moments = np.nan_to_num(np.hstack([scores, scores**2 / 2]))
        pairs = np.arange(chosen.size - chosen.size % 2).reshape(-1, 2)
        excess, kept = np.zeros(moments.shape[1]), []
        for first, second in pairs:
            gap = moments[first] - moments[second]
            takes_first = excess @ gap <= 0
            excess += gap if takes_first else -gap
            kept.append(first if takes_first else second)
        chosen = chosen[kept]
    return chosen


def _storable(name: str) -> str:
    """A slash would start a group, a dot is the group itself, and netCDF reserves a prefix."""
    return re.sub(r"[/\0]|^\.?$|(?<=_nc4)(?=_non_coord_)", "_", name)


def _variables(draws: Any, labels: tuple[str, ...] | None) -> list[_Variable]:
    taken, variables, start = {"chain", "draw", "sample"}, [], 0

    def claim(name: str) -> str:
        """Variables and axes share one namespace."""
        name = _storable(name)
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    for name, leaf in zip(leaf_names(draws), jax.tree.leaves(draws), strict=True):
        values = np.asarray(leaf)
        shape, size = values.shape[1:], values[0].size
        texts = [label.replace("\0", "_") for label in (labels or ())[start : start + size]]
        own = np.reshape(texts, shape) if labels else None
        start += size
        name = claim(name if own is None or shape else str(own))
        dims = tuple(claim(f"{name}_dim_{axis}") for axis in range(len(shape)))
        coords: dict[str, Any] = dict(zip(dims, map(np.arange, shape), strict=True))
        if own is not None and shape:
            # A file lists such coordinates with spaces between them, so none can be in a name.
            label = dims[0] if len(shape) == 1 else claim(re.sub(r"\s", "_", f"{name}_label"))
            coords[label] = (dims, own)
        is_wide = own is not None and own.ndim > 1 and own.size > 0
        by_axis = dict(zip(dims, axis_labels(np.asarray(own)), strict=True)) if is_wide else coords
        variables.append(_Variable(name, dims, values, coords, by_axis))
    return variables


def _attributes(samples: Any) -> dict[str, str | int | float]:
    """Numbers and strings alone: netCDF has no booleans or `None`, and mangles short lists."""
    optional = {
        "num_replicates": samples.num_replicates,
        "acceptance_rate": samples.acceptance_rate,
        "log_bound": samples.log_bound,
    }
    return {
        "inference_library": "mcjax",
        "inference_library_version": __version__,
        "mcjax_format_version": FORMAT_VERSION,
        "route": samples.route,
        "reliable": int(samples.reliable),
        "problems": "\n".join(samples.problems),
        "notes": "\n".join(samples.notes),
        "ess": float(samples.ess),
        "pareto_k": float(samples.pareto_k),
        "log_evidence": float(samples.log_evidence.value),
        "log_evidence_stderr": float(samples.log_evidence.stderr),
        "log_evidence_reliable": int(samples.log_evidence.reliable),
        "num_evaluations": int(samples.num_evaluations),
        **{name: np.asarray(value).item() for name, value in optional.items() if value is not None},
    }
