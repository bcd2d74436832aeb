"""Expected responses, and their averages, differences and slopes, as posteriors of their own."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax._core.space import told_apart
from mcjax._core.target import Target
from mcjax._core.validation import check_fits_in_memory
from mcjax._engine.arrays import Key
from mcjax._engine.entry import entry_point
from mcjax._engine.progress import Progress
from mcjax._results.derived import with_values
from mcjax._results.samples import Samples
from mcjax._results.verdict import announce
from mcjax.glm._after.fitted import Fitted, as_formula
from mcjax.glm._after.grid import Grid, as_names, make_grid, refuse_numeric, require_column
from mcjax.glm._formula.columns import Frame, Kept
from mcjax.glm._formula.factors.levels import Level, find, listed
from mcjax.glm._formula.specification import Specification
from mcjax.glm._model.regression import Needs

_STEP = 1e-6  # of a column's sd: the errors of a difference and of rounding are then both as small
# A value nearer zero takes a step in proportion to itself, as under a logarithm, down to this.
_LEAST_SIZE = 1e-5
Names = str | Sequence[str] | None


@entry_point
def fitted(
    model: Target,
    posterior: Samples,
    data: Any = None,
    *,
    groups: str = "own",
    scale: str = "response",
    level: float = 0.9,
    key: Key | None = None,
) -> Samples:
    """The posterior of each row's expected response.

    A draw has shape (rows,), or (rows, levels) for an ordinal or categorical response. A binomial's
    is a probability. For many rows, `predict` gives the summaries alone in bounded memory.

    Args:
        model: A regression from this module.
        posterior: Its `Samples`.
        data: The rows; by default those of the fit.
        groups: What to do with group effects, series and areas. "own" takes a known level's
            effect, and draws a fresh one for a new level. "zero" gives the typical group, as
            lme4's `re.form=NA` does. "average" averages over the population of groups. The last
            two need no grouping column.
        scale: "response", or "link" for the linear predictor.
        level: The probability that the printed intervals hold.
        key: A random key, for fresh effects. By default a fixed one.

    Example:
        >>> import jax, mcjax
        >>> table = {"y": [1.1, 1.9, 3.2, 3.9, 5.1], "x": [1, 2, 3, 4, 5]}
        >>> model = mcjax.glm.regression("y ~ x", table)
        >>> posterior = mcjax.infer(jax.random.key(0), model)
        >>> round(float(mcjax.glm.fitted(model, posterior, {"x": [6]}).mean()[0]))
        6
    """
    own = Fitted(model, posterior, key)
    rows, remarks = own.read("data", data, Needs(truncation=scale == "response", groups=groups))
    rows, outputs = own.with_fresh_effects(rows, groups), own.outputs(scale)
    request = f"The draws of {len(rows):,} rows"
    size = 3 * own.num_draws * len(rows) * len(outputs)
    check_fits_in_memory(request, size, "glm.predict or glm.means", on_host=True)
    values = np.concatenate([own.means(rows.at(some), scale) for some in own.chunks(len(rows))], 1)
    labels = [[f"row[{label}]" for label in own.row_labels(data, len(rows))], outputs]
    return _Answer(own, values, labels, remarks).as_samples(level, is_vector=True)


@entry_point
def means(
    model: Target,
    posterior: Samples,
    by: Names = None,
    *,
    data: Any = None,
    at: Mapping[str, Any] | None = None,
    weights: Any = None,
    within: Names = None,
    groups: str = "own",
    scale: str = "response",
    level: float = 0.9,
    key: Key | None = None,
) -> Samples:
    """The posterior of the average prediction, with every row set to each level of `by` in turn.

    A draw has an entry for each combination of levels, or is one number if there are none. An
    ordinal or categorical response adds a last axis, for its own levels.

    Args:
        model: From `glm.regression`.
        posterior: Its `Samples`.
        by: A column, or several. A numeric one takes the values in `at` or, if it has at most 12,
            those of the fit.
        data: The rows to average over; by default those of the fit. To poststratify, give the
            population's cells, with their `weights`.
        at: A value, or a list of them, to which a column is set in every row.
        weights: The name of a column of `data`, or a number for each row. By default the fit's
            rows have their frequency weights, and those of `data` count alike. Trials do not count.
        within: Columns that divide the rows, for an average of each part as it is.
        groups, scale, level, key: As in `fitted`.

    Example:
        >>> import jax, mcjax
        >>> table = {"y": [1.1, 0.9, 1.0, 3.1, 2.9, 3.0], "arm": list("aaabbb")}
        >>> model = mcjax.glm.regression("y ~ arm", table)
        >>> found = mcjax.glm.means(model, mcjax.infer(jax.random.key(0), model), "arm")
        >>> round(float(found["arm[b]"].mean()))
        3
    """
    own, known = Fitted(model, posterior, key), as_formula(model, "means").under(groups)
    grid = make_grid(known, as_names("by", by), data, at, weights, as_names("within", within))
    return _averages(own, known, grid, groups, scale).as_samples(level)


@entry_point
def contrasts(
    model: Target,
    posterior: Samples,
    of: str,
    *,
    by: Names = None,
    ratio: bool = False,
    reference: Any = None,
    slope: str | None = None,
    data: Any = None,
    at: Mapping[str, Any] | None = None,
    weights: Any = None,
    within: Names = None,
    groups: str = "own",
    scale: str = "response",
    level: float = 0.9,
    key: Key | None = None,
) -> Samples:
    """The posterior of the differences between the `means` of each pair of levels.

    As in emmeans, the later level is subtracted from the earlier, and each label says so.

    Args:
        model, posterior: As in `means`.
        of: The column whose levels are compared. For a numeric one, give its values in `at`.
        by: Other columns, at each of whose levels the comparison is made.
        ratio: Whether to divide the means, and not subtract them.
        reference: A level to subtract from each of the others, in place of all pairs.
        slope: A numeric column, to compare its `slopes` and not the means.
        data, at, weights, within, groups, scale, level, key: As in `means`.

    Example:
        >>> import jax, mcjax
        >>> table = {"y": [1.1, 0.9, 1.0, 3.1, 2.9, 3.0], "arm": list("aaabbb")}
        >>> model = mcjax.glm.regression("y ~ arm", table)
        >>> found = mcjax.glm.contrasts(model, mcjax.infer(jax.random.key(0), model), "arm")
        >>> round(float(found["arm[a] - arm[b]"].mean()))
        -2
    """
    own, known = Fitted(model, posterior, key), as_formula(model, "contrasts").under(groups)
    require_column(known, "of", of)
    if slope is not None:
        require_column(known, "slope", slope)
    if of not in known.factors and not (isinstance(at, Mapping) and of in at):
        refuse_numeric(known, of)
    if ratio and scale == "link":
        raise ValueError('A ratio of linear predictors means nothing. Drop ratio, or scale="link".')
    grid = make_grid(
        known, [of, *as_names("by", by)], data, at, weights, as_names("within", within)
    )
    first, second = _pairs(of, grid.axes[0].values, reference)
    found = _averages(own, known, grid, groups, scale, slope)
    combine, sign = (np.divide, "/") if ratio else (np.subtract, "-")
    labels = found.labels[0]
    names = [f"{labels[i]} {sign} {labels[j]}" for i, j in zip(first, second, strict=True)]
    with np.errstate(all="ignore"):
        values = combine(found.values[:, first], found.values[:, second])
    return found._replace(values=values, labels=[names, *found.labels[1:]]).as_samples(level)


@entry_point
def slopes(
    model: Target,
    posterior: Samples,
    of: str,
    *,
    by: Names = None,
    data: Any = None,
    at: Mapping[str, Any] | None = None,
    weights: Any = None,
    within: Names = None,
    groups: str = "own",
    scale: str = "response",
    level: float = 0.9,
    key: Key | None = None,
) -> Samples:
    """The posterior of the average derivative of the prediction in a numeric column.

    It passes through every transform, smooth, interaction and offset, and through the link. Other
    packages call it the average marginal effect.

    Args:
        model, posterior: As in `means`.
        of: The numeric column.
        by, data, at, weights, within, groups, scale, level, key: As in `means`.

    Example:
        >>> import jax, mcjax
        >>> table = {"y": [1.1, 3.9, 9.1, 15.9, 25.1, 35.9], "x": [1, 2, 3, 4, 5, 6]}
        >>> model = mcjax.glm.regression("y ~ I(x^2)", table)
        >>> posterior = mcjax.infer(jax.random.key(0), model)
        >>> round(float(mcjax.glm.slopes(model, posterior, "x", at={"x": 2}).mean()))
        4
    """
    own, known = Fitted(model, posterior, key), as_formula(model, "slopes").under(groups)
    require_column(known, "of", of)
    grid = make_grid(known, as_names("by", by), data, at, weights, as_names("within", within))
    return _averages(own, known, grid, groups, scale, of).as_samples(level)


class _Answer(NamedTuple):
    """`values` have the draws, and then an axis for each list of `labels`, which may be [""]."""

    fitted: Fitted
    values: np.ndarray
    labels: list[list[str]]
    remarks: list[str]
    title: str = ""  # of the one entry, if nothing else names it

    def as_samples(self, level: float, is_vector: bool = False) -> Samples:
        parts = itertools.product(*self.labels)
        names = told_apart(", ".join(filter(None, own)) or self.title for own in parts)
        *cells, outputs = self.labels
        shape = [-1] * (is_vector or any(map(any, cells))) + [len(outputs)] * any(outputs)
        values = self.values.reshape(len(self.values), *shape)
        return announce(with_values(self.fitted.posterior, values, names, self.remarks, level))


def _averages(
    own: Fitted, known: Specification, grid: Grid, groups: str, scale: str, slope: str | None = None
) -> _Answer:
    outputs = own.outputs(scale)
    table, signs = (grid.table, np.ones(1)) if slope is None else _stepped(known, grid, slope)
    needs = Needs(truncation=scale == "response", groups=groups)
    rows, remarks = own.read("data", table, needs)
    if groups != "own":
        known.require_outside_groups([*grid.settings, slope], groups)
    size, num_cells = len(grid.shares), int(np.prod(grid.shape[:-1]))
    totals = np.zeros((num_cells * grid.shape[-1], own.num_draws, len(outputs)))
    with Progress(None, total=len(rows) * own.num_draws, unit="predictions") as bar:
        for draws, block, whole in own.in_blocks(rows, groups):
            for some in block.chunks(len(rows)):
                stacked = np.arange(some.start, some.stop)
                values = block.means(whole.at(some), scale)
                places = stacked // size % num_cells * grid.shape[-1] + grid.parts[stacked % size]
                shares = grid.shares[stacked % size] * signs[stacked % len(signs)]
                for place in np.unique(places):
                    is_in = places == place
                    totals[place, draws] += np.einsum("srk,r->sk", values[:, is_in], shares[is_in])
                bar.advance(len(stacked) * block.num_draws)
    remarks = [f"With the distinct rows repeated for each cell: {remark}" for remark in remarks]
    values = np.moveaxis(totals, 0, 1).reshape(own.num_draws, *grid.shape, len(outputs))
    title = f"mean({own.model._response})" if slope is None else f"slope({slope})"
    return _Answer(own, values, [*grid.labels, outputs], remarks, title)


def _stepped(known: Specification, grid: Grid, column: str) -> tuple[dict[str, Kept], np.ndarray]:
    """The grid twice over, a little apart, and what to multiply each row by for the slope."""
    if column in known.times:
        raise ValueError(
            f"{column!r} is the time of a series, which has no slope between its steps. Use "
            'groups="zero" for the trend alone, or glm.contrasts.'
        )
    if column in known.factors:
        numeric = [repr(other) for other in known.inputs if other not in known.factors]
        raise ValueError(
            f"{column!r} is a factor, so it has no slope. Use glm.contrasts. The numeric columns "
            f"are {', '.join(numeric) or 'none'}."
        )
    x, seen = (Frame("data", table).numbers(column) for table in (grid.table, known.table))
    # Both points lie to one side, so that a row on a threshold or at a spline's end is no jump.
    spread = seen.std() or 1.0
    sizes = np.where(x == 0, spread, np.clip(abs(x), _LEAST_SIZE * spread, spread))
    steps = _STEP * sizes * np.where(x > (seen.min() + seen.max()) / 2, -1.0, 1.0)
    near, far = x + steps, x + 2 * steps
    table = {name: kept.at(np.tile(np.arange(len(x)), 2)) for name, kept in grid.table.items()}
    table[column] = Kept.of(np.concatenate([near, far]))
    return table, np.concatenate([1 / (near - far), 1 / (far - near)])


def _pairs(of: str, values: np.ndarray, reference: Any) -> tuple[np.ndarray, np.ndarray]:
    if len(values) < 2:
        raise ValueError(f"at must give {of!r} at least two values to compare.")
    if reference is None:
        first, second = np.triu_indices(len(values), 1)
        return first, second
    levels = [Level.of(value) for value in values]
    if (place := find([Level.of(reference)], levels)[0]) is None:
        raise ValueError(f"reference is {reference!r}, but {of!r} has {listed(levels)}.")
    return np.delete(np.arange(len(values)), place), np.full(len(values) - 1, place)
