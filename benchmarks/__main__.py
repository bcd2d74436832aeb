"""Run benchmarks on a chosen device and precision, and save their figures with a plot."""

import argparse
import importlib
import importlib.metadata
import json
import os
import platform
import time
from collections.abc import Iterator
from pathlib import Path

import jax

MODULES = {
    "accuracy": "posteriordb.accuracy",
    "speed": "posteriordb.speed",
    "fair_speed": "fair_speed",
    "zoo": "zoo.speed",
    "verdict": "verdict.study",
    "published_accuracy": "published.accuracy",
    "published_speed": "published.speed",
    "mixed_speed": "mixed.speed",
    "mixed_tall": "mixed.tall",
    "against_release": "against_release",
    **{
        f"latent_{name}": f"latent.{name}"
        for name in ("accuracy", "election", "speed", "calibration", "scale")
    },
    **{
        name: name
        for name in (
            "calibration",
            "device",
            "throughput",
            "growth",
            "exact_samplers",
            "rare_events",
            "logistic",
            "formulas",
            "case_study",
            "ctbn_ess",
            "ctbn_forward",
            "ctbn_densities",
            "ctbn_generated",
            "ctbn_rates",
            "ctbn_coverage",
        )
    },
}
# The environment variables that name the data which a benchmark reads.
DATA = {
    "POSTERIORDB": (
        "accuracy",
        "speed",
        "zoo",
        "latent_accuracy",
        "latent_election",
        "latent_speed",
        "against_release",
    ),
    "TABLES": (
        "latent_accuracy",
        "latent_speed",
        "latent_scale",
        "formulas",
        "published_accuracy",
        "published_speed",
        "mixed_speed",
        "ctbn_rates",
    ),
}
# Parts of others, which a full run leaves out.
PARTS = "speed", "formulas"
# The comparisons of speed, which is what differs between machines.
QUICK = (
    "fair_speed",
    "latent_speed",
    "published_speed",
    "mixed_speed",
    "throughput",
    "exact_samplers",
    "logistic",
)
PACKAGES = (
    "mcjax",
    "jax",
    "jaxlib",
    "numpy",
    "scipy",
    "numpyro",
    "blackjax",
    "nutpie",
    "pymc",
    "openturns",
    "pyagrum",
)


def describe_machine() -> dict:
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "devices": [device.device_kind for device in jax.devices()],
        "processor": models[0] if models else platform.processor(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "versions": {name: installed.get(name) for name in PACKAGES},
    }


def ratios_in(figures, path: tuple = ()) -> Iterator[tuple[str, float]]:
    """Every number filed under a key that contains "ratio": how many times better than a peer."""
    if isinstance(figures, dict):
        for key, value in figures.items():
            yield from ratios_in(value, (*path, str(key)))
    elif isinstance(figures, float) and any(
        w.startswith("ratio") for k in path for w in k.split("_")
    ):
        yield " / ".join(key for key in path if key != "ratios"), figures


def plot(record: dict, path: Path) -> None:
    from matplotlib.figure import Figure

    ratios = dict(ratios_in(record["figures"]))
    height = 1.5 + 0.3 * max(len(ratios), len(record["seconds"]))
    figure = Figure(figsize=(12, height), layout="constrained")
    panels = (
        (record["seconds"], "Seconds for the whole benchmark"),
        (ratios, "mcjax relative to its peer (above 1, mcjax wins)"),
    )
    for axes, (bars, label) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.bar_label(axes.barh(list(bars), list(bars.values())), fmt=" %.3g")
        axes.set(xlabel=label, xscale="log" if bars else "linear")
        axes.invert_yaxis()
    figure.suptitle(f"{record['machine']['devices'][0]}, {record['precision']}")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(MODULES)}")
    parser.add_argument("--device", choices=["cpu", "gpu", "tpu"], default="cpu")
    parser.add_argument("--precision", choices=["float32", "float64"], default="float64")
    parser.add_argument(
        "--quick",
        action="store_true",
        help="small sizes; with no names, the comparisons of speed, or on a GPU `device`",
    )
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results"))
    options = parser.parse_args()
    quick = QUICK if options.device == "cpu" else ("device",)
    names = options.names or [x for x in (quick if options.quick else MODULES) if x not in PARTS]
    if unknown := set(names) - set(MODULES):
        parser.error(f"no benchmark is called {unknown.pop()}; choose from {', '.join(MODULES)}")
    for variable, users in DATA.items():
        if variable not in os.environ and (needing := [name for name in names if name in users]):
            advice = f"set {variable} for {', '.join(needing)}; see docs/benchmarks.md"
            if options.names:
                parser.error(advice)
            print(f"Skipping some benchmarks: {advice}")
            names = [name for name in names if name not in needing]
    jax.config.update("jax_enable_x64", options.precision == "float64")
    jax.config.update("jax_platform_name", options.device)
    try:
        jax.devices(options.device)
    except RuntimeError:
        parser.error(f"JAX finds no {options.device}. Check the driver and JAX's plugin for it.")

    record = {"machine": describe_machine(), "precision": options.precision, "quick": options.quick}
    record |= {"figures": {}, "seconds": {}}
    options.output.mkdir(parents=True, exist_ok=True)
    stem = options.output / f"{options.device}-{options.precision}"
    for name in names:
        print(f"\n## {name}\n", flush=True)
        began = time.perf_counter()
        module = importlib.import_module(f"benchmarks.{MODULES[name]}")
        record["figures"][name] = module.run(quick=options.quick)
        record["seconds"][name] = time.perf_counter() - began
        # Saved after each, so that an interrupted run keeps what it has measured.
        stem.with_suffix(".json").write_text(json.dumps(record, indent=1, default=float))
    plot(record, stem.with_suffix(".png"))
    print(f"\nSaved {stem}.json and {stem}.png")


if __name__ == "__main__":
    main()
