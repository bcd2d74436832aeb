"""A declared model as `_latent` takes it: the sum of its rows, its forms and its other priors."""

import contextlib
import functools
import time
from collections.abc import Callable, Collection, Iterator

import numpy as np
from jax.sharding import Mesh

from mcjax._core.density import Density
from mcjax._engine.arrays import Array, float_dtype, matmul, namespace, to_host, under_trace
from mcjax._engine.backend import is_cpu, keep_freed_memory
from mcjax._engine.meter import Meter
from mcjax._engine.runner import Runner
from mcjax._latent.analysis.partition import Partition
from mcjax._latent.batches import Batches, Curvature, Hessian
from mcjax._results.policy import ROUNDING_LIMIT, least_rounding
from mcjax._structured.cross_products import cross_products
from mcjax._structured.declaration import Declaration, Form, Globals
from mcjax._structured.foreign import ForeignPrior
from mcjax._structured.forms import Forms, Weights
from mcjax._structured.passes import Rows, Sums, Wanted
from mcjax._structured.pattern import Pattern
from mcjax._structured.tiles import Tile

# A fit makes some ten thousand passes, so with this many rows they take longer than compiling.
ROWS_WORTH_COMPILING, _ROWS_FOR_A_LATENT = 100_000, 4
# Work: of a row's likelihood, of each product in a design or a form, and of the Python in a call.
_OF_A_ROW, _OF_A_PRODUCT, _OF_A_CALL = 6.0, 0.5, 1e5
_SLOPES_OVER_VALUE = 2.0
_HOST_ENTRIES, _WIDEST = 2**16, 1024  # of a batch's latents and forms, which NumPy never pads
_WORTH_A_THREAD = 2e6  # work in a batch; any less is mostly Python, which holds the lock


class DeclaredBatches(Batches):
    """If the response is Gaussian, its rows are replaced by their cross-products."""

    def __init__(
        self, target: Density, model: Declaration, meter: Meter, mesh: Mesh | None
    ) -> None:
        super().__init__(target, _partition(target, model), meter, mesh)
        self.model, self.runner = model, Runner(meter)
        self.is_proper = _mask(target, model.proper)
        keep_freed_memory()
        is_global = [name not in model.effects | model.locations for name in self.space.leaf_names]
        self.start = np.asarray(self.space.unconstrain(to_host(target.init)))[~self.is_latent]
        self._globals = self.space.of_leaves(is_global)
        self.foreign = model.foreign and ForeignPrior(
            model.foreign, self.space, self.is_latent, self.runner
        )
        every = Tile.of(model, self.is_latent)
        numbers = np.append(np.cumsum(self.is_latent) - 1, -1)
        forms = [form._replace(entries=form.entries.renumbered(numbers)) for form in model.forms]
        self.pattern = self._pattern(every, forms)
        is_large = len(every) + _ROWS_FOR_A_LATENT * self.size >= ROWS_WORTH_COMPILING
        is_compiled = model.is_compiled or is_large
        rows = functools.partial(Rows, every, self.size, self.pattern, self.runner, mesh)
        products = None
        if model.is_quadratic and model.noise is not None:
            products = cross_products(rows(False), every, self.pattern, self.size, model.noise)
        self.rows = rows(is_compiled) if products is None else None
        if products is not None:
            forms, every, is_compiled = [*forms, products], every.at(slice(0)), False
        self.forms, self._row_latents = Forms(forms, self.size, self.pattern), every.latent_places
        self.dtype = float_dtype() if is_compiled else np.dtype(np.float64)
        self.is_padded = is_compiled
        self._reckon(every)
        self.is_widened = float_dtype() != np.float64 and not self.is_fused

    @functools.cached_property
    def is_fused(self) -> bool:
        """Not if one kernel's sum over all the rows would have too many digits for float32."""
        if is_cpu() or self.rows is None or not self.rows.is_compiled:
            return False
        start = self.space.unconstrain(to_host(self.target.init))
        return bool(least_rounding(self.values(np.asarray(start)[None]))[0] < ROUNDING_LIMIT / 4)

    def _pattern(self, every: Tile, forms: list[Form]) -> Pattern:
        pairs = [pair[:2] for pair in every.crossed()]
        for k, (rows, columns) in zip(every.active, every.bordered(self.size), strict=True):
            pairs.append((rows, np.asarray(every.designs[k].dense.places)[columns]))
        for rows, columns, *_ in (form.entries for form in forms):
            pairs.append((rows[is_inner := np.minimum(rows, columns) >= 0], columns[is_inner]))
        return Pattern(self.size, [*pairs, *([self.foreign.pairs] if self.foreign else [])])

    def _reckon(self, every: Tile) -> None:
        """The costs and the widths."""
        slots = sum(own.effects.places.shape[1] for own in every.designs)
        dense = sum(own.dense.places.size for own in every.designs)
        num_active, footprint = len(every.active), max(len(every), self.size)
        of_forms = 4 * _OF_A_PRODUCT * len(self.forms)
        of_rows = len(every) * (_OF_A_ROW * len(every.designs) + _OF_A_PRODUCT * slots)
        self._choose_widths(footprint, of_rows + of_forms + _OF_A_PRODUCT * self.size)
        products = slots * (slots + 1) / 2 + dense * (slots + num_active + dense / 16)
        self._works: dict[Wanted, float] = dict.fromkeys(("value", "terms"), self.work)
        self._works["gradient"] = self.work * _SLOPES_OVER_VALUE * num_active
        self._works["hessian"] = self._works["gradient"] + _OF_A_PRODUCT * len(every) * products
        self.hessian_cost = self._works["hessian"] / self.work
        self.forms_cost = 2 * of_forms / self.work
        if is_cpu() or not self.is_padded:
            self.width = int(np.clip(_HOST_ENTRIES // len(self.pattern), self.grain, _WIDEST))
        self._check_memory(len(self.pattern) // 4)
        is_heavy = self.width * (self.work + _OF_A_ROW * len(self.pattern)) > _WORTH_A_THREAD
        self.runner = Runner(
            self.meter, is_heavy and self.mesh is None and not self.model.is_compiled
        )

    def at(self, theta: Array) -> Callable[[Wanted, Array], Sums]:
        """As a function of u, with what θ alone decides worked out once."""
        given, weights = self.weights(theta)

        def sums(wanted: Wanted, u: Array) -> Sums:
            with self.charge(u, self._works[wanted]):
                return self._with_priors(
                    wanted, self.of_rows(wanted, theta, given, u), weights, theta, u
                )

        return sums

    @contextlib.contextmanager
    def charge(self, batch: Array, work: float) -> Iterator[None]:
        """For an evaluation at each of a batch. Under a trace, whoever launches the kernel does."""
        if under_trace():
            yield
            return
        self.meter.charge(count := batch.shape[1], _OF_A_CALL + work * count)
        began = time.perf_counter()
        yield
        self.meter.note_pace(count, time.perf_counter() - began)

    def weights(self, theta: Array) -> tuple[Globals, Weights]:
        given, log_jacobian = self._given(theta)
        return given, self.forms.weights(given, log_jacobian + self.model.log_prior(given))

    def of_rows(self, wanted: Wanted, theta: Array, given: Globals, u: Array) -> Sums:
        if self.rows is not None:
            return self.rows(wanted, theta, given, u)
        xp, (size, width) = namespace(theta, u), u.shape
        sizes = (
            0,
            size * (wanted in ("gradient", "hessian")),
            len(self.pattern) * (wanted == "hessian"),
        )
        return Sums(xp.zeros(width), *(xp.zeros((own, width)) for own in sizes))

    def _with_priors(
        self, wanted: Wanted, sums: Sums, weights: Weights, theta: Array, u: Array
    ) -> Sums:
        """NumPy overwrites the `sums`."""
        value, terms, gradient, entries = sums
        if wanted == "value":
            own = self.forms.value(weights, u)
        elif wanted == "terms":
            more = self.forms.terms(weights, u)
            own = weights.constant + more.sum(axis=0)
            terms = namespace(more).concatenate([terms, more])
        else:
            own, pull = self.forms.value_and_gradient(weights, u)
            gradient = gradient + pull
            entries = self.forms.add_entries(entries, weights) if wanted == "hessian" else entries
        sums = Sums(value + own, terms, gradient, entries)
        return (
            self.foreign.added_to(sums, self.pattern, self.width, theta, u)
            if self.foreign
            else sums
        )

    def _given(self, theta: Array) -> tuple[Globals, Array]:
        draws, log_jacobian = self._globals.constrain(theta.T)
        return {name: x for name, x in (draws or {}).items() if x is not None}, log_jacobian

    def value(self, theta: Array, u: Array) -> Array:
        return self.at(theta)("value", u).value

    def terms(self, theta: Array, u: Array) -> Array:
        return self.at(theta)("terms", u).terms

    def value_and_gradient(self, theta: Array, u: Array) -> tuple[Array, Array]:
        found = self.at(theta)("gradient", u)
        return found.value, found.gradient

    def owners_of_terms(
        self, theta: np.ndarray, u: np.ndarray, offset: np.ndarray, labels: np.ndarray
    ) -> np.ndarray:
        """The latents of a term are neighbours, so they are in at most one block."""
        labels = np.append(labels, -1)
        of_forms = np.maximum(labels[self.forms.rows], labels[self.forms.columns])
        return np.append(labels[self._row_latents].max(axis=1, initial=-1), of_forms)


class DeclaredHessian(Hessian):
    batches: DeclaredBatches

    def __init__(self, batches: DeclaredBatches) -> None:
        self.batches, self.pattern = batches, batches.pattern.off_the_diagonal()
        self.rows, self.columns = batches.pattern.rows, batches.pattern.columns
        self.is_quadratic, self.is_definite = batches.model.is_quadratic, batches.model.is_concave
        self.cost, self.frozen_cost = batches.hessian_cost, batches.forms_cost
        leaves = (_mask(batches.target, [leaf]) for leaf in sorted(batches.model.effects))
        self.first = max(leaves, key=np.sum)[batches.is_latent]
        if batches.rows is None:
            self.closed_form = self.frozen(batches.start[:, None], np.zeros((batches.size, 1)))

    def at(self, theta: Array) -> Callable[[Array], Curvature]:
        sums = self.batches.at(theta)
        return lambda u: _as_curvature(sums("hessian", u))

    def frozen(self, theta: np.ndarray, u: np.ndarray) -> Callable[[Array], Curvature]:
        """The rows' part is kept, and the priors are exact."""
        batches = self.batches
        forms, weights, foreign = batches.forms, batches.weights(theta), batches.foreign
        kept = batches.of_rows("hessian", theta, weights[0], u)
        # The forms are linear in their weights, so each weight has a curvature of its own.
        count = len(weights[1].of_matrices)
        each = Weights(np.eye(count), np.zeros(count))
        values, gradients = forms.value_and_gradient(each, u.repeat(count, axis=1))
        entries = forms.add_entries(np.zeros((len(self.rows), count)), each)
        table = np.hstack(
            [np.vstack([values, gradients, entries]), np.vstack([kept.value, *kept[2:]])]
        )

        def renewed(theta: Array) -> Curvature:
            xp, (of_matrices, constant) = namespace(theta), batches.weights(theta)[1]
            with batches.charge(theta, self.frozen_cost * batches.work):
                rows = matmul(table, xp.concatenate([of_matrices, xp.ones_like(constant)[None]]))
            sums = Sums(rows[0] + constant, rows[:0], rows[1 : len(u) + 1], rows[len(u) + 1 :])
            if foreign is not None:
                at = theta, xp.repeat(u, theta.shape[1], axis=1)
                sums = foreign.added_to(sums, batches.pattern, batches.width, *at)
            return _as_curvature(sums)

        return renewed


def _as_curvature(sums: Sums) -> Curvature:
    return Curvature.sparse(sums.value, sums.gradient, sums.entries)


def _partition(target: Density, model: Declaration) -> Partition:
    effects, locations, scales = (
        _mask(target, own) for own in (model.effects, model.locations, model.scales)
    )
    return Partition(effects, locations, scales)


def _mask(target: Density, leaves: Collection[str]) -> np.ndarray:
    return target.space.coordinates_of([name in leaves for name in target.space.leaf_names])
