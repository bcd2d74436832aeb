"""(columns | grouping): effects for each level, independent or with a known covariance.

The leaves are "effects(g)" of shape (levels, k), "sd(g)" and, if they are correlated, "cor(g)".
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, cholesky, float_dtype, matmul, namespace
from mcjax._engine.records import record, replace, static
from mcjax._structured import declaration
from mcjax._structured.declaration import Entries, Form, Globals
from mcjax.glm import _priors as priors
from mcjax.glm._families.standard import HALF_LOG_TAU
from mcjax.glm._formula.design import Columns, Design
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.terms import GroupTerm
from mcjax.glm._formula.parameters import Parameters
from mcjax.glm._formula.terms.covariances import Kinship, KnownCovariance
from mcjax.glm._formula.terms.design import (
    Context,
    Grouping,
    Shown,
    TermDesign,
    fresh_normals,
    remark_on_new,
)
from mcjax.glm._formula.variables import Numbers
from mcjax.glm._model.correlations import as_matrix, inverted, whitened
from mcjax.glm._model.predictor import Draw, Places, Term, is_alone, sole_groups

# A column's mean over its sd. Slopes that differ by half a unit for each sd of the column then lie
# three means out in their default prior, and so do the intercepts that they imply at zero.
_DISTANT = 6.0


class GroupRows(NamedTuple):
    codes: Array  # (rows,); levels that the fit did not see come after its own
    columns: Array  # (rows, k)
    unknown: Array | None = None  # the variance left in the level's effect, over that of the term


@record
class Group(Term):
    prefix: str = static()
    key: str = static()
    rows: GroupRows
    kinship: Kinship | None = None

    def values(self, draw: Draw) -> Array:
        effects, (codes, columns, unknown) = draw[self.leaf("effects")], self.rows
        if unknown is not None:
            effects = effects if self.kinship is None else self.kinship.extended(effects)
            is_known = codes < effects.shape[-2]
            codes, columns = codes * is_known, columns * is_known[:, None]
        parts = [columns[:, k] * effects[..., k][..., codes] for k in range(columns.shape[1])]
        return sum(parts[1:], parts[0])

    def log_prior(self, draw: Draw) -> Array:
        sds = draw[self.leaf("sd")]
        white = draw[self.leaf("effects")] / sds[None]
        total: Array = jnp.zeros(())
        if self.kinship is not None:
            white, total = matmul(self.kinship.whitening, white), len(sds) * self.kinship.log_volume
        if self.leaf("cor") in draw:
            white, log_determinant = whitened(draw[self.leaf("cor")], white)
            total -= len(white) / 2 * log_determinant
        return total - (white**2).sum() / 2 - len(white) * (jnp.log(sds) + HALF_LOG_TAU).sum()

    def columns(self, places: Places) -> declaration.Columns:
        own = places[self.leaf("effects")][self.rows.codes]
        return declaration.Columns(np.asarray(self.rows.columns), own)

    def form(self, places: Places) -> Form:
        own, is_tied = places[self.leaf("effects")], self.leaf("cor") in places
        count, width = own.shape
        first, second = np.tril_indices(width) if is_tied else np.diag_indices(width)
        one, other, values, log_volume = np.arange(count), np.arange(count), np.ones(count), 0.0
        if self.kinship is not None:
            whitening = np.asarray(self.kinship.whitening)
            log_volume = float(self.kinship.log_volume)
            one, other = np.indices((count, count)).reshape(2, -1)
            values = (whitening.T @ whitening).ravel()
        parts = []
        for number, (i, j) in enumerate(zip(first, second, strict=True)):
            kept = (one >= other) | (i != j)
            parts.append((own[one[kept], i], own[other[kept], j], values[kept], number))

        def weights(given: Globals) -> tuple[Array, Array]:
            sds = given[self.leaf("sd")]
            products = 1 / (sds[:, first] * sds[:, second])
            log_sizes = (namespace(sds).log(sds) + HALF_LOG_TAU).sum(axis=1)
            if is_tied:
                inverses, log_determinants = inverted(given[self.leaf("cor")])
                products = products * inverses[:, first, second]
                log_sizes = log_sizes + log_determinants / 2
            return products, width * log_volume - count * log_sizes

        return Form(Entries.of(*parts), weights)

    def from_prior(self, draws: Draw, rng: np.random.Generator) -> dict[str, np.ndarray]:
        white = rng.standard_normal(draws[self.leaf("effects")].shape)
        white = white if self.kinship is None else np.linalg.inv(self.kinship.whitening) @ white
        return {self.leaf("effects"): np.asarray(self.coloured(draws, white))}

    @property
    def lacks_effects(self) -> Array | bool:
        return self.rows.unknown is not None and self.rows.unknown > 0

    def variances(self, draw: Draw) -> Array:
        return np.asarray(self.rows.unknown) * self._variances(draw)

    def completed(self, draws: Draw, rng: np.random.Generator) -> tuple["Group", Draw]:
        if self.rows.unknown is None:
            return self, {}
        effects = draws[self.leaf("effects")]
        count, num_fitted, width = effects.shape
        white = fresh_normals(rng, (count, int(self.rows.codes.max()) + 1 - num_fitted, width))
        if self.kinship is None:
            effects = np.concatenate([effects, self.coloured(draws, white)], axis=1)
        else:
            effects = self.kinship.extended(effects)
            effects[:, num_fitted:] += self.coloured(draws, np.asarray(self.kinship.left) @ white)
        return replace(self, rows=self.rows._replace(unknown=None)), {self.leaf("effects"): effects}

    def owners(self, groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return sole_groups(self.rows.codes, groups, counts)

    @property
    def is_independent(self) -> bool:
        return self.kinship is None

    def whitened(self, draw: Draw) -> Array:
        scaled = draw[self.leaf("effects")] / draw[self.leaf("sd")][None]
        return whitened(draw[self.leaf("cor")], scaled)[0] if self.leaf("cor") in draw else scaled

    def coloured(self, draw: Draw, white: Array) -> Array:
        if self.leaf("cor") in draw:
            white = matmul(white, cholesky(as_matrix(draw[self.leaf("cor")])).mT)
        return white * draw[self.leaf("sd")][..., None, :]

    def lone_rows(self, counts: np.ndarray) -> np.ndarray:
        return is_alone(self.rows.codes, counts)

    def freed(self, draw: Draw) -> tuple[Array, Array]:
        effects, (codes, columns, _) = draw[self.leaf("effects")], self.rows
        variances = self._variances(draw)
        if self.kinship is not None:
            effects, shares = self.kinship.given_the_others(effects)
            variances *= shares[codes]
        return (columns * effects[..., codes, :]).sum(axis=-1), variances

    def _variances(self, draw: Draw) -> Array:
        sds, tied, columns = draw[self.leaf("sd")], draw.get(self.leaf("cor")), self.rows.columns
        if tied is None:
            return matmul(sds**2, columns.T**2)
        covariances = sds[..., None] * as_matrix(tied) * sds[..., None, :]
        return namespace(sds).einsum("ri,...ij,rj->...r", columns, covariances, columns)


class GroupDesign(TermDesign):
    def __init__(self, term: GroupTerm, columns: Columns, design: Design, context: Context) -> None:
        reader, self._design, self._columns = context.reader, design, columns
        self.grouping = Grouping.of([design.formula.variables[v] for v in term.grouping], reader)
        self.key = name = self.grouping.name
        self.shown = Shown(name, self.grouping.labels, columns.names)
        self.spelling = [node.spelling for node in self.grouping.nodes], design.spelt(columns)
        if len(self.grouping.levels) < 2:
            raise ValueError(
                f"The grouping {name} has only the level {self.grouping.labels[0]!r}, so nothing "
                "can be learned of how groups vary. Drop its term."
            )
        self._is_correlated, self._sizes = term.is_correlated, context.sizes
        self._fitted = design.matrix(columns, reader)
        given = context.structures.unclaimed(name)
        self.known = None if given is None else KnownCovariance(given, self.grouping, reader)

    def declare(self, parameters: Parameters, prefix: str, unit: float) -> None:
        name, columns, labels = self.grouping.name, self._columns.names, self.grouping.labels
        effects = [f"{prefix}{column}|{name}[{label}]" for label in labels for column in columns]
        parameters.add_effects(f"{prefix}effects({self.key})", effects, (len(labels), len(columns)))
        between = f"between levels of {name}"
        if self.known is not None:
            between, unit = f"{between}, in units of their covariance", unit / self.known.typical_sd
        leaf = f"{prefix}sd({self.key})"
        meanings = {f"{prefix}sd({c}|{name})": f"Sd of {prefix}{c} {between}" for c in columns}
        parameters.add(leaf, meanings, "positive", priors.exponential(unit / self._magnitudes()))
        if self._is_correlated and len(columns) > 1:
            pairs = zip(*np.tril_indices(len(columns), -1), strict=True)
            names = [f"{prefix}cor({columns[j]},{columns[i]}|{name})" for i, j in pairs]
            meaning = f"Correlations of those effects between levels of {name}"
            parameters.add_correlations(f"{prefix}cor({self.key})", names, len(columns), meaning)
        parameters.remarks += self._split_factors()
        if parameters.has_default(leaf):
            parameters.remarks += self._distant_slopes()

    def read(self, reader: Interpreter, prefix: str) -> Group:
        codes = self.grouping.codes(reader)
        columns = self._fitted if reader.is_fit else self._design.matrix(self._columns, reader)
        is_new = codes >= len(self.grouping.levels)
        remark_on_new(reader, is_new, f"level of {self.grouping.name}")
        kinship, unknown = None, 1.0 * is_new
        if self.known is not None:
            kinship, codes, unknown = self.known.at(reader, codes, is_new)
        rows = GroupRows(codes, columns, unknown if is_new.any() else None)
        return Group(prefix, self.key, rows, kinship)

    def unseen(self, reader: Interpreter, prefix: str) -> Group:
        columns, share = self._design.matrix(self._columns, reader), 1.0
        if self.known is not None:
            share = self.known.typical_sd**2
        codes = np.full(len(columns), len(self.grouping.levels))
        return Group(prefix, self.key, GroupRows(codes, columns, np.full(len(columns), share)))

    @np.errstate(over="ignore")
    def _magnitudes(self) -> np.ndarray:
        sizes = np.average(self._fitted**2, axis=0, weights=self._sizes) ** 0.5
        if not np.isfinite(sizes.astype(float_dtype())).all():
            column = self._columns.names[sizes.argmax()]
            raise ValueError(f"{column} is too large for {float_dtype()}. Change its unit.")
        return np.where(sizes > 0, sizes, 1.0)

    def _split_factors(self) -> Iterator[str]:
        blocks = () if self._is_correlated else self._columns.blocks
        used = (self._design.variables[v] for block in blocks for v in block.variables)
        if factor := next((own for own in used if not isinstance(own, Numbers)), None):
            yield (
                f"The double bar gives {self.grouping.name} an independent effect for each column "
                f"of {factor.node.name}, as in brms. lme4 would correlate the levels of that "
                "factor."
            )

    def _distant_slopes(self) -> Iterator[str]:
        """The draws cannot show this: they settle where the slopes hardly vary, and look sound."""
        for name, column in zip(self._columns.names, self._fitted.T, strict=True):
            # Beside the zeros of other levels, as in year:arm, a column would seem to vary.
            rows = (column != 0) & (self._sizes > 0)
            values = column[rows] / abs(column).max(initial=0.0) if rows.any() else np.zeros(1)
            if np.unique(values).size > 1 and abs(values.mean()) > _DISTANT * values.std():
                yield (
                    f"The values of {name} are far from zero, where the effects of "
                    f"{self.grouping.name} are anchored, so the default priors, and not the data, "
                    "limit how much its slopes can vary. Subtract a typical value, or use "
                    "center(...)."
                )


def group_designs(design: Design, context: Context) -> list[GroupDesign]:
    groups, seen = list[GroupDesign](), set()
    for term, columns in zip(design.formula.groups, design.groups, strict=True):
        group = GroupDesign(term, columns, design, context)
        for effect in ((frozenset(term.grouping), column) for column in columns.names):
            if effect in seen:
                raise ValueError(
                    f"Two terms give {group.key} an effect of {effect[1]}. To leave the intercept "
                    f"out of one, write (0 + x | {group.key})."
                )
            seen.add(effect)
        while any(group.key == other.key for other in groups):  # a second term of one grouping
            group.key += "'"
        groups.append(group)
    return groups
