"""Timing, measurements that need a process of their own, and the command line for those."""

import argparse
import inspect
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Collection

import jax


def timed(function: Callable, *args):
    """The result, once it is ready, and the seconds that it took."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - began


def in_fresh_process(
    module: str, *arguments: str, package: str | None = None, platform: str | None = None
):
    """What `python -m module --worker arguments` prints last, in our precision and by default on
    our device.

    `package` is a folder that holds another version of mcjax, to import in place of this one.
    """
    settings = {
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "JAX_ENABLE_X64": str(jax.config.jax_enable_x64),
        "JAX_PLATFORM_NAME": platform or jax.default_backend(),
    }
    if package is not None:
        settings |= {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join([package, os.getcwd()])}
    command = [sys.executable, "-m", module, "--worker", *arguments]
    return json.loads(subprocess.check_output(command, env=os.environ | settings).splitlines()[-1])


def peak_gigabytes() -> float:
    """This process's resident memory, at its greatest."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def command_line(
    about: str, run: Callable, measure: Callable, models: Collection[str] = ()
) -> None:
    """Call `run` or, in a worker, `measure`. `run` gets any of the `models` that are named."""
    parser, accepted = argparse.ArgumentParser(description=about), inspect.signature(run).parameters
    parser.add_argument("--worker", nargs="+", help=argparse.SUPPRESS)
    parser.add_argument("--float32", action="store_true", help="in place of float64")
    if models:
        parser.add_argument("names", nargs="*", help=f"parts of any of: {', '.join(models)}")
    if "patience" in accepted:
        default = accepted["patience"].default
        parser.add_argument(
            "--patience", type=float, default=default, help="seconds for a stage of NUTS"
        )
    if "seed" in accepted:
        parser.add_argument("--seed", type=int, default=0)
    options = vars(parser.parse_args())
    if arguments := options.pop("worker"):
        print(json.dumps(measure(*arguments)))
        return
    jax.config.update("jax_enable_x64", not options.pop("float32"))
    for part in options.get("names", ()):
        if not any(part in name for name in models):
            parser.error(f"no model has {part!r} in its name")
    if models:
        options["names"] = tuple(x for x in models if any(part in x for part in options["names"]))
    run(**options)
