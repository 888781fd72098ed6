"""Handing points out, through ask() or to an executor, and taking their values back in any order."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymoo.core.population import Population

from .._base.table import Array, Integers
from .._model.batch import Batch
from .._model.requests import Kind, Request
from .._problem.variables import as_numbers
from .._store.writer import PendingEntry
from .asked_points import AskedPoints, Matcher, places_of_told
from .evaluator import RequestEvaluator
from .late_points import Missing
from .problem_calls import outputs_of


@dataclass(frozen=True)
class Handouts:
    """It has no state of its own: the points that are out are the evaluator's `asked`."""

    evaluator: RequestEvaluator

    @property
    def _pymoo_evaluator(self) -> Any:
        return self.evaluator.caller.algorithm.evaluator

    def wants_gradients(self) -> bool:
        """Whether any point that may go out next is to bring the problem's own gradients."""
        kinds = [missing.request.kind for missing in self._awaited(is_pending=self._has_pending_request())]
        return any(kind.has_own_gradients for kind in kinds)

    def hand_out(self, X: Array) -> None:
        """Note that these points are out. The time until they are back counts as the model's."""
        evaluator = self.evaluator
        all_out = X if evaluator.asked is None else np.vstack([evaluator.asked.X, X])
        evaluator.asked = AskedPoints(all_out, evaluator.allowance.spent, n_latest=len(X))
        evaluator.journal.has_handed_out |= self._has_pending_request()
        evaluator.writer.stop_model()
        evaluator.writer.start_model()

    def _has_pending_request(self) -> bool:
        return self.evaluator.journal.is_suspended and not self._is_checking

    @property
    def _is_checking(self) -> bool:
        """Whether the points that are out are a store's checks."""
        return self.evaluator.cache.recheck is not None and bool(self.evaluator.cache.recheck.asked)

    def count(self, n_points: int) -> None:
        """Add points that were out to `n_eval`, unless they were checks."""
        if not self._is_checking:
            self._pymoo_evaluator.n_eval += n_points

    @contextmanager
    def counting_alone(self) -> Iterator[None]:
        """The context of an ask() or a tell(), in which `n_eval` leaves out the points that are out.

        If the user evaluates them with the algorithm's own evaluator, that has counted them too early.
        """
        evaluator = self.evaluator
        if evaluator.asked is not None:
            self._pymoo_evaluator.n_eval = evaluator.asked.n_eval
        try:
            yield
        finally:
            if evaluator.asked is not None:
                evaluator.asked = replace(evaluator.asked, n_eval=evaluator.allowance.spent)

    def take_told(self, infills: Population) -> None:
        """Take any of the points that are out, in any order. A mistake in them changes nothing."""
        evaluator = self.evaluator
        asked = evaluator.asked
        assert asked is not None
        if not len(infills):
            evaluator.asked = replace(asked, n_latest=0)
            return

        algorithm = evaluator.caller.algorithm
        told_designs = as_numbers(algorithm.problem, infills.get("X"))
        places = places_of_told(evaluator.designs.numbers(asked.X), told_designs)
        out = outputs_of(infills[places.argsort()], evaluator.shape)
        places = np.sort(places)
        self._as_batch(asked.X[places], out)  # raises at an output that is missing, or has the wrong shape

        users_count = evaluator.allowance.spent
        with self.counting_alone():
            self.count(len(places))
            if len(places) == len(asked.X) and not self._is_checking:  # any surplus is then the user's own
                self._pymoo_evaluator.n_eval = max(self._pymoo_evaluator.n_eval, users_count)
            self.take(places, out)

    def take(self, places: Integers, out: Mapping[str, Any]) -> None:
        """Take pymoo's `out` for the points in these places among those that are out, in rising order."""
        evaluator = self.evaluator
        asked = evaluator.asked
        assert asked is not None
        X = asked.X[places]
        batch = self._as_batch(X, out)
        awaited = [] if self._is_checking else self._awaited(is_pending=evaluator.journal.has_handed_out)

        evaluator.asked = asked.without(places)  # they are the run's now, even if the store cannot take them
        evaluator.writer.stop_model()
        if evaluator.asked is not None:
            evaluator.writer.start_model()

        if self._is_checking:
            self._keep_told_checks(replace(batch, rows=places))
            return

        unwanted = self._answer(awaited, X, out)
        if len(unwanted):
            self._cache_unwanted(self._as_batch(X[unwanted], _rows_of(out, unwanted, len(X))))
        evaluator.writer.save()

    def _answer(self, awaited: list[Missing], X: Array, out: Mapping[str, Any]) -> Integers:
        """Give the missing rows the values that `out` has for them. Returns the rows of X that none wants."""
        evaluator = self.evaluator
        told = Matcher(X)
        is_wanted = np.zeros(len(X), dtype=bool)
        for missing in awaited:
            matches = told.take(missing.X)
            is_told = matches >= 0
            if is_told.any():
                is_wanted[matches[is_told]] = True
                own_out = _rows_of(out, matches[is_told], len(X))
                batch = evaluator.caller.to_batch(missing.request, missing.rows[is_told], own_out)
                evaluator.queue(missing, batch)
        evaluator.journal.has_freed_worker = True
        return np.flatnonzero(~is_wanted)

    def _awaited(self, *, is_pending: bool) -> list[Missing]:
        """The missing rows of the late points, and of the method's request if that `is_pending`."""
        evaluator = self.evaluator
        pending = evaluator.journal.pending() if is_pending else None
        if isinstance(pending, Request):
            return evaluator.missing(pending)
        return evaluator.journal.missing_late()

    def _as_batch(self, X: Array, out: Mapping[str, Any]) -> Batch:
        """With all that `out` holds, as no request says what is wanted of it."""
        return self.evaluator.caller.to_batch(Request(X, Kind.VALUES_WITH_GRADIENTS), np.arange(len(X)), out)

    def _keep_told_checks(self, batch: Batch) -> None:
        evaluator = self.evaluator
        assert evaluator.cache.recheck is not None
        try:
            evaluator.keep_checks(batch)
        finally:
            evaluator.cache.recheck.forget_asked(batch.rows)

    def _cache_unwanted(self, batch: Batch) -> None:
        """Keep told points that the method does not want now, as when another release asked for them."""
        evaluator = self.evaluator
        evaluator.writer.add(PendingEntry(evaluator.generation, batch))
        evaluator.designs.keep_outputs(batch.answer.points.X, batch.outputs)
        evaluator.cache.inherited = evaluator.evaluated() + evaluator.designs.for_method(
            batch.answer.points_with_full_jacobians(evaluator.shape)
        )
        if evaluator.asked is None:
            evaluator.journal = replace(evaluator.journal, inherits_ask=False)


def _rows_of(out: Mapping[str, Any], rows: Integers, count: int) -> dict[str, Any]:
    """pymoo's `out` for some of its `count` points."""
    return {key: value[rows] for key, value in out.items() if np.shape(value)[:1] == (count,)}
