"""Answering a method's requests: from the cache, by calling the model, or through ask and tell.

A method never calls the model. It yields a `Request` for points, and waits for the `Answer`.
`RequestEvaluator.advance` is the loop that serves those requests until the generation ends.

From the model's return to the store, a value takes these steps:

1. It is checked before pymoo reshapes it. `output_checks.checking_shapes` refuses a vectorised model's
   transposed or sparse output. `runner.RecordingRunner` copies an elementwise model's outputs, point by
   point. `problem_calls.run_problem` installs both for one call, and returns pymoo's dict `out`.
2. It is converted. `ModelCaller.to_batch` has `problem_calls.to_answer` put F, G and H in one array, and
   wraps that in a `Batch`, with the designs as the model saw them and with the model's further outputs.
3. It is kept. `RequestEvaluator._keep` queues the batch for the store, with the values as the model gave
   them. It gives the method a copy, in which pymoo's tolerance is taken off G (`_add_to_journal`).
4. It is written. `_keep` ends with `StoreWriter.save` (`_store/writer.py`), which turns the batch into rows
   and commits them. Without `store=`, they go to a temporary store, and only once the model is slow.

So with `store=`, a value is on disk before the method sees it: `ReplayJournal.record` resumes the method only
with values that have been kept.

Other values join on the way. Those of tell() and of an executor enter at step 2 (`handouts.py`).
Derivatives from a function or from a trace enter at step 3. While a store awaits them, the points of a pool
take steps 2 to 4 as they arrive (`ModelCaller.values`). Cached values go straight to `_add_to_journal`.

A request that does not wait is answered in part, with all that has arrived when a worker is free again. Its
other points become the journal's *late* points. They are served like the rows of the pending request, before
which they come, and they count against the limit until they arrive.
"""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._base.table import Array, Integers, joined
from .._model.batch import Batch
from .._model.requests import Kind, Points, Request, unevaluated
from .._model.shape import Shape
from .._problem.adapter_base import with_model_names
from .._problem.designs import Designs
from .._run import MethodRun
from .._store.temporary import TemporaryWriter
from .._store.writer import PendingEntry, RunSignature, StoreWriter
from .allowance import Allowance
from .asked_points import AskedPoints, not_out
from .cache import CacheHits, DesignCache
from .caller import KeepBatch, ModelCaller
from .late_points import Missing, first_of
from .replay import ReplayJournal
from .tracing import refusal


@dataclass
class RequestEvaluator:
    """Serves one run. The algorithm's `evaluator` is another object: pymoo's, which counts `n_eval`."""

    journal: ReplayJournal  # the generation in progress
    cache: DesignCache  # values from outside the run
    caller: ModelCaller
    allowance: Allowance
    asked: AskedPoints | None = None
    store_remark: str = ""  # for the result's message
    interruptions: int = 0  # how often an exception has ended the run

    @classmethod
    def starting(cls, algorithm: Any, journal: ReplayJournal, seed: int) -> RequestEvaluator:
        """With a new writer and a new cache."""
        signature = RunSignature.of(algorithm.problem, journal.run.model.shape, seed)
        has_store = algorithm.store is not None
        writer = (
            StoreWriter(signature, algorithm.store) if has_store else TemporaryWriter(signature, path=None)
        )
        return cls.of(algorithm, journal, DesignCache(writer, has_store))

    @classmethod
    def of(cls, algorithm: Any, journal: ReplayJournal, cache: DesignCache) -> RequestEvaluator:
        """With a journal and a cache that exist, as those of a checkpoint do."""
        if isinstance(cache.writer, TemporaryWriter):
            cache.writer.attach_to(algorithm, has_run=algorithm.evaluator.n_eval > 0)
        designs = Designs(weakref.ref(algorithm), journal.run.model.shape)
        allowance = Allowance(weakref.proxy(algorithm), journal.run.spends_like_nsga2)
        return cls(journal, cache, ModelCaller(designs), allowance)

    def copy_for(self, algorithm: Any) -> RequestEvaluator:
        """For a copy of the algorithm. The two share the method's states, which never change."""
        cache = self.cache.copy()
        if isinstance(cache.writer, TemporaryWriter):
            cache.writer.path = None  # or else the copy would delete the original's file when it ends
            cache.writer.attach_to(algorithm, has_run=True)
        extras = copy.deepcopy(self.designs.extras)
        designs = replace(self.designs, owner=weakref.ref(algorithm), extras=extras)
        return replace(
            self,
            journal=self.journal.copy(),
            cache=cache,
            caller=replace(self.caller, designs=designs, wait_limits=replace(self.caller.wait_limits)),
            allowance=replace(self.allowance, algorithm=weakref.proxy(algorithm)),
        )

    @property
    def writer(self) -> StoreWriter:
        return self.cache.writer

    @property
    def designs(self) -> Designs:
        return self.caller.designs

    @property
    def shape(self) -> Shape:
        return self.designs.shape

    @property
    def generation(self) -> int:
        """The number of the generation in progress, from 1."""
        return self.journal.run.generations + 1

    # A generation

    def advance(self, *, hands_out: bool) -> MethodRun | Array | None:
        """Go on with the generation. Returns its new state, or None if a limit has cut it short.

        With `hands_out`, the user evaluates the points through ask and tell. It then stops at the first
        points that are needed, and returns those that may go out now, which may be none.
        """
        self.allowance.start_clock()
        self.open_store()

        awaits_all_tells = self.cache.recheck is not None or self.journal.inherits_ask
        if awaits_all_tells and self.asked is not None:
            return self._next_points([])

        checks = self._pending_checks()
        while checks is not None:
            if hands_out:
                return checks.X
            if not self._evaluate_checks(checks):
                return None
            checks = self._pending_checks()

        pending = self._pending()
        while isinstance(pending, Request):
            if hands_out and pending.kind.is_trace:
                self._refuse_trace(pending)
            else:
                if not self._answer_from_cache(pending):
                    return self.finish_late_points(hands_out=hands_out)
                if not self.journal.can_answer(pending):
                    missing = self.missing(pending)
                    if hands_out and not pending.kind.is_function:
                        return self._next_points(missing)
                    if not all(map(self._evaluate, missing)):
                        return None
            self._require_outputs(is_final=False)
            self._resume_method(pending)
            pending = self._pending()

        self._require_outputs(is_final=True)
        return pending

    def awaits_late_points(self) -> bool:
        """Whether a run that a limit has ended should still get the points that it has paid for."""
        if self.journal.run.finished or not self.journal.n_missing_late:
            return False
        return self.allowance.evaluations_left() >= 1 and not self.allowance.is_out_of_time()

    def finish_late_points(self, *, hands_out: bool) -> Array | None:
        """Like `advance`, once no further request may begin. Returns None when no more values will come."""
        while self.awaits_late_points():
            self.open_store()
            parts = self.journal.missing_late()
            has_passed_checks = self.cache.recheck is None
            hits = self.cache.find(not_out(parts, self.asked) if has_passed_checks else [], self.designs)
            if hits.count and len(hits.replayed_ids) <= self.allowance.evaluations_left():
                self._take_hits(hits)
            elif hands_out:
                return self._next_points(parts)
            else:
                self._evaluate(first_of(parts, self.allowance.evaluations_left())[0])
        return None

    def close_generation(self, run: MethodRun | None) -> None:
        """Keep the generation's new state, if any, and forget the further outputs that nobody can see."""
        self.journal = self.journal.closed(run)
        if self.asked is not None:  # a callback may take a checkpoint
            self.asked = replace(self.asked, n_eval=self.allowance.spent)
        if self.designs.extras:
            out = [] if self.asked is None else [unevaluated(self.shape, self.asked.X)]
            self.designs.forget_all_but(self.journal.shown_points() + self._inherited_points() + out)

    def redirect(self, change: Callable[[Any], MethodRun]) -> None:
        """Go on with the run that `change` makes of this one."""
        if self.generation == 1:
            starts = self.journal.new_points()
            if len(starts):
                self.cache.inherited = starts  # the first generation will ask for them again
        self.journal = self.journal.redirected(change)

    def evaluated(self) -> Points:
        """The distinct points with their values that the run still holds."""
        points = joined(self._inherited_points() + self.journal.evaluated())
        return points[np.unique(points.rows_at(points.X))]

    def _inherited_points(self) -> list[Points]:
        return [] if self.cache.inherited is None else [self.cache.inherited]

    def _require_outputs(self, *, is_final: bool) -> None:
        """In the first generation, refuse a model that never sets an output which it declares."""
        if self.generation == 1:
            starts = self.journal.new_points()
            if len(starts):
                self.caller.require_outputs(starts.values, is_final=is_final)

    # One request

    def _pending(self) -> Request | MethodRun:
        """The points that are needed next, or the new state once the generation is complete."""
        while True:
            journal = self.journal
            self.writer.save()
            # After ask(), the budget stays: the points were planned for it, and n_eval may have grown since.
            is_planned = journal.has_begun or (journal.has_handed_out and self.asked is not None)
            if not is_planned:
                n_out = journal.n_missing_late
                journal.begin(self.cache.generation_inputs(journal.run, self.designs, self.allowance, n_out))

            pending = journal.pending()
            if isinstance(pending, Request) or not pending.is_mid_generation:
                return pending
            self.journal = journal.continued(pending)

    def missing(self, request: Request) -> list[Missing]:
        """The rows without values that workers should have while this request is pending."""
        rows = self.journal.missing(request)
        own = [Missing(request, rows)] if len(rows) else []
        runs_here = request.kind.is_function or request.kind.is_trace
        return own if runs_here else self.journal.missing_late() + own

    def _answer_from_cache(self, request: Request) -> bool:
        """Take cached values until the method can go on, or none is left. Returns False at a limit."""
        journal = self.journal
        allowance = self.allowance
        n_missing = len(journal.missing(request))
        if journal.batches and not n_missing:
            allowance.was_request_too_expensive = False
            return True

        hits = self._hits_for(request)
        cost = journal.n_missing_late + n_missing - hits.count + len(hits.replayed_ids)
        allowance.was_request_too_expensive = cost > allowance.evaluations_left()
        if allowance.was_request_too_expensive or allowance.is_out_of_time():
            return False

        self._take_hits(hits)
        while hits.ends_round:
            hits = self._hits_for(request)
            self._take_hits(hits)
        return True

    def _hits_for(self, request: Request) -> CacheHits:
        if self.journal.can_answer(request):  # the stored run went on at once too
            return CacheHits()
        return self.cache.find(not_out(self.missing(request), self.asked), self.designs)

    def _take_hits(self, hits: CacheHits) -> None:
        self.writer.mark_used(hits.replayed_ids)
        self.allowance.charge(len(hits.replayed_ids))
        for missing, batch in hits.batches:
            self._add_to_journal(missing, batch)
        self.journal.has_freed_worker |= hits.ends_round

    def _evaluate(self, missing: Missing) -> bool:
        """Evaluate these rows, in one or more calls. Returns whether the time sufficed."""
        request, rows, _ = missing
        # This runs any repair on all points at once, so that its outcome does not depend on the calls' sizes.
        self.designs.numbers(request.points(rows))

        remaining = rows
        while len(remaining) and not self.journal.is_refused:
            if self.allowance.is_out_of_time():
                return False
            size = self._call_size(request.kind, len(remaining))
            if not self._call(request, remaining[:size], partial(self._keep, missing)):
                return False
            remaining = remaining[size:]
        return True

    def _call_size(self, kind: Kind, count: int) -> int:
        return self.caller.call_size(kind, count, self.allowance, is_stored=self.writer.writes_each_value())

    def _call(self, request: Request, rows: Integers, keep: KeepBatch) -> bool:
        """One call of the model. Returns whether all its points have returned in time."""
        self.writer.start_model()
        try:
            if request.kind.is_function:
                keep(self.caller.derivatives(request, rows, self.journal.jacobian_keys))
                return True
            if request.kind.is_trace:
                keep(self.caller.traced(request, rows))
                return True
            return self.caller.values(
                request, rows, keep=keep, is_awaited=self.writer.writes_each_value, allowance=self.allowance
            )
        finally:
            self.writer.stop_model()

    def _keep(self, missing: Missing, batch: Batch) -> None:
        """Keep new evaluations. The write comes last, so that nothing is lost if it fails."""
        self.queue(missing, batch)
        self.writer.save()

    def queue(self, missing: Missing, batch: Batch) -> None:
        if len(batch):
            self.writer.add(PendingEntry(self.generation, batch))
        self._add_to_journal(missing, batch)

    def _add_to_journal(self, missing: Missing, batch: Batch) -> None:
        """Put evaluations, new or cached, in the method's form, and set their further outputs aside."""
        request = missing.request
        designs = self.designs
        names_before = designs.output_names

        answer = replace(batch.answer, points=designs.for_method(batch.answer.points))
        if request.wants_outputs:
            outputs = tuple(batch.outputs_at(place) for place in range(len(batch)))
            answer = replace(answer, outputs=outputs)
        self.journal.add(replace(batch, answer=answer, outputs={}), is_late=missing.are_late)

        may_be_shown = batch.kind is not Kind.PROBES or request.spare
        if may_be_shown:
            designs.keep_outputs(answer.points.X, batch.outputs)
        if request.wants_outputs or designs.output_names != names_before:
            designs.keep_cached_outputs(self.journal.run.unconfirmed())

    def _resume_method(self, request: Request) -> None:
        """Send the method its answer. It raises a ValueError if it finds the answer wrong."""
        if len(self.journal.late) or len(self.journal.missing(request)):
            self.writer.end_round(self.generation)
        try:
            self.journal.record(request)
        except ValueError as error:
            problem = self.caller.algorithm.problem
            error.args = tuple(with_model_names(problem, str(argument)) for argument in error.args)
            if self.cache.has_store and not self.journal.run.model.sources:
                # The gradients are wrong. The user will mend them, and must not get the stored ones back.
                self.writer.open().invalidate_gradients(self.writer.used)
            raise

    # The checks that a store belongs to this model. They do not count, so a restart costs no budget.

    def open_store(self) -> None:
        self.cache.open(self.designs)

    def _pending_checks(self) -> Request | None:
        """The stored designs that are to be evaluated again next; None once the model has passed."""
        recheck = self.cache.recheck
        if recheck is None:
            return None
        rows = recheck.wanted(is_out_of_time=self.allowance.seconds_left() <= 0)
        if rows:
            batch_size = self.caller.algorithm.n_offsprings  # None for any size
            return recheck.request(rows[:batch_size], self.designs)
        self.cache.conclude_recheck()
        self.store_remark = recheck.remark()
        return None

    def _evaluate_checks(self, checks: Request) -> bool:
        """One call of the model. Returns whether any of its points has returned in time."""
        recheck = self.cache.recheck
        assert recheck is not None
        pymoo_evaluator = self.caller.algorithm.evaluator
        n_eval_before = pymoo_evaluator.n_eval
        checks_before = recheck.evaluations
        try:
            size = self._call_size(checks.kind, len(checks.X))
            self._call(checks, np.arange(size), self.keep_checks)
        finally:
            pymoo_evaluator.n_eval = n_eval_before
        return recheck.evaluations > checks_before

    def keep_checks(self, batch: Batch) -> None:
        assert self.cache.recheck is not None
        self.cache.recheck.add(batch)
        self.cache.recheck.save_matches(self.writer)

    # Points that go out, through ask() or to an executor

    def _next_points(self, missing: list[Missing]) -> Array:
        """Those of the missing rows that are not out yet, as far as there are workers and evaluations."""
        n_out = 0 if self.asked is None else len(self.asked.X)
        n_workers = self.caller.algorithm.n_offsprings or np.inf
        room = min(n_workers, self.allowance.evaluations_left()) - n_out
        parts = first_of(not_out(missing, self.asked), room)
        return np.vstack([self.journal.run.no_points().X, *(part.X for part in parts)])

    def forget_asked(self) -> None:
        """Give up on the points that are out. Those that are still needed will go out again."""
        self.asked = None
        self.journal.inherits_ask = False
        self.writer.stop_model()

    def _refuse_trace(self, request: Request) -> None:
        carrier = "ask and tell" if self.caller.algorithm.executor is None else "an executor"
        answer = refusal(self.shape, f"{carrier} cannot carry a trace")
        no_rows = np.arange(0)
        self.journal.add(Batch.of(request, no_rows, answer.points.X, answer))
