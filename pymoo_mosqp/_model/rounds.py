"""How the methods ask for evaluations.

No method calls the problem. Each is a *task*: a generator that yields "these points are needed" and
is sent their values. So one code serves ``minimize``, ask and tell, and parallel runners.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeVar

import numpy as np

from .._table import Array, Table, empty_cells
from .colouring import Colouring
from .shape import Shape

T = TypeVar("T")


@dataclass
class Points(Table):
    """Evaluated points."""

    X: Array  # (k, n_var)
    values: Array  # (k, n_rows)
    jacobian: Array  # cells of (n_rows, n_var), dense or sparse; empty where it is not known

    @property
    def finite(self) -> Array:
        return np.asarray(np.isfinite(self.values).all(1))


def unevaluated(shape: Shape, X: Array) -> Points:
    """Points whose values are not known, and stand as NaN."""
    return Points(X, np.full((len(X), shape.n_rows), np.nan), empty_cells(len(X)))


class Kind(Enum):
    """What a request asks for."""

    VALUES = auto()
    PROBES = auto()  # values, at points that serve to measure and never become members
    VALUES_WITH_GRADIENTS = auto()  # values, and whichever of dF, dG and dH the problem sets
    OWN_GRADIENTS = auto()  # the same, for the sake of the gradients
    FUNCTION = auto()  # the Jacobians of the user's `gradient=` function; the values are NaN
    TRACE = auto()
    TRIAL_TRACE = auto()  # any exception only shows that the model cannot be traced

    @property
    def is_trace(self) -> bool:
        return self in (Kind.TRACE, Kind.TRIAL_TRACE)

    @property
    def has_own_gradients(self) -> bool:
        return self in (Kind.VALUES_WITH_GRADIENTS, Kind.OWN_GRADIENTS)


@dataclass(frozen=True)
class Request:
    """One round of evaluations."""

    X: Array
    kind: Kind = Kind.VALUES
    keys: tuple[str, ...] = ()  # the outputs to trace, of "F", "G" and "H"
    colouring: Colouring | None = None  # which lets a trace of sparse outputs take few passes


@dataclass(frozen=True)
class Answer:
    """What a request found. The points' Jacobians hold the rows of `keys` alone."""

    points: Points
    keys: tuple[str, ...] = ()
    refusal: str = ""  # why a trace cannot be had; then there are no points


Task = Generator[Request, Answer, T]


def values_at(X: Array, kind: Kind = Kind.PROBES) -> Task[Array]:
    """Values alone, with NaN across each row where the model failed."""
    points = (yield Request(X, kind)).points
    return np.where(points.finite[:, None], points.values, np.nan)
