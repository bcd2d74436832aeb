"""Whether rounding the data or the state has changed a filter's weights.

Time stamps and map coordinates are large and close together, so float32 keeps little of what
tells them apart. A quick screen finds such values. Whether they matter is then measured: some
particles take their steps again, with the same keys, but with those values moved by one unit in
the last place.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.precision import AT_RISK, SEVERE, coarseness, guess_remainder
from mcjax._core.space import as_columns
from mcjax._engine.arrays import Array, Key, PyTree, epsilon, float_dtype, logsumexp, namespace
from mcjax._engine.records import replace
from mcjax._engine.staging import Staged, compiled
from mcjax._results.policy import ROUNDING_LIMIT
from mcjax._results.verdict import Check, literal, problem
from mcjax.sequential._model import Model, propose, without_nan

_MOST_STEPS, _MOST_PARTICLES = 128, 64  # kept to be stepped again
_TYPICAL_ERROR = 12**-0.5  # of a rounding, in units of the last place


class Snapshots(NamedTuple):
    """Some particles as they were before some of the steps, evenly spread over the series."""

    steps: Array  # (K,)
    states: PyTree  # (K, particles, ...)

    @classmethod
    def blank(cls, states: PyTree, length: int) -> "Snapshots":
        count = min(length, _MOST_STEPS)
        kept = jax.tree.map(lambda leaf: leaf[None, :_MOST_PARTICLES].repeat(count, 0), states)
        return cls(jnp.zeros(count, jnp.int32), kept)

    def updated(self, step: jax.Array, length: int, states: PyTree) -> "Snapshots":
        place = jnp.minimum(step * (len(self.steps) / length), len(self.steps) - 1).astype(int)
        place = step if length == len(self.steps) else place
        new = Snapshots(step, jax.tree.map(lambda leaf: leaf[:_MOST_PARTICLES], states))
        return jax.tree.map(lambda kept, now: kept.at[place].set(now), self, new)


def screened_checks(
    model: Model, observations: PyTree, means: PyTree, sds: Array
) -> tuple[Check, ...]:
    """What can be said without measuring, as under a trace: whether values have merged."""
    names, leaves = _named_data(model, observations)
    shares = zip(names, leaves, coarseness(leaves), strict=True)
    merged = [name for name, leaf, share in shares if share > SEVERE and _is_float(leaf)]
    is_coarse = ((_coarseness_of(means, sds) > SEVERE) & (sds > 0)).any()
    return tuple(
        problem(
            fired, f"{float_dtype()} cannot tell neighbouring values of {what} apart. {_remedy()}"
        )
        for fired, what in [(np.bool_(merged != []), _listed(merged)), (is_coarse, "the state")]
    )


def measured_checks(
    key: Key,
    model: Model,
    observations: PyTree,
    snapshots: Snapshots,
    means: PyTree,
    sds: np.ndarray,
) -> tuple[Check, ...]:
    """`means` and `sds` (steps, columns) are those of the filtered states."""
    rng, step = np.random.default_rng(0), cast(Staged, model._step)
    names, leaves = _named_data(model, observations)

    def gains_with(changed: Mapping[int, Array]) -> np.ndarray:
        structure = jax.tree.structure((observations, model.args))
        data, args = structure.unflatten([changed.get(i, a) for i, a in enumerate(leaves)])
        return np.asarray(_log_gains(key, replace(model, args=args), data, snapshots))

    usual = functools.cache(lambda: gains_with({}))

    def is_rounded(i: int) -> bool:
        """Integers are exact unless step makes floats of them, when rounding changes nothing."""
        if _is_float(leaves[i]):
            return True
        return np.array_equal(gains_with({i: _through_floats(leaves[i])}), usual())

    trials, shares = dict[str, Array](), coarseness(leaves)
    at_risk = [i for i, a in enumerate(leaves) if shares[i] > AT_RISK or _looks_rounded(a)]
    if suspects := list(filter(is_rounded, at_risk)):
        moved = {i: _nudged(rng, leaves[i]) for i in suspects}
        trials[_listed([names[i] for i in suspects])] = gains_with(moved)
    if any(map(_looks_rounded, step.constants)):
        constants = [_nudged(rng, a) if _looks_rounded(a) else a for a in step.constants]
        other = replace(model, _step=replace(step, constants=constants))
        trials["an array that step reads"] = _log_gains(key, other, observations, snapshots)
    if (_coarseness_of(means, sds) > AT_RISK).any():
        states = jax.tree.map(
            lambda a: _nudged(rng, a, is_state=True) if _is_float(a) else a, snapshots.states
        )
        trials["the state"] = _log_gains(
            key, model, observations, snapshots._replace(states=states)
        )
    return tuple(
        _check(what, np.asarray(gains), usual(), len(sds)) for what, gains in trials.items()
    )


@np.errstate(invalid="ignore")
def _check(what: str, gains: np.ndarray, usual: np.ndarray, length: int) -> Check:
    changes = np.where(gains == usual, 0.0, gains - usual)
    error = np.float32(_TYPICAL_ERROR * np.sqrt(length * np.mean(changes**2)))
    effect = "moves the log-evidence by about {error:.2g} nats"
    effect = effect if np.isfinite(error) else "decides whether some steps are possible at all"
    return problem(
        ~(error < ROUNDING_LIMIT),
        f"{float_dtype()} is too coarse for {what}, whose values are large and close together: "
        f"rounding them {effect}. {_remedy()}",
        error=error,
    )


@compiled()
def _log_gains(key: Key, model: Model, observations: PyTree, snapshots: Snapshots) -> Array:
    """The log of the particles' total weight in each of the steps."""

    def gain(snapshot: Snapshots) -> Array:
        observation = jax.tree.map(lambda leaf: leaf[snapshot.steps], observations)
        count = len(jax.tree.leaves(snapshot.states)[0])
        keys = jax.random.split(jax.random.fold_in(key, snapshot.steps), count)
        _, gains = jax.vmap(propose, (0, None, 0, None))(keys, model, snapshot.states, observation)
        return logsumexp(without_nan(gains))

    return jax.lax.map(gain, snapshots)


def _coarseness_of(means: PyTree, sds: Array) -> Array:
    """Each filtered state's rounding over its spread, taken as one if the particles agree."""
    xp = namespace(sds)
    return epsilon() / 4 * xp.abs(as_columns(means)) / xp.where(sds > 0, sds, 1.0)


def _named_data(model: Model, observations: PyTree) -> tuple[list[str], list[Array]]:
    named = [
        (name + jax.tree_util.keystr(path), leaf)
        for name, tree in (("observations", observations), ("args", model.args))
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]
    return [name for name, _ in named], [leaf for _, leaf in named]


def _looks_rounded(array: Array) -> bool:
    return float_dtype() == np.float32 and guess_remainder(array) is not None


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _through_floats(integers: Array, floats: np.ndarray | None = None) -> np.ndarray:
    """Integers replaced by `floats`, which by default are the nearest ones."""
    floats = np.asarray(integers, float_dtype()) if floats is None else floats
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(integers.dtype))
    return np.clip(floats.astype(np.float64), limits.min, limits.max).astype(integers.dtype)


def _nudged(rng: np.random.Generator, array: Array, is_state: bool = False) -> np.ndarray:
    """Data (steps, ...) or states (steps, particles, ...), moved by a unit in the last place."""
    values = np.asarray(array, float_dtype())
    # All the particles move one way, as they would if a small drift were lost.
    shape = (len(values), 1, *values.shape[2:]) if is_state else values.shape
    moved = np.nextafter(values, rng.choice([-np.inf, np.inf], shape).astype(values.dtype))
    if not _is_float(array):
        return _through_floats(array, moved)
    return np.where(_holds_counts(values, 1 + is_state), values, moved).astype(array.dtype)


def _holds_counts(values: np.ndarray, num_leading_axes: int) -> np.ndarray:
    """Which columns are codes or counts, which nothing has rounded and which must stay whole.

    A large one that never changes is not: all its steps may have been swallowed.
    """
    columns = np.nan_to_num(values).reshape(-1, *values.shape[num_leading_axes:])
    spacing, varies = abs(columns).max(axis=0) * epsilon(), (columns != columns[0]).any(axis=0)
    return (columns == columns.round()).all(axis=0) & (spacing < np.where(varies, 1, AT_RISK))


def _listed(names: list[str]) -> str:
    return literal(" and ".join(names))


def _remedy() -> str:
    wider = ', or set jax.config.update("jax_enable_x64", True)' * (float_dtype() == np.float32)
    return f"Measure them from a nearby origin, as in t - t[0] in NumPy{wider}."
