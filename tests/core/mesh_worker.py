"""Prints results for a given key as JSON. Devices can be set only as a process starts.

Arguments: the number of devices; or that, this process's number and a loopback port.
"""

import json
import sys

import jax

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
    if len(sys.argv) > 2:
        address = f"127.0.0.1:{sys.argv[3]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(sys.argv[2]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )

import numpy as np

import mcjax
from mcjax.distributions import Normal


def log_density(x, loc):
    return -((x - loc) ** 2) / 2 - x**4 / 100


def results(mesh):
    key, target = jax.random.key(0), mcjax.Target(log_density, 0.0, args=(1.0,))
    many, wide = mcjax.Target(log_density, 0.0, args=(np.linspace(0, 1, 200),)), Normal(1, 2)
    values = {
        "expectation": mcjax.expectation(key, wide, abs, 50_000, mesh=mesh).value,
        "importance": mcjax.importance_sample(key, target, wide, 9000, mesh=mesh).mean(),
        "rejection": mcjax.rejection_sample(
            key, target, 9000, proposal=wide, log_bound=2.0, mesh=mesh
        ).mean(),
        "infer": mcjax.infer(key, target, mesh=mesh).mean(),
        "infer_many": mcjax.infer_many(key, many, mesh=mesh).values["mean"],
    }
    return {name: np.asarray(value).tolist() for name, value in values.items()}


if __name__ == "__main__":
    print(json.dumps(results(jax.make_mesh((2, jax.device_count() // 2), ("a", "b")))))
