"""Reading posteriordb, whose folder is named by the POSTERIORDB environment variable."""

import json
import os
import zipfile
from pathlib import Path

import jax
import numpy as np

import mcjax
from benchmarks.posteriordb.models import MODELS, Model

LEVELS = np.array([0.05, 0.5, 0.95])
TOLERANCES = np.array([0.025, 0.05, 0.025])
MEAN_TOLERANCE = 0.15  # in standard deviations, where only moments are published


def _folder() -> Path:
    folder = Path(os.environ.get("POSTERIORDB", "")) / "posterior_database"
    if not folder.is_dir():
        raise FileNotFoundError("Set POSTERIORDB to a checkout of stan-dev/posteriordb.")
    return folder


def _read(path: Path):
    if path.exists():
        return json.loads(path.read_text())
    with zipfile.ZipFile(f"{path}.zip") as archive:
        return json.loads(archive.read(path.name))


def data_of(name: str) -> dict:
    return data_named(_read(_folder() / "posteriors" / f"{name}.json")["data_name"])


def data_named(data_name: str) -> dict:
    return _read(_folder() / "data" / "data" / f"{data_name}.json")


def load(name: str) -> tuple[Model, mcjax.Target]:
    model = MODELS[name](data_of(name))
    return model, model.target()


def discrepancy(name: str, model: Model, samples: mcjax.Samples) -> float:
    """The worst error over the parameters, as a multiple of its tolerance: right if ≤ 1."""
    reported = jax.device_get(jax.jit(jax.vmap(model.report, (0, None)))(samples.draws, model.data))
    weights = np.asarray(samples.weights, float)

    def column(label: str) -> np.ndarray:
        leaf, _, index = label.rstrip("]").partition("[")
        values = reported[leaf][:, int(index) - 1] if index else reported[leaf]
        return np.where(weights > 0, values, 0.0)

    references = _folder() / "reference_posteriors"
    if (references / "draws" / "draws" / f"{name}.json.zip").exists():
        chains = _read(references / "draws" / "draws" / f"{name}.json")
        errors = []
        for label in chains[0]:
            quantiles = np.quantile([chain[label] for chain in chains], LEVELS)
            errors.append(abs(weights @ (column(label)[:, None] < quantiles) - LEVELS) / TOLERANCES)
        return float(np.max(errors))
    mean, square = (
        _read(references / "summary_statistics" / kind / kind / f"{name}.json")
        for kind in ("mean_value", "mean_squared_value")
    )
    expected = np.array(mean["mean_value"])
    sds = np.sqrt(np.array(square["mean_squared_value"]) - expected**2)
    found = np.array([weights @ column(label) for label in mean["names"]])
    return float(np.max(abs(found - expected) / sds) / MEAN_TOLERANCE)
