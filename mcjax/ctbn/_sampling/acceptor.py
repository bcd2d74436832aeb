"""The score of a step, and the steps of the learned sampler.

Let β(x, t) be the probability of the evidence after time t, given the state x. The posterior
density of a step from (x, t) to (x′, t′), over the base sampler's, is w · β(x′, t′) / β(x, t).
The weight w is known, so only ln β has to be modelled. It is the sum, over each variable's
next observations, of a forecast and of learned terms

    θ[what will be seen, the state of a relative, λ] · exp(−time left / λ).

The logit of a step is thus linear in θ, with ln w and the forecast as its offset.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, logsumexp, to_device
from mcjax._engine.records import record, static
from mcjax._rejection.learning import Rule, choose, reject
from mcjax._results.verdict import as_note
from mcjax.ctbn._evidence.schedule import UNKNOWN
from mcjax.ctbn._model.network import Network, Tables, structure, variable_index
from mcjax.ctbn._sampling.forecast import Forecast, make_forecast
from mcjax.ctbn._sampling.steps import DEPTH, NUM_KINDS, Race, Situation, Step

_MOST_RELATIVES = 6
_NUM_TIME_SCALES = 4
_MOST_SLOTS = 2**15  # beyond this, indicators share coefficients


@record
class Acceptor:
    """A learned guide for `importance_sample`, made by `learn_acceptor`.

    It serves any evidence on any network with the same variables, states and parents.
    Whatever it has learned, the estimate of the evidence stays unbiased.

    Attributes:
        notes: Why training was skipped, if it was, and remarks on how the records were read.
    """

    _coefficients: Array  # by indicator and time scale
    _time_scales: Array  # the λ of the features exp(−time left / λ)
    _rule: Rule
    _structure: tuple = static()
    notes: tuple[str, ...] = static(default=())
    _is_trained: bool = static(default=True)

    @property
    def has_learned_terms(self) -> bool:
        """Whether training improved on the forecast from the rates, which otherwise acts alone."""
        return bool(np.any(self._coefficients))

    def __repr__(self) -> str:
        count = len(self._structure)
        title = f"Acceptor for {count} variable{'s' * (count > 1)}, method={self._rule.method!r}"
        reason = "learned terms did not help on held-out paths"
        outcome = f"forecast alone, since {reason if self._is_trained else 'training was skipped'}"
        title += f": {'learned terms kept' if self.has_learned_terms else outcome}"
        return "\n".join([title, *map(as_note, self.notes)])


class Guide(NamedTuple):
    """An acceptor, with what it needs to know of one network."""

    coefficients: Array | None  # None if training could not improve on the forecast
    time_scales: Array
    rule: Rule
    forecast: Forecast
    relatives: Array  # (n, R): each variable's nearest ancestors, itself first; or UNKNOWN

    def log_outlook(self, tables: Tables, situation: Situation) -> Array:
        """The model of ln β, up to a constant for each segment."""
        forecast, ahead = self.forecast.log_chance(tables, situation), situation.ahead
        if self.coefficients is None:
            return forecast
        times = situation.remaining + ahead.waits
        slots = _indicators(tables, self.relatives, situation) & (len(self.coefficients) - 1)
        live = (ahead.outcomes != UNKNOWN)[..., None] & (self.relatives != UNKNOWN)[None]
        decays = jnp.exp(-times[..., None] / self.time_scales[None, None])
        # One sum over all the axes is, on a CPU, several times faster than one after another.
        terms = jnp.where(live[..., None], self.coefficients[slots] * decays[:, :, None], 0.0)
        return forecast + terms.sum()

    def logits(self, race: Race, steps: Step) -> Array:
        state, _, ahead = race.situation

        def logit(step: Step) -> Array:
            then = Situation(step.applied_to(state), step.remaining, ahead)
            return race.log_weight(step) + self.log_outlook(race.tables, then)

        logits = jax.vmap(logit)(steps)
        if self.rule.method == "choose":  # to which a term common to all steps is nothing
            return logits
        return logits - self.log_outlook(race.tables, race.situation)

    def draw(self, u: jax.Array, race: Race, least_score: Array) -> tuple[Step, Array]:
        """A step of the learned sampler, and the correction to its log-weight.

        `u` has a row of uniforms for each proposal, after a column for the decision.
        """
        count = self.rule.num_candidates
        steps, masses = race.candidates(u[-count:, 1:])
        if self.rule.method == "choose":
            logits, rarities = self.logits(race, steps), jax.vmap(race.log_rarity)(steps)
            logits = defensive_logits(logits, rarities, least_score, masses)
            index, correction = choose(u[0, 0], masses, logits)
        else:
            steps = jax.tree.map(jnp.append, jax.vmap(race.draw)(u[:count, 1:]), steps)
            logits, rarities = self.logits(race, steps), jax.vmap(race.log_rarity)(steps)
            logits = defensive_logits(logits, rarities, least_score)
            index, correction = reject(u[: count + 1, 0], masses, logits, self.rule.alpha)
        return jax.tree.map(lambda leaf: leaf[index], steps), correction


def defensive_logits(
    logits: Array, log_rarities: Array, least_score: Array | float, masses: Array | None = None
) -> Array:
    """The logits of candidates, raised where the forecast may be blind to the good that they do.

    A candidate that the proposal made likelier than the network does would be turned down for its
    weight alone. So it scores as an average one unless it seems harmful, and none scores less
    than `least_score` times the average. That is over the candidates, given their `masses`;
    without them, the logits must be normalised.
    """
    merits = logits + log_rarities
    average = 0.0 if masses is None else logsumexp(jnp.nan_to_num(merits) + jnp.log(masses))
    return jnp.maximum(merits, jnp.clip(logits, average + jnp.log(least_score), average))


def untrained(model: Network, tables: Tables, horizon: float, rule: Rule) -> Acceptor:
    """An acceptor that relies on the forecast alone, with time scales that span the rates."""
    rates = tables.exit_rates[tables.exit_rates > 0]
    longest = min(horizon, 2 / rates.min(initial=np.inf) or horizon)
    shortest = min(longest / 30, 1 / rates.max(initial=1 / horizon))
    count, width = tables.initial.shape
    pairs = DEPTH * count * min(count, _MOST_RELATIVES) * width**2
    slots = min((pairs + len(tables.rates)) * NUM_KINDS * width, _MOST_SLOTS)
    slots = 1 << (slots - 1).bit_length()  # so that wrapping round is a mask, not a division
    time_scales = np.geomspace(shortest, longest, _NUM_TIME_SCALES)
    return Acceptor(np.zeros((slots, _NUM_TIME_SCALES)), time_scales, rule, structure(model))


def as_guide(acceptor: Acceptor, model: Network) -> Guide:
    if not isinstance(acceptor, Acceptor):
        raise TypeError(
            f"acceptor must come from ctbn.learn_acceptor, not {type(acceptor).__name__}."
        )
    if acceptor._structure != structure(model):
        raise ValueError(
            "acceptor was learned for a network with other variables, states or parents. "
            "Call learn_acceptor on this one."
        )
    forecast, relatives = make_forecast(model), _relatives(model)
    coefficients = acceptor._coefficients if acceptor.has_learned_terms else None
    guide = Guide(coefficients, acceptor._time_scales, acceptor._rule, forecast, relatives)
    return to_device(guide)


def _relatives(model: Network) -> np.ndarray:
    """Only a variable's ancestors bear on its future, so they are its relatives."""
    relatives = np.full((len(model.names), min(len(model.names), _MOST_RELATIVES)), UNKNOWN)
    for row, name in zip(relatives, model.names, strict=True):
        found = [name]
        for k in range(len(row)):
            if k < len(found):
                row[k] = variable_index(model, found[k])
                found += [p for p in model.variables[found[k]].parents if p not in found]
    return relatives.astype(np.int32)


def _indicators(tables: Tables, relatives: Array, situation: Situation) -> Array:
    """The numbers (DEPTH, n, R) of the indicator features that are on.

    For each of a variable's next observations they encode its outcome, the variable's state
    before it, and a relative's present state. For the first observation, pairing the variable
    with itself would add nothing, so there the state of its whole family stands in.
    """
    state, _, ahead = situation
    num_rows, width = tables.rates.shape
    previous = jnp.concatenate([state[None], ahead.outcomes[:-1] % width])
    pairs = jnp.arange(DEPTH * relatives.size, dtype=jnp.int32).reshape(DEPTH, *relatives.shape)
    contexts = num_rows + (pairs * width + state[relatives][None]) * width + previous[..., None]
    contexts = contexts.at[0, :, 0].set(tables.rows(state))
    return contexts * (NUM_KINDS * width) + ahead.outcomes[..., None]
