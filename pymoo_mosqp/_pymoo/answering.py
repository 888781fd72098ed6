"""Answering a method's requests: from what has been paid for, and otherwise from the problem."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from .._budget import Budget
from .._matrices import stored, submatrix
from .._model.rounds import Answer, Kind, Points, Request, unevaluated
from .._run import MethodRun
from .._table import Array, Integers, cells, empty_cells
from .adapter import Adapter, adapter_of, in_its_names
from .backend import traces_itself
from .designs import OWN_G, further_outputs, repairs, warn_of_names
from .evaluation import as_batch, hands_on_outputs, run_problem, to_answer
from .functions import run_gradient, run_hessian
from .journaled import Journaled
from .limits import limit
from .log import Batch
from .problems import passes_on_stale_gradients
from .runner import Progress, has_runner
from .store import Row
from .tracing import trace

LEAST_SLICE = 16  # points between two looks at the clock; enough to keep a pool busy


class Answering(Journaled):
    """Each evaluation goes to the log and to the journal as soon as it has returned."""

    gradient: Any
    hessian: Any = None
    repair: Any = None
    _untimed = 0  # evaluations that took none of the time since `start_time`
    _output_names: tuple[str, ...] = ()  # of the problem's further outputs, as far as they have been seen
    _knows_layout = False  # whether the problem has shown that its outputs have a row for each point
    _is_too_dear = False  # whether the last request needed more evaluations than were left
    _store_remark = ""
    n_offsprings: int | None = None

    @property
    def _adapter(self) -> Adapter | None:
        """The problem, if it is an adapter whose Jacobians serve this run."""
        adapter = adapter_of(self.problem) if self.gradient == "auto" and not repairs(self.repair) else None
        return adapter if adapter is not None and adapter.has_jacobian else None

    @property
    def _hessian(self) -> Any:
        """The function that serves this run, or None."""
        is_lent = self.hessian is None and self._adapter is not None and self._adapter.has_hessian
        return self.problem.hessian if is_lent else self.hessian

    # Limits

    def _budget(self) -> Budget:
        done = self._live_journal.run.generations
        seconds = limit(self.termination, "max_time") - self._elapsed()
        pace = self._pace() if done else np.inf
        return Budget.of(
            self._evaluations_left(), limit(self.termination, "n_max_gen") - done, seconds, pace or np.inf
        )

    def _evaluations_left(self) -> float:
        return min(limit(self.termination, "n_max_evals"), self._implied_limit()) - self.evaluator.n_eval

    def _implied_limit(self) -> float:
        """The evaluations that a limit on generations stands for."""
        return np.inf

    def _start_clock(self) -> None:
        if self.start_time is None:
            self.start_time = time.time()

    def _elapsed(self) -> float:
        return time.time() - (self.start_time or 0)

    def _pace(self) -> float:
        """Evaluations per second, overheads included."""
        return (self.evaluator.n_eval - self._untimed) / max(self._elapsed(), 1e-9)

    def _time_left(self) -> float:
        """A first batch is always evaluated, so that there is a result."""
        left = limit(self.termination, "max_time") - self._elapsed()
        return left if self.evaluator.n_eval else max(left, 1e-9)

    # Requests

    def _pending(self) -> Request | MethodRun:
        """The points that are needed next, or the new state once the generation is complete."""
        journal = self._live_journal
        self._start_clock()
        self.n_iter: int = journal.run.generations + 1
        self._log.save()
        # Points that are out were planned for the budget of that time, and may have been counted since.
        if not journal.has_begun and self._asked is None:
            if (noise := journal.run.model.scaling.noise).any():
                self._log.noise = noise
            budget, known = self._log.plan(self.n_iter, self._budget())
            journal.begin(budget, self._known_points(known))
        return journal.pending()

    def _known_points(self, rows: list[Row]) -> Points | None:
        """The stored designs that this problem admits."""
        rows = [row for row in rows if self._shape.contains(row.design)]
        if not (
            rows := list(compress(rows, self._designs.are_repaired(np.array([row.design for row in rows]))))
        ):
            return None
        self._views = {}
        X = self._designs.adopt(np.array([row.design for row in rows]))
        for x, row in zip(X, rows):
            self._keep_outputs(x[None], {name: [value] for name, value in row.outputs.items()})
        return self._for_method(Points(X, np.array([row.values for row in rows]), empty_cells(len(X))))

    def _for_method(self, points: Points) -> Points:
        """Taking pymoo's tolerance off G rounds it, so the model's own G is kept for the result."""
        if (values := self._shape.less_tolerance(points.values)) is points.values:
            return points
        known = points[points.finite]
        self._designs.keep_outputs(known.X, {OWN_G: known.values[:, self._shape.columns["G"]]})
        return replace(points, values=values)

    def _recall(self, wanted: Request) -> Integers | None:
        """Take what has been paid for. Returns the rows still missing, or None if a limit rules them out."""
        journal = self._live_journal
        rows = journal.missing(wanted)
        replayed, known = self._log.find(wanted, rows, lambda: self._designs.numbers(wanted.points(rows)))
        is_answered = journal.parts and not len(rows)
        self._is_too_dear = not is_answered and len(rows) - len(known) > self._evaluations_left()
        if self._is_too_dear or (not is_answered and self._time_left() <= 0):
            return None
        self._log.replay(list(replayed.values()))
        self.evaluator.n_eval += len(replayed)
        self._untimed += len(replayed)
        for place, row in (found := replayed | known).items():
            self._take(wanted, rows[[place]], self._stored(wanted, wanted.X[rows[[place]]], row))
        if journal.is_refused:
            return rows[:0]
        return np.delete(rows, list(found)) if found else rows

    def _stored(self, wanted: Request, X: Array, row: Row) -> Batch:
        points = Points(X, row.values[None], cells([row.jacobian]))
        if wanted.kind.is_trace and not row.keys:
            answer = Answer(points, refusal=str(row.outputs["refusal"]))
        elif wanted.kind in (Kind.VALUES, Kind.PROBES):
            answer = Answer(points.without_jacobians())
        else:  # a row that was never asked for gradients names all outputs, so that the problem is asked
            answer = Answer(points, self._shape.keys if row.keys is None else row.keys)
        is_bare = answer.refusal or wanted.kind.is_function
        outputs = {} if is_bare else {name: [value] for name, value in row.outputs.items()}
        return Batch(wanted.kind, row.design[None], answer, outputs)

    def _answer(self, wanted: Request, rows: Integers) -> bool:
        """Have the problem evaluate these rows of the request. Returns whether the time sufficed."""
        designs = self._designs.numbers(wanted.points(rows))
        while len(rows) and not self._live_journal.is_refused:
            if self._time_left() <= 0:
                return False
            count = self._slice(wanted.kind, len(rows))
            started = time.time()
            try:
                self._evaluate(wanted, rows[:count], designs[:count])
            finally:
                self._log.seconds += time.time() - started
            rows, designs = rows[count:], designs[count:]
        return True

    @property
    def _is_serial(self) -> bool:
        return self.problem.elementwise and not has_runner(self.problem)

    @property
    def _stores_each_point(self) -> bool:
        return self._log.path is not None and self._is_serial

    def _can_watch(self, kind: Kind) -> bool:
        """Whether points can be stored from inside one call. A call for each takes three times as long."""
        return not kind.is_trace and hands_on_outputs(self)

    def _slice(self, kind: Kind, count: int) -> int:
        """How many points the next call gets."""
        is_cheap = self._adapter is not None and self._adapter.is_vectorised and self.hessian is None
        if (kind.is_function and not is_cheap) or (self._stores_each_point and not self._can_watch(kind)):
            return 1
        if np.isfinite(left := self._time_left()) and not self.n_offsprings:
            # Half of what the time seems to allow, as some points take longer than others.
            count = int(min(count, max(1 if self._is_serial else LEAST_SLICE, left * self._pace() / 2)))
        # A square output would not show whether its rows are the points.
        squares = () if self._knows_layout or self.problem.elementwise else self._shape.sizes
        while count > 1 and count in squares:
            count -= 1
        return count

    def _evaluate(self, wanted: Request, rows: Integers, designs: Array) -> None:
        X, kind = wanted.points(rows), wanted.kind
        if kind.is_function:
            multipliers = None if wanted.multipliers is None else wanted.multipliers[rows]
            self._keep(
                wanted, rows, Batch(kind, designs, self._call(X, multipliers), multipliers=multipliers)
            )
        elif kind.is_trace:
            before = self.evaluator.n_eval
            answer = trace(self, self._shape, replace(wanted, X=X))
            if answer.refusal:  # the log holds the points that the attempt has run
                rows, designs = (part[: self.evaluator.n_eval - before] for part in (rows, designs))
                answer = replace(answer, points=unevaluated(self._shape, wanted.points(rows)))
            self._keep(wanted, rows, Batch(kind, designs, answer))
        else:

            def store(row: int, out: Mapping[str, Any]) -> None:
                one = slice(row, row + 1)
                batch = self._read(kind, X[one], designs[one], as_batch(out, self._shape))
                self._log.add(self.n_iter, replace(batch, spare=int(rows[row] >= wanted.probes)))
                self._log.save()

            is_watched = self._stores_each_point and self._can_watch(kind)
            self._run(wanted, rows, designs, Progress(store if is_watched else None))

    def _call(self, X: Array, multipliers: Array | None) -> Answer:
        """The points' Jacobians, or their Hessians for these multipliers. Each counts as one evaluation."""
        shape, adapter, matrices = self._shape, self._adapter, []
        keys = shape.keys
        for i, x in enumerate(shape.expand(X)):
            self.evaluator.n_eval += 1
            if multipliers is not None:
                matrix = submatrix(run_hessian(self._hessian, shape, x, multipliers[i]), shape.free, None)
            elif adapter is not None:
                matrix = adapter.jacobian(x)
            else:
                matrix, keys = run_gradient(self.gradient, shape, x, self._live_journal.keys)
            matrices.append(None if matrix is None else stored(submatrix(matrix, None, shape.free)))
        return Answer(replace(unevaluated(shape, X), jacobian=cells(matrices)), keys)

    def _run(self, wanted: Request, rows: Integers, designs: Array, progress: Progress) -> None:
        """If the problem raises, the points that it has finished pass through it again, at no evaluations."""
        X, gradients = wanted.points(rows), self._takes_gradients(wanted.kind)
        try:
            out = run_problem(self, self._shape, self._designs.at(X), progress, gradients=gradients)
        except BaseException:
            if (done := progress.rows_done(len(X))) and not (
                progress.is_repeat or traces_itself(self.problem)
            ):
                with suppress(Exception):
                    self._run(wanted, rows[done], designs[done], progress.repeat())
            raise
        keep = self._keep if progress.on_return is None else self._take
        keep(wanted, rows, self._read(wanted.kind, X, designs, out))
        self._knows_layout |= len(X) > 1

    def _read(self, kind: Kind, X: Array, designs: Array, out: Mapping[str, Any]) -> Batch:
        answer = to_answer(self._shape, X, out, gradients=self._takes_gradients(kind))
        return Batch(kind, designs, answer, further_outputs(out, len(X)))

    def _takes_gradients(self, kind: Kind) -> bool:
        return kind.has_own_gradients and not passes_on_stale_gradients(self.problem)

    def _keep(self, wanted: Request, rows: Integers, batch: Batch) -> None:
        """New evaluations. The store comes last, so that a failed write loses nothing."""
        if len(rows):
            self._log.add(self.n_iter, replace(batch, spare=int((rows >= wanted.probes).sum())))
        self._take(wanted, rows, batch)
        self._log.save()

    def _take(self, wanted: Request, rows: Integers, batch: Batch) -> None:
        self._views = {}
        self._live_journal.add(
            wanted, rows, replace(batch.answer, points=self._for_method(batch.answer.points))
        )
        if wanted.kind is not Kind.PROBES or wanted.spare:
            self._keep_outputs(batch.answer.points.X, batch.outputs)

    def _keep_outputs(self, X: Array, outputs: Mapping[str, Any]) -> None:
        if new := [name for name in outputs if name not in self._output_names]:
            self._output_names += tuple(new)
            self._keep_told_outputs(new)
            warn_of_names(new)
        self._designs.keep_outputs(X, outputs)

    def _keep_told_outputs(self, names: list[str]) -> None:
        """Take these further outputs from the starts that came with their values."""

    def _record(self, wanted: Request) -> None:
        """Hand the method its complete answer."""
        self._views = {}
        try:
            self._live_journal.record(wanted)
        except ValueError as error:
            error.args = tuple(in_its_names(self.problem, text) for text in map(str, error.args))
            if not self._live_journal.run.model.sources:  # wrong gradients, which the user will mend
                self._log.disown_gradients()
            raise

    # A store's model

    def _points_to_recheck(self) -> Array | None:
        self._start_clock()
        self._log.open()
        return None if self._log.recheck is None else self._designs.adopt(self._log.recheck.designs)

    def _recheck(self, X: Array) -> None:
        """These evaluations are not counted, so that a restart leaves the budget as it was."""
        counted = self.evaluator.n_eval
        values = np.empty((0, self._shape.n_rows))
        try:
            while len(left := X[len(values) :]):
                part = left[: self._slice(Kind.PROBES, len(left))]
                out = run_problem(self, self._shape, self._designs.at(part), Progress(), gradients=False)
                values = np.vstack([values, to_answer(self._shape, part, out, gradients=False).points.values])
        finally:
            self.evaluator.n_eval = counted
        self._verify(values)

    def _verify(self, values: Array) -> None:
        assert self._log.recheck is not None
        self._log.recheck.verify(values)
        self._log.recheck = None
        self._store_remark = (
            f"It went on from its store, after {len(values)} checks that n_eval does not count."
        )
