"""One generation's means: the model, the evaluations so far, and the rule by which they are spent."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from .._base.budget import Budget
from .._base.table import Array, joined
from .._milp.program import Clock
from .._model.model import Model
from .._model.requests import Answer, Points, Request, Task, unevaluated

T = TypeVar("T")

FEW_GENERATIONS = 20  # with so few left, no phase waits for another
TRIALS_PER_STEP = 1.5  # the evaluations that a line search is expected to take
SOLVING_TIME_SHARE = 0.9  # of the time that is left


@dataclass
class Work:
    """The budget rule: a generation begins only what the evaluations left, less a reserve, pay for.

    It begins one thing in any case, so that a run with work goes on until the limit itself ends it.
    """

    model: Model
    random: Callable[[], np.random.Generator]
    budget: Budget  # what is left
    spent: int  # evaluations of the whole run
    batch: int = 0  # points in each round, or 0 for any number
    reserve: float = 0  # evaluations for predicting the points that the front lacks when the budget ends
    new_points: list[Points] = field(default_factory=list)

    def evaluate(self, X: Array) -> Task[Points]:
        return self.model.evaluate(X)

    def accounted(self, task: Task[T]) -> Task[T]:
        """The task, whose evaluations are counted, and whose points are collected for `take_new_points`."""
        try:
            request = next(task)
            while True:
                answer = yield request
                self._account_for(request, answer)
                request = task.send(answer)
        except StopIteration as stop:
            return stop.value

    def _account_for(self, request: Request, answer: Answer) -> None:
        """A point that stays out is paid for at once, and collected when it arrives."""
        cost = len(answer.points)
        n_probes = request.probes
        if answer.places is not None:
            cost = len(request.X)
            n_probes = answer.n_probes
            still_out = np.delete(np.vstack([self.points_out, request.X]), answer.places, axis=0)
            self.budget = replace(self.budget, points_out=still_out)

        self.spent += cost
        self.budget = self.budget.less(cost)
        if n_probes < len(answer.points):
            self.new_points.append(answer.points_with_full_jacobians(self.model.shape)[n_probes:])

    @property
    def points_out(self) -> Array:
        """The points of earlier requests whose values have yet to come."""
        X = self.budget.points_out
        return np.empty((0, self.model.shape.n_var)) if X is None else X

    @property
    def idle_workers(self) -> int:
        return self.batch - len(self.points_out)

    def take_new_points(self) -> Points:
        """The points that have been evaluated since the last call, without the probes."""
        shape = self.model.shape
        if not self.new_points:
            return unevaluated(shape, np.empty((0, shape.n_var)))
        points = joined(self.new_points)
        self.new_points = []
        return points

    # What the budget pays for

    @property
    def step_cost(self) -> float:
        """The evaluations that one member's step is expected to take."""
        hessian_cost = 1 if self.model.has_hessian else 0
        return self.model.cost + hessian_cost + TRIALS_PER_STEP

    @property
    def available(self) -> float:
        """The evaluations that are left beside the reserve."""
        return self.budget.evaluations - self.reserve

    def affords(self, count: int, cost: float = 1) -> int:
        """How many of `count` things, at `cost` evaluations each, may be begun. It is at least one."""
        paid_for = max(1, self.available / cost)
        return int(min(count, paid_for))

    def in_whole_batches(self, count: int) -> int:
        """That many points, rounded up to whole batches, as far as the budget pays for them."""
        if self.batch:
            count += -count % self.batch
        return self.budget.pays_for(count)

    # The limits

    def clock(self) -> Clock:
        """For solves by HiGHS, which must end in time for their points to be evaluated."""
        return Clock(seconds=SOLVING_TIME_SHARE * self.budget.seconds)

    @property
    def has_limit(self) -> bool:
        return bool(min(self.budget.evaluations, self.budget.generations) < np.inf)

    @property
    def has_budget(self) -> bool:
        """Whether a limit is there to be spent. One on time alone is only a safety net."""
        return self.has_limit and not self.budget.is_time_only

    @property
    def all_evaluations(self) -> float:
        """Those that are spent and those that are left."""
        return self.spent + self.budget.evaluations

    def limit(self, pop_size: int) -> float:
        """The evaluations that both limits allow the whole run. A generation counts as pop_size of them."""
        return self.spent + min(self.budget.evaluations, self.budget.generations * pop_size)

    def generation_quota(self, pop_size: int) -> int:
        """The evaluations that this generation must spend for both limits to end together, up to pop_size."""
        if self.budget.generations == np.inf:
            return 0
        per_generation = self.budget.evaluations / max(1, self.budget.generations)
        return int(np.ceil(min(per_generation, pop_size)))

    def is_short_of_generations(self, pop_size: int) -> bool:
        """Whether generations are scarce, and evaluations are not."""
        left = self.budget
        return left.generations <= FEW_GENERATIONS and left.evaluations > left.generations * pop_size
