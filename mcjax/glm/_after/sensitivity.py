"""How much a fit owes to its prior, by power scaling (Kallioinen and others, 2024)."""

from typing import Any

import numpy as np

from mcjax._core.target import Target
from mcjax._engine.arrays import Array, to_device
from mcjax._engine.chunks import map_once
from mcjax._engine.entry import entry_point
from mcjax._engine.records import record, static
from mcjax._results import averages, pareto, policy
from mcjax._results.columns import aligned, as_frame, choose_columns, columns_at, leading_first
from mcjax._results.samples import Samples
from mcjax._results.verdict import Check, Judged, announce, handed_on, literal, note, problem
from mcjax.glm._after.fitted import Fitted
from mcjax.glm._model.density import as_leaves

_WORTH_A_NOTE = 0.1  # sds for a doubling; the power-scaling paper's threshold is about as large
_ERRORS_ALLOWED = 2.0
_MOST_NAMED = 5


@record
class Sensitivity(Judged):
    """How far each posterior mean moves, in its sds, for a doubling of a power.

    Attributes:
        names: Those of the parameters.
        prior, likelihood: The moves when the one or the other is raised to that power.
        prior_mcse, likelihood_mcse: Their Monte Carlo errors.
        reliable: Whether the posterior is, and can be reweighted that far.
    """

    names: tuple[str, ...] = static()
    prior: Array
    likelihood: Array
    prior_mcse: Array
    likelihood_mcse: Array
    checks: tuple[Check, ...]

    def to_pandas(self) -> Any:
        """The table, with a row for each parameter."""
        fields = "prior", "likelihood", "prior_mcse", "likelihood_mcse"
        return as_frame({field: np.asarray(getattr(self, field)) for field in fields}, self.names)

    def __repr__(self) -> str:
        table = np.column_stack(
            [self.prior, self.prior_mcse, self.likelihood, self.likelihood_mcse]
        )
        rows = [("", "prior", "likelihood")] + [
            (name, f"{a:.2f} ± {b:.2f}", f"{c:.2f} ± {d:.2f}")
            for name, (a, b, c, d) in zip(self.names, table, strict=True)
        ]
        title = "The move of each mean, in its sds, for a doubling of each power"
        return "\n".join([title, *aligned(rows), *self._verdict_lines()])


@entry_point
def sensitivity(
    model: Target, posterior: Samples, *, power: float = 1.01, names: Any = None
) -> Sensitivity:
    """How far each parameter moves when the prior, or the likelihood, is raised to a power.

    The draws are reweighted, so nothing is refitted. A parameter that moves with the prior is
    partly decided by it. If it moves the other way with the likelihood, the two are in conflict.
    The prior is the one that the model prints: the distribution of group effects is left as it is.

    Args:
        model: A regression from this module.
        posterior: Its `Samples`.
        power: The means are compared at this power and at its reciprocal. Near 1 that gives the
            derivative, which can always be estimated.
        names: Parameters as `summary` names them, or whole arrays. By default all but the effects.

    Example:
        >>> import jax, mcjax
        >>> table = {"y": [1.1, 1.9, 3.2, 3.9, 5.1], "x": [1, 2, 3, 4, 5]}
        >>> model = mcjax.glm.regression("y ~ x", table)
        >>> mcjax.glm.sensitivity(model, mcjax.infer(jax.random.key(0), model)).names
        ('Intercept', 'x', 'noise')
    """
    if isinstance(power, bool) or not isinstance(power, int | float) or not 0 < power != 1:
        raise ValueError(f"power must be a number above 0, and not 1, unlike {power!r}.")
    own = Fitted(model, posterior)
    samples, chosen = own.samples, choose_columns(own.samples, names)
    if names is None:
        sizes = leading_first(samples.draws, samples._origin.leading)[1]
        chosen = dict(list(chosen.items())[: sizes[0] if sizes else None])
    deviations = averages.centre(samples.weights, columns_at(samples.draws, list(chosen)))[1]
    scores = np.asarray(deviations / np.sqrt(samples.weights @ deviations**2))

    with np.errstate(all="ignore"):
        parts = {"prior": _log_priors(own), "likelihood": _log_likelihoods(own)}
        found = {part: _moves(samples, scores, x, power) for part, x in parts.items()}
    (prior, prior_error, _), (likelihood, error, _) = found.values()
    checks = [
        problem(
            policy.is_heavy(k, own.num_draws)
            & policy.is_heavy(k - max(samples.pareto_k, 0), own.num_draws),
            f"Raising the {part} to that power changes the posterior too much for reweighting. "
            "Take a power nearer 1.",
        )
        for part, (*_, k) in found.items()
    ]
    is_moved = abs(prior) - _ERRORS_ALLOWED * prior_error > _WORTH_A_NOTE
    moved = np.array(list(chosen.values()))[is_moved].tolist()
    listed = ", ".join(moved[:_MOST_NAMED]) + (", ..." if moved[_MOST_NAMED:] else "")
    text = f"The prior bears on {literal(listed)}: it moves the answer. Check that you believe it."
    checks = [*handed_on(posterior.checks), *checks, note(is_moved.any(), text)]
    result = Sensitivity((*chosen.values(),), prior, likelihood, prior_error, error, (*checks,))
    return announce(to_device(result))


def _log_priors(own: Fitted) -> np.ndarray:
    priors = own.model._data.priors
    values = map_once(lambda x: sum(p.log_prob(as_leaves(x)) for p in priors), own.posterior.draws)
    return np.asarray(values, np.float64)


def _log_likelihoods(own: Fitted) -> np.ndarray:
    counts = np.ones(len(own.rows)) if own.counts is None else own.counts
    totals = np.zeros(own.num_draws)
    for some in own.chunks(len(own.rows)):
        totals += np.where(counts[some] > 0, own.log_likelihood(some), 0.0) @ counts[some]
    return totals


def _moves(
    samples: Samples, scores: np.ndarray, log_densities: np.ndarray, power: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Of standardised columns, with their errors; and the worse Pareto k of the two powers."""
    is_live, log_weights = np.asarray(samples.weights > 0), np.log(samples.weights)
    moves, influence, worst = np.zeros(scores.shape[1]), np.zeros_like(scores), -np.inf
    for sign in (1, -1):
        tilted = np.where(is_live, log_weights + (power**sign - 1) * log_densities, -np.inf)
        weights = np.exp(pareto.normalize(tilted))
        mean, deviations = averages.centre(weights, scores)
        moves, influence = moves + sign * mean, influence + sign * weights[:, None] * deviations
        worst = max(worst, float(pareto.pareto_k(tilted)) if policy.stands_out(weights) else worst)
    errors = averages.standard_error(np.ones(len(scores)), influence, samples.num_replicates)
    doublings = 2 * np.log2(power)
    return moves / doublings, np.asarray(errors) / abs(doublings), worst
