"""A rough forecast of each variable's next observation, from its own family's rates.

The parents are taken to keep their states until one of them moves, and from then on the
variable follows its average rates. That is exact for a variable with no parents, and right
to leading order over short times, where the base sampler is at its worst. It gives the
acceptor a starting point, which also serves for evidence too unusual to occur in training.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, logsumexp
from mcjax.ctbn._evidence.schedule import UNKNOWN
from mcjax.ctbn._model.network import Network, Tables, Variable, sizes
from mcjax.ctbn._sampling.steps import Situation

# The grid of times is 2^k over the fastest rate, for k in this range.
_LOWEST, _HIGHEST = -20, 28
_WARM_UP = 8  # squarings below the grid, which let several jumps fit into its first time
_LEAST_CHANCE = 1e-100


class Forecast(NamedTuple):
    """Log-probabilities on a grid of times ahead, for each row of a network's `Tables`."""

    states: Array  # (rows, V + 1, grid): of being in each state; last, of not having moved
    jumps: Array  # (rows, V, grid): the log of the rate of jumping to each state by then
    fastest_rate: Array

    def log_chance(self, tables: Tables, situation: Situation) -> Array:
        """That of every variable's next observation, as if they were independent."""
        state, remaining, ahead = situation
        rows, width = tables.rows(state), tables.rates.shape[1]
        scaled = (remaining + ahead.waits[0]) * self.fastest_rate
        mantissa, exponent = jnp.frexp(jnp.clip(scaled, 2.0**_LOWEST, 2.0 ** (_HIGHEST - 1)))

        def look_up(table: Array, rows: Array, columns: Array) -> Array:
            """By variable, its state when next seen, and the state to which it then jumps."""
            places = exponent[:, None, None] - _LOWEST
            low, high = (table[rows, columns, places + k] for k in (-1, 0))
            # Linear in time, not in its logarithm, so that the −qt of a long hold is exact.
            return low + (2 * mantissa[:, None, None] - 1) * (high - low)

        rows, targets = rows[:, None, None], ahead.targets[:, :, None]
        is_jump, entered = (ahead.entered[:, :1] != UNKNOWN)[:, None], ahead.entered[:, None]
        arrives = look_up(self.states, rows, jnp.where(ahead.held[:, None, None], width, targets))
        leaves = look_up(self.jumps, rows + targets - state[:, None, None], entered)
        ways = arrives + jnp.where(is_jump, leaves, 0.0)
        if targets.shape[1] > 1:
            is_first = np.arange(ways.shape[2])[None, None] == 0
            is_way = jnp.where(is_jump, (entered != UNKNOWN) & (entered != targets), is_first)
            ways = jnp.where(is_way & (targets != UNKNOWN), ways, -jnp.inf)
            ways = logsumexp(ways.reshape(len(ways), -1))
        return jnp.where(ahead.targets[:, 0] == UNKNOWN, 0.0, ways.ravel()).sum()


@functools.lru_cache(maxsize=4)
def make_forecast(model: Network) -> Forecast:
    width = max(sizes(model))
    fastest = max(-variable.rates.min() for variable in model.variables.values()) or 1.0
    times = 2.0 ** np.arange(_LOWEST, _HIGHEST + 1) / fastest

    def as_rows(table: np.ndarray) -> np.ndarray:
        rows = table.reshape(-1, *table.shape[2:])
        return np.pad(rows, ((0, 0), (0, width - rows.shape[1]), (0, 0)))

    states, jumps = [], []
    for variable in model.variables.values():
        rates = variable.rates.reshape(-1, *variable.rates.shape[-2:])
        turnover = _turnover(model, variable)
        holds, leaves = _log_hold_and_rates(rates, turnover, times)
        reaches = as_rows(_log_reach(rates, turnover, times))
        states.append(np.concatenate([reaches, holds.reshape(len(reaches), 1, -1)], axis=1))
        jumps.append(as_rows(leaves))
    return Forecast(np.concatenate(states), np.concatenate(jumps), np.array(fastest))


def _turnover(model: Network, variable: Variable) -> np.ndarray:
    """The typical rate at which each configuration of the parents ends."""
    total = np.zeros(())
    for parent in variable.parents:
        exits = -np.diagonal(model.variables[parent].rates, axis1=-2, axis2=-1)
        total = np.add.outer(total, exits.reshape(-1, exits.shape[-1]).mean(axis=0))
    return total.reshape(-1, 1, 1)


def _log_reach(rates: np.ndarray, turnover: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(configurations, from, to, times), by squaring a chain with a second, averaged copy."""
    size = rates.shape[-1]
    leave, average = turnover * np.eye(size), np.broadcast_to(rates.mean(axis=0), rates.shape)
    generator = np.block([[rates - leave, leave], [np.zeros_like(rates), average]])
    matrix, chances = np.eye(2 * size) + generator * times[0] / 2**_WARM_UP, []
    for _ in range(_WARM_UP - 1 + len(times)):
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=-1, keepdims=True)  # squaring doubles any rounding
        chances.append(matrix[:, :size, :size] + matrix[:, :size, size:])
    return np.log(np.maximum(np.stack(chances[-len(times) :], axis=-1), _LEAST_CHANCE))


def _log_hold_and_rates(
    rates: np.ndarray, turnover: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Both from the expected rates, which relax to their average. Staying put has the rate 1."""
    from scipy.special import exprel

    average, decay = rates.mean(axis=0)[..., None], turnover[..., None] * times
    excess = rates[..., None] - average
    integral = times * (average + excess * exprel(-decay))
    stays = np.eye(rates.shape[-1], dtype=bool)
    final_rate = np.where(stays[..., None], 1.0, average + excess * np.exp(-decay))
    return integral[:, stays], np.log(np.maximum(final_rate, _LEAST_CHANCE))
