"""How the methods ask for evaluations.

No method calls the problem. Each is a *task*: a generator that yields "these points are needed" and
is sent their values. So the same code serves ``minimize``, ask and tell, and parallel runners.

With `n_offsprings`, a batch may be answered *in part*, as soon as a worker is free. Its other points stay
out, and a later answer brings their values. Only `_front/spare_points.py` sends such requests, so every other
task gets one point for each row that it has asked for.
"""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, TypeVar

import numpy as np

from .._base.table import Array, Cells, Integers, Mask, Table, empty_cells, is_empty, joined
from .derivatives.colouring import Colouring
from .shape import Shape

T = TypeVar("T")

HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, as in Fibonacci hashing
HASH_SHIFT = np.uint64(32)  # half a word, which mixes the high bits into the low ones


@dataclass
class Points(Table):
    """Evaluated points."""

    X: Array  # (k, n_var)
    values: Array  # (k, n_rows)
    jacobian: Cells  # cells of (n_rows, n_var), dense or sparse; empty where it is not known

    @property
    def finite(self) -> Mask:
        """Marks the points whose values are all finite."""
        return np.asarray(np.isfinite(self.values).all(axis=1))

    @property
    def digests(self) -> Array:
        return digests(self.X)

    def without_jacobians(self) -> Points:
        return Points(self.X, self.values, empty_cells(len(self)))

    def rows_at(self, X: Array) -> Integers:
        """For each row of X, the last row that holds that point, or -1."""
        index = {x.tobytes(): row for row, x in enumerate(self.X)}
        return np.array([index.get(x.tobytes(), -1) for x in X], dtype=int)


def digests(X: Array) -> Array:
    """A 64-bit hash of each row, which is equal for equal rows and almost surely different for others."""
    # Each column gets its own offset, so that the hash depends on the order of the entries.
    offsets = np.arange(1, X.shape[1] + 1, dtype=np.uint64) * HASH_MULTIPLIER
    bits: Array = np.ascontiguousarray(X).view(np.uint64) + offsets
    for _ in range(2):
        bits ^= bits >> HASH_SHIFT
        bits *= HASH_MULTIPLIER
    bits ^= bits >> HASH_SHIFT
    return bits.sum(axis=1)


def unevaluated(shape: Shape, X: Array) -> Points:
    """Points whose values are not known, and stand as NaN."""
    return Points(X, np.full((len(X), shape.n_rows), np.nan), empty_cells(len(X)))


class Kind(Enum):
    """What a request asks for."""

    VALUES = auto()  # values, at points that are candidates for the front
    PROBES = auto()  # values, at points that serve to measure and never become members
    VALUES_WITH_GRADIENTS = auto()  # values, and whichever of dF, dG and dH the problem sets
    OWN_GRADIENTS = auto()  # the same outputs, at points where only the gradients are needed
    FUNCTION = auto()  # the Jacobians of the user's `gradient=` function; the values are NaN
    HESSIAN = auto()  # the matrices of the user's `hessian=` function, in the Jacobians' cells
    TRACE = auto()  # values and Jacobians from autograd's trace of the model
    TRIAL_TRACE = auto()  # a trace in which any exception only shows that the model cannot be traced
    PAUSE = auto()  # no points: a chance to stop for the time limit between two long computations

    @property
    def has_offspring(self) -> bool:
        """Whether its points are candidates for the front, which pymoo's `off` shows."""
        return self in (Kind.VALUES, Kind.VALUES_WITH_GRADIENTS)

    @property
    def is_function(self) -> bool:
        return self in (Kind.FUNCTION, Kind.HESSIAN)

    @property
    def is_trace(self) -> bool:
        return self in (Kind.TRACE, Kind.TRIAL_TRACE)

    @property
    def has_own_gradients(self) -> bool:
        return self in (Kind.VALUES_WITH_GRADIENTS, Kind.OWN_GRADIENTS)


@dataclass(frozen=True)
class Request:
    """The points that a task needs next, and what it needs of them."""

    X: Array  # (k, n_var)
    kind: Kind = Kind.VALUES
    keys: tuple[str, ...] = ()  # the outputs to trace, of "F", "G" and "H"
    colouring: Colouring | None = None  # lets a trace of sparse outputs take few passes
    spare: int = 0  # how many of the last rows are spare points, which only fill a batch
    multipliers: Array | None = None  # (k, n_rows) the weights of the outputs in each Hessian
    wants_outputs: bool = False  # whether the answer must hold the model's further outputs
    # So many successful points of any request suffice, or else the rows that are not spare. With inf, those
    # rows are needed in any case. With None, the spare points are waited for too.
    enough: float | None = None
    waits: bool = True  # if not, it may be answered in part

    @property
    def probes(self) -> int:
        """How many of the first rows are probes, which are no candidates for the front."""
        if self.kind.has_offspring:
            return 0
        return len(self.X) - self.spare

    def points(self, rows: Integers) -> Array:
        """The given rows of X, which must be in rising order. Do not change the result: it may be a view."""
        are_consecutive = len(rows) > 0 and rows[-1] - rows[0] < len(rows)
        if are_consecutive:
            return self.X[rows[0] : rows[-1] + 1]
        return self.X[rows]


@dataclass(frozen=True)
class Answer:
    """What a request found."""

    points: Points
    keys: tuple[str, ...] = ()  # the outputs whose rows the points' Jacobians hold
    refusal: str = ""  # why the model cannot be traced; then there are no points
    outputs: tuple[Mapping[str, Any], ...] = ()  # each point's further outputs, if the request wants them
    # For an answer in part
    places: Integers | None = None  # of its points among those that were out, followed by the request's rows
    n_probes: int = 0  # how many of its first points are probes

    @classmethod
    def joined(cls, answers: Sequence[Answer]) -> Answer:
        """One answer with the points of all these.

        The first Jacobian decides which outputs the Jacobians hold. Those that hold others are dropped.
        """
        if len(answers) == 1:
            return answers[0]
        with_jacobians = (answer for answer in answers if not is_empty(answer.points.jacobian).all())
        first = next(with_jacobians, None)
        keys = min((answer.keys for answer in answers), key=len) if first is None else first.keys

        points = joined([answer._points_for(keys) for answer in answers])
        outputs = tuple(of_point for answer in answers for of_point in answer.outputs)
        return cls(points, keys, outputs=outputs)

    def at(self, rows: Integers) -> Answer:
        """The answer for some of its points."""
        outputs = tuple(self.outputs[row] for row in rows) if self.outputs else ()
        return replace(self, points=self.points[rows], outputs=outputs)

    def points_with_full_jacobians(self, shape: Shape) -> Points:
        """The points, with their Jacobians only if those hold all outputs."""
        return self._points_for(shape.keys)

    def _points_for(self, keys: tuple[str, ...]) -> Points:
        return self.points if self.keys == keys else self.points.without_jacobians()


Task = Generator[Request, Answer, T]


def pause(shape: Shape) -> Request:
    """A request without points, at which the run may stop for its time limit."""
    return Request(np.empty((0, shape.n_var)), Kind.PAUSE)


def values_at(X: Array, kind: Kind = Kind.PROBES) -> Task[Array]:
    """The values at X, (k, n_rows). The whole row of a point is NaN if the model failed there."""
    answer = yield Request(X, kind)
    points = answer.points
    return np.where(points.finite[:, None], points.values, np.nan)
