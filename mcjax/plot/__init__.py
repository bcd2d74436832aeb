"""Plots of results. They use the weights directly, so nothing is lost to resampling.

Each takes `ax`, the matplotlib axes to draw on, and returns the axes that it used. None shows
the figure or changes a setting. An unreliable result is marked as such on its plot.

matplotlib is imported at the first plot. To get it, run `pip install ".[plot]"` in a clone.
"""

from mcjax.plot._boundary import decision_boundary
from mcjax.plot._ctbn import ctbn_marginals, ctbn_timeline
from mcjax.plot._diagnostics import convergence, weights
from mcjax.plot._forest import forest
from mcjax.plot._posterior import marginals, pairs
from mcjax.plot._predictive import predictive_check
from mcjax.plot._regression import conditional_effects, group_effects
from mcjax.plot._rejection import envelope

__all__ = [
    "conditional_effects",
    "convergence",
    "ctbn_marginals",
    "ctbn_timeline",
    "decision_boundary",
    "envelope",
    "forest",
    "group_effects",
    "marginals",
    "pairs",
    "predictive_check",
    "weights",
]
