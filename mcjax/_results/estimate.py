"""A Monte Carlo estimate with its error bar and verdict."""

import math

import jax
import numpy as np

from mcjax._core.arrays import Array, PyTree, is_traced, on_host_if_concrete, special
from mcjax._core.records import record, static
from mcjax._core.space import entry_names, leaf_names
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
    num_evaluations: Array
    checks: tuple[Check, ...] = ()
    bias: PyTree = None
    num_replicates: int | None = static(default=None)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """A confidence interval for the Monte Carlo error, by Student's t for replicates."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95, not {level}.")
        upper = (1 + float(level)) / 2
        if self.num_replicates is None:
            width = float(special().ndtri(upper))
        else:
            width = float(special().stdtrit(self.num_replicates - 1, upper))

        @on_host_if_concrete
        def shifted(value: PyTree, stderr: PyTree, by: float) -> PyTree:
            return jax.tree.map(lambda centre, error: centre + by * error, value, stderr)

        return shifted(self.value, self.stderr, -width), shifted(self.value, self.stderr, width)

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self.value)
        if is_traced(self) or not all(hasattr(leaf, "__float__") for leaf in leaves):
            return f"Estimate(value={self.value!r}, stderr={self.stderr!r})"
        trusted = bool(np.all(self.reliable))
        entries = [
            (name, format_with_error(value, error if trusted else None))
            for leaf_name, values, errors in zip(
                leaf_names(self.value), leaves, jax.tree.leaves(self.stderr), strict=True
            )
            for name, value, error in zip(
                entry_names(leaf_name, np.shape(values)),
                np.ravel(values),
                np.ravel(errors),
                strict=True,
            )
        ]
        if [name for name, _ in entries] == ["x"]:
            lines = [entries[0][1]]
        else:
            width = max((len(name) for name, _ in entries), default=0)
            lines = [
                f"{name.removeprefix('x' * name.startswith('x[')):{width}}  {text}"
                for name, text in entries
            ]
        if len(lines) > 24:
            lines = [*lines[:10], f"... {len(lines) - 20} more", *lines[-10:]]
        return "\n".join(lines + self._verdict_lines())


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
