"""Measurements that need a process of their own."""

import json
import os
import subprocess
import sys

import jax


def in_fresh_process(module: str, *arguments: str):
    """What `python -m module --worker arguments` prints last, on our device and precision."""
    settings = {
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "JAX_ENABLE_X64": str(jax.config.jax_enable_x64),
        "JAX_PLATFORM_NAME": jax.default_backend(),
    }
    command = [sys.executable, "-m", module, "--worker", *arguments]
    return json.loads(subprocess.check_output(command, env=os.environ | settings).splitlines()[-1])
