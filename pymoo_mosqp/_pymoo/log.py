"""The log of a run's evaluations: in its store if it has one, and otherwise the latest ones in memory."""

from __future__ import annotations

import os
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._budget import Budget
from .._matrices import entries
from .._model.rounds import Kind, Request
from .._model.shape import Shape
from .._table import Array, Integers
from .batch import Batch
from .recheck import Recheck
from .store import Plan, Row, Store
from .variables import described

MOST_FLOATS = 2**23  # in memory: 64 MB
QUICK_SHARE = 1 / 8  # of that, until the model has proved slow
OVERHEAD = 200  # floats' worth of Python objects in each entry
SLOW = 10  # seconds of the model's time, from which a log is worth a file
KINDS = {
    Kind.VALUES: "design",
    Kind.VALUES_WITH_GRADIENTS: "design",
    Kind.PROBES: "probe",
    Kind.OWN_GRADIENTS: "probe",
    Kind.FUNCTION: "gradient",
    Kind.HESSIAN: "hessian",
    Kind.TRACE: "trace",
    Kind.TRIAL_TRACE: "trace",
}


def _floats(batch: Batch) -> int:
    """About what a batch takes in memory."""
    points = batch.answer.points
    matrices = [J for J in points.jacobian if J is not None] if batch.answer.keys else []
    derivatives = sum(2 * entries(J).size for J in matrices)
    further = sum(np.size(value) for value in batch.outputs.values())
    return OVERHEAD + 2 * batch.designs.size + points.values.size + derivatives + further


def _rows(batch: Batch, seed: int, generation: int) -> Iterator[Row]:
    answer = batch.answer
    keys = None if batch.kind in (Kind.VALUES, Kind.PROBES) else answer.keys
    for i, design in enumerate(batch.designs):
        outputs = batch.outputs_at(i)
        if answer.refusal:
            outputs["refusal"] = answer.refusal
        if batch.multipliers is not None:
            outputs["multipliers"] = batch.multipliers[i]
        kind = "design" if batch.are_offspring[i] else KINDS[batch.kind]
        yield Row(
            seed, generation, kind, design, answer.points.values[i], outputs, keys, answer.points.jacobian[i]
        )


@dataclass
class Log:
    """A run that asks for the rows of its own seed *replays* them, once each. Any other row is *known*."""

    shape: Shape
    outline: dict[str, Any]  # what a store must agree with
    seed: int
    path: str | None  # of the store
    seconds: float = 0.0  # that the model has run
    noise: Array | None = None
    unsaved: deque[tuple[int, Batch | Plan, int]] = field(default_factory=deque)  # with generation and size
    floats: int = 0  # in `unsaved`

    identity: str | None = None  # of the file to which the fields below refer
    recheck: Recheck | None = None  # which the model must pass before a row is used
    used: set[int] = field(default_factory=set)  # the rows that this run has written or replayed
    last: int = 0  # the latest of those
    offered: int = 0  # the rows up to here have been given to the method as known designs

    def __post_init__(self) -> None:
        self._store: Store | None = None

    @classmethod
    def of(cls, problem: Any, shape: Shape, seed: int, path: str | None) -> Log:
        """A new log. Its store is not opened yet."""
        sizes = {
            name: int(getattr(problem, name)) for name in ("n_var", "n_obj", "n_ieq_constr", "n_eq_constr")
        }
        return cls(shape, {**sizes, "vars": described(problem)}, seed, path)

    def copy(self) -> Log:
        """For a history or a checkpoint, which must not grow with the run."""
        return replace(self, used=set(self.used), unsaved=deque(self.unsaved if self.path else ()), floats=0)

    def open(self) -> Store | None:
        if self._store is None and self.path is not None:
            store = Store(self.path)
            with ExitStack() as unless_served:
                unless_served.callback(store.close)
                store.serve(self.shape, self.outline)
                if (identity := store.fact("identity")) != self.identity:
                    self.recheck = Recheck.of(store)
                    self.used, self.last, self.offered, self.identity = set(), 0, 0, identity
                unless_served.pop_all()
            self._store = store
        return self._store

    def close(self) -> None:
        store, self._store = self._store, None
        if store is not None:
            store.close()

    # Writing

    def add(self, generation: int, entry: Batch | Plan) -> None:
        size = _floats(entry) if isinstance(entry, Batch) else OVERHEAD
        self.unsaved.append((generation, entry, size))
        self.floats += size
        most = MOST_FLOATS * (1 if self.seconds > SLOW else QUICK_SHARE)
        while self.floats > most and self.path is None and len(self.unsaved) > 1:
            self.floats -= self.unsaved.popleft()[2]

    def save(self) -> None:
        """What cannot be written stays in memory, for the next try."""
        while self.unsaved and (store := self.open()):
            generation, entry, _ = self.unsaved[0]
            if isinstance(entry, Plan):
                noise = {} if self.noise is None else {"noise": self.noise.tolist()}
                store.add_plan(entry, self.last, {"seed": self.seed, **noise})
            else:
                ids = store.add_rows(_rows(entry, self.seed, generation))
                self.used.update(ids)
                self.last = ids[-1]
            self.unsaved.popleft()

    def rescue(self) -> str | None:
        """The path of a new, private store with what a slow run holds in memory alone."""
        if (
            self.path is not None
            or self.seconds <= SLOW
            or not any(isinstance(e, Batch) for _, e, _ in self.unsaved)
        ):
            return None
        handle, path = tempfile.mkstemp(prefix="mosqp-", suffix=".sqlite")
        os.close(handle)
        with closing(replace(self, path=path, unsaved=deque(self.unsaved))) as twin:
            twin.save()
        return path

    def finish(self) -> None:
        """A quick run's result need not carry its log."""
        self.close()
        if self.path is None and self.seconds <= SLOW:
            self.unsaved.clear()
            self.floats = 0

    # Reading

    def plan(self, generation: int, budget: Budget) -> tuple[Budget, list[Row]]:
        """A generation's budget and its new known designs: those that it had before, if it is replayed."""
        plan = Plan(self.seed, generation, budget.evaluations, budget.generations)
        if (store := self.open()) is None:
            self.add(generation, plan)
            return budget, []
        plan = replace(plan, known=store.last_id())
        if (before := store.plan(self.seed, generation, self.last)) is not None:
            budget = Budget(
                min(budget.evaluations, before.evaluations), min(budget.generations, before.generations)
            )
            plan = replace(before, evaluations=budget.evaluations, generations=budget.generations)
        if plan != before:
            self.add(generation, plan)
            self.save()
        known = store.designs(self.offered, plan.known, self.used)
        self.offered = max(self.offered, plan.known)
        return budget, known

    def find(
        self, wanted: Request, missing: Integers, designs: Callable[[], Array]
    ) -> tuple[dict[int, Row], dict[int, Row]]:
        """The rows to replay and the known rows, by their places among the request's `missing` points."""
        replayed: dict[int, Row] = {}
        known: dict[int, Row] = {}
        if (store := self.open()) is None or store.last_id() == len(self.used):
            return replayed, known
        taken: set[int] = set()  # a point may come twice in one request
        for place, design in enumerate(designs()):
            rows = [row for row in store.rows_at(design) if row.id not in self.used and row.id not in taken]
            if wanted.multipliers is not None:
                asked = wanted.multipliers[missing[place]]
                rows = [row for row in rows if np.array_equal(row.outputs.get("multipliers", ()), asked)]
            if own := [row for row in rows if row.seed == self.seed and _came_from(row, wanted)]:
                replayed[place] = own[0]
                taken.add(own[0].id)
            elif other := [row for row in rows if _answers(row, wanted)]:
                known[place] = other[0]
        return replayed, known

    def replay(self, rows: list[Row]) -> None:
        if ids := [row.id for row in rows]:
            self.used.update(ids)
            self.last = max(self.last, *ids)

    def disown_gradients(self) -> None:
        if (store := self.open()) is not None:
            store.disown_gradients(self.used)


def _came_from(row: Row, wanted: Request) -> bool:
    """Whether the row was written for just such a request."""
    if row.kind != KINDS[wanted.kind] and not (wanted.spare and row.kind == "design"):
        return False
    if wanted.kind.is_trace:
        return row.keys in (wanted.keys, ())
    return (row.keys is None) == (wanted.kind in (Kind.VALUES, Kind.PROBES))


def _answers(row: Row, wanted: Request) -> bool:
    """Whether the row holds what the request needs."""
    if wanted.kind.is_trace or wanted.kind.is_function:
        return _came_from(row, wanted) and bool(row.keys)
    return row.kind in ("design", "probe") and (wanted.kind is not Kind.OWN_GRADIENTS or row.keys is not None)
