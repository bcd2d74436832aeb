"""Prints results for a given key as JSON. Devices can be set only as a process starts.

Arguments: the number of devices; or that, this process's number and a loopback port.
"""

import json
import os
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
from jax.scipy.stats import norm

import mcjax
from mcjax.distributions import Normal


def log_density(x, loc):
    return -((x - loc) ** 2) / 2 - x**4 / 100


def hierarchy(p, y):
    effects = norm.logpdf(p["u"], 0, jax.numpy.exp(p["log_scale"])).sum()
    return norm.logpdf(p["log_scale"]) + effects + norm.logpdf(y, p["u"]).sum()


def results(mesh):
    init = {"log_scale": 0.0, "u": np.zeros(8)}
    groups = mcjax.Target(hierarchy, init, args=(np.linspace(-4, 4, 8),))
    key, target = jax.random.key(0), mcjax.Target(log_density, 0.0, args=(1.0,))
    many, wide = mcjax.Target(log_density, 0.0, args=(np.linspace(0, 1, 200),)), Normal(1, 2)
    values = {
        "expectation": mcjax.expectation(key, wide, abs, 50_000, mesh=mesh).value,
        "importance": mcjax.importance_sample(key, target, wide, 9000, mesh=mesh).mean(),
        "rejection": mcjax.rejection_sample(
            key, target, 9000, proposal=wide, log_bound=2.0, mesh=mesh
        ).mean(),
        "infer": mcjax.infer(key, target, mesh=mesh).mean(),
        "latent": mcjax.infer(key, groups, ess=500, mesh=mesh).mean()["u"],
        "infer_many": mcjax.infer_many(key, many, mesh=mesh).values["mean"],
    }
    return {name: np.asarray(value).tolist() for name, value in values.items()}


if __name__ == "__main__":
    count = jax.device_count()
    mesh = jax.make_mesh((2, count // 2), ("a", "b")) if count > 1 else None
    if os.environ.get("SET_MESH"):
        jax.set_mesh(mesh)
    print(json.dumps(results(mesh)))
