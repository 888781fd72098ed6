"""The members of the population, and why each one stopped."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from .._model.rounds import Points
from .._table import Array, Cells, Integers, Mask

M = TypeVar("M", bound="Members")


class Status(IntEnum):
    """Users see the names in lower case."""

    MOVING = 0  # takes another step in the next generation
    CONVERGED = 1  # feasible, and passed the test of criticality
    NOISY = 2  # feasible, and as critical as the noise lets us measure
    STALLED = 3  # feasible, but no step improves it
    STEP_LIMIT = 4  # feasible, and out of steps
    INFEASIBLE = 5  # stopped without reaching the feasible set
    FAILED = 6  # its values or derivatives are not finite
    UNREFINED = 7  # evaluated, but never advanced


@dataclass
class Members(Points):
    status: Integers
    criticality: Array
    multipliers: Array  # (k, n_rows), in the user's units
    penalty: Array  # sigma
    steps: Integers

    @classmethod
    def at(cls: type[M], points: Points, penalty: float = 0.0, **more: Any) -> M:
        count = len(points)
        return cls(
            points.X.copy(),
            points.values.copy(),
            points.jacobian.copy(),
            status=np.where(points.finite, int(Status.MOVING), int(Status.FAILED)),
            criticality=np.full(count, np.nan),
            multipliers=np.full(points.values.shape, np.nan),
            penalty=np.full(count, float(penalty)),
            steps=np.zeros(count, dtype=int),
            **more,
        )

    @property
    def points(self) -> Points:
        return Points(self.X, self.values, self.jacobian)

    @property
    def moving(self) -> Mask:
        return self.status == int(Status.MOVING)


@dataclass
class Iterates(Members):
    """Members with all that the default method's step needs."""

    aim: Array  # (k, n_obj) in the user's units; inf for an objective that only counts through rho
    held: Array  # (k, n_obj) values that objectives must have exactly when it stops, or NaN
    slack: Array  # how far beside its aim a member may stop, in the objectives' scales
    tilt: Array  # rho
    thorough: Mask  # whether it goes on until an objective of weight rho would show in its residual
    is_end: Mask  # whether rho shrinks for as long as it holds the member back
    held_back: Mask  # whether rho still did so when it stopped
    insists: Mask  # whether it may stop outside the feasible set only at a stationary point of the violation
    restores: Mask  # whether it ignores the objectives until it is feasible
    prices: Array  # (k, n_rows) the merit's weights, in the user's units
    curvature: Cells  # cells; empty at first
    bundle: Cells  # cells; empty unless it stands on a kink
    radius: Array  # of the trust region, in lengths
    least: Array  # the least criticality so far
    idle: Integers  # steps in a row that gained next to nothing


AnyIterates = TypeVar("AnyIterates", bound=Iterates)
