"""Posteriors whose draws are chosen, so that what follows a fit has an exact answer."""

import jax
import numpy as np

from mcjax._engine.arrays import to_device
from mcjax._results.origin import Origin
from mcjax._results.samples import weigh


@np.errstate(all="ignore")
def with_draws(model, draws):
    """Equally weighted."""
    size, own = len(jax.tree.leaves(draws)[0]), model._fingerprint()
    origin = Origin("made up", 0, names=model.names, responses=own.responses, reading=own.reading)
    return to_device(weigh(draws, np.zeros(size), origin))


def at_one_point(model, draw=None, size=4000):
    """Every draw is `init`, with the leaves of `draw` in place of its own."""
    draw = {leaf: np.asarray(x, float) for leaf, x in (model.init | (draw or {})).items()}
    return with_draws(model, {leaf: np.repeat(x[None], size, 0) for leaf, x in draw.items()})
