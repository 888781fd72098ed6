"""The evidence on which the search is scheduled: signs of local fronts, and whether a turn has gained."""

from __future__ import annotations

import numpy as np

from ..._base.table import Array, Mask
from ..._sqp.iterates import Status
from ..front import Front
from ..geometry import lead_over
from ..members import FrontMembers, Role
from ..objective_scales import RESOLUTION
from ..spending import Work

MIN_MEAN_GAIN = 3  # in worthwhile leads: how far a turn must push back the front's points, on average
MIN_LOCAL_FRONT_LAG = 10  # in worthwhile leads: a critical point this far behind lies on a local front
MAX_CRITICALITY = 1e-2  # a member that stops with less counts as a critical point, whatever its status
NEAR_MISS_VIOLATION = 1e-3  # of the constraints' spreads; less is a subproblem's error, and no valley
FIRST_STOP_SHARE = 0.5  # of a limit: until it is spent, members that have not stopped may only be slow


def has_certified_point(front: Front) -> bool:
    """Whether a point of the front is `converged` or `noisy`."""
    status = front.archive.status[front.refined]
    return bool(np.isin(status, (Status.CONVERGED, Status.NOISY)).any())


def mostly_unconverged(front: Front, work: Work) -> bool:
    """Whether more than half of the front's refined points are not `converged`, or the first is overdue."""
    if not len(front.refined):
        return work.spent > FIRST_STOP_SHARE * work.limit(front.pop_size)

    is_unconverged = front.archive.status[front.refined] != int(Status.CONVERGED)
    return bool(is_unconverged.sum() > len(is_unconverged) / 2)


def has_gained(front: Front, earlier_objectives: Array) -> bool:
    """Whether the front has pushed back the points (k, n_obj) that it had. Filling its gaps is no gain."""
    if not len(earlier_objectives) or not len(front.rows):
        return False

    lags = -lead_over(front.scales.apply(earlier_objectives), front.F[front.rows])
    min_gain = MIN_MEAN_GAIN * _lead_of_another_valley(front)
    max_lag = max(1, 2 * min_gain)  # so that one point that is far behind does not decide the mean
    return bool(lags.clip(0, max_lag).mean() > min_gain)


def has_beaten_most(front: Front, earlier_objectives: Array) -> bool:
    """Whether the front has pushed back more than half of the points (k, n_obj) that it had."""
    n_beaten = sum(has_gained(front, point[None]) for point in earlier_objectives)
    return n_beaten > len(earlier_objectives) / 2


def stopped_behind(front: Front, stopped: FrontMembers, feasible: Mask) -> Mask:
    """Marks the members that have stopped at a feasible, critical point far behind the front."""
    if front.shape.is_mixed:  # such a member may only have poor discrete values
        return np.zeros(len(stopped), dtype=bool)

    lags = -lead_over(front.scaled(stopped), front.F[front.rows], front.rho)
    is_far_behind = lags > MIN_LOCAL_FRONT_LAG * _lead_of_another_valley(front)
    return is_far_behind & feasible & (stopped.criticality < MAX_CRITICALITY)


def stopped_outside(front: Front, stopped: FrontMembers, feasible: Mask) -> Mask:
    """Marks the members that have stopped in a valley of the violation.

    While the front is empty, that is every infeasible one. Later, only a clear miss by a descent counts.
    """
    if not len(front.rows):
        return ~feasible

    is_clear_miss = front.scaled_violation(stopped) > NEAR_MISS_VIOLATION
    return ~feasible & stopped.are(Role.DESCENT) & is_clear_miss


def _lead_of_another_valley(front: Front) -> float:
    """The least lead, in the objectives' scales, that can come from another valley."""
    if len(front.refined) > front.n_obj:
        return front.worthwhile_lead

    # A front of one point has no range, so its scales zoom in until the last digits would pass for a lead.
    zoom = float((front.scales.first / front.scales.current).max())
    return max(front.worthwhile_lead, RESOLUTION * zoom)
