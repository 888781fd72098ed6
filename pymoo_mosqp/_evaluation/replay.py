"""A generation in progress, kept as plain data from which it can be replayed."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._base.budget import Budget
from .._base.table import Array, Integers, empty_cells, joined
from .._model.batch import Batch
from .._model.requests import Answer, Kind, Points, Request, Task, unevaluated
from .._run import MethodRun, Snapshot
from .cache import GenerationInputs
from .late_points import LatePoints, Missing, rows_of

MIN_PACKED_FLOATS = 2**16  # of an answer's points and values; packing a smaller one is not worth the time


@dataclass(frozen=True)
class PackedProbes:
    """The answer to a large request for probes, in little memory.

    The points are left out, as a replay asks for them again. Most values equal those of the first probe, so
    only the others are kept.
    """

    checksum: int  # of the points
    first_values: Array  # (n_rows,) of the first probe
    differing_bits: Array  # a bit for each value, set where it differs from the first probe's
    differing_values: Array

    @classmethod
    def of(cls, points: Points) -> PackedProbes:
        first_values = points.values[0].copy()
        differs = points.values != first_values
        return cls(
            checksum=_checksum(points.X),
            first_values=first_values,
            differing_bits=np.packbits(differs),
            differing_values=points.values[differs],
        )

    def unpacked(self, X: Array) -> Answer:
        values = np.tile(self.first_values, (len(X), 1))
        differs = np.unpackbits(self.differing_bits, count=values.size).reshape(values.shape) > 0
        values[differs] = self.differing_values
        return Answer(Points(X, values, empty_cells(len(X))))


class RecordedAnswer(NamedTuple):
    """The answer to one request, with which the method has gone on."""

    n_probes: int  # its first points, which are no candidates for the front
    answer: Answer | PackedProbes


class _SuspendedTask(NamedTuple):
    """A generation's generator, with the request at which it waits or the state that it has returned."""

    task: Task[MethodRun]
    pending: Request | MethodRun


@dataclass(frozen=True)
class Offspring:
    """The points that one generation evaluated, for pymoo's `off`."""

    points: Points
    # Eight bytes for each earlier point. Each generation has an array, which the entries of a history share.
    earlier_digests: tuple[Array, ...]

    def digests_so_far(self) -> tuple[Array, ...]:
        if not len(self.points):
            return self.earlier_digests
        return (*self.earlier_digests, self.points.digests)

    def new(self) -> Points:
        """The points that no earlier generation has evaluated, each once."""
        digests, first_rows = np.unique(self.points.digests, return_index=True)
        no_digests = digests[:0]
        is_new = ~np.isin(digests, np.concatenate([no_digests, *self.earlier_digests]))
        return self.points[np.sort(first_rows[is_new])]


@dataclass
class ReplayJournal:
    """The last complete state of the method, and the answers that it has been given since.

    The task that computes the next state is a generator, which can neither be pickled nor survive an
    exception. So the journal does not depend on it: a new task that is fed the same answers arrives at the
    same place, without any evaluation.
    """

    run: MethodRun
    budget: Budget = field(default_factory=Budget)  # as it stood before the first answer
    answers: list[RecordedAnswer] = field(default_factory=list)
    batches: list[Batch] = field(default_factory=list)  # the parts so far of the pending request's answer
    offspring: Offspring | None = None  # of the last generation
    earlier_parts: tuple[Points, ...] = ()  # what this generation evaluated before its present part
    has_handed_out: bool = False  # whether points of this generation have gone to the user or an executor

    # For requests that are answered in part
    late_at_start: LatePoints = field(default_factory=LatePoints.none)  # of this generation
    late: LatePoints = field(default_factory=LatePoints.none)  # after the last answer
    late_batches: list[Batch] = field(default_factory=list)  # those of `late` that have arrived since
    has_freed_worker: bool = False  # whether one has returned since the last answer, ahead of others

    # For a run that another release began
    inherited_snapshot: Snapshot | None = None  # what it showed, until a generation of this release has ended
    inherits_ask: bool = False  # whether points that it asked for await their tell

    def __post_init__(self) -> None:
        # These are not fields, so a copy starts without them, and computes them when they are needed.
        self._suspended: _SuspendedTask | None = None
        self._snapshot: Snapshot | None = None
        self._n_joined = 0  # answers, whose new points are in the table below
        self._joined_points = self.run.no_points()

    def copy(self) -> ReplayJournal:
        return replace(
            self, answers=list(self.answers), batches=list(self.batches), late_batches=list(self.late_batches)
        )

    # Requests and answers

    @property
    def has_begun(self) -> bool:
        return bool(self.answers or self.batches)

    @property
    def is_suspended(self) -> bool:
        """Whether the generation's task is under way, so that `pending` has nothing to compute."""
        return self._suspended is not None

    @property
    def jacobian_keys(self) -> tuple[str, ...] | None:
        """The outputs whose Jacobians the pending request has had so far; None before its first batch."""
        return self.batches[0].answer.keys if self.batches else None

    @property
    def is_refused(self) -> bool:
        """Whether the pending request is for a trace that cannot be had."""
        return bool(self.batches and self.batches[-1].answer.refusal)

    def begin(self, inputs: GenerationInputs) -> None:
        """Give a generation its budget and the cached designs, before it has had any answer."""
        run = self.run
        with np.errstate(all="ignore"):
            if len(inputs.trusted):
                run = run.with_points(inputs.trusted)
            if len(inputs.stored_hints) or len(inputs.starts):
                run = run.with_hints(inputs.stored_hints, inputs.starts)

        has_changed = run is not self.run or inputs.budget != self.budget
        self.budget = replace(inputs.budget, points_out=self.late.X if len(self.late) else None)
        if has_changed:
            self.run = run
            self._suspended = None
            self._snapshot = None

    def pending(self) -> Request | MethodRun:
        """The points that are needed next, or the new state once the generation is complete."""
        if self._suspended is None:
            self._suspended = self._replay()
            self._snapshot = None
        return self._suspended.pending

    def _replay(self) -> _SuspendedTask:
        """Start the generation anew, and feed it the recorded answers.

        On another machine, rounding may lead it to other requests. The answers from there on are dropped.
        """
        task = self.run.generation(self.budget)
        pending = _resume(task, None)
        late = self.late_at_start
        for position, recorded in enumerate(self.answers):
            answer = _as_answer_to(pending, recorded.answer, late)
            if answer is None:
                del self.answers[position:]
                self.late_batches = []
                self._n_joined = 0
                self._joined_points = self.run.no_points()
                break
            assert isinstance(pending, Request)
            late = late.after(pending, answer)
            pending = _resume(task, answer)
        self.late = late
        self.batches = [batch for batch in self.batches if _belongs_to(pending, batch)]
        return _SuspendedTask(task, pending)

    def missing(self, request: Request) -> Integers:
        """The rows of the pending request that have no answer yet."""
        if self.is_refused:
            return np.arange(0)
        rows = np.arange(len(request.X))
        if self.batches and len(rows):
            return np.delete(rows, rows_of(self.batches))
        return rows

    def missing_late(self) -> list[Missing]:
        """The late points that have not arrived."""
        return self.late.missing(self.late_batches)

    @property
    def n_missing_late(self) -> int:
        return len(self.late) - sum(map(len, self.late_batches))

    def add(self, batch: Batch, *, is_late: bool = False) -> None:
        """Take a part of the pending request's answer, or the values of some late points."""
        batches = self.late_batches if is_late else self.batches
        batches.append(batch)
        if batch.are_offspring.any():  # probes change nothing that users see, and each tell() shows the front
            self._snapshot = None

    def can_answer(self, request: Request) -> bool:
        """Whether the method may go on from the pending request.

        Cached values alone never lead to an answer in part, so that a run in whole batches stays one.
        """
        is_complete = not len(self.missing(request))
        if request.waits:
            return is_complete
        return bool(self.late_batches or (self.batches and (is_complete or self.has_freed_worker)))

    def record(self, request: Request) -> None:
        """Join the batches, and resume the method up to its next request."""
        late_before = self.late
        is_whole = request.waits or not (len(self.late) or len(self.missing(request)))
        if is_whole:
            answer = self._joined_batches()
            kept = PackedProbes.of(answer.points) if _is_worth_packing(request, answer) else answer
            recorded = RecordedAnswer(request.probes, kept)
        else:
            answer = self.late.answer_in_part(self.late_batches, self.batches)
            recorded = RecordedAnswer(answer.n_probes, answer)
        late = self.late.after(request, answer)
        late_batches = self.late_batches if is_whole else []

        suspended = self._suspended
        self._suspended = None  # it stays so if the task raises, and `pending` then replays
        self.batches = []
        self.late = late
        self.late_batches = late_batches
        self.has_freed_worker = False
        self.answers.append(recorded)
        try:
            if suspended is not None:
                self._suspended = _SuspendedTask(suspended.task, _resume(suspended.task, answer))
        except ValueError:  # the method rejects the answer, so the user may mend the model and give another
            self.answers.pop()
            self._snapshot = None
            self.late = late_before
            raise

    def _joined_batches(self) -> Answer:
        """The batches as one answer, in the order of the request's rows."""
        if not self.batches:
            return Answer(self.run.no_points())
        if self.is_refused:
            return Answer(self.run.no_points(), refusal=self.batches[-1].answer.refusal)

        answer = Answer.joined([batch.answer for batch in self.batches])
        rows = rows_of(self.batches)
        is_in_order = (rows[:-1] < rows[1:]).all()
        return answer if is_in_order else answer.at(rows.argsort())

    # The end of a generation

    def continued(self, run: MethodRun) -> ReplayJournal:
        """The journal after a part of a generation, which has ended with this state."""
        parts = (*self.earlier_parts, self.new_points())
        return replace(self._following(run), earlier_parts=parts)

    def closed(self, run: MethodRun | None) -> ReplayJournal:
        """The journal after a generation, which has ended with a new state or was cut short by a limit."""
        earlier_digests = () if self.offspring is None else self.offspring.digests_so_far()
        offspring = Offspring(joined([*self.earlier_parts, self.new_points()]), earlier_digests)
        if run is None:
            return replace(self, offspring=offspring)
        return replace(self._following(run), offspring=offspring)

    def _following(self, run: MethodRun) -> ReplayJournal:
        """A new journal for the next state. The late points pass on to it."""
        return ReplayJournal(
            run,
            offspring=self.offspring,
            late_at_start=self.late,
            late=self.late,
            late_batches=list(self.late_batches),
        )

    def redirected(self, change: Callable[[Any], MethodRun]) -> ReplayJournal:
        """The journal of a changed run, which keeps the points of an unfinished generation."""
        run = self.run
        new_points = self.new_points()
        with np.errstate(all="ignore"):
            if len(new_points) and run.generations:
                run = run.with_points(new_points)
            return ReplayJournal(change(run), offspring=self.offspring)

    # What users and checkpoints see

    def snapshot(self) -> Snapshot:
        """The last complete state, with the points that have been evaluated since."""
        if self.inherited_snapshot is not None:
            return self.inherited_snapshot
        if self._snapshot is None:
            points = self.new_points()
            with np.errstate(all="ignore"):
                run = self.run.with_points(points) if len(points) else self.run
                self._snapshot = run.snapshot()
        return self._snapshot

    def new_points(self) -> Points:
        """The points that have been evaluated since the last complete state, probes aside."""
        parts = [self._new_points_of_answers()]
        for batch in [*self.batches, *self.late_batches]:
            if not batch.answer.refusal:
                parts.append(batch.answer.points[batch.are_offspring])
        return joined(parts).without_jacobians()

    def _new_points_of_answers(self) -> Points:
        """Each answer is joined once, as each tell() shows the front and a generation may have thousands."""
        parts = [self._joined_points]
        for n_probes, answer in self.answers[self._n_joined :]:
            if isinstance(answer, Answer):
                parts.append(answer.points[n_probes:].without_jacobians())
        self._n_joined, self._joined_points = len(self.answers), joined(parts)
        return self._joined_points

    def shown_points(self) -> list[Points]:
        """The points that may yet appear in `pop`, `opt` or `off`."""
        parts = [self.run.evaluated_points(), self.run.unconfirmed(), self.new_points(), *self.earlier_parts]
        if self.offspring is not None:
            parts.append(self.offspring.points)
        return [*parts, unevaluated(self.run.model.shape, self.late.X)]

    def evaluated(self) -> list[Points]:
        """The points of the answers that hold values, and those of the last state."""
        parts = []
        for _, answer in self.answers:
            if isinstance(answer, Answer):
                has_values = ~np.isnan(answer.points.values).all(axis=1)
                parts.append(answer.points[has_values].without_jacobians())
        return [*parts, self.new_points(), self.run.evaluated_points()]


def _resume(task: Task[MethodRun], answer: Answer | None) -> Request | MethodRun:
    """Run the task to its next request, or to its end. A new task is started with None."""
    try:
        with np.errstate(all="ignore"):  # failed evaluations travel through the methods as NaN
            return next(task) if answer is None else task.send(answer)
    except StopIteration as stop:
        return stop.value


def _as_answer_to(
    pending: Request | MethodRun, recorded: Answer | PackedProbes, late: LatePoints
) -> Answer | None:
    """The recorded answer, unpacked; or None if it answered another request than the pending one."""
    if not isinstance(pending, Request):
        return None
    if isinstance(recorded, PackedProbes):
        return recorded.unpacked(pending.X) if recorded.checksum == _checksum(pending.X) else None
    if recorded.places is not None:
        return recorded if late.could_have_given(pending, recorded) else None
    if recorded.refusal:
        return recorded if pending.kind.is_trace else None
    return recorded if np.array_equal(pending.X, recorded.points.X) else None


def _belongs_to(pending: Request | MethodRun, batch: Batch) -> bool:
    """Whether the batch answers some rows of the pending request."""
    if not isinstance(pending, Request) or batch.kind is not pending.kind:
        return False
    if not (batch.rows < len(pending.X)).all():
        return False
    return np.array_equal(pending.X[batch.rows], batch.answer.points.X)


def _is_worth_packing(request: Request, answer: Answer) -> bool:
    has_only_probes = request.kind is Kind.PROBES and not request.spare
    return has_only_probes and answer.points.X.size + answer.points.values.size >= MIN_PACKED_FLOATS


def _checksum(X: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(X).data)
