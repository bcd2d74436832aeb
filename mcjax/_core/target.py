"""The thing sampled: an unnormalised log-density with its data and its constraints."""

import collections
import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from mcjax._core.arguments import as_given, placed, read_arguments
from mcjax._core.density import Density
from mcjax._core.precision import survey_data
from mcjax._core.space import Space, as_arrays
from mcjax._core.tables import as_float
from mcjax._core.validation import explaining_trace_errors, refuse_numpyro_model, returned_scalar
from mcjax._engine.arrays import Array, Key, PyTree, float_dtype, under_trace
from mcjax._engine.entry import DebugSwitches, users_switches
from mcjax._engine.jaxprs.programs import digest
from mcjax._engine.records import initialize, record, static
from mcjax._engine.staging import Held, Stageable, Staged, example_key, shapes_of, stage


@record
class Target(Stageable):
    """An unnormalised log-density over a pytree of parameters.

    Args:
        log_density: `log_density(params, *args)`, in pure JAX. It takes one draw, in the
            natural space, and returns a scalar. Write no Jacobian terms.
        init: A scalar, array or pytree with a finite density. It starts the search for the
            mode and fixes the structure of every draw.
        args: The data. Arrays, lists and frames are copied now, as arrays, and are traced, as
            numbers are, except an integer that the function needs as a shape. Strings,
            booleans, functions and other objects are passed as they are. Like whatever
            `log_density` closes over, they are read afresh by each call.
        constraints: One of `mcjax.constraints` for every leaf, or a tree like `init` that
            names only the constrained leaves.
        names: Labels for the entries of a draw, in `ravel_pytree` order, to show in
            summaries in place of the names taken from the pytree.
        latent: The names of the leaves to integrate out, such as group effects or a latent
            series. By default `infer` works them out; `()` says that there are none.
        stochastic: Whether the function is `log_density(params, key, *args)`, and returns the
            log of an unbiased, non-negative estimate of the density, as a particle filter does.

    A target is a pytree, so it passes through `jit` and `vmap`. Only its structure is
    checked here; values are checked by the call that uses it.

    Example:
        >>> import mcjax
        >>> from jax.scipy.stats import norm
        >>> def log_density(p, y):
        ...     return norm.logpdf(y, p["mu"], p["sigma"]).sum()
        >>> mcjax.Target(log_density, {"mu": 0.0, "sigma": 1.0}, args=([1.2, 0.7, 2.9, 1.6],),
        ...              constraints={"sigma": mcjax.constraints.positive})
        Target(log_density; mu: real, sigma: positive)
    """

    _reading: "_Reading" = static(before_flattening=lambda reading: reading.before_flattening())
    init: PyTree
    _args: tuple
    space: Space
    names: tuple[str, ...] | None = static()
    latent: tuple[str, ...] | None = static()
    stochastic: bool = static()

    def __init__(
        self,
        log_density: Callable[..., Array],
        init: PyTree,
        *,
        args: Sequence[Any] = (),
        constraints: PyTree = None,
        names: Sequence[str] | None = None,
        latent: Sequence[str] | None = None,
        stochastic: bool = False,
    ) -> None:
        if not callable(log_density):
            raise TypeError(f"log_density must be a function, not {type(log_density).__name__}.")
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args must be a tuple, not {type(args).__name__}. For one, write args=(y,)."
            )
        init = as_draw("init", init)
        space = Space.of(init, constraints)
        if space.dim == 0:
            raise ValueError(f"init has no free parameters: {init!r}.")
        size = sum(leaf.size for leaf in jax.tree.leaves(init))
        if names is not None and len(names) != size:
            raise ValueError(f"names has {len(names)} labels, but a draw has {size} entries.")
        if names is not None and len(set(map(str, names))) < size:
            repeated = collections.Counter(map(str, names)).most_common(1)[0][0]
            raise ValueError(f"names must be distinct, but {repeated!r} is repeated.")
        if not isinstance(stochastic, bool | np.bool_):
            raise TypeError(f"stochastic must be True or False, not {stochastic!r}.")
        latent = None if latent is None else space.leaves_named("latent", latent)
        if stochastic and latent:
            raise ValueError(
                "A stochastic density has no Hessian by which to integrate leaves out. Drop "
                "latent, and integrate them out within the estimate."
            )
        trace_at = functools.partial(_stage_density, log_density, space.example, stochastic)
        data = read_arguments(tuple(args), trace_at)
        trace = functools.partial(trace_at, shapes_of(data))
        initialize(
            self,
            _reading=_Reading(log_density, trace),
            init=placed(init),
            _args=data,
            space=space,
            names=None if names is None else tuple(map(str, names)),
            latent=latent,
            stochastic=bool(stochastic),
        )

    @property
    def log_density(self) -> Callable[..., Array]:
        return self._reading.function

    @property
    def args(self) -> tuple:
        """The data, as `log_density` receives them."""
        return as_given(self._args)

    def _staged(self) -> Density:
        data_names, risk = survey_data(self._args)
        if risk.at_risk and float_dtype() == np.float64:
            raise ValueError(
                f"This target was made before float64 was turned on, so {risk.at_risk[0]} has "
                "already been rounded to float32, which is too coarse for it. Make it again."
            )
        function = self._function()
        self._call_for_debugger()
        return Density(
            self.init,
            jax.tree.leaves(self._args),
            self.space,
            function,
            self.names,
            data_names,
            self.latent,
            self.stochastic,
            risk,
        )

    def _function(self) -> Callable[..., jax.Array]:
        return _stage_density(self.log_density, self.space.example, self.stochastic, self._args)

    def _call_for_debugger(self) -> None:
        """Under `jax.disable_jit`, let prints and breakpoints see real values once, at `init`."""
        if users_switches().disable_jit and not under_trace(self.init, self._args):
            with DebugSwitches(disable_jit=True).applied():
                key = [jax.random.key(0)] if self.stochastic else []
                self.log_density(self.init, *key, *self.args)

    def __repr__(self) -> str:
        space = self.space
        leaves = ", ".join(
            f"{name}{list(shape) or ''}: {constraint}"
            for name, shape, constraint in zip(
                space.leaf_names, space.shapes, space.constraints, strict=True
            )
        )
        return f"Target({getattr(self.log_density, '__name__', 'log_density')}; {leaves})"


class _Reading:
    """A target's function, as part of the structure that a user's own `jit` is compiled for.

    `jit` would take two targets of one function for the same, even if a global that it reads had
    changed between them. So when a target is first taken apart, this notes what it computes.
    """

    def __init__(self, function: Callable[..., Array], trace: Callable[[], Staged]) -> None:
        self.function, self._trace, self._is_noted = function, trace, False
        self._computes: Hashable = None

    def before_flattening(self) -> None:
        if self._is_noted:
            return
        self._is_noted = True
        with contextlib.suppress(Exception):  # the call that uses the target will explain
            now = self._trace()
            self._computes = now.program, tuple(map(digest, now.constants))

    def __reduce__(self) -> tuple:
        return _Reading, (self.function, self._trace)

    def __hash__(self) -> int:
        return hash(self._computes)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Reading)
            and self._computes == other._computes
            and Held(self.function) == Held(other.function)
        )


def _stage_density(
    log_density: Callable[..., Array], init: PyTree, stochastic: bool, args: tuple
) -> Staged:
    """A function of a draw and the arrays of `args`, with the usual mistakes explained."""
    arrays, structure = jax.tree.flatten(args)

    def at(x: PyTree, data: list[Array], *key: Key) -> Array:
        with explaining_trace_errors("log_density"):
            try:
                value = log_density(x, *key, *as_given(structure.unflatten(data)))
                return returned_scalar("log_density", value, "Add up its terms with .sum().")
            except Exception:
                refuse_numpyro_model("log_density", log_density)
                raise

    return stage(at, init, arrays, *([example_key()] if stochastic else []))


def as_draw(name: str, tree: PyTree) -> PyTree:
    """A user's point with floating-point leaves."""
    try:
        return as_arrays(tree, as_float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold only numbers and arrays: {error}") from None


def as_target(target: Any) -> Target:
    if not isinstance(target, Target):
        refuse_numpyro_model("target", target)
        raise TypeError(
            f"target must be a mcjax.Target, not {type(target).__name__}. "
            "Wrap a log-density as mcjax.Target(log_density, init)."
        )
    return target


def as_density(target: Any, *, may_be_stochastic: bool = False) -> Density:
    """The argument of an entry point, checked, and staged as its function computes now."""
    if as_target(target).stochastic and not may_be_stochastic:
        raise ValueError(
            "This method needs the density itself, but the target is stochastic and only "
            "estimates it. Use mcjax.infer."
        )
    return target._staged()
