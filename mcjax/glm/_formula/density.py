"""The posterior of a regression with group effects, which are centred on zero.

A draw is a dict. It has "coefficients", perhaps "noise" or "dispersion", and for each group term
"effects(g)" of shape (levels, k), "sd(g)" and, if they are correlated, "cor(g)".
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp

from mcjax._distributions.joint import Joint
from mcjax._engine.arrays import Array, PyTree, matmul
from mcjax._engine.records import record, static
from mcjax._results.fingerprint import Fingerprint
from mcjax.glm._families import Family, weighted_total
from mcjax.glm._formula.correlations import whitened
from mcjax.glm._regression import PRIOR_SCALE
from mcjax.glm._scaling import Scaling

_HALF_LOG_TAU = math.log(2 * math.pi) / 2


@record
class Group:
    """A group term at the rows of the fit. `key` is the g in the names of its leaves."""

    key: str = static()
    codes: Array  # (rows,)
    columns: Array  # (rows, k)
    lkj: Array | None  # the shape of the correlations' prior, and its log-constant


@record
class Override:
    """A user's prior for one entry of a leaf."""

    leaf: str = static()
    entry: int = static()
    at_average_row: bool = static()  # if the entry is the intercept
    distribution: Joint
    log_mass: Array  # that it has where the entry can be


class FormulaData(NamedTuple):
    """What the log-density reads."""

    features: Array  # (rows, p), standardised
    offset: Array
    groups: tuple[Group, ...]
    family: Family
    weights: Array | None
    scaling: Scaling
    scale_means: Mapping[str, Array]  # of the exponential prior on each positive leaf
    is_default: Mapping[str, Array]  # for those leaves and the coefficients: 0 where overridden
    overrides: tuple[Override, ...]
    fingerprint: Fingerprint  # it comes last among the leaves


def noise_of(draw: PyTree) -> Array | None:
    return draw.get("noise", draw.get("dispersion"))


def pointwise(draw: PyTree, data: FormulaData) -> Array:
    return data.family.pointwise(predictors(draw, data), noise_of(draw))


def log_posterior(draw: PyTree, data: FormulaData) -> Array:
    return with_counts(draw, data.weights, data)


def with_counts(draw: PyTree, counts: Array | None, data: FormulaData) -> Array:
    total = weighted_total(data.family, predictors(draw, data), noise_of(draw), counts)
    return total + _log_prior(draw, data) + sum(_log_effects(draw, group) for group in data.groups)


def predictors(draw: PyTree, data: FormulaData) -> Array:
    eta = matmul(data.features, data.scaling.effects(draw["coefficients"])) + data.offset
    for group in data.groups:
        effects = draw[f"effects({group.key})"]
        for k in range(effects.shape[1]):
            eta += group.columns[:, k] * effects[:, k][group.codes]
    return eta


def _log_effects(draw: PyTree, group: Group) -> Array:
    sds = draw[f"sd({group.key})"]
    white, total = draw[f"effects({group.key})"] / sds[None], jnp.zeros(())
    if group.lkj is not None:
        white, log_determinant = whitened(draw[f"cor({group.key})"], white)
        total = (group.lkj[0] - 1 - len(white) / 2) * log_determinant - group.lkj[1]
    return total - (white**2).sum() / 2 - len(white) * (jnp.log(sds) + _HALF_LOG_TAU).sum()


def _log_prior(draw: PyTree, data: FormulaData) -> Array:
    z = data.scaling.unconstrain(draw["coefficients"]) / PRIOR_SCALE
    constants = math.log(PRIOR_SCALE) + _HALF_LOG_TAU + data.scaling.log_volumes
    total = -(data.is_default["coefficients"] * (z**2 / 2 + constants)).sum()
    for leaf, means in data.scale_means.items():
        total -= (data.is_default[leaf] * (draw[leaf] / means + jnp.log(means))).sum()
    for prior in data.overrides:
        values = (
            data.scaling.effects(draw[prior.leaf]) if prior.at_average_row else draw[prior.leaf]
        )
        total += prior.distribution.log_prob(values.ravel()[prior.entry]) - prior.log_mass
    return total
