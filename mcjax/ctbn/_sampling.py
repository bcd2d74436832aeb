"""Forward simulation and importance sampling of paths."""

from typing import Any

from mcjax._core.arrays import Key
from mcjax._core.progress import Progress
from mcjax._core.validation import as_count, as_key, refuse_trace
from mcjax._results.verdict import announce
from mcjax._smc.islands import plan_islands
from mcjax.ctbn._acceptor import Acceptor, as_guide
from mcjax.ctbn._evidence import as_schedule
from mcjax.ctbn._network import Network, as_network
from mcjax.ctbn._paths import Paths
from mcjax.ctbn._population import Population
from mcjax.ctbn._posterior import Posterior
from mcjax.ctbn._verdict import judge

UNTRACED = "a plain call, which is already compiled and vectorised,"


def simulate(
    key: Key,
    model: Network,
    horizon: float,
    num_samples: int,
    *,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Paths:
    """Draw independent paths of a network, from time 0 to `horizon`.

    The keywords are those of `importance_sample`.

    Example:
        >>> import jax
        >>> from mcjax import ctbn
        >>> paths = ctbn.simulate(jax.random.key(0), ctbn.strong_cycle(1), 20.0, 10_000)
        >>> round(float(paths.num_jumps("X1").mean()), 1)  # at the rate 0.1
        2.0
    """
    refuse_trace("ctbn.simulate", UNTRACED, key, horizon)
    key, model, count = as_key(key), as_network(model), as_count("num_samples", num_samples)
    schedule = as_schedule(model, [], horizon)
    with Progress(progress, unit="steps") as bar:
        population = Population(key, model, schedule, count, None, max_steps, chunk_size)
        population.advance_to(1, bar)
    return announce(population.paths())


def importance_sample(
    key: Key,
    model: Network,
    evidence: Any,
    horizon: float,
    num_samples: int,
    *,
    acceptor: Acceptor | None = None,
    resample: bool = False,
    num_replicates: int = 10,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample weighted paths that agree with the evidence (Fan, Xu and Shelton, 2010).

    The joint state space is never built. The weights grow more uneven with every
    observation, so a long record needs an `acceptor`, or `resample`, or both.

    Args:
        key: A random key.
        model: The network.
        evidence: `Observed` and `Jump` items, or a table of (time, variable, state) rows,
            in any order.
        horizon: Time runs from 0 to this.
        num_samples: How many paths.
        acceptor: From `learn_acceptor`. It steers each step towards the evidence.
        resample: Whether to resample at observation times, when the ESS falls below half.
        num_replicates: With `resample`, the paths form this many independent groups, whose
            differences give the errors. `num_samples` is rounded up to fill them.
        max_steps: The most jumps and observation times that a path may pass. Reaching it
            makes the result unreliable. By default it allows 10,000 jumps a path or ten
            million in all, whichever is more.
        chunk_size: Paths advanced at once, by default to suit the model and the device.
        progress: Whether to show a progress bar; by default, on long interactive runs.

    Example:
        >>> import jax
        >>> from mcjax import ctbn
        >>> evidence = [ctbn.Observed("X1", 0, at=0.0), ctbn.Observed("X1", 1, at=5.0)]
        >>> model = ctbn.strong_cycle(1)
        >>> result = ctbn.importance_sample(jax.random.key(0), model, evidence, 5.0, 10_000)
        >>> result.marginal("X1", 2.5).value.round(1)
        array([0.5, 0.5])
    """
    refuse_trace("ctbn.importance_sample", UNTRACED, key, horizon, acceptor)
    key, model = as_key(key), as_network(model)
    schedule = as_schedule(model, evidence, horizon)
    count, num_islands = plan_islands(num_samples, resample, num_replicates)
    guide = None if acceptor is None else as_guide(acceptor, model)
    last, ess_history = len(schedule.held), []
    with Progress(progress, unit="steps") as bar:
        population = Population(key, model, schedule, count, guide, max_steps, chunk_size)
        if num_islands is not None:
            for boundary in range(1, last):
                population.advance_to(boundary, bar)
                ess_history.append(population.resample(num_islands))
        population.advance_to(last, bar)

    paths = population.paths()
    weighed = judge(paths, schedule, population, ess_history, num_islands, guide is not None)
    return announce(Posterior(paths, schedule, weighed))
