"""A point for each of the user's workers: a task's own points first, and then spare ones.

Where all workers return together, that makes batches of a fixed size. Where they return one by one, each
gets its next point at once, and only the points that the task needs are waited for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._base.table import Array, Integers
from .._model.requests import Answer, Request, Task, unevaluated
from .box import Box
from .front import Front
from .spending import Work

T = TypeVar("T")
Draw = Callable[[int], Array]  # gives that many spare points

NO_ROW = -1  # marks a point that is out, but is none of the request's
# Until a run has spent this share of its budget, no worker idles. From then on, the steps need the
# evaluations more, and a request gets only as many spare points as whole batches would have.
AMPLE_BUDGET_SHARE = 0.1


def not_awaiting_spares(task: Task[T], enough: float = np.inf) -> Task[T]:
    """The task, which goes on once its own points have arrived, or `enough` successful points of any kind.

    In the second case, it gets NaN for its points that are still out. `Work` collects those when they come.
    """
    try:
        request = next(task)
        while True:
            # Further outputs come only with a whole answer.
            if request.enough is None and not (request.spare or request.wants_outputs):
                request = replace(request, enough=enough)
            request = task.send((yield request))
    except StopIteration as stop:
        return stop.value


def in_batches(task: Task[T], work: Work, draw: Draw) -> Task[T]:
    """The task, whose requests are cut into batches. The last batch is filled with spare points."""
    try:
        request = next(task)
        while True:
            if _needs_workers(request, work):
                answer = yield from _answer_in_batches(request, work, draw)
            else:
                answer = yield request
            request = task.send(answer)
    except StopIteration as stop:
        return stop.value


def _needs_workers(request: Request, work: Work) -> bool:
    """Traces and functions run in this process, and a request beyond the limit ends the run."""
    is_cut_already = not request.waits
    if request.kind.is_trace or request.kind.is_function or is_cut_already:
        return False
    return 0 < len(request.X) <= work.budget.evaluations


def _answer_in_batches(request: Request, work: Work, draw: Draw) -> Task[Answer]:
    waits = request.enough is None
    enough = np.inf if request.enough is None else request.enough
    unsent = np.arange(len(request.X))
    rows_out = np.full(0 if waits else len(work.points_out), NO_ROW)  # for each point that may arrive
    usual_spares = -len(request.X) % work.batch
    n_successful = 0
    arrived: list[tuple[Integers, Answer]] = []

    while True:
        n_places = work.batch if waits else work.idle_workers
        rows, unsent = np.split(unsent, [n_places])
        n_spare = max(0, work.budget.pays_for(n_places) - len(rows))
        is_ample = not work.has_budget or work.spent <= AMPLE_BUDGET_SHARE * work.all_evaluations
        if enough == np.inf and not is_ample:
            n_spare = min(n_spare, max(0, usual_spares))
        usual_spares -= n_spare

        X = np.vstack([request.X[rows], draw(n_spare)]) if n_spare else request.X[rows]
        answer = yield replace(request, X=X, spare=request.spare + n_spare, waits=waits)

        rows_out = np.concatenate([rows_out, rows, np.full(n_spare, NO_ROW)])
        places = np.arange(len(X)) if answer.places is None else answer.places
        own = np.flatnonzero(rows_out[places] != NO_ROW)
        if len(own):
            arrived.append((rows_out[places[own]], answer.at(own)))
        rows_out = np.delete(rows_out, places)

        n_successful += int(answer.points.finite.sum())
        has_all_rows = (rows_out == NO_ROW).all()
        if not len(unsent) and (has_all_rows or n_successful >= enough):
            break

    late_rows = rows_out[rows_out != NO_ROW]
    if len(late_rows):
        no_values = unevaluated(work.model.shape, request.X[late_rows])
        arrived.append((late_rows, Answer(no_values, answer.keys)))
    return _in_order(arrived)


def _in_order(parts: list[tuple[Integers, Answer]]) -> Answer:
    """One answer from those to some rows of a request each."""
    rows = np.concatenate([rows for rows, _ in parts])
    answer = Answer.joined([answer for _, answer in parts])
    return replace(answer.at(rows.argsort()), places=None, n_probes=0)


def drawn(front: Front, near: Array, count: int, rng: np.random.Generator) -> Array:
    """Spare points. Half fill the front, between neighbours. The others sample the box around `near`."""
    X = Box.around(front.scaling, near).latin(count, rng)
    if len(front.rows) > 1:
        n_between = (count + 1) // 2
        X[:n_between] = front.between_neighbours(n_between, rng)
    return X
