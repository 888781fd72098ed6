"""The points that are out: handed to the user or to an executor, and not yet back."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.table import Array, Integers
from .late_points import Missing


@dataclass(frozen=True)
class AskedPoints:
    X: Array
    n_eval: int  # without these points, which the user may be counting with the algorithm's own evaluator
    n_latest: int  # how many of the last rows the last ask() gave; 0 once a tell() has followed it

    @property
    def latest(self) -> Array:
        return self.X[len(self.X) - self.n_latest :]

    def without(self, places: Integers) -> AskedPoints | None:
        """Those that are still out after these have come back, or None if there are none."""
        X = np.delete(self.X, places, axis=0)
        return replace(self, X=X, n_latest=0) if len(X) else None


class Matcher:
    """Finds points among the rows of X. Each row serves once, as a point may be out more than once."""

    def __init__(self, X: Array) -> None:
        self._rows: dict[bytes, deque[int]] = defaultdict(deque)
        for row, x in enumerate(X):
            self._rows[point_key(x)].append(row)

    def take(self, points: Array) -> Integers:
        """For each point, the first unused row that holds it, or -1."""
        rows = []
        for x in points:
            unused = self._rows[point_key(x)]
            rows.append(unused.popleft() if unused else -1)
        return np.array(rows, dtype=int)


def point_key(x: Array) -> bytes:
    return (x + 0.0).tobytes()  # adding 0.0 turns -0.0 into 0.0, so that equal points have equal bytes


def not_out(parts: Sequence[Missing], asked: AskedPoints | None) -> list[Missing]:
    """The missing rows that nobody is evaluating."""
    if asked is not None:
        out = Matcher(asked.X)
        parts = [part._replace(rows=part.rows[out.take(part.X) < 0]) for part in parts]
    return [part for part in parts if len(part.rows)]


def places_of_told(designs_out: Array, told: Array) -> Integers:
    """For each design of a tell(), its place among those that are out."""
    places = Matcher(designs_out).take(told)
    unknown = np.flatnonzero(places < 0)
    if len(unknown):
        raise ValueError(
            f"tell() got {len(unknown)} point(s) that are not out, such as x = {told[unknown[0]].tolist()}. "
            "It takes points of the last ask() or of earlier ones, each once and with all its digits. "
            f"Nothing of this tell() was taken, and {len(designs_out)} point(s) are still out."
        )
    return places
