"""Hand-written models of many rows: a first call of `infer`, in turns with the released commit's.

That commit is taken from the repository's history, so it needs a clone.
"""

import io
import subprocess
import tarfile
import tempfile

import jax
import numpy as np

import mcjax
from benchmarks.latent import accuracy
from benchmarks.processes import command_line, in_fresh_process, timed

RELEASE = "09a12d9"
_LIKELIHOODS = {
    "log_sigmoid": lambda y, eta: jax.nn.log_sigmoid((2 * y - 1) * eta),
    "softplus": lambda y, eta: y * eta - jax.nn.softplus(eta),
}
NAMES = (*_LIKELIHOODS, "election88", "bym2")


def load(name: str) -> mcjax.Target:
    """A logistic regression of 50,000 × 10, written in either usual way; or a hierarchy."""
    if name not in _LIKELIHOODS:
        return accuracy.load(accuracy.matching([name])[0]).target()
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50_000, 10))
    y = 1.0 * (rng.logistic(size=len(X)) < X @ rng.normal(0, 0.5, 10))

    def log_density(beta, X, y):
        return _LIKELIHOODS[name](y, X @ beta).sum() - (beta**2).sum() / 50

    return mcjax.Target(log_density, np.zeros(10), args=(X, y))


def measure(name: str) -> dict:
    samples, seconds = timed(mcjax.infer, jax.random.key(0), load(name))
    return {"seconds": seconds, "reliable": samples.reliable}


def run(quick: bool = False, names: tuple = ()) -> dict:
    print("| Model | Released, s | Now, s | Ratio |\n" + "|---" * 4 + "|")
    archive, rows = subprocess.check_output(["git", "archive", RELEASE, "mcjax"]), {}
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        for name in names or NAMES[: 1 if quick else None]:
            old, new = (in_fresh_process(__spec__.name, name, package=x) for x in (folder, None))
            rows[name] = {"released": old, "now": new}
            ratio = old["seconds"] / new["seconds"] * new["reliable"]
            print(
                f"| `{name}` | {old['seconds']:.1f} | {new['seconds']:.1f} | {ratio:.1f}× |",
                flush=True,
            )
    return rows


if __name__ == "__main__":
    command_line(__doc__, run, measure, NAMES)
