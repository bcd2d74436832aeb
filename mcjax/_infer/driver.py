"""`infer`: from a log-density to a checked posterior, by the cheapest route that works."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from mcjax._core.density import Density, check_inside
from mcjax._core.randomness import host_generator
from mcjax._core.target import Target, as_density, as_draw
from mcjax._core.validation import as_count, as_key, check_fits_in_memory, refuse_trace
from mcjax._engine.arrays import Key, PyTree, to_device, to_host
from mcjax._engine.entry import entry_point
from mcjax._engine.mesh import as_mesh
from mcjax._engine.progress import Progress
from mcjax._infer.execution import carry_out
from mcjax._infer.plan import make_plan
from mcjax._methods.contract import Exchange, Options, Task
from mcjax._results.budget import Limits, limit_work, meter_for
from mcjax._results.input_checks import with_input_checks
from mcjax._results.samples import Samples
from mcjax._results.verdict import announce

_METHODS = "marginal", "importance", "chains", "smc"
_COPIES_OF_DRAWS = 4  # of `ess` draws: some are wasted, and all are moved once


@entry_point
def infer(
    key: Key,
    target: Target,
    *,
    ess: int = 4000,
    starts: Sequence[PyTree] = (),
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    smooth: bool = True,
    qmc: bool | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    method: str | None = None,
) -> Samples:
    """The posterior and the evidence of a target, with error bars and a verdict.

    Group effects and other latents are integrated out. For any other target it searches for
    modes, adapts a mixture of Student-t proposals on them, and takes importance draws. If either
    fails, or would cost more than Hamiltonian chains, chains take over; they need only gradients.
    Several awkward modes go to sequential Monte Carlo. `routes` on the result says which it tried.

    Args:
        key: A random key.
        target: The density.
        ess: The effective sample size to reach.
        starts: More points like `init` from which to look for modes. No finite search can
            promise to find a narrow, distant mode, so name any that you suspect.
        max_evaluations: The budget, in evaluations of the density or its derivatives. With
            neither this nor `max_seconds`, a run with no answer in sight stops after a minute or
            two of one core for each 1,000 of `ess`. The result so far then comes back, marked
            unreliable.
        max_seconds: A budget in time as well, which cannot interrupt JAX's compiler. The result
            then depends on the machine.
        smooth: Whether the `weights` of importance draws are Pareto-smoothed.
        qmc: Whether the importance draws are scrambled Sobol points, whose errors come from
            16 replicates. By default they are where that pays: for a near-Gaussian posterior
            of up to 16 dimensions.
        mesh: Devices to spread the evaluations over. The result does not depend on them.
        progress: Whether to show a bar. By default a long run does, or writes lines to a log.
        method: The only one to try: "marginal", which integrates latents out, "importance",
            "chains" or "smc".

    Example:
        >>> import jax, jax.numpy as jnp, mcjax
        >>> target = mcjax.Target(lambda t: 12 * jnp.log(t) + 4 * jnp.log1p(-t), init=0.5,
        ...                       constraints=mcjax.constraints.unit_interval)
        >>> posterior = mcjax.infer(jax.random.key(0), target)
        >>> round(float(posterior.mean()), 2), posterior.reliable
        (0.72, True)
    """
    key, density = as_key(key), as_density(target, may_be_stochastic=True)
    refuse_trace("infer", "laplace, adapt_proposal and importance_sample, or smc,", key, density)
    options = Options(as_count("ess", ess), smooth, qmc, as_mesh(mesh), _as_method(method, density))
    limits = Limits.of(max_evaluations, max_seconds, options.mesh)
    floats = _COPIES_OF_DRAWS * options.ess * (density.space.dim + 4)
    check_fits_in_memory(
        f"An ess of {options.ess:,} in {density.space.dim:,} dimensions", floats, "a smaller one"
    )
    with Progress(progress, unit="evaluations") as bar:
        samples = solve(host_generator(key), density, options, limits, bar, starts)
    return announce(to_device(samples))


@np.errstate(all="ignore")
def solve(
    rng: np.random.Generator,
    target: Density,
    options: Options,
    limits: Limits,
    bar: Progress,
    starts: Sequence[PyTree] = (),
) -> Samples:
    """`infer` on the host, with no warning."""
    meter = meter_for(target, limits, bar)
    if limits == Limits() and not target.latent:  # whoever names latents expects a long fit
        limit_work(meter, target, options.ess)
    task = Task(rng, target, _unconstrained_starts(target, starts), options, meter, Exchange())
    return with_input_checks(carry_out(task, make_plan), target)


def _as_method(method: Any, target: Density) -> str | None:
    if method is not None and not (isinstance(method, str) and method in _METHODS):
        raise ValueError(f"method must be None or one of {list(_METHODS)}, not {method!r}.")
    if target.stochastic and method not in (None, "importance"):
        raise ValueError(
            f"method={method!r} needs gradients, which a stochastic density does not have. Leave "
            "method out."
        )
    return method


def _unconstrained_starts(target: Density, starts: Sequence[PyTree]) -> np.ndarray:
    """(n, dim), with `init` first."""
    if isinstance(starts, dict) or not np.iterable(starts):
        raise TypeError("starts must be a list of points, each like init. For one, write [point].")
    space = to_host(target.space)
    check_inside("init", space, target.init)
    points = [space.unconstrain(to_host(target.init))]
    for i, start in enumerate(starts):
        x = to_host(as_draw(f"starts[{i}]", start))
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(x))
        if jax.tree.structure(x) != space.structure or shapes != space.shapes:
            have, want = (jax.tree.map(np.shape, tree) for tree in (x, target.init))
            raise ValueError(f"starts[{i}] must be like init, of shape {want}, not {have}.")
        check_inside(f"starts[{i}]", space, x)
        points.append(space.unconstrain(x))
    return np.stack(points)
