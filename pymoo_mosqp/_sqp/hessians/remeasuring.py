"""When members with many variables have their Hessians measured, by differences of the Jacobian.

A measurement waits for a number of steps in proportion to its cost. So a sparse model gets Newton's method at
once, and a dense one only when quasi-Newton updates have had their chance.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..._base.matrices import is_sparse
from ..._base.table import Array, Cells, Integers, Mask
from ..._model.derivatives.hessian_patterns import Hessians, Plan, Structure
from ..._model.requests import Points, Task
from ..iterates import Iterates
from ..settings import Frame, Settings


class HessianSource(Protocol):
    """What a step needs of the model in order to get second derivatives."""

    structure: Structure | None  # the sparsity of the Hessians, once it has been detected
    has_hessian: bool  # whether the user supplies them

    def jacobians_at(self, X: Array) -> Task[Cells]:
        """The Jacobian at each point, or an empty cell where the model fails."""
        ...

    def hessians_at(self, X: Array, multipliers: Array) -> Task[Cells]:
        """The supplied Hessian of the Lagrangian at each point."""
        ...

    def detect_hessians(self, x: Array, rng: np.random.Generator) -> Task[None]:
        """Find the sparsity of the Hessians near x, and keep it in `structure`."""
        ...

    def measure_hessians(self, plan: Plan, points: Points) -> Task[list[Hessians]]:
        """The Hessians of the plan's outputs at each point."""
        ...


def remeasured(
    frame: Frame,
    source: HessianSource,
    members: Iterates,
    slow: Mask,
    random: Callable[[], np.random.Generator],
) -> Task[Cells]:
    """The members' curvature, measured anew where that is due.

    `slow` marks the members whose last step did little.
    """
    settings = frame.settings
    curvatures = members.curvature.copy()

    detecting_member = _member_to_detect_at(settings, source, members)
    if detecting_member is not None:
        yield from source.detect_hessians(members.X[detecting_member], random())
    if source.structure is None:
        return curvatures

    sparse_plan = source.structure.sparse
    due = _due_for_sparse(curvatures, slow, min_age=_steps_to_wait(settings, sparse_plan))
    if due.size:
        measured = yield from source.measure_hessians(sparse_plan, members.points[due])
        for member, hessians in zip(due, measured):
            curvatures[member] = curvatures[member].with_sparse(hessians)

    dense_plan = source.structure.dense
    if dense_plan is None:
        return curvatures
    due = _due_for_dense(curvatures, slow, min_age=_steps_to_wait(settings, dense_plan))
    if due.size:
        # This measurement is so expensive that the first member's serves all that are due.
        (hessians,) = yield from source.measure_hessians(dense_plan, members.points[due[:1]])
        for member in due:
            curvatures[member] = curvatures[member].with_dense(hessians)
    return curvatures


def _member_to_detect_at(settings: Settings, source: HessianSource, members: Iterates) -> int | None:
    """The member at whose point the sparsity of the Hessians is to be detected now, if any.

    That is due when a member has taken many steps, and twice as many for each further detection. With a
    sparse Jacobian, the first detection is made at once.
    """
    n_detections = 0 if source.structure is None else source.structure.detections
    overdue = np.flatnonzero(members.steps >= settings.steps_before_detection * 2**n_detections)
    if overdue.size:
        return int(overdue[0])
    if n_detections == 0 and is_sparse(members.jacobian[0]):
        return 0
    return None


def _steps_to_wait(settings: Settings, plan: Plan) -> int:
    """Between two measurements, each of which costs `plan.count` Jacobians."""
    return plan.count // settings.colours_per_step


def _due_for_sparse(curvatures: Cells, slow: Mask, min_age: int) -> Integers:
    """The members that have waited long enough, and are slow or have no sparse Hessians yet."""
    ages = np.array([curvature.sparse_age for curvature in curvatures])
    has_none = np.array([curvature.sparse is None for curvature in curvatures])
    return np.flatnonzero((ages >= min_age) & (slow | has_none))


def _due_for_dense(curvatures: Cells, slow: Mask, min_age: int) -> Integers:
    """The members that have waited long enough, and are slow or have no dense Hessians yet."""
    ages = np.array([curvature.dense_age for curvature in curvatures])
    has_none = np.array([curvature.dense is None for curvature in curvatures])
    return np.flatnonzero((ages >= min_age) & (slow | has_none))
