"""The points whose requests have been answered without them, because their workers were still busy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.table import Array, Cells, Integers, Mask, Table, cells
from .._model.batch import Batch
from .._model.requests import Answer, Request


class Missing(NamedTuple):
    """Some rows of a request that have no values yet."""

    request: Request
    rows: Integers  # in rising order
    are_late: bool = False  # then the request only stands for the table of `LatePoints`

    @property
    def X(self) -> Array:
        return self.request.points(self.rows)


def count_of(parts: Sequence[Missing]) -> int:
    return sum(len(part.rows) for part in parts)


def first_of(parts: Sequence[Missing], count: float) -> list[Missing]:
    """At most `count` of their rows."""
    kept: list[Missing] = []
    for part in parts:
        room = int(min(len(part.rows), count - count_of(kept)))
        if room > 0:
            kept.append(part._replace(rows=part.rows[:room]))
    return kept


@dataclass
class LatePoints(Table):
    """In the order in which they were requested, with what their requests said of them."""

    X: Array
    kinds: Cells
    are_offspring: Mask

    @classmethod
    def none(cls) -> LatePoints:
        return cls.of(Request(np.empty((0, 0))))

    @classmethod
    def of(cls, request: Request) -> LatePoints:
        count = len(request.X)
        return cls(request.X, cells([request.kind] * count), np.arange(count) >= request.probes)

    def missing(self, arrived: Sequence[Batch]) -> list[Missing]:
        """The rows that none of the batches answers, grouped so that one request can stand for each group."""
        if not len(self):
            return []
        groups: dict[tuple, list[int]] = {}
        for row in np.delete(np.arange(len(self)), rows_of(arrived)).tolist():
            groups.setdefault((self.kinds[row], self.are_offspring[row]), []).append(row)

        parts = []
        for (kind, are_offspring), rows_of_group in groups.items():
            request = Request(self.X, kind, spare=len(self) if are_offspring else 0)
            parts.append(Missing(request, np.array(rows_of_group), are_late=True))
        return parts

    def after(self, request: Request, answer: Answer) -> LatePoints:
        """Those that are late once the request has had this answer."""
        if answer.places is None:
            return self
        return self._followed_by(request).without(answer.places)

    def _followed_by(self, request: Request) -> LatePoints:
        requested = LatePoints.of(request)
        return self + requested if len(self) else requested

    def could_have_given(self, request: Request, answer: Answer) -> bool:
        """Whether an answer in part holds just the points that stand in its places."""
        assert answer.places is not None
        X = self._followed_by(request).X
        if request.waits or (answer.places >= len(X)).any():
            return False
        return np.array_equal(X[answer.places], answer.points.X)

    def answer_in_part(self, late_batches: Sequence[Batch], batches: Sequence[Batch]) -> Answer:
        """All that has arrived: of these points, and of the pending request.

        Its order does not depend on that of the batches, so a store gives the same answer again.
        """
        arrived = [*late_batches, *(replace(batch, rows=len(self) + batch.rows) for batch in batches)]
        places = rows_of(arrived)
        are_offspring = np.concatenate([batch.are_offspring for batch in arrived])
        order = np.lexsort([places, are_offspring])

        answer = Answer.joined([batch.answer for batch in arrived]).at(order)
        return replace(answer, places=places[order], n_probes=int((~are_offspring).sum()))


def rows_of(batches: Sequence[Batch]) -> Integers:
    return np.concatenate([np.arange(0), *(batch.rows for batch in batches)])
