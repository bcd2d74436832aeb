"""Answers obtained without mcjax. docs/benchmarks.md says where each came from."""

import json
import os
from pathlib import Path

_FOLDER = Path(__file__).parent


def quantiles_of(name: str) -> dict:
    """For each parameter of a hierarchy: its mean, sd and quantiles, and the ESS behind them."""
    path = Path(os.environ.get("REFERENCES", _FOLDER / "hierarchies.json"))
    return json.loads(path.read_text())[name]


def r_fit(name: str) -> dict:
    """R's estimates and standard errors for a published analysis, with the call that made them."""
    return json.loads((_FOLDER / "r_fits.json").read_text())[name]
