"""Forward simulation of a CTBN, side by side with pyAgrum.

python -m benchmarks.ctbn_forward
"""

import time
from typing import Any

import jax
import numpy as np

from mcjax import ctbn


def to_pyagrum(model: ctbn.Network) -> Any:
    """The same rates in pyAgrum, whose variables always start uniform."""
    import pyagrum
    import pyagrum.ctbn

    peer = pyagrum.ctbn.CTBN()
    for name, variable in model.variables.items():
        peer.add(pyagrum.LabelizedVariable(name, name, list(map(str, variable.states))))
    for name, variable in model.variables.items():
        for parent in variable.parents:
            peer.addArc(parent, name)
        axes = [*variable.parents, pyagrum.ctbn.CIM.varI(name), pyagrum.ctbn.CIM.varJ(name)]
        for index in np.ndindex(variable.rates.shape):
            peer.CIM(name)[dict(zip(axes, index, strict=True))] = float(variable.rates[index])
    return peer


def compare(model: ctbn.Network, horizon: float, num_paths: int, peer_paths: int) -> dict:
    from pyagrum.ctbn import ForwardSamplingInference

    peer, began = ForwardSamplingInference(to_pyagrum(model)), time.perf_counter()
    peer_jumps = sum(peer.makeInference(timeHorizon=horizon, burnIn=0) for _ in range(peer_paths))
    peer_rate = peer_jumps / (time.perf_counter() - began)

    seconds = []
    for seed, count in enumerate([1024, num_paths]):
        began = time.perf_counter()
        paths = ctbn.simulate(jax.random.key(seed), model, horizon, count)
        seconds.append(time.perf_counter() - began)
    rate = sum(int(paths.num_jumps(name).sum()) for name in model.names) / seconds[1]
    return {
        "first_call_seconds": seconds[0],
        "jumps_per_second": rate,
        "pyagrum_jumps_per_second": peer_rate,
        "speedup": rate / peer_rate,
    }


def run(quick: bool = False) -> dict:
    sizes = (4096, 20) if quick else (20_000, 100)
    figures = {
        "strong cycle 3": compare(ctbn.strong_cycle(3), 1000.0, *sizes),
        "drug": compare(ctbn.drug_network(), 50.0, *sizes),
    }
    print("| Network | mcjax, jumps/s | pyAgrum, jumps/s | Ratio | First call, 1,024 paths |")
    print("|---|---|---|---|---|")
    for name, row in figures.items():
        print(
            f"| {name} | {row['jumps_per_second']:,.0f} | {row['pyagrum_jumps_per_second']:,.0f} "
            f"| {row['speedup']:.0f} | {row['first_call_seconds']:.1f} s |"
        )
    return figures


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run()
