"""A regression and its posterior on the host, where work on rows is done chunk by chunk."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._engine.arrays import to_host
from mcjax._results.observations import require_draws_of
from mcjax._results.samples import Samples
from mcjax._results.verdict import Check, literal, note
from mcjax.glm._families import Binomial, Family
from mcjax.glm._formula.columns import Frame
from mcjax.glm._formula.correlations import as_matrix
from mcjax.glm._formula.density import noise_of
from mcjax.glm._formula.design import GroupRows, Rows
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.model import FormulaModel
from mcjax.glm._formula.responses import read_trials
from mcjax.glm._regression import Regression, as_regression, split_draw

_ENTRIES_PER_CHUNK = 2**20


class Effects(NamedTuple):
    """The draws of one group term."""

    values: np.ndarray  # (draws, levels, k)
    covariances: np.ndarray  # (draws, k, k)


class NewRows(NamedTuple):
    rows: Rows  # with standardised features
    trials: np.ndarray | None = None
    checks: tuple[Check, ...] = ()


def require_fit(model: Any, posterior: Any) -> FormulaModel | Regression:
    """The model, once it is known to be a regression whose draws these are."""
    model = model if isinstance(model, FormulaModel) else as_regression(model)
    if not isinstance(posterior, Samples):
        raise TypeError(
            "posterior must be the Samples from mcjax.infer(key, model), not a "
            f"{type(posterior).__name__}."
        )
    require_draws_of(model, posterior, ("model", "posterior"))
    return model


class Fitted:
    """Of a model from any function of `glm`.

    Attributes:
        rows: The model's own, with standardised features.
        counts: How many observations each stands for, if that is not always one.
        effects: (draws, p), the coefficients of the standardised features.
    """

    def __init__(self, model: Any, posterior: Any) -> None:
        self._model = require_fit(model, posterior)
        self.samples, data = to_host(posterior), model.args[0]
        self.family: Family = to_host(data.family)
        self.counts, self._scaling = model._counts(), to_host(data.scaling)
        draws, features = self.samples.draws, to_host(data.features)
        if isinstance(model, FormulaModel):
            coefficients, self.noise = draws["coefficients"], noise_of(draws)
            groups = tuple(GroupRows(*to_host((g.codes, g.columns))) for g in data.groups)
            self.rows = Rows(features, to_host(data.offset), groups)
            self.groups = [_effects(draws, group.key) for group in data.groups]
        else:
            coefficients, self.noise = to_host(split_draw(draws, data))
            self.rows, self.groups = Rows(features, np.zeros(len(features)), ()), []
        self.effects = np.asarray(self._scaling.effects(coefficients))

    def chunks(self, num_rows: int) -> list[slice]:
        size = max(1, _ENTRIES_PER_CHUNK // len(self.effects))
        return [slice(start, min(start + size, num_rows)) for start in range(0, num_rows, size)]

    def read(self, name: str, table: Any, with_trials: bool) -> NewRows:
        if not isinstance(self._model, FormulaModel):
            features = self._model.features_of(name, table)
            return NewRows(Rows(features, np.zeros(len(features)), ()))
        design = self._model.description.design
        reader = Interpreter(Frame(name, table), design.learned)
        rows = design.rows(reader)
        checks = tuple(
            note(
                (own.codes < 0).any(),
                f"{{count:,}} of the rows have a new level of {literal(grouping.name)}, first row "
                "{row}. Its effect is integrated over.",
                count=(own.codes < 0).sum(),
                row=np.argmax(own.codes < 0),
            )
            for grouping, own in zip(design.groupings, rows.groups, strict=True)
        )
        checks += tuple(note(np.True_, literal(text)) for text in dict.fromkeys(reader.remarks))
        has_trials = with_trials and isinstance(self.family, Binomial)
        trials = read_trials(design.formula, reader) if has_trials else None
        features = np.asarray(self._scaling.standardize(rows.features))
        return NewRows(rows._replace(features=features), trials, checks)

    def predictors(
        self, rows: Rows, some: slice, draws: slice | np.ndarray = slice(None)
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Linear predictors (draws, rows), and the sds that any new groups add to them."""
        # Transposed so that the draws of a row are adjacent in memory, for sorting.
        eta = (rows.features[some] @ self.effects[draws].T).T + rows.offset[some]
        variances = np.zeros(())
        for effects, (codes, columns) in zip(self.groups, rows.groups, strict=True):
            is_new, columns = codes[some, None] < 0, columns[some]
            eta += (effects.values[draws][:, codes[some]] * (columns * ~is_new)).sum(axis=-1)
            if is_new.any():
                new, covariances = columns * is_new, effects.covariances[draws]
                variances = variances + np.einsum("ri,sij,rj->sr", new, covariances, new)
        return eta, np.sqrt(variances) if variances.ndim else None

    def log_likelihood(self, some: slice) -> np.ndarray:
        """Of some of the model's own rows, as (draws, rows)."""
        family = jax.tree.map(lambda leaf: leaf[some], self.family)
        return family.pointwise(self.predictors(self.rows, some)[0], self.noise)

    def replicates(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Simulated responses (count, rows) at the model's own rows, each from one draw."""
        weights = np.asarray(self.samples.weights)
        draws = rng.choice(len(weights), count, p=weights / weights.sum())
        eta = self.predictors(self.rows, slice(None), draws)[0]
        noise = None if self.noise is None else self.noise[draws] if self.noise.ndim else self.noise
        return self.family.simulate(rng, eta, noise)


def _effects(draws: dict[str, np.ndarray], key: str) -> Effects:
    sds, correlations = draws[f"sd({key})"], draws.get(f"cor({key})")
    shapes = np.eye(sds.shape[1]) if correlations is None else as_matrix(correlations)
    return Effects(draws[f"effects({key})"], sds[:, :, None] * shapes * sds[:, None])
