"""bym2(area): effects that are partly a smooth field on a map (Riebler and others, 2016).

An effect is sd · (√share · field + √(1 − share) · noise), where both parts have a typical variance
of 1. The leaves are "effects(bym2(area))" of shape (areas, 1), "sd(bym2(area))", the share
"bym2(area)", and "field(bym2(area))", which is neither centred nor scaled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, matmul
from mcjax._engine.records import record, replace, static
from mcjax.glm import _priors as priors
from mcjax.glm._families.standard import HALF_LOG_TAU
from mcjax.glm._formula.factors.levels import listed
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.options import read_options
from mcjax.glm._formula.language.syntax import Call
from mcjax.glm._formula.parameters import Parameters
from mcjax.glm._formula.terms.design import (
    Context,
    Grouping,
    Shown,
    TermDesign,
    fresh_normals,
    remark_on_new,
)
from mcjax.glm._formula.terms.maps import Map, read_pairs
from mcjax.glm._model.predictor import Draw, Term, is_alone, sole_groups

# The mean of a large region is written as a product, which `infer` keeps out of the sparse Hessian
# as a low rank. Those of small ones make dense patches, which cost less.
_LARGE_REGION, _MOST_LARGE_REGIONS = 48, 3


class AreaRows(NamedTuple):
    codes: Array
    is_new: Array | None = None


@record
class Areas(Term):
    prefix: str = static()
    key: str = static()
    rows: AreaRows
    map: Map
    shares: Array  # (areas,): of each in its region's mean, and 0 for an island
    large: Array | None  # (large regions, areas): whether it is in each
    in_small: Array | None  # (areas,): whether it is in any other, but for an island

    is_declared = False  # a region's mean would make its form dense, where a trace finds a low rank

    def _leaves(self, draw: Draw) -> tuple[Array, Array, Array, Array]:
        kinds = "effects", "field", "sd"
        effects, field, sd = (draw[self.leaf(kind)] for kind in kinds)
        return effects[..., 0], field, sd, draw[self.prefix + self.key]

    def values(self, draw: Draw) -> Array:
        effects, (codes, is_new) = self._leaves(draw)[0], self.rows
        return effects[..., codes] if is_new is None else effects[..., codes * ~is_new] * ~is_new

    def from_prior(self, draws: Draw, rng: np.random.Generator) -> dict[str, np.ndarray]:
        _, _, sd, share = (np.asarray(x)[:, None] for x in self._leaves(draws))
        field, regions = self.map.draw(rng, len(sd)), self.map.regions
        means = np.array([np.bincount(regions, self.shares * own) for own in field])[:, regions]
        effects = rng.normal(np.sqrt(share) * self.map.scales * (field - means), np.sqrt(1 - share))
        return {self.leaf("effects"): (sd * effects)[..., None], self.leaf("field"): field}

    @property
    def lacks_effects(self) -> Array | bool:
        return self.rows.is_new is not None and self.rows.is_new

    def variances(self, draw: Draw) -> Array:
        return self.lacks_effects * self._leaves(draw)[2][..., None] ** 2

    def completed(self, draws: Draw, rng: np.random.Generator) -> tuple["Areas", Draw]:
        if self.rows.is_new is None:
            return self, {}
        effects, _, sd, _ = self._leaves(draws)
        white = fresh_normals(rng, (len(sd), int(self.rows.codes.max()) + 1 - effects.shape[1]))
        effects = np.hstack([effects, sd[:, None] * white])[..., None]
        return replace(self, rows=AreaRows(self.rows.codes)), {self.leaf("effects"): effects}

    def owners(self, groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return sole_groups(self.rows.codes, groups, counts)

    def log_prior(self, draw: Draw) -> Array:
        field, (noise, _, sd) = self._leaves(draw)[1], self._noise(draw)
        constant = self.map.log_determinant / 2 - len(field) * (jnp.log(sd) + 2 * HALF_LOG_TAU)
        return constant - self._roughness(field) - ((noise / sd) ** 2).sum() / 2

    def lone_rows(self, counts: np.ndarray) -> np.ndarray:
        return is_alone(self.rows.codes, counts)

    def freed(self, draw: Draw) -> tuple[Array, Array]:
        # The area's own value of the field is freed too. It moves the others through their mean.
        field, (noise, weights, sd), share = self._leaves(draw)[1], self._noise(draw), self.shares
        ends = jnp.concatenate([self.map.pairs.ravel(), self.map.anchors])
        precisions = jnp.bincount(ends, length=len(field)) + (weights / sd) ** 2 * share * (
            1 - share
        )
        of_others = self._means(noise) - share * noise
        slopes = jax.grad(self._roughness)(field) + weights * of_others / sd**2
        reach = weights * (1 - share)
        deviations, variances = noise + reach * slopes / precisions, sd**2 + reach**2 / precisions
        return deviations[self.rows.codes], variances[self.rows.codes]

    def _noise(self, draw: Draw) -> tuple[Array, Array, Array]:
        """What the field leaves of each effect, the field's weight there, and that part's sd."""
        effects, field, sd, share = self._leaves(draw)
        weights = sd * jnp.sqrt(share) * self.map.scales
        return effects - weights * (field - self._means(field)), weights, sd * jnp.sqrt(1 - share)

    def _roughness(self, field: Array) -> Array:
        steps = field[self.map.pairs[:, 0]] - field[self.map.pairs[:, 1]]
        return (steps**2).sum() / 2 + (field[self.map.anchors] ** 2).sum() / 2

    def _means(self, values: Array) -> Array:
        means, weighted, regions = jnp.zeros(()), self.shares * values, self.map.regions
        for members in () if self.large is None else self.large:
            means += members * matmul(members, weighted)
        if self.in_small is not None:
            sums = jax.ops.segment_sum(self.in_small * weighted, regions, len(self.map.anchors))
            means += sums[regions]
        return means


class AreaDesign(TermDesign):
    def __init__(self, call: Call, context: Context) -> None:
        read_options(call, (), (), "bym2(area), with structures={'area': pairs}")
        self._areas = areas = Grouping.of(call.arguments, context.reader)
        self.key = f"bym2({areas.name})"
        if (given := context.structures.claim(areas.name)) is None:
            raise ValueError(
                f"{call} needs to know which areas are neighbours. Pass "
                f"structures={{{areas.name!r}: pairs}}, with a pair of labels for each border."
            )
        self._map = Map.of(read_pairs(given, areas), len(areas.levels))
        self._sizes = np.bincount(self._map.regions)
        self.shown = Shown(areas.name, areas.labels, [self.key])
        self.spelling = call.spelling, areas.keys

    def declare(self, parameters: Parameters, prefix: str, unit: float) -> None:
        name, areas, labels = prefix + self.key, self._areas.name, self._areas.labels
        field, sd = f"{prefix}field({self.key})", f"{prefix}sd({self.key})"
        names = [f"{name}[{label}]" for label in labels]
        parameters.add_effects(f"{prefix}effects({self.key})", names, (len(labels), 1))
        parameters.add_effects(field, [f"{field}[{label}]" for label in labels], (len(labels),))
        meaning = f"Typical sd of the effect of a level of {areas}"
        parameters.add(sd, {sd: meaning}, "positive", priors.exponential(np.array(unit)))
        meaning = "Share of that variance which is smooth on the map"
        parameters.add(name, {name: meaning}, "probability", priors.uniform(0.0, 1.0))
        if islands := [self._areas.levels[i][0] for i in self._map.anchors[self._sizes == 1]]:
            parameters.remarks.append(
                f"These levels of {areas} have no neighbour, so their effects are independent: "
                f"{listed(islands)}."
            )

    def read(self, reader: Interpreter, prefix: str) -> Areas:
        codes = self._areas.codes(reader)
        is_new = codes >= len(self._areas.levels)
        remark_on_new(reader, is_new, f"level of {self._areas.name}, taken for an island")
        return self._at(AreaRows(codes, is_new if is_new.any() else None), prefix)

    def unseen(self, reader: Interpreter, prefix: str) -> Areas:
        codes = np.full(len(reader.frame), len(self._areas.levels))
        return self._at(AreaRows(codes, np.ones(len(codes), bool)), prefix)

    def _at(self, rows: AreaRows, prefix: str) -> Areas:
        regions = self._map.regions
        shares = np.where(self._sizes > 1, 1 / self._sizes, 0.0)[regions]
        largest = np.argsort(-self._sizes, kind="stable")[:_MOST_LARGE_REGIONS]
        large = 1.0 * (largest[self._sizes[largest] >= _LARGE_REGION, None] == regions)
        in_small = (shares > 0) * (1 - large.sum(axis=0))
        parts = (part if part.any() else None for part in (large, in_small))
        return Areas(prefix, self.key, rows, self._map, shares, *parts)
