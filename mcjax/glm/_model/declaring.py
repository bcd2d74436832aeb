"""A regression's density, as the parts that `_structured` takes."""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._core.arguments import as_given
from mcjax._core.density import Density
from mcjax._engine.arrays import Array, PyTree, namespace, to_host
from mcjax._engine.records import replace
from mcjax._latent.analysis.partition import are_locations_latent
from mcjax._structured.declaration import (
    Columns,
    Declaration,
    Entries,
    Foreign,
    Form,
    Globals,
    Linear,
)
from mcjax.glm._families.family import BuiltIn
from mcjax.glm._model.density import Data, Rows
from mcjax.glm._model.predictor import Places, Predictor
from mcjax.glm._model.row_likelihood import ByPredictors
from mcjax.glm._priors import PRIOR_SCALE, Normal, OnCutpoints, OnLeaf, Standardised
from mcjax.glm._scaling import Scaling

# Coefficients of another parameter, such as the noise, that are left global. That spares every
# pass the derivatives in their predictor, and keeps a Gaussian response quadratic.
_FEW_OTHER_COEFFICIENTS = 4
# Discrete responses for each level. With fewer the effects are skewed, and would skew any
# coefficients that were integrated out with them. With more, that only shortens the search.
_MANY_ROWS = 10


class Declaring(NamedTuple):
    """It holds no data, so programs can share it."""

    structure: Any  # of the model's arguments

    def __call__(self, target: Density) -> Declaration | None:
        """`None` if the model has no such form."""
        data: Data = to_host(as_given(self.structure.unflatten(target.data))[0])
        rows, places, family = data.rows, _places(target), data.rows.likelihood.family
        sets = dict(zip(places, target.space.constraints, strict=True))
        coefficients = {_leaf(own): own for own in rows.predictors if own.features.shape[1]}
        is_built_in = isinstance(family, BuiltIn)
        if not (
            all(isinstance(sets[leaf], Scaling) for leaf in coefficients)
            and all(term.is_declared for term in rows.terms)
            and (rows.terms or (is_built_in and coefficients))
        ):
            return None
        effects = frozenset(term.leaf("effects") for term in rows.terms)
        locations = _locations(rows, coefficients, places, effects)
        own_priors = [prior for prior in data.priors if prior.is_built_in]
        standard = [p for p in own_priors if _is_normal(p) and p.leaves(places) & locations]
        on_globals = [p for p in own_priors if p.leaves(places).isdisjoint(locations)]
        others = [p for p in data.priors if all(p is not own for own in (*standard, *on_globals))]
        read = frozenset().union(*(prior.leaves(places) for prior in others))
        is_main_alone = not any(
            own.terms or _leaf(own) in locations for own in rows.others.values()
        )
        is_plain = (
            is_main_alone and read.isdisjoint(locations) and rows.likelihood.truncation is None
        )
        # A family's own parameter can sharpen its density without limit, round an exact fit.
        proper = frozenset(places if is_plain and is_built_in else ()) - read - {*family.parameters}
        is_quadratic = is_plain and rows.likelihood.is_normal
        log_volume = sum(coefficients[leaf].scaling.log_volumes.sum() for leaf in locations)

        def log_prior(given: Globals) -> Array | float:
            return sum((prior.log_probs(given) for prior in on_globals), log_volume)

        def foreign(draw: PyTree) -> Array:
            is_whole = any(getattr(prior, "leaf", "") is None for prior in others)
            draw = draw if is_whole or isinstance(draw, dict) else {"coefficients": draw}
            return functools.reduce(operator.add, (prior.log_prob(draw) for prior in others))

        counts = np.ones(len(rows)) if data.weights is None else np.asarray(data.weights)
        return Declaration(
            ByPredictors(rows.likelihood, jax.tree.structure(rows.each(lambda _: 0))),
            [_linear(predictor, places) for predictor in rows.predictors],
            counts,
            [
                *(term.form(places) for term in rows.terms),
                *(_form(p, rows, places) for p in standard),
            ],
            log_prior,
            Foreign(foreign, _names(target, places, read)) if others else None,
            effects,
            _names(target, places, locations),
            frozenset(leaf for term in rows.terms for leaf in term.scales if leaf in places),
            is_concave=is_plain and family._is_concave,
            is_quadratic=is_quadratic,
            noise=None if rows.others else "noise" * ("noise" in places),
            is_compiled=not is_built_in,
            proper=_names(target, places, proper),
        )


def _places(target: Density) -> Places:
    space = target.space
    ends = np.cumsum([0, *map(math.prod, space.free_shapes)])
    parts = (
        np.arange(a, b).reshape(s)
        for a, b, s in zip(ends, ends[1:], space.free_shapes, strict=False)
    )
    return dict(
        zip(
            space.leaf_names if isinstance(target.init, dict) else ["coefficients"],
            parts,
            strict=True,
        )
    )


def _names(target: Density, places: Places, leaves: frozenset[str]) -> frozenset[str]:
    """As the space has them, in which a bare array is not called "coefficients"."""
    pairs = zip(places, target.space.leaf_names, strict=True)
    return frozenset(name for leaf, name in pairs if leaf in leaves)


def _leaf(predictor: Predictor) -> str:
    return f"{predictor.prefix}coefficients"


def _locations(
    rows: Rows, coefficients: dict[str, Predictor], places: Places, effects: frozenset[str]
) -> frozenset[str]:
    """The coefficients that are latent."""
    if not effects:
        return frozenset(coefficients)
    apart = {
        _leaf(own)
        for own in rows.others.values()
        if not own.terms and own.features.shape[1] <= _FEW_OTHER_COEFFICIENTS
    }
    lengths = [max(places[leaf].shape) for leaf in effects]
    num_others = sum(own.size for leaf, own in places.items() if leaf not in effects)
    family = rows.likelihood.family
    is_near_normal = family._is_concave and (
        family.is_density or len(rows) > _MANY_ROWS * max(lengths)
    )
    if "cutpoints" in places:  # they stand for the intercept, which alone makes a funnel
        lengths = []
    is_wanted = is_near_normal or are_locations_latent(lengths, num_others)
    return frozenset(coefficients.keys() - apart if is_wanted else ())


def _linear(predictor: Predictor, places: Places) -> Linear:
    """In the standardised coordinates that are sampled."""
    scaling, features = predictor.scaling, np.asarray(predictor.features)
    offset = np.zeros(len(features)) + (0.0 if predictor.offset is None else predictor.offset)
    parts = [term.columns(places) for term in predictor.terms]
    if features.shape[1]:
        offset += scaling.level * (features @ scaling.intercept)
        parts.append(Columns(np.asarray(scaling.unit * features), places[_leaf(predictor)]))
    return Linear(offset, parts)


def _is_normal(prior: Any) -> bool:
    return isinstance(prior.density, Normal if isinstance(prior, OnCutpoints) else Standardised)


def _form(prior: OnLeaf | OnCutpoints, rows: Rows, places: Places) -> Form:
    if isinstance(prior, OnCutpoints):
        return _form_of_cutpoints(prior, rows.predictor.scaling, places["coefficients"])
    own, scaling = places[str(prior.leaf)], prior.density.scaling
    applies = np.ones(len(own)) if prior.applies is None else prior.applies
    constant = -applies @ (math.log(PRIOR_SCALE * math.sqrt(math.tau)) + scaling.log_volumes)
    entries = Entries.of((own, own, applies / PRIOR_SCALE**2, 0))
    return Form(entries, lambda _: (np.ones((1, 1)), constant))


def _form_of_cutpoints(prior: OnCutpoints, scaling: Scaling, own: np.ndarray) -> Form:
    """Each is normal about the linear predictor at the average row, here in the prior's sds."""
    row = np.asarray(prior.row) * scaling.unit / scaling.spreads / prior.density.sd
    first, second = np.tril_indices(len(own))
    entries = Entries.of((own[first], own[second], row[first] * row[second], 0), (own, -1, -row, 1))
    at_zero = replace(prior, row=None)

    def weights(given: Globals) -> tuple[Array, Array]:
        xp, gaps = namespace(given), (given["cutpoints"] - prior.offset) / prior.density.sd
        sums = [xp.ones_like(gaps).sum(axis=1), gaps.sum(axis=1)]
        return xp.stack(sums, axis=1), at_zero.log_probs(given)

    return Form(entries, weights)
