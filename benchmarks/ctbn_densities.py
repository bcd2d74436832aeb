"""Figure 1 of Weiss, Natarajan and Page: when does the first transition come?

    python -m benchmarks.ctbn_densities

One binary variable flips at the rate 0.1, and is seen in the same state at times 0 and 5.
A flip just before time 5 would have to be undone at once, so the target makes it rare.
"""

from pathlib import Path

import jax
import numpy as np

from mcjax import ctbn

RATE, SEEN_AT, HORIZON = 0.1, 5.0, 10.0
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "ctbn_densities.png"
SAMPLERS = {"base sampler": None, "learned, paper's method": "reject", "learned, default": "choose"}


def prior_density(t: np.ndarray) -> np.ndarray:
    return RATE * np.exp(-RATE * t)


def target_density(t: np.ndarray) -> np.ndarray:
    returns = -np.expm1(-2 * RATE * (SEEN_AT - t)) / 2
    evidence = (1 + np.exp(-2 * RATE * SEEN_AT)) / 2
    return prior_density(t) * np.where(t < SEEN_AT, returns, 1.0) / evidence


def sampled_density(method: str | None, edges: np.ndarray, count: int) -> np.ndarray:
    """A histogram of the sampler's own first jumps, with their weights left out."""
    model, evidence = ctbn.strong_cycle(1), [(0.0, "X1", 0), (SEEN_AT, "X1", 0)]
    training_key, key = jax.random.split(jax.random.key(0))
    acceptor = method and ctbn.learn_acceptor(
        training_key, model, [evidence], HORIZON, method=method
    )
    result = ctbn.importance_sample(key, model, evidence, HORIZON, count, acceptor=acceptor)
    jumps = result.paths.jump_table()
    firsts = jumps["time"][np.unique(jumps["path"], return_index=True)[1]]
    return np.histogram(firsts, edges)[0] / (count * np.diff(edges))


def draw(centres: np.ndarray, densities: dict[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes, t = figure.subplots(), np.linspace(0, HORIZON, 2001)
    axes.plot(t, target_density(t), color="black", label="target")
    axes.plot(t, prior_density(t), color="grey", linestyle="--", label="target without evidence")
    for (name, density), marker in zip(densities.items(), "s^o", strict=True):
        axes.plot(centres, density, marker, markersize=4, alpha=0.8, label=name)
    axes.set(xlabel="time of the first transition", ylabel="density", xlim=(0, HORIZON), ylim=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize="small")
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=100)


def run(quick: bool = False) -> dict:
    edges = np.linspace(0, HORIZON, 41)
    centres, count = (edges[1:] + edges[:-1]) / 2, 20_000 if quick else 400_000
    densities = {name: sampled_density(method, edges, count) for name, method in SAMPLERS.items()}
    if not quick:
        draw(centres, densities)
    print("| Sampler | L1 distance from the target's density |\n|---|---|")
    distances = {}
    for name, density in densities.items():
        distances[name] = float(np.abs(density - target_density(centres)) @ np.diff(edges))
        print(f"| {name} | {distances[name]:.3f} |")
    return distances


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run()
