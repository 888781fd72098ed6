"""One SQP step for each member, from the best point that is known for its aim."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._matrices import SMALL, entries, stack
from .._model.lengths import following_slopes
from .._model.model import Model, usable
from .._model.rounds import Task
from .._sqp.kinks import resampled
from .._sqp.members import Status
from .._sqp.step import Stepper
from .._table import Array, Cells, batches, is_empty
from .edges import reaimed
from .members import AimedMembers, Purpose, among
from .selection import best_for, lead_over
from .view import View


def stepped(
    view: View, members: AimedMembers, count: int, model: Model, random: Callable[[], np.random.Generator]
) -> Task[AimedMembers]:
    """The members, of which the `count` most promising have taken a step or stopped."""
    if not (count and len(members)):
        return members
    gauge = view.gauge
    members = _from_best_points(view, members)
    n = view.gauge.shape.n_var
    members = reaimed(gauge, members)
    rows = np.sort(np.argsort(-members.promise, kind="stable")[:count])
    before = _merits(view, members)
    if (kinked := rows[~is_empty(members.bundle[rows])]).size:
        members[kinked] = yield from resampled(gauge.frame, model.sample, members[kinked])
    members.jacobian[rows] = yield from _jacobians(model, members.view(rows))
    members.status[rows[~usable(members.jacobian[rows])]] = Status.FAILED
    rows = rows[members.moving[rows]]

    if model.scaling.ranges.spans_decades.any() and len(rows):
        slopes = np.abs(stack(members.jacobian[rows]).first_rows(gauge.n_obj)) / gauge.scales.now[:, None]
        model.scaling = following_slopes(model.scaling, slopes.max((0, 1)))
    stepper = Stepper(replace(gauge.frame, scaling=model.scaling), model, random)
    behind = np.maximum(-lead_over(gauge.scaled(members), view.F[view.front], view.tilt), 0)
    stored = max((entries(jacobian).size for jacobian in members.jacobian[rows]), default=0)
    is_smooth = is_empty(members.bundle[rows])
    for alike in rows[is_smooth], rows[~is_smooth]:
        for part in batches(len(alike), 4 * (stored + n * min(n, SMALL))):
            members[alike[part]] = yield from stepper.step(members.view(alike[part]), behind[alike[part]])

    gain = np.clip(before - _merits(view, members), 0, 1) * members.width
    members.promise[rows] = np.fmax(gain, gauge.tuning.fading * members.promise)[rows]
    return members


def _merits(view: View, members: AimedMembers) -> Array:
    """max_j (f_j - a_j), in scales."""
    return ((view.gauge.objectives(members) - members.aim) / view.gauge.scales.now).max(1)


def _from_best_points(view: View, members: AimedMembers) -> AimedMembers:
    """A copy of the members, each moved to the candidate that is clearly the best for its aim, if any."""
    members = members.copy()
    gauge = view.gauge
    if not (len(view.candidates) and gauge.tuning.jumps):
        return members
    aims = np.where(np.isfinite(members.aim), gauge.scales.apply(members.aim), np.inf)
    rows, best = best_for(aims, view.F[view.front])
    # A step's own merit may let this one rise, so a member must not go back to where it has been.
    own = np.minimum(_merits(view, members), (gauge.scales.apply(members.origin) - aims).max(1))
    jumps = best < own - gauge.worthwhile - members.slack
    jumps &= view.archive.unrefined[view.front[rows]] & among(
        members.purpose, Purpose.SEED, Purpose.END, Purpose.FILL, Purpose.COVER
    )
    if jumps.any():
        members[jumps] = view.archive.points[view.front[rows[jumps]]]
        members.origin[jumps] = gauge.objectives(members)[jumps]
        members.least[jumps] = np.inf
        members.idle[jumps] = 0
    return members


def _jacobians(model: Model, members: AimedMembers) -> Task[Cells]:
    """Members that stand at one point share its Jacobian."""
    points = members.points
    rows = np.where(is_empty(points.jacobian), points.rows_at(points.X), np.arange(len(points)))
    rows, copies = np.unique(rows, return_inverse=True)
    return (yield from model.differentiate(points.view(rows)))[copies]
