"""A first fit in R, in a fresh process, with its packages and its table already loaded."""

import functools
import shutil
import subprocess
from pathlib import Path

from benchmarks.mixed.models import Model

_CALLS = {"glmmTMB": "glmmTMB({formula}, table, {options})", "lme4": "lmer({formula}, table)"}


@functools.cache
def is_installed(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def seconds(package: str, model: Model, path: Path) -> float | None:
    """`None` if the package is absent, or does not fit such a model."""
    if not is_installed(package) or (package == "lme4" and model.options):
        return None
    call = _CALLS[package].format(formula=model.in_r, options=model.options).replace(", )", ")")
    script = (
        f"suppressMessages(library({package})); table <- read.csv(commandArgs(TRUE)[1]); "
        f"cat(system.time(suppressMessages(suppressWarnings({call})))[['elapsed']])"
    )
    return float(
        subprocess.check_output(["Rscript", "-e", script, path], stderr=subprocess.DEVNULL)
    )
