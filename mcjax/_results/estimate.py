"""A Monte Carlo estimate with its error bar and verdict."""

import math
from typing import Any

import jax
import numpy as np

from mcjax._core.space import entry_names, leaf_names
from mcjax._engine.arrays import PyTree, Scalar, is_traced, on_host_if_concrete, special
from mcjax._engine.records import record, static
from mcjax._results.verdict import Check, Judged


@record
class Estimate(Judged):
    """A Monte Carlo estimate.

    Attributes:
        value: The estimate: a scalar, an array or a pytree.
        stderr: Its standard error, with the same structure.
        num_evaluations: How many evaluations it cost, gradients included.
        bias: For a self-normalised estimate, its leading bias by the delta method. It is
            not subtracted from `value`. `None` where it does not apply.
        num_replicates: How many independent replicates gave `stderr`, or `None` if it
            came from independent draws.
        reliable: Whether every diagnostic passed; `problems` and `notes` give the detail.
    """

    value: PyTree
    stderr: PyTree
    num_evaluations: Scalar
    checks: tuple[Check, ...] = ()
    bias: PyTree = None
    num_replicates: int | None = static(default=None)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """A confidence interval for the Monte Carlo error, by Student's t for replicates."""
        upper = (1 + as_level(level)) / 2
        if self.num_replicates is None:
            width = float(special().ndtri(upper))
        else:
            width = float(special().stdtrit(self.num_replicates - 1, upper))

        @on_host_if_concrete
        def shifted(value: PyTree, stderr: PyTree, by: float) -> PyTree:
            return jax.tree.map(lambda centre, error: centre + by * error, value, stderr)

        return shifted(self.value, self.stderr, -width), shifted(self.value, self.stderr, width)

    def __float__(self) -> float:
        if (shape := jax.tree.map(np.shape, self.value)) != ():
            raise TypeError(
                f"float() needs an Estimate of one scalar, not of shape {shape}. Read its value."
            )
        return float(self.value)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self.value)
        if is_traced(self) or not all(hasattr(leaf, "__float__") for leaf in leaves):
            return f"Estimate(value={self.value!r}, stderr={self.stderr!r})"
        trusted = bool(np.all(self.reliable))
        is_bare = any(
            leaf is self.value for leaf in leaves
        )  # its entries need no name but their index
        names = [
            name
            for leaf_name, leaf in zip(leaf_names(self.value), leaves, strict=True)
            for name in entry_names("" if is_bare else leaf_name, np.shape(leaf))
        ]
        values, errors = (
            [entry for leaf in jax.tree.leaves(tree) for entry in np.ravel(leaf)]
            for tree in (self.value, self.stderr)
        )
        width = max((len(name) + 2 for name in names if name), default=0)
        lines = [
            name.ljust(width) + format_with_error(value, error if trusted else None)
            for name, value, error in zip(names, values, errors, strict=True)
        ]
        if len(lines) > 24:
            lines = [*lines[:10], f"... {len(lines) - 20} more", *lines[-10:]]
        return "\n".join(lines + self._verdict_lines())


def as_level(level: Any) -> float:
    """The probability that an interval is to hold."""
    if not (hasattr(level, "__float__") and np.ndim(level) == 0 and 0 < level < 1):
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def format_with_error(value: float, stderr: float | None) -> str:
    """`1.234 ± 0.012`, to two digits of the error. An error of `None` is withheld."""
    if stderr is None:
        return f"{value:.4g}  (standard error withheld)"
    if not (math.isfinite(value) and math.isfinite(stderr) and stderr > 0):
        return f"{value:.7g} ± {stderr:.2g}"
    last_digit = math.floor(math.log10(stderr)) - 1
    if value != 0 and not 1e-4 <= abs(value) < 1e7:
        digits = min(max(math.floor(math.log10(abs(value))) - last_digit, 0), 12)
        return f"{value:.{digits}e} ± {stderr:.1e}"
    decimals = min(max(-last_digit, 0), 12)
    return f"{value:.{decimals}f} ± {stderr:.{decimals}f}"
