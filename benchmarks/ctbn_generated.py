"""Is a sampler ever wrong yet reliable? Generated networks and records, against `ctbn.exact`.

    python -m benchmarks.ctbn_generated [--cases N] [--first SEED] [--paths N] [--samplers ...]

Every rate is log-uniform from 1e-6 to 1e2, or else zero, and initial probabilities reach down to
1e-6 too. A record holds points, intervals, jumps and sets of states, and one variable is hidden.
Two records in three are *typical*: they come from a path of the network. The third is
*surprising*: its path was made to take a jump, or to start in a state, whatever the chance.

A run is *right* if its log-evidence, and every marginal at four times, lies within five standard
errors of the truth, plus 0.01. The graphs are drawn from a few, so that compiled code is reused.
"""

import argparse
import collections
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

import mcjax
from mcjax import ctbn

# Each variable's number of states and parents.
GRAPHS = (
    {"A": (2, ""), "B": (3, "A"), "C": (2, "B")},
    {"A": (3, ""), "B": (2, "A"), "C": (2, "A")},
    {"A": (2, "D"), "B": (3, "A"), "C": (2, ""), "D": (2, "BC")},
)
SAMPLERS = "base", "resampled", "choose", "reject"
NUM_CASES, NUM_PATHS = 300, 4096
LOWEST, HIGHEST, ZERO_SHARE = -6, 2, 0.15  # powers of ten


class Case(NamedTuple):
    model: ctbn.Network
    record: list
    horizon: float
    is_surprising: bool


def generate(seed: int, graphs: Sequence[dict] = GRAPHS) -> Case:
    rng, graph = np.random.default_rng(seed), graphs[seed // 3 % len(graphs)]
    variables = {}
    for name, (size, parents) in graph.items():
        shape = (*(graph[parent][0] for parent in parents), size, size)
        rates = 10 ** rng.uniform(LOWEST, HIGHEST, shape) * (rng.random(shape) > ZERO_SHARE)
        rates *= 1 - np.eye(size)
        initial = 10 ** rng.uniform(LOWEST if rng.random() < 0.4 else -1, 0, size)
        rates -= np.eye(size) * rates.sum(axis=-1, keepdims=True)
        variables[name] = ctbn.Variable(range(size), rates, list(parents), initial / initial.sum())
    model, horizon, is_surprising = ctbn.Network(variables), rng.uniform(1, 4), seed % 3 == 2
    history = simulate(rng, model, horizon, is_surprising)
    return Case(model, observe(rng, model, history, horizon), horizon, is_surprising)


def simulate(rng, model: ctbn.Network, horizon: float, is_surprising: bool) -> list[tuple]:
    """(time, joint state) at the start and after each jump, by Gillespie's method."""
    variables = model.variables
    state = {name: rng.choice(len(v.states), p=v.initial) for name, v in variables.items()}
    surprise = rng.uniform(0, 0.8 * horizon) if is_surprising else np.inf
    if is_surprising and rng.random() < 0.3:
        name, surprise = rng.choice(model.names), np.inf
        state[name] = variables[name].initial.argmin()
    time, history = 0.0, [(0.0, state)]
    while True:
        moves = {
            (name, value): rate
            for name, v in variables.items()
            for value, rate in enumerate(v.rates[*(state[p] for p in (*v.parents, name))])
            if rate > 0
        }
        rates = np.array(list(moves.values()))
        time += rng.exponential(1 / rates.sum()) if moves else np.inf
        if moves and time > surprise:
            time, surprise, rates = surprise, np.inf, np.ones(len(rates))
        if time > horizon:
            return history
        name, value = list(moves)[rng.choice(len(moves), p=rates / rates.sum())]
        state = state | {name: value}
        history.append((time, state))


def observe(rng, model: ctbn.Network, history: list[tuple], horizon: float) -> list:
    times, record = np.array([time for time, _ in history]), []
    visible, with_sets = rng.permutation(model.names)[1:].tolist(), rng.random() < 0.25
    for _ in range(rng.integers(2, 9)):
        name, time, kind = str(rng.choice(visible)), rng.uniform(0, horizon), rng.random()
        values = np.array([state[name] for _, state in history])
        now = np.searchsorted(times, time) - 1
        value, size = int(values[now]), len(model.variables[name].states)
        seen = {value, (value + 1) % size} if with_sets and size > 2 else {value}
        changes = now + np.flatnonzero(~np.isin(values[now:], list(seen)))
        end = times[changes[0]] if changes.size else horizon
        if kind < 0.2:
            record.append(ctbn.Observed(name, seen, time, rng.uniform(time, end)))
        elif kind < 0.4 and changes.size:
            record.append(ctbn.Jump(name, seen, int(values[changes[0]]), end))
        else:
            record.append(ctbn.Observed(name, seen, time))
    return record


def answers(posterior) -> list[mcjax.Estimate]:
    times = np.linspace(0, posterior.horizon, 4)
    return [posterior.log_evidence, *(posterior.marginal(n, times) for n in posterior.model.names)]


def attempt(seed: int, case: Case, sampler: str, num_paths: int) -> tuple[bool, ctbn.Posterior]:
    """Whether the sampler was right, and its result."""
    (model, record, horizon, _), acceptor = case, None
    training_key, key = jax.random.split(jax.random.key(seed))
    with warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning):
        if sampler in ("choose", "reject"):
            acceptor = ctbn.learn_acceptor(training_key, model, [record], horizon, method=sampler)
        options = {"acceptor": acceptor, "resample": sampler == "resampled"}
        result = ctbn.importance_sample(key, model, record, horizon, num_paths, **options)
    pairs = zip(answers(result), answers(ctbn.exact(model, record, horizon)), strict=True)
    with np.errstate(invalid="ignore"):
        return all(np.all(abs(a.value - b.value) < 5 * a.stderr + 0.01) for a, b in pairs), result


def run(
    quick: bool = False,
    num_cases: int = NUM_CASES,
    first: int = 0,
    num_paths: int = NUM_PATHS,
    samplers: Sequence[str] = SAMPLERS,
) -> dict:
    tallies: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    for seed in range(first, first + (3 if quick else num_cases)):
        case = generate(seed)
        if seed % 25 == 0:
            print(f"Case {seed}", flush=True)
        for sampler in samplers:
            is_right, result = attempt(seed, case, sampler, num_paths)
            outcome = ("right" if is_right else "wrong") if result.reliable else "flagged"
            tallies[f"{sampler}, {'surprising' if case.is_surprising else 'typical'}"][outcome] += 1
            if outcome != "right":
                print(
                    f"{seed} {sampler}: {outcome}, ESS {result.ess:.0f}",
                    *result.problems[:1],
                    flush=True,
                )
    print(
        "\n| Sampler, records | Right and reliable | Unreliable | Wrong yet reliable |\n"
        + "|---" * 4
        + "|"
    )
    for name, tally in sorted(tallies.items()):
        print(f"| {name} | {tally['right']} | {tally['flagged']} | {tally['wrong']} |")
    return dict(tallies)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=NUM_CASES)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first case")
    parser.add_argument("--paths", type=int, default=NUM_PATHS)
    parser.add_argument("--samplers", nargs="+", default=SAMPLERS, choices=SAMPLERS)
    options = parser.parse_args()
    run(False, options.cases, options.first, options.paths, options.samplers)
