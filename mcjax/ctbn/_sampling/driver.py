"""Forward simulation and importance sampling of paths."""

from typing import Any

import jax
import numpy as np

from mcjax._core.validation import as_count, as_key, refuse_trace
from mcjax._engine.arrays import Key
from mcjax._engine.entry import entry_point
from mcjax._engine.progress import Progress
from mcjax._results.averages import effective_sample_size
from mcjax._results.pareto import normalize
from mcjax._results.verdict import announce
from mcjax._smc.islands import plan_islands
from mcjax.ctbn._evidence.schedule import Schedule, as_schedule
from mcjax.ctbn._model.network import Network, as_network
from mcjax.ctbn._model.paths import Paths
from mcjax.ctbn._sampling.acceptor import Acceptor, Guide, as_guide
from mcjax.ctbn._sampling.defensive import Proposal
from mcjax.ctbn._sampling.ensemble import Ensemble, chunk_size_of
from mcjax.ctbn._sampling.posterior import Posterior
from mcjax.ctbn._sampling.verdict import judge

UNTRACED = "a plain call, which is already compiled and vectorised,"
PILOT_SIZE = 1024  # one chunk on a CPU

_MOST_PILOTS = 4
# Pilots stop once rare causes hold a minor share of the weight, or the ESS is a large enough share
# of the paths. The first does not count if only a minor share of its paths tried any such cause.
_MINOR_SHARE, _ENOUGH_ESS = 0.05, 0.2


@entry_point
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
        ensemble = Ensemble(key, model, schedule, count, None, None, max_steps, chunk_size)
        ensemble.finish(None, bar)
    return announce(ensemble.paths())


@entry_point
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
    observation, so a long record needs an `acceptor`, or `resample`, or both. Rare
    initial states and jumps that could explain the evidence get a share of the paths, which
    pilot runs tune.

    Args:
        key: A random key.
        model: The network.
        evidence: `Observed` and `Jump` items, or a table of (time, variable, state) rows,
            in any order. Any state may be a set of states.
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
        progress: Whether to show a bar. By default a long run does, or writes lines to a log.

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
    with Progress(progress, unit="steps") as bar:
        ensemble, ess_history = sample(
            key, model, schedule, count, guide, bar, num_islands, max_steps, chunk_size
        )
    paths = ensemble.paths()
    weighed = judge(paths, schedule, ensemble, ess_history, num_islands, guide is not None)
    return announce(Posterior(paths, schedule, weighed))


def sample(
    key: Key,
    model: Network,
    schedule: Schedule,
    count: int,
    guide: Guide | None,
    bar: Progress,
    num_islands: int | None = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
) -> tuple[Ensemble, list[float]]:
    """Finished paths from a tuned proposal, and their ESS before each chance to resample."""
    proposal, spent = Proposal(model, schedule), 0
    key, *pilot_keys = jax.random.split(key, 1 + _MOST_PILOTS)
    size = min(count, PILOT_SIZE)
    chunk_size = chunk_size_of(model, count, guide) if chunk_size is None else chunk_size
    for index, pilot_key in enumerate(pilot_keys * proposal.has_rare_causes):
        pilot = Ensemble(pilot_key, model, schedule, size, proposal, guide, max_steps, chunk_size)
        pilot.finish(num_islands and 1, bar)
        with np.errstate(invalid="ignore", divide="ignore"):
            weights, paths = np.exp(normalize(pilot.log_weights)), pilot.paths()
        spent += pilot.num_steps
        proposal.adapt(paths, weights)
        is_rare = pilot.log_rarities < -1
        has_explored = index > 0 or is_rare.mean() > _MINOR_SHARE
        is_minor = weights.any() and weights[is_rare].sum() < _MINOR_SHARE
        is_tuned = effective_sample_size(pilot.log_weights) > _ENOUGH_ESS * size
        if (has_explored and (is_minor or is_tuned)) or not paths.reliable:
            break
    ensemble = Ensemble(key, model, schedule, count, proposal, guide, max_steps, chunk_size)
    ensemble.num_steps += spent
    return ensemble, ensemble.finish(num_islands, bar)
