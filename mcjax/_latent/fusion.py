"""Whole steps of a marginal as single kernels, for an accelerator.

Fits and corrections are written for either engine. A CPU runs them from NumPy, which compiles
nothing more and lets finished draws drop out. An accelerator would spend that time on launches
and transfers, so there the same functions are traced.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax

from mcjax._engine.arrays import PyTree
from mcjax._engine.runner import Runner
from mcjax._engine.staging import Staged, compiled, stage
from mcjax._latent.batches import working


class Fused:
    """A function is traced once for each name and width, with whatever it reads as constants."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._programs = runner, dict[Hashable, Staged]()

    def __call__(
        self,
        name: Hashable,
        function: Callable[..., PyTree],
        width: int,
        settings: PyTree,
        *batch: PyTree,
    ) -> Any:
        """`function(settings, *batch)`, whose results end in the batch too. It charges nothing."""
        batch = jax.tree.map(lambda x: x if x.dtype == bool else working(x), batch)
        if (name, width) not in self._programs:
            shapes = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((*x.shape[:-1], width), x.dtype), batch
            )
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                self._programs[name, width] = stage(function, settings, *shapes)
        program = self._programs[name, width]
        return self._runner.columns(
            lambda *own: _run(program, settings, own), width, *batch, cost=0
        )


@compiled(quickly=True)
def _run(program: Staged, settings: PyTree, batch: tuple) -> PyTree:
    return program(settings, *batch)
