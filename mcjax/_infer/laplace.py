"""`laplace`: a Gaussian fit to the joint density or, with `latent`, to the globals' marginal."""

from typing import Any

from mcjax._core.target import Target, as_density
from mcjax._core.validation import as_count, refuse_trace
from mcjax._engine.arrays import to_device
from mcjax._engine.entry import entry_point
from mcjax._latent.laplace import marginal_laplace
from mcjax._optimize.laplace import LaplaceFit, joint_laplace
from mcjax._results.verdict import announce


@entry_point
def laplace(
    target: Target, *, optimizer: Any = None, optimizer_steps: int = 2000, max_steps: int = 200
) -> LaplaceFit:
    """Find a mode from `target.init`, and fit a Gaussian to it.

    A safeguarded Newton method, driven by JAX's gradient and Hessian, does the work. It is
    indifferent to the scaling of the parameters, and runs under `jit` and `vmap`. It finds
    one mode; `infer` looks for others, and corrects the approximation.

    If the target names `latent` leaves, they are integrated out by Laplace's approximation, as
    in TMB, and the Gaussian is of the other parameters. That does not run under a trace.

    Args:
        target: The density to fit.
        optimizer: An optax optimiser to run first, with Newton's method finishing from the
            best point that it visits. By default L-BFGS goes first above 256 dimensions.
        optimizer_steps: The most steps for that optimiser.
        max_steps: The most Newton steps. With 0, the optimiser's answer is only checked.

    Example:
        >>> import mcjax
        >>> fit = mcjax.laplace(mcjax.Target(lambda x: -2.0 * (x - 3.0) ** 2, init=0.0))
        >>> float(fit.mode), float(fit.covariance[0, 0]), fit.converged
        (3.0, 0.25, True)
    """
    density = as_density(target)
    optimizer_steps = as_count("optimizer_steps", optimizer_steps)
    max_steps = as_count("max_steps", max_steps, minimum=0)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be like optax.adam(0.1), not {optimizer!r}.")
    if not density.latent:
        return announce(joint_laplace(density, optimizer, optimizer_steps, max_steps))
    refuse_trace("laplace of a target with latent", "a target without it", density)
    if optimizer is not None:
        raise ValueError(
            "An optimizer runs in JAX, and the marginal of a target with latent is not traced. "
            "Drop one of the two."
        )
    return announce(to_device(marginal_laplace(density, max_steps)))
