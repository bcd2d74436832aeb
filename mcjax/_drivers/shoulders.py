"""Broad mass round a narrow peak, as under a spike-and-slab prior.

A slab has no summit of its own, so every ascent crosses it and ends on the spike, whose
proposal then never reaches it. But a start that lands on the slab sees its curvature.
"""

import numpy as np

from mcjax._core.arrays import triangular_factor
from mcjax._core.evaluator import Evaluator
from mcjax._drivers.terrain import Peak, explained_by
from mcjax._methods.laplace_fit import principal_axes
from mcjax._methods.newton import Ascent

_LEAST_LOG_SHARE = np.log(1e-4)
_MARGIN = 2.0  # nats
_MOST_TRIED, _NUM_PROBES = 3, 16


def find_shoulders(
    rng: np.random.Generator, evaluator: Evaluator, starts: Ascent, peaks: list[Peak]
) -> list[Peak]:
    """Those quadratic models at `starts` that hold real mass which `peaks` do not explain."""
    starts = starts.select(starts.concave & np.isfinite(starts.decrement))
    axes, heights = principal_axes(starts), starts.value + starts.decrement / 2
    top = max(peaks, key=lambda peak: peak.log_mass)
    widening = np.linalg.slogdet(axes)[1] - np.log(np.diagonal(top.factor)).sum()
    log_shares = heights - top.value + widening
    is_candidate = (widening > _MARGIN) & (heights < top.value) & (log_shares > _LEAST_LOG_SHARE)

    shoulders: list[Peak] = []
    for i in np.flatnonzero(is_candidate)[np.argsort(-log_shares[is_candidate])][:_MOST_TRIED]:
        model = Peak(starts.aim[i], float(heights[i]), triangular_factor(axes[i]), False, None)
        noise = rng.standard_normal((_NUM_PROBES, len(model.position)))
        points = model.position + noise @ model.factor.T
        values = np.nan_to_num(evaluator.values(points), nan=-np.inf)
        holds = values > explained_by([model], points) - _MARGIN
        is_new = values > explained_by(peaks + shoulders, points) + _MARGIN
        if np.mean(holds & is_new) > 0.5:
            shoulders.append(model)
    return shoulders
