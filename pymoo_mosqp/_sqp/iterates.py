"""The members of the population, and why each one stopped."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from .._base.table import Array, Cells, Integers, Mask, empty_cells
from .._model.requests import Points
from .settings import Settings

AnyMembers = TypeVar("AnyMembers", bound="Members")
AnyIterates = TypeVar("AnyIterates", bound="Iterates")


class Status(IntEnum):
    """Why a member has stopped, if it has. Users see the names in lower case."""

    MOVING = 0  # takes another step in the next generation
    CONVERGED = 1  # feasible, and passed the test of criticality
    NOISY = 2  # feasible, and as critical as the noise lets us measure
    STALLED = 3  # feasible, but no step improves it
    STEP_LIMIT = 4  # feasible, and out of steps
    INFEASIBLE = 5  # stopped without reaching the feasible set
    FAILED = 6  # its values or derivatives are not finite
    UNREFINED = 7  # evaluated, but never advanced
    TIME_LIMIT = 8  # feasible, and a linear model's; the time ran out before it was proved optimal


@dataclass
class Members(Points):
    """Points with what every method reports about them."""

    status: Integers
    criticality: Array  # how far it was from a KKT point when it was last tested, or NaN
    multipliers: Array  # (k, n_rows) in the user's units, or NaN
    penalty: Array  # sigma in the merit function
    steps: Integers  # how many it has taken

    @classmethod
    def at(cls: type[AnyMembers], points: Points, penalty: float = 0.0, **columns: Any) -> AnyMembers:
        """Members that start at these points. `columns` holds the further fields of a subclass."""
        count = len(points)
        return cls(
            X=points.X.copy(),
            values=points.values.copy(),
            jacobian=points.jacobian.copy(),
            status=np.where(points.finite, int(Status.MOVING), int(Status.FAILED)),
            criticality=np.full(count, np.nan),
            multipliers=np.full(points.values.shape, np.nan),
            penalty=np.full(count, float(penalty)),
            steps=np.zeros(count, dtype=int),
            **columns,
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

    # Where it should stop
    reference: Array  # (k, n_obj) the point a, in the user's units; inf for an objective of weight rho alone
    fixed_objectives: Array  # (k, n_obj) values that objectives must have exactly when it stops, or NaN
    slack: Array  # how far beside its reference point it may stop, in the objectives' scales
    rho: Array  # the augmentation coefficient
    has_refined_parents: Mask  # whether it set out between points at which other members had stopped
    is_minimum: Mask  # whether it seeks an individual minimum, so that rho shrinks while it holds it back
    is_limited_by_rho: Mask  # whether rho still held it back when it stopped

    # Feasibility restoration
    must_restore: Mask  # whether it may stop infeasible only at a stationary point of the violation
    is_restoring: Mask  # whether it ignores the objectives until it is feasible

    # What one step hands on to the next
    penalty_weights: Array  # (k, n_rows) w in the merit function, in the user's units
    curvature: (
        Cells  # what it has learnt of the Hessians, or a simplex basis on a linear model; empty at first
    )
    bundle: Cells  # a `Bundle`; empty unless it stands on a kink
    radius: Array  # of the trust region, in scaled variables
    least_criticality: Array  # the least criticality so far
    idle_steps: Integers  # steps in a row that gained next to nothing

    @classmethod
    def new(cls: type[AnyIterates], points: Points, reference: Array, **columns: Any) -> AnyIterates:
        """Members that have taken no step. `columns` overrides the defaults, and adds those of a subclass."""
        count = len(points)
        defaults: dict[str, Any] = {
            "reference": reference.copy(),
            "fixed_objectives": np.full(reference.shape, np.nan),
            "slack": np.zeros(count),
            "rho": np.full(count, Settings.rho),
            "has_refined_parents": np.zeros(count, dtype=bool),
            "is_minimum": np.zeros(count, dtype=bool),
            "is_limited_by_rho": np.zeros(count, dtype=bool),
            "must_restore": np.ones(count, dtype=bool),
            "is_restoring": np.zeros(count, dtype=bool),
            "penalty_weights": np.zeros(points.values.shape),
            "curvature": empty_cells(count),
            "bundle": empty_cells(count),
            "radius": np.full(count, Settings.first_radius),
            "least_criticality": np.full(count, np.inf),
            "idle_steps": np.zeros(count, dtype=int),
        }
        return cls.at(points, **(defaults | columns))
