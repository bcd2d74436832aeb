import numpy as np
import pytest

from mcjax._engine import meter as module
from mcjax._engine.meter import BudgetSpent, Meter
from mcjax._engine.pointwise import InChunks
from mcjax._engine.runner import Runner


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(module.time, "monotonic", lambda: now[0])
    return now


def test_a_share_is_of_what_is_left_and_ends_with_its_block():
    meter = Meter(1000)
    meter.charge(200)
    with meter.share(0.5):
        meter.charge(400)
        with pytest.raises(BudgetSpent):
            meter.charge(1)
    assert (meter.num_evaluations, meter.remaining) == (600, 400)


def test_time_limits_what_is_affordable_by_the_pace_and_not_by_a_compilation(clock):
    meter = Meter(10**6, max_seconds=10.0)
    meter.note_pace(100, 50.0)
    assert meter.remaining == 10**6
    meter.note_pace(100, 1.0)
    assert (meter.remaining, meter.was_short_of_time) == (1000, True)
    clock[0] = 10.0
    with pytest.raises(BudgetSpent):
        meter.require()
    with meter.unlimited():
        meter.charge(5)


def test_rows_that_the_budget_cannot_finish_are_not_begun():
    calls, runner = [], Runner(Meter(100))
    program = InChunks(lambda chunk: calls.append(chunk) or chunk.sum(axis=1), 8)
    with pytest.raises(BudgetSpent):
        runner.rows(program, np.ones((104, 2)))
    assert not calls
    np.testing.assert_array_equal(runner.rows(program, np.ones((96, 2))), np.full(96, 2.0))


def test_columns_are_padded_for_the_kernel_and_charged_without_the_padding():
    runner, shapes = Runner(Meter()), []
    found = runner.columns(lambda x: shapes.append(x.shape) or {"y": 2 * x}, 8, np.ones((3, 5)))
    assert (shapes, found["y"].shape, runner.meter.num_evaluations) == ([(3, 8)], (3, 5), 5)


def test_announcing_endless_work_leaves_the_limit_on_work_in_place():
    meter = Meter()
    meter.limit_work(1000.0, 10.0)
    meter.announce(float("inf"))
    assert meter.remaining == 100
