"""Answering a method's requests: from what is known, from the problem, or through ask and tell."""

from __future__ import annotations

import copy
import time
import weakref
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from pymoo.core.population import Population

from .._model.rounds import Answer, Kind, Points, Request
from .._model.shape import Shape
from .._run import MethodRun
from .._table import Array, Integers, cells, empty_cells
from .adapter import in_its_names
from .allowance import Allowance
from .batch import Batch
from .caller import Caller
from .designs import Designs
from .evaluation import outputs_of
from .journal import Journal
from .log import Log
from .store import Row
from .tracing import refusal
from .variables import as_numbers


@dataclass
class Evaluations:
    """Each evaluation goes to the journal and to the log as soon as it has returned."""

    journal: Journal
    log: Log
    caller: Caller
    allowance: Allowance
    asked: tuple[Array, int] | None = None  # the points handed out, and n_eval at that time
    remark: str = ""  # for the result's message

    @classmethod
    def of(cls, algorithm: Any, journal: Journal, log: Log) -> Evaluations:
        caller = Caller(Designs(weakref.ref(algorithm), journal.run.model.shape))
        return cls(journal, log, caller, Allowance(weakref.proxy(algorithm), journal.run.spends_like_nsga2))

    def copy_for(self, algorithm: Any) -> Evaluations:
        """For a copy of the algorithm. It shares the states that never change."""
        designs = replace(
            self.designs, owner=weakref.ref(algorithm), extras=copy.deepcopy(self.designs.extras)
        )
        return replace(
            self,
            journal=self.journal.copy(),
            log=self.log.copy(),
            caller=replace(self.caller, designs=designs),
            allowance=replace(self.allowance, algorithm=weakref.proxy(algorithm)),
        )

    @property
    def designs(self) -> Designs:
        return self.caller.designs

    @property
    def shape(self) -> Shape:
        return self.designs.shape

    @property
    def generation(self) -> int:
        """The one in progress."""
        return self.journal.run.generations + 1

    def advance(self, *, hands_out: bool) -> MethodRun | Array | None:
        """Go on with the generation. Returns its new state, or None if a limit has cut it short.

        If points are to be handed out through ask(), it stops at the first that are needed, and returns them.
        """
        self.allowance.start_clock()
        if (X := self._points_to_recheck()) is not None:
            if hands_out:
                return X
            self._recheck(X)
        while isinstance(wanted := self._pending(), Request):
            if hands_out and wanted.kind.is_trace:
                self._refuse_trace(wanted)
            elif (rows := self._recall(wanted)) is None:
                return None
            elif hands_out and len(rows) and not wanted.kind.is_function:
                return wanted.X[rows]
            elif not self._evaluate(wanted, rows):
                return None
            self._record(wanted)
        return wanted

    def close_generation(self, run: MethodRun | None) -> None:
        self.journal = self.journal.closed(run)
        if self.designs.extras:
            self.designs.forget_all_but(self.journal.shown_points())

    def _pending(self) -> Request | MethodRun:
        """The points that are needed next, or the new state once the generation is complete."""
        journal = self.journal
        self.log.save()
        # Points that are out were planned for the budget of that time, and may have been counted since.
        if not journal.has_begun and self.asked is None:
            if (noise := journal.run.model.scaling.noise).any():
                self.log.noise = noise
            budget, known = self.log.plan(self.generation, self.allowance.budget(journal.run.generations))
            journal.begin(budget, self._known_points(known))
        return journal.pending()

    def _known_points(self, rows: list[Row]) -> Points | None:
        """The stored designs that this problem admits."""
        rows = [row for row in rows if self.shape.contains(row.design)]
        rows = list(compress(rows, self.designs.are_repaired(np.array([row.design for row in rows]))))
        if not rows:
            return None
        X = self.designs.adopt(np.array([row.design for row in rows]))
        for x, row in zip(X, rows):
            self.designs.keep_outputs(x[None], {name: [value] for name, value in row.outputs.items()})
        return self.designs.for_method(Points(X, np.array([row.values for row in rows]), empty_cells(len(X))))

    def _recall(self, wanted: Request) -> Integers | None:
        """Take what is known. Returns the rows still missing, or None if a limit rules them out."""
        journal, allowance = self.journal, self.allowance
        rows = journal.missing(wanted)
        replayed, known = self.log.find(wanted, rows, lambda: self.designs.numbers(wanted.points(rows)))
        is_answered = journal.batches and not len(rows)
        allowance.is_too_dear = not is_answered and len(rows) - len(known) > allowance.evaluations_left()
        if allowance.is_too_dear or (not is_answered and allowance.is_out_of_time()):
            return None
        self.log.replay(list(replayed.values()))
        allowance.charge(len(replayed))
        for place, row in (found := replayed | known).items():
            self._take(self._stored(wanted, rows[[place]], row))
        if journal.is_refused:
            return rows[:0]
        return np.delete(rows, list(found)) if found else rows

    def _stored(self, wanted: Request, rows: Integers, row: Row) -> Batch:
        points = Points(wanted.X[rows], row.values[None], cells([row.jacobian]))
        if wanted.kind.is_trace and not row.keys:
            answer = Answer(points, refusal=str(row.outputs["refusal"]))
        elif wanted.kind in (Kind.VALUES, Kind.PROBES):
            answer = Answer(points.without_jacobians())
        else:  # a row that was never asked for gradients names all outputs, so that the problem is asked
            answer = Answer(points, self.shape.keys if row.keys is None else row.keys)
        is_bare = answer.refusal or wanted.kind.is_function
        outputs = {} if is_bare else {name: [value] for name, value in row.outputs.items()}
        return Batch.of(wanted, rows, row.design[None], answer, outputs)

    def _evaluate(self, wanted: Request, rows: Integers) -> bool:
        """Have the problem evaluate these rows of the request. Returns whether the time sufficed."""
        self.designs.numbers(wanted.points(rows))  # a repair sees them all at once, whatever the calls' sizes
        while len(rows) and not self.journal.is_refused:
            if self.allowance.is_out_of_time():
                return False
            is_stored = self.log.path is not None
            count = self.caller.call_size(wanted.kind, len(rows), self.allowance, is_stored=is_stored)
            started = time.time()
            try:
                self._call(wanted, rows[:count])
            finally:
                self.log.seconds += time.time() - started
            rows = rows[count:]
        return True

    def _call(self, wanted: Request, rows: Integers) -> None:
        if wanted.kind.is_function:
            self._keep(self.caller.derivatives(wanted, rows, self.journal.keys))
        elif wanted.kind.is_trace:
            self._keep(self.caller.traced(wanted, rows))
        else:
            self.caller.values(wanted, rows, self._keep)

    def _refuse_trace(self, wanted: Request) -> None:
        answer = refusal(self.shape, "ask and tell cannot carry a trace")
        self.journal.add(Batch.of(wanted, np.arange(0), answer.points.X, answer))

    def _keep(self, batch: Batch) -> None:
        """New evaluations. The store comes last, so that a failed write loses nothing."""
        if len(batch):
            self.log.add(self.generation, batch)
        self._take(batch)
        self.log.save()

    def _take(self, batch: Batch) -> None:
        points = self.designs.for_method(batch.answer.points)
        self.journal.add(replace(batch, answer=replace(batch.answer, points=points)))
        if batch.kind is not Kind.PROBES or batch.are_offspring.any():
            self.designs.keep_outputs(points.X, batch.outputs)

    def _record(self, wanted: Request) -> None:
        """Hand the method its complete answer."""
        try:
            self.journal.record(wanted)
        except ValueError as error:
            problem = self.caller.algorithm.problem
            error.args = tuple(in_its_names(problem, text) for text in map(str, error.args))
            if not self.journal.run.model.sources:  # wrong gradients, which the user will mend
                self.log.disown_gradients()
            raise

    def take_told(self, infills: Population, *, has_ended: bool) -> None:
        """Take the evaluated points of the last ask(), in any order."""
        assert self.asked is not None
        X, counted = self.asked  # the algorithm's own evaluator may have counted the points since
        algorithm, journal = self.caller.algorithm, self.journal
        out = outputs_of(_in_order(algorithm.problem, infills, self.designs.numbers(X)), self.shape)
        batch = self.caller.read(Request(X, Kind.VALUES_WITH_GRADIENTS), np.arange(len(X)), out)
        if (unchecked := self._points_to_recheck()) is not None and np.array_equal(X, unchecked):
            algorithm.evaluator.n_eval = counted
            return self._verify(batch.answer.points.values)
        algorithm.evaluator.n_eval = max(algorithm.evaluator.n_eval, counted + len(X))
        is_inherited = journal.inherits_ask and not journal.has_begun
        wanted = None if has_ended or is_inherited or unchecked is not None else self._pending()
        if isinstance(wanted, Request) and np.array_equal(wanted.X[rows := journal.missing(wanted)], X):
            self.asked = None  # they are the journal's now, even if the store cannot take them
            self._keep(self.caller.read(wanted, rows, out))
        else:  # they are paid for, although this release or machine wants others
            self.log.add(self.generation, batch)
            self.designs.keep_outputs(X, batch.outputs)
            paid = journal.evaluated() + self.designs.for_method(batch.answer.whole(self.shape))
            self.journal = replace(journal, paid=paid, inherits_ask=False)

    # A store's model

    def _points_to_recheck(self) -> Array | None:
        self.log.open()
        return None if self.log.recheck is None else self.designs.adopt(self.log.recheck.designs)

    def _recheck(self, X: Array) -> None:
        """These evaluations are not counted, so that a restart leaves the budget as it was."""
        evaluator = self.caller.algorithm.evaluator
        counted, wanted, rows = evaluator.n_eval, Request(X, Kind.PROBES), np.arange(len(X))
        batches: list[Batch] = []
        try:
            size = partial(self.caller.call_size, Kind.PROBES, allowance=self.allowance, is_stored=False)
            while len(rows):
                count = size(len(rows))
                self.caller.values(wanted, rows[:count], batches.append)
                rows = rows[count:]
        finally:
            evaluator.n_eval = counted
        self._verify(np.vstack([batch.answer.points.values for batch in batches]))

    def _verify(self, values: Array) -> None:
        assert self.log.recheck is not None
        self.log.recheck.verify(values)
        self.log.recheck = None
        self.remark = f"It went on from its store, after {len(values)} checks that n_eval does not count."


def _in_order(problem: Any, told: Population, designs: Array) -> Population:
    """The told individuals in the order of the designs that were asked for."""
    places = defaultdict(list)
    for place, x in reversed(list(enumerate(as_numbers(problem, told.get("X"))))):
        places[(x + 0.0).tobytes()].append(place)
    order = [own.pop() for x in designs if (own := places[(x + 0.0).tobytes()])]
    if not len(order) == len(told) == len(designs):
        raise ValueError(f"tell() needs the {len(designs)} points of the last ask(), unchanged.")
    return told[order]
