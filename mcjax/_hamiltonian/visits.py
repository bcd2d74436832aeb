"""Whether chains have weighed every mode that a search found.

Ascents stall at many places along a curved ridge, and a shallow dip is no barrier to a chain. So
several peaks need not mean that chains are of no use, but they have to show it in two ways.
"""

from collections.abc import Sequence

import numpy as np

from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import special
from mcjax._hamiltonian.bridge import Bridge
from mcjax._hamiltonian.chains import NUM_BLOCKS
from mcjax._hamiltonian.sampling import Sampled
from mcjax._importance.mixture_fit import lightest_df
from mcjax._objectives.objective import Objective
from mcjax._optimize.peaks import Peak
from mcjax._results.policy import NEGLIGIBLE_MODE_SHARE

MOST_PEAKS = 16  # with more, they are copies under some symmetry, which chains never cross
_FEWEST_APPROACHES = 4  # blocks; any one could have fallen into a heavy mode, which would show
_DRAWS_AT_A_PEAK = 1024
_LAPLACES_ERROR = 5.0  # nats; less than would let a search pass over the chains' mode as negligible
_MOST_ERRORS = 4.0  # by which the chains' share of a peak may fall short by chance


def has_weighed(
    rng: np.random.Generator,
    objective: Objective,
    sampled: Sampled,
    span: Bridge,
    peaks: Sequence[Peak],
) -> bool:
    """The first test fails for a mode that lies beyond the draws, and the second for one among
    them that they seldom enter, such as a spike.
    """
    z = sampled.z.reshape(sampled.values.size, -1)
    return _approach_all(z, np.array([peak.position for peak in peaks])) and all(
        _has_its_share(rng, objective, sampled, span, peak) for peak in peaks
    )


def has_found_as_much(sampled: Sampled, log_evidence: float | None, log_mass: float) -> bool:
    """As a peak holds. With no evidence, the entropy of a Gaussian bounds theirs from above."""
    if log_evidence is None:
        entropies = np.log(sampled.z.std(axis=(0, 1)) * (2 * np.pi * np.e) ** 0.5)
        log_evidence = float(sampled.values.mean() + entropies.sum())
    return log_mass < log_evidence + _LAPLACES_ERROR


def _approach_all(z: np.ndarray, positions: np.ndarray) -> bool:
    """Whether the draws often get half way to each, in the direction that sets it most apart."""
    centre, sds = z.mean(axis=0), z.std(axis=0)
    offsets, ways = (z - centre) / sds, ((positions - centre) / sds).T
    directions = np.linalg.lstsq(offsets.T @ offsets, ways)[0]
    is_past = 2 * offsets @ directions >= (ways * directions).sum(axis=0)
    approaches = is_past.reshape(NUM_BLOCKS, -1, len(positions)).any(axis=1).sum(axis=0)
    return bool(approaches.min() >= _FEWEST_APPROACHES)


def _has_its_share(
    rng: np.random.Generator, objective: Objective, sampled: Sampled, span: Bridge, peak: Peak
) -> bool:
    """The posterior's overlap with a t on the peak must be the same from the draws of either."""
    dim, expit = len(peak.position), special().expit
    near = TMixture.single(peak.position, peak.factor, lightest_df(dim))
    proposed = near.draw(rng, _DRAWS_AT_A_PEAK)
    expected = np.nan_to_num(
        expit(objective.values(proposed) - span.log_evidence - near.log_prob(proposed))
    )
    log_odds = near.log_prob(sampled.z.reshape(-1, dim)) - sampled.values.ravel()
    seen = expit(log_odds + span.log_evidence).reshape(NUM_BLOCKS, -1).mean(axis=1)
    variance = expected.var() / len(expected) + seen.var() / len(seen)
    error = (variance + (span.error * seen.mean()) ** 2) ** 0.5
    return bool(expected.mean() - seen.mean() < NEGLIGIBLE_MODE_SHARE + _MOST_ERRORS * error)
