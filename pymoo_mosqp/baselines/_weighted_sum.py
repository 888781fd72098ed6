"""Weighted sums, solved side by side so that the problem gets wide batches."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._budget import Budget
from .._model.rounds import Points, Task
from .._run import MethodRun
from .._sqp.members import Members, Status
from .._table import Array, Integers, cells
from .._threads import without_warnings
from ._coroutine import Coroutine
from ._slsqp import Outcome, Point, solve
from ._weights import coarse_to_fine

LAST_MOVE = 1e-3  # as for MOSQP.paper: how far a solve that ends just outside may move to become feasible
MOST_SOLVES = 100  # in one generation; each holds a thread
MOST_PROBE_FLOATS = 200_000  # of one step of all solves; a generation keeps its points until it ends
USUAL_STEPS = 50  # of a solve, until some have been seen


def _table(points: Sequence[Point]) -> Points:
    X, values, jacobians = zip(*points)
    return Points(np.array(X), np.array(values), cells(jacobians))


def _resume(solves: Iterable[Coroutine], answers: Iterable[Point | None]) -> None:
    def send() -> None:
        for coroutine, answer in zip(solves, answers):
            coroutine.send(answer)

    without_warnings(send, message="Values in x were outside bounds")  # SciPy before 1.16 clips them


@dataclass
class WeightedSumRun(MethodRun):
    """One member per row of weights, in their order. Those not yet solved wait at the centre."""

    weights: Array = field(default_factory=lambda: np.empty((0, 0)))
    max_steps: int = 500

    def drawn(self) -> dict[str, Any]:
        return {**super().drawn(), "weights": self.weights}

    def _begin(self, budget: Budget) -> Task[None]:
        centre = yield from self.model.begin(self.starts[:1])
        self.members = Members.at(centre[np.zeros(len(self.weights), dtype=int)])
        self.members.multipliers[:, : self.model.shape.n_obj] = self.weights

    def _advance(self, budget: Budget) -> Task[None]:
        members = self.members
        shape = self.model.shape
        rows = self.affordable(budget.evaluations)
        yield from self.model.choose_sources(members.points[rows[:1]], self.random())
        if self.generations == 1 or members.jacobian[rows[0]] is None:
            members.jacobian[members.moving] = yield from self.model.differentiate(members.points[rows[:1]])
        centre = Point(members.X[rows[0]], members.values[rows[0]], members.jacobian[rows[0]])
        if np.isfinite(centre.jacobian).all():
            ends, jacobians, statuses, steps = zip(*(yield from self._solve(centre, self.weights[rows])))
            members[rows] = _table(ends)
            members.status[rows] = statuses
            members.steps[rows] = steps
            if (outside := shape.violation(members.values[rows]) > 0).any():
                points = members.points[rows[outside]]
                near = np.array(jacobians)[outside]
                members[rows[outside]] = yield from self.projected(points, near, LAST_MOVE)
            members.status[rows[shape.violation(members.values[rows]) > 0]] = Status.INFEASIBLE
        else:
            members.status[:] = Status.FAILED
        self.finished = not members.moving.any()

    def affordable(self, evaluations: float) -> Integers:
        """The next solves. A generation that overruns the budget is lost, so they aim at a quarter of it."""
        members, n = self.members, self.model.shape.n_var
        steps = USUAL_STEPS if members.moving.all() else members.steps.max() + 1
        count = min(MOST_SOLVES, MOST_PROBE_FLOATS / n**2, evaluations / (4 * steps * (self.model.cost + 2)))
        order = coarse_to_fine(len(members))
        return order[members.moving[order]][: max(1, int(count))]

    def _solve(self, start: Point, weights: Array) -> Task[list[Outcome]]:
        """One SLSQP solve for each row of weights, in step with each other, so that they share rounds."""
        with ExitStack() as stack:
            solves = []
            for row in weights:
                solves.append(
                    Coroutine(partial(solve, self.model.shape, start, row, self.tol, self.max_steps))
                )
                stack.callback(solves[-1].close)
            _resume(solves, [None] * len(solves))
            while busy := [one for one in solves if not one.done]:
                if asking := [one for one in busy if one.value.values is None]:
                    points = yield from self.model.evaluate(np.array([one.value.x for one in asking]))
                    _resume(asking, map(Point, points.X, points.values, points.jacobian))
                if asking := [one for one in busy if not one.done and one.value.values is not None]:
                    points = _table([one.value for one in asking])
                    jacobians = yield from self.model.differentiate(points)
                    _resume(asking, map(Point, points.X, points.values, jacobians))
        return [one.value for one in solves]
