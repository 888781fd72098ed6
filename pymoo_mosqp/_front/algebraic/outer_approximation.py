"""Better integers for the members of a nonlinear model, by outer approximation (Duran and Grossmann, 1986).

SQP steps leave the integers as they are. When a member stops, it solves its min-max subproblem once more, as
a *master problem*: with whole integers, and with each nonlinear output replaced by its tangents at all the
points that members have tried. If that promises a gain, the member takes SQP steps from the new integers.
If not, it ends at its best stop, the *incumbent*. On a convex model, that is then the optimum.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._base.table import Array, Integers
from ..._milp.highs import interruptibly
from ..._model.model import Model, usable
from ..._model.requests import Points, Task
from ..._sqp.iterates import Status
from ..front import Front
from ..geometry import lead_over
from ..members import FrontMembers, Role
from ..spending import Work
from .master_problem import MasterProblem

# What a member keeps when it moves to other integers
KEPT_COLUMNS = (
    "role", "slack", "has_refined_parents", "is_minimum", "fixed_objectives", "multipliers", "integer_search",
)  # fmt: skip


def with_better_integers(front: Front, work: Work, members: FrontMembers, caps: Array) -> Task[FrontMembers]:
    """The members, of which each that is done with its integers has either moved to others, or has ended.

    `caps`, (k, n_obj), are upper limits on their objectives, where they are finite.
    """
    model = work.model
    rows = _due_rows(front, model, members, caps)
    if not len(rows):
        return members
    members = members.copy()
    with_jacobians = yield from _share_tangents(model, members.points[rows])
    members.jacobian[rows] = with_jacobians.jacobian

    clock = work.clock()
    moves = {}
    for row in rows.tolist():
        master = MasterProblem(front, model, members[row : row + 1], caps[row])
        optimum = interruptibly(partial(master.solve, clock), clock)
        members[row : row + 1] = master.member_at_incumbent(optimum.ending)
        if optimum.x is not None:
            moves[row] = optimum.x

    if moves:
        points = yield from work.evaluate(np.array(list(moves.values())))
        points = yield from _share_tangents(model, points)
        members[list(moves)] = _moved_to(members[list(moves)], points)
    return members


def _due_rows(front: Front, model: Model, members: FrontMembers, caps: Array) -> Integers:
    """The members that have stopped, and those whose first step with new integers has been disappointing."""
    is_due = ~members.moving
    for row in np.flatnonzero(members.moving & (members.steps == 1)):
        is_due[row] = MasterProblem(front, model, members[row : row + 1], caps[row]).is_due_early()

    # A restart is only a trial. If it ends behind the front, the archive drops it.
    is_restart = members.are(Role.RESTART)
    if len(front.rows) and (is_due & is_restart).any():
        reaches_front = front.feasible(members) & (lead_over(front.scaled(members), front.F[front.rows]) >= 0)
        is_due &= reaches_front | ~is_restart
    return np.flatnonzero(is_due)


def _share_tangents(model: Model, points: Points) -> Task[Points]:
    """Give the model its tangents at these points. Returns the points with their Jacobians."""
    assert model.tangents is not None
    points = points.copy()
    if points.finite.any():
        points.jacobian[points.finite] = yield from model.differentiate(points[points.finite])
    differentiable = points[points.finite & usable(points.jacobian)]
    model.tangents = model.tangents.with_those_at(model.scaling, differentiable)
    return points


def _moved_to(members: FrontMembers, points: Points) -> FrontMembers:
    """The members, which start their steps anew from these points."""
    moved = FrontMembers.towards(points, members.reference, Role.DESCENT)
    for name in KEPT_COLUMNS:
        getattr(moved, name)[:] = getattr(members, name)
    moved.must_restore[:] = False  # the next master problem is a quicker way to the feasible set

    # Where the model fails, the member goes back, and those integers count as tried.
    for row in np.flatnonzero(~points.finite):
        moved[row : row + 1] = members[row : row + 1]
        moved.integer_search[row] = members.integer_search[row].after_failure_at(points.X[row])
        moved.status[row] = Status.MOVING
    return moved
