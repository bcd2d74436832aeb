"""Whether rounding the data or the state has changed a filter's weights.

Time stamps and map coordinates are large and close together, so float32 keeps little of what
tells them apart. A quick screen finds such values. Whether they matter is then measured: some
particles take their steps again, with the same keys, but with those values moved by one unit in
the last place.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arrays import Array, Key, PyTree, epsilon, float_dtype, logsumexp, namespace
from mcjax._core.precision import AT_RISK, SEVERE, coarseness, guess_remainder
from mcjax._core.records import replace
from mcjax._core.space import as_columns
from mcjax._core.staging import compiled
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
    merged = [name for name, share in zip(names, coarseness(leaves), strict=True) if share > SEVERE]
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
    rng, trials = np.random.default_rng(0), {}
    names, leaves = _named_data(model, observations)
    risks = [
        s > AT_RISK or _looks_rounded(a) for a, s in zip(leaves, coarseness(leaves), strict=True)
    ]
    risks = [
        is_risk and jnp.issubdtype(leaf.dtype, jnp.floating)
        for leaf, is_risk in zip(leaves, risks, strict=True)
    ]
    step: Any = model._step
    if any(risks):
        moved = [_nudged(rng, a) if risk else a for a, risk in zip(leaves, risks, strict=True)]
        data, args = jax.tree.structure((observations, model.args)).unflatten(moved)
        what = _listed([name for name, is_risk in zip(names, risks, strict=True) if is_risk])
        trials[what] = replace(model, args=args), data, snapshots
    elif any(map(_looks_rounded, step.constants)):
        moved = [_nudged(rng, a) if _looks_rounded(a) else a for a in step.constants]
        other = replace(model, _step=replace(step, constants=moved))
        trials["an array that step reads"] = other, observations, snapshots
    if (_coarseness_of(means, sds) > AT_RISK).any():
        # All the particles move one way, as they would if a small drift were lost.
        states = jax.tree.map(lambda a: _nudged(rng, a, shared_axis=1), snapshots.states)
        trials["the state"] = model, observations, snapshots._replace(states=states)
    if not trials:
        return ()

    usual, checks = np.asarray(_log_gains(key, model, observations, snapshots)), []
    for what, trial in trials.items():
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(
                np.asarray(_log_gains(key, *trial)) - usual, posinf=np.inf, neginf=np.inf
            )
        error = np.float32(_TYPICAL_ERROR * np.sqrt(len(sds) * np.mean(changes**2)))
        text = (
            f"{float_dtype()} is too coarse for {what}, whose values are large and close together: "
            f"rounding them moves the log-evidence by about {{error:.2g}} nats. {_remedy()}"
        )
        checks.append(problem(~(error < ROUNDING_LIMIT), text, error=error))
    return tuple(checks)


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


def _nudged(rng: np.random.Generator, array: Array, shared_axis: int | None = None) -> Array:
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    values = np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))
    shape = [1 if axis == shared_axis else size for axis, size in enumerate(values.shape)]
    moved = np.nextafter(values, rng.choice([-np.inf, np.inf], shape).astype(values.dtype))
    # A small whole number may be a code or a count, which nothing has rounded.
    is_code = (values == values.round()) & (abs(values) * epsilon() < AT_RISK)
    return np.where(is_code, values, moved)


def _listed(names: list[str]) -> str:
    return literal(" and ".join(names))


def _remedy() -> str:
    wider = ', or set jax.config.update("jax_enable_x64", True)' * (float_dtype() == np.float32)
    return f"Measure them from a nearby origin, as in t - t[0] in NumPy{wider}."
