"""A generation in progress, kept as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._model.rounds import Points, Request, Task
from .._run import Run, Snapshot


@dataclass
class Journal:
    """The last complete state, and the answers given since.

    The task that computes the next state is a generator, which can neither be pickled nor survive an
    exception. It is only a cache: feeding the answers to a new one rebuilds it, at no evaluations.
    """

    run: Run
    budget: float = np.inf  # as it stood before the first answer
    answers: list[Points | str] = field(default_factory=list)
    paid: Points | None = None  # by the release that began the run; they are not asked for again
    inherited: Snapshot | None = None  # what that release showed, until a generation of ours has ended

    def __post_init__(self) -> None:
        self._live: tuple[Task[Run], Request | Run] | None = None

    def copy(self) -> Journal:
        return replace(self, answers=list(self.answers))

    def snapshot(self) -> Snapshot:
        return self.inherited or self.run.snapshot()

    def evaluated(self) -> Points:
        """The distinct points of the last state, of the answers since, and of `paid`."""
        others = [part for part in (*self.answers, self.paid) if isinstance(part, Points)]
        points = sum(others, self.run.held_points())
        return points[np.array(list(_index(points).values()), dtype=int)]

    def pending(self, budget: float) -> Request | Run:
        """The points that are needed next, or the new state once the generation is complete."""
        if not self.answers and budget != self.budget:
            self._live, self.budget = None, budget
        if self._live is None:
            task = self.run.generation(self.budget)
            if self.paid is not None:
                task = _without_repeats(task, self.paid)
            wanted = _resume(task, None)
            for used, answer in enumerate(self.answers):
                if not _matches(wanted, answer):  # another machine rounds differently
                    del self.answers[used:]
                    break
                wanted = _resume(task, answer)
            self._live = task, wanted
        return self._live[1]

    def record(self, answer: Points | str) -> None:
        live, self._live = self._live, None
        self.answers.append(answer)
        try:
            if live is not None:
                self._live = live[0], _resume(live[0], answer)
        except ValueError:  # the answer was refused, so the user may mend the model and give another
            self.answers.pop()
            raise


def _index(points: Points) -> dict[bytes, int]:
    return {x.tobytes(): row for row, x in enumerate(points.X)}


def _without_repeats(task: Task[Run], paid: Points) -> Task[Run]:
    """The task, asking only for those points that are not among the paid ones."""
    index, answer = _index(paid), None
    while isinstance(wanted := _resume(task, answer), Request):
        rows = np.array([index.get(x.tobytes(), -1) for x in wanted.X], dtype=int)
        new = rows < 0
        if new.all() or "trace" in wanted.kind:
            answer = yield wanted
            continue
        answer = paid[rows]
        if new.any():
            answer[new] = yield replace(wanted, X=wanted.X[new])
    return wanted


def _resume(task: Task[Run], answer: Points | str | None) -> Request | Run:
    try:
        with np.errstate(all="ignore"):  # failed evaluations travel through the methods as NaN
            return task.send(answer)
    except StopIteration as stop:
        return stop.value


def _matches(wanted: Request | Run, answer: Points | str) -> bool:
    if not isinstance(wanted, Request):
        return False
    return "trace" in wanted.kind if isinstance(answer, str) else np.array_equal(wanted.X, answer.X)
