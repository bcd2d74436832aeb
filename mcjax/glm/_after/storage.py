"""A formula's model in the file of its posterior: what was passed to `regression`, as data.

The group `model` has the columns and covariances as arrays, and the rest as JSON in an attribute.
docs/storing.md has the layout.
"""

import dataclasses
import json
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcjax._core.target import Target
from mcjax._distributions import univariate
from mcjax._engine.entry import entry_point
from mcjax._results.observations import require_draws_of
from mcjax._results.samples import Samples
from mcjax._results.storage import loading, saving
from mcjax.glm._after import stored_columns
from mcjax.glm._after.fitted import as_formula, require_fit
from mcjax.glm._families.family import BuiltIn, Family
from mcjax.glm._formula.model import regression

MODEL_VERSION = 1
_GROUP, _RECORD = "model", "mcjax_model"
_DISTRIBUTIONS = {
    name: getattr(univariate, name)
    for name in ("Normal", "StudentT", "Laplace", "Exponential", "Gamma", "Beta", "Uniform")
}


@entry_point
def save(path: Any, model: Target, posterior: Samples) -> None:
    """Write a formula's model with its fit, for `glm.load`. `mcjax.load` and ArviZ open it too.

    **The file holds every row of the columns that the formula used**, so share it as you would
    share them. Any file at `path` is replaced only once the new one is whole. No code is stored:
    a family or a prior of your own is named in a warning, and must be passed to `load`.
    """
    known = as_formula(require_fit(model, posterior), "glm.save")
    xarray, arrays = saving.netcdf_library("save"), dict[str, np.ndarray]()

    def keep(array: np.ndarray) -> str:
        arrays[name := f"array_{len(arrays)}"] = array
        return name

    family, given = known.family, known.priors.items()
    record: dict[str, Any] = {
        "version": MODEL_VERSION,
        "formulas": known.formulas,
        "family": family.name,
        "is_own_family": not isinstance(family, BuiltIn),
        "link": family.link.name,
        "priors": {name: _describe(prior) for name, prior in given if prior is not None},
        "columns": {name: stored_columns.describe(own, keep) for name, own in known.table.items()},
        "structures": {
            name: _describe_structure(own, keep) for name, own in known.structures.items()
        },
    }
    contents = f"Every row of the columns {', '.join(known.table)}"
    group = xarray.Dataset(
        {name: ([f"{name}_{axis}" for axis in range(x.ndim)], x) for name, x in arrays.items()},
        attrs={_RECORD: json.dumps(record), "contents": contents.replace("\0", " ")},
    )
    saving.save(posterior, path, {_GROUP: group})
    if left_out := _left_out(record, None, {}):
        warnings.warn(f"The file cannot hold {left_out} to glm.load.", stacklevel=3)


@entry_point
def load(
    path: Any, *, family: Family | None = None, priors: Mapping[str, Any] | None = None
) -> tuple[Target, Samples]:
    """The model and the posterior that `glm.save` wrote. No code in the file is run.

    Args:
        path: The file.
        family: Your own family, if the model had one.
        priors: Those that could not be stored, by name.

    Raises:
        ValueError: If the file is damaged, holds no model, or needs one of those two.
    """
    posterior, path = loading.load(path), saving.as_path(path)
    try:
        group = loading.read_group(path, _GROUP)
    except (OSError, KeyError):
        raise ValueError(
            f"{path} holds a posterior but no model. Open it with mcjax.load, or save both with "
            "glm.save."
        ) from None
    try:
        record = json.loads(group.attrs[_RECORD])
        if record["version"] > MODEL_VERSION:
            raise ValueError(f"it has format {record['version']}, from a newer mcjax. Upgrade it.")
        arrays = {name: np.asarray(array) for name, array in group.data_vars.items()}
        table = {name: stored_columns.rebuild(x, arrays) for name, x in record["columns"].items()}
        structures = {name: _structure(x, arrays) for name, x in record["structures"].items()}
        stored = {name: _prior(x) for name, x in record["priors"].items() if x is not None}
        missing = _left_out(record, family, priors or {})
        formulas = record["formulas"]
        link = record["link"]
    except Exception as error:  # damage can surface as nearly any exception
        raise ValueError(f"The model in {path} cannot be loaded: {error}") from error
    if missing:
        raise ValueError(f"{path} could not hold {missing} to glm.load.")
    for name in (name for name in priors or {} if record["priors"].get(name, 0) is not None):
        raise ValueError(f"priors names {name!r}, but {path} lacks no such prior. Leave it out.")
    model = regression(
        formulas,
        table,
        family=record["family"] if family is None else family,
        priors=stored | dict(priors or {}),
        link=link,
        structures=structures,
    )
    require_draws_of(model, posterior, ("model", "The stored posterior"))
    return model, posterior


def _left_out(record: dict[str, Any], family: Family | None, priors: Mapping[str, Any]) -> str:
    names = [
        name for name, prior in record["priors"].items() if prior is None and name not in priors
    ]
    things = {f"the prior of {name}": f"priors={{{name!r}: ...}}" for name in names}
    if record["is_own_family"] and family is None:
        things[f"the family {record['family']}"] = "family=..."
    return f"{' or '.join(things)}. Pass {' and '.join(things.values())}" if things else ""


def _describe(prior: Any) -> Any:
    """`None` if it cannot be stored."""
    if isinstance(prior, numbers.Real):
        return float(prior)
    if type(prior) not in _DISTRIBUTIONS.values():
        return None
    fields = dataclasses.fields(prior)
    return [type(prior).__name__, {own.name: float(getattr(prior, own.name)) for own in fields}]


def _prior(stored: Any) -> Any:
    return _DISTRIBUTIONS[stored[0]](**stored[1]) if isinstance(stored, list) else float(stored)


def _describe_structure(structure: Any, keep: stored_columns.Keep) -> dict[str, Any]:
    if isinstance(structure, Mapping):
        return {"levels": list(structure), "covariance": keep(np.array(list(structure.values())))}
    return {"pairs": structure}


def _structure(stored: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Any:
    if "pairs" in stored:
        return stored["pairs"]
    return dict(zip(stored["levels"], arrays[stored["covariance"]], strict=True))
