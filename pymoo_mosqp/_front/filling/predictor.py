"""Predictor steps: points near the front at one evaluation each, so that a run is useful at any time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._model.requests import Task
from ..front import Front
from ..geometry import distance_to, lead_over
from ..launch import PROJECTION_COST, Starts, jacobian_near, predicted, projected
from ..spending import Work
from .curved_starts import on_pareto_set
from .surface import emptiest_starts
from .targets import Targets, occupied

# While the front is coarse
MAX_REFINED_POINTS = 8  # with so many, the front is useful as it is
EVALUATION_GROWTH = 1.3  # the factor by which the evaluations grow between two predictions
COST_SHARE = 0.15  # of the evaluations since the last prediction: what the next may cost
MIN_POINTS = 4  # in one prediction
MAX_POINTS = 50

# When a limit is near
MAX_RESERVE_SHARE = 0.25  # of a limit: the most that is kept for the points that the front lacks
ENOUGH_UNREFINED = 1.5  # times pop_size: so many unrefined points are as good as a predicted front
FILLED_DISTANCE = 0.25  # in spacings; a point so near a place fills it
LAST_GENERATIONS = 2  # too few for a new member to stop in


@dataclass
class Predictor:
    predicted_at: int = 0  # the run's evaluations after the last prediction for the coarse front
    is_limit_near: bool = False  # if so, the reserve has been spent

    def propose(self, front: Front, work: Work, targets: Targets) -> Task[bool]:
        """Predict the points that are due, and keep a reserve in `work` for those that the front lacks.

        Returns whether it has just spent evaluations with the limit near, so that no step should follow.
        """
        spent = work.spent
        lacking = _lacking_points(front)
        reserve = min(lacking, MAX_RESERVE_SHARE * work.all_evaluations)
        is_limit_near = lacking > 0 and work.budget.evaluations < reserve + work.step_cost
        work.reserve = 0 if is_limit_near else reserve

        has_reserve = not self.is_limit_near
        self.is_limit_near = is_limit_near
        if has_reserve and is_limit_near:
            yield from predict(front, work, targets, count=2 * front.size)  # some will be dominated
        elif has_reserve and lacking and work.budget.generations <= LAST_GENERATIONS:
            yield from predict(front, work, targets, count=front.size)
        elif self._is_due(front, work):
            count = int(np.clip(COST_SHARE * (spent - self.predicted_at), MIN_POINTS, MAX_POINTS))
            yield from predict(front, work, targets, count)
            self.predicted_at = work.spent
        return is_limit_near and work.spent > spent

    def _is_due(self, front: Front, work: Work) -> bool:
        if work.batch > MIN_POINTS:  # its spare points fill the gaps, and cost no round
            return False
        is_coarse = len(front.refined) < MAX_REFINED_POINTS
        return is_coarse and work.spent >= EVALUATION_GROWTH * self.predicted_at


def _lacking_points(front: Front) -> int:
    if len(front.rows) >= ENOUGH_UNREFINED * front.pop_size:
        return 0
    return max(0, front.pop_size - len(front.refined))


def predict(front: Front, work: Work, targets: Targets, count: int) -> Task[None]:
    """Interpolate up to `count` points in the widest gaps between the members and the refined points."""
    yield from _project_members(front, work)
    count = work.budget.pays_for(count)
    if not (front.has_gaps and count):
        return

    rows = np.unique(occupied(front)[0])
    if len(rows) < 2:
        rows = front.rows
    F = front.F[rows]

    if front.axis is None:
        starts = emptiest_starts(rows, F, F, count, front.resolution, work.random())
    else:
        size = max(front.size, len(rows) + count)
        curve = targets.curve(front, rows, F)
        starts, _ = curve.starts(size)
        starts = _vacant_first(front, starts, spacing=curve.spacing(size))[:count]
    if len(starts):
        yield from predicted(front, work, starts, on_pareto_set(front, starts))


def _vacant_first(front: Front, starts: Starts, spacing: float) -> Starts:
    """The starts on a curve, with those last whose positions an earlier prediction has filled."""
    assert front.axis is not None
    axis = front.axis[:, None]
    is_filled = distance_to(starts.places @ axis, front.F[front.rows] @ axis) < FILLED_DISTANCE * spacing
    return starts[np.argsort(is_filled, kind="stable")]


def _project_members(front: Front, work: Work) -> Task[None]:
    """SQP approaches a curved inequality from outside, so the front would gain nothing until it stops."""
    if front.shape.n_eq or not front.shape.n_ieq:
        return
    outside = front.members[~front.feasible(front.members)]
    lead = lead_over(front.scaled(outside), front.F[front.rows])
    leading = outside[lead > 1 / front.size]

    jacobians = list(map(jacobian_near, leading.X, leading.jacobian, leading.curvature))
    with_jacobians = [row for row, jacobian in enumerate(jacobians) if jacobian is not None]
    rows = with_jacobians[: work.budget.pays_for(len(with_jacobians), PROJECTION_COST)]
    if rows:
        yield from projected(front, work, leading.points[rows], np.array([jacobians[row] for row in rows]))
