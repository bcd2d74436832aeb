"""On every route and at every stage, a budget holds and the result says that it was spent."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import quietly
from jax.scipy.stats import laplace, norm

import mcjax
from benchmarks.verdict import hierarchies, transported
from mcjax._datasets import o_rings
from mcjax._engine import meter

RNG = np.random.default_rng(0)
Y = RNG.normal(0, 2, 30)
ONE_BATCH = 32  # of draws to show, where there were none


def lasso(b, y):
    return norm.logpdf(y, b).sum() + laplace.logpdf(b, 0, 0.2).sum()


TARGETS = {
    "joint": o_rings,
    "marginal": lambda: hierarchies.binary_target(np.arange(60.0) % 5),
    "estimated": lambda: hierarchies.estimated(np.random.default_rng(0), 3).target,
    "chains": lambda: mcjax.Target(lasso, np.zeros(30), args=(Y,)),
    "tempering": lambda: transported.kinked_modes(np.random.default_rng(0), 33).target,
    "many dimensions": lambda: mcjax.Target(lambda x: -(x**2).sum() - x.sum() ** 2, np.ones(300)),
}
BUDGETS = dict.fromkeys(TARGETS, (100, 700, 2000, 6000)) | {
    "chains": (20_000, 60_000, 120_000),
    "tempering": (300_000, 800_000),
}
SLOW = ("tempering", "many dimensions")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] if n in SLOW else []) for n in TARGETS]
)
def test_max_evaluations_holds(name):
    target = TARGETS[name]()
    for budget in BUDGETS[name]:
        with quietly():
            samples = mcjax.infer(jax.random.key(0), target, ess=8000, max_evaluations=budget)
        assert samples.num_evaluations <= budget + ONE_BATCH, budget
        assert sum(route.num_evaluations for route in samples.routes) <= samples.num_evaluations
        assert f"budget of {budget:,} evaluations" in " ".join(samples.problems)
        assert np.isfinite(samples.log_evidence.value) or "chains" in samples.route
        assert all(np.isfinite(mean).all() for mean in jax.tree.leaves(samples.mean()))


@pytest.mark.parametrize("name", ["joint", "marginal", "estimated"])
def test_nothing_is_evaluated_after_the_deadline(name, monkeypatch):
    """The clock jumps past it once so many evaluations have been made."""
    target, count = TARGETS[name](), meter.Meter.count
    for stop in (100, 900, 3000):  # after the check of the input, which no limit stops
        now, at_deadline = [0.0], []

        def counting(self, *amounts, now=now, at_deadline=at_deadline, stop=stop):
            count(self, *amounts)
            if self.num_evaluations > stop and not at_deadline:
                now[0] = 1e9
                at_deadline.append(self.num_evaluations)

        monkeypatch.setattr(meter.Meter, "count", counting)
        monkeypatch.setattr(meter, "time", type("Clock", (), {"monotonic": lambda now=now: now[0]}))
        with quietly():
            samples = mcjax.infer(jax.random.key(0), target, ess=8000, max_seconds=1e6)
        assert samples.num_evaluations <= at_deadline[0] + ONE_BATCH
        assert "max_seconds" in " ".join(samples.problems)


def test_what_would_not_fit_in_memory_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("mcjax._core.validation.memory_limit", lambda: 8 * 10**9)
    calls = itertools.count()
    monkeypatch.setattr(meter.Meter, "count", lambda *_: next(calls))
    target = mcjax.Target(lambda x: -jnp.sum(x**2), np.zeros(5000))
    with pytest.raises(ValueError, match=r"dense Hessian in 5,000 dimensions.* GB of memory"):
        mcjax.infer(jax.random.key(0), target, method="importance")
    assert next(calls) == 0
