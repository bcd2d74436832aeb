"""Networks and simulated records for the benchmarks of `mcjax.ctbn`."""

import jax
import numpy as np

from mcjax import ctbn

Record = list[tuple[float, str, object]]


def chain(length: int) -> ctbn.Network:
    """Binary variables V0 → V1 → ..., each of which tends to copy the one before."""
    copy = [[[-0.2, 0.2], [2.0, -2.0]], [[-2.0, 2.0], [0.2, -0.2]]]
    followers = {f"V{i}": ctbn.Variable([0, 1], copy, [f"V{i - 1}"]) for i in range(1, length)}
    return ctbn.Network({"V0": ctbn.Variable([0, 1], [[-0.3, 0.3], [0.3, -0.3]]), **followers})


def full_record(seed: int, model: ctbn.Network, horizon: float, num_times: int = 100) -> Record:
    """Every variable of one simulated path, at time 0 and at uniformly random times."""
    path, rng = _path(seed, model, horizon), np.random.default_rng(seed)
    times = np.append(0.0, rng.uniform(0, horizon, num_times))
    return [
        (time, name, state)
        for name in model.names
        for time, state in zip(times, path.state_at(name, times)[0], strict=True)
    ]


def partial_record(
    seed: int, model: ctbn.Network, horizon: float, visible: list[str], count: int
) -> Record:
    """One visible variable of one simulated path, at each of `count` uniformly random times."""
    path, rng = _path(seed, model, horizon), np.random.default_rng(seed)
    looks = zip(rng.uniform(0, horizon, count), rng.choice(visible, count).tolist(), strict=True)
    return [(time, name, path.state_at(name, time)[0]) for time, name in looks]


def _path(seed: int, model: ctbn.Network, horizon: float) -> ctbn.Paths:
    # A full chunk, whose compiled code the base sampler needs anyway.
    return ctbn.simulate(jax.random.key(seed), model, horizon, 1024)[0]
