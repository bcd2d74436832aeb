"""What has happened so far in a call of `infer`."""

import dataclasses
from collections.abc import Callable

from mcjax._engine.meter import Meter
from mcjax._infer.plan import CHAINS, MARGINAL
from mcjax._methods.contract import OUT_OF_BUDGET, Answer, GivesWay, Learned
from mcjax._objectives.objective import Objective
from mcjax._results.budget import as_number
from mcjax._results.origin import RouteTried
from mcjax._results.verdict import Check


@dataclasses.dataclass
class Log:
    """Until there is a plan, only latents can have been probed for."""

    meter: Meter
    tried: list[RouteTried] = dataclasses.field(default_factory=list)
    current: str = MARGINAL
    learned: Learned | None = None
    maker: Callable[[], Objective] | None = None  # of the objective that it was learned of
    draft: Answer | None = None  # the best draws so far
    independent: Answer | None = None  # the best that no Markov move has made
    author: str = ""  # the step that made them
    shortage: Check | None = None  # of budget, if that has stopped any step
    error: Exception | None = None  # the last that a step raised

    def keep(self, author: str, answer: Answer) -> None:
        """Later draws replace earlier ones, unless both are independent and the later are worse."""
        is_comparable = self.draft is not None and not answer.origin.correlated
        if not (self.draft and is_comparable and answer.draws.ess < self.draft.draws.ess):
            self.draft, self.author = answer, author
            self.independent = self.independent if answer.origin.correlated else answer

    def learn(self, learned: Learned | None) -> None:
        """Modes that one method found are still there if the next misses them."""
        if learned is not None:
            was_multimodal = self.learned is not None and self.learned.is_multimodal
            self.learned = learned._replace(is_multimodal=learned.is_multimodal or was_multimodal)

    def close(self, reason: str | None, num_evaluations: int | None = None) -> None:
        cost = self._unaccounted if num_evaluations is None else num_evaluations
        self.tried.append(RouteTried(self.current, as_number(cost), reason))

    def add_floor(self, cost: int, outcome: Answer | GivesWay | None) -> None:
        """Its turns in the race, on a meter of their own. The step that answered stays last."""
        for i, step in enumerate(self.tried):
            if step.name == CHAINS:
                self.tried[i] = RouteTried(
                    CHAINS, as_number(int(step.num_evaluations) + cost), step.reason
                )
                return
        if isinstance(outcome, Answer):
            self.tried.append(RouteTried(CHAINS, as_number(cost), None))
        elif cost:
            reason = "they would have cost more" if outcome is None else outcome.reason
            self.tried.insert(-1, RouteTried(CHAINS, as_number(cost), reason))

    @property
    def verdict_on_draft(self) -> str:
        """Why their method gave way."""
        reasons = (step.reason for step in self.tried if step.name == self.author)
        return next(reasons, None) or OUT_OF_BUDGET.reason

    def describe(self) -> str:
        ended = [step for step in self.tried if step.num_evaluations]
        cost = self.meter.num_evaluations - sum(int(step.num_evaluations) for step in ended)
        steps = [f"{s.name} ({int(s.num_evaluations):,} evaluations; {s.reason})" for s in ended]
        steps.append(f"{self.current} ({cost:,} evaluations so far)")
        return (
            f"infer was interrupted after {self.meter.seconds:.1f} seconds and "
            f"{self.meter.num_evaluations:,} evaluations. It had tried: {', then '.join(steps)}. "
            "With max_seconds or max_evaluations, it stops by itself and returns its draws so far."
        )

    @property
    def _unaccounted(self) -> int:
        return self.meter.num_own - sum(int(step.num_evaluations) for step in self.tried)
