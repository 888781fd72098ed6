"""One SQP step for each member."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.matrices import MAX_DENSE_VARIABLES, entries, stack
from .._base.table import Array, Cells, Integers, Mask, batches, is_empty
from .._model.model import Model, usable
from .._model.requests import Task
from .._model.scales.initial_factors import following_slopes
from .._sqp.hessians.dense import DenseCurvature
from .._sqp.iterates import Status
from .._sqp.nonsmooth.kinks import with_renewed_bundles
from .._sqp.step import Stepper
from .front import Front
from .geometry import distance_to, lead_over
from .members import FrontMembers, Role
from .spending import Work

WORKING_COPIES = 4  # of its Jacobian and its Hessian, which a member's step holds in memory
GAIN_MEMORY = 0.25  # of a member's last gain: the least that its next counts for, as a step may be short
MAX_INHERITED_STEPS = 10  # a member whose parent's Hessians serve it needs about three steps
NEAR_FRONT_GAIN = 1e-3  # in scales: the gain of a member that is near the front

# Restarts
SAME_VALLEY_DISTANCE = 0.06  # of each variable's width; so near a point of the front, one would find it again
MAX_RESTART_STEPS = 20  # beyond one for each variable, which a quasi-Newton method needs

# A member that needs more steps than this may be held up by solver jumps.
USUAL_STEPS_PER_VARIABLE = 5
USUAL_STEPS_RANGE = 10, 25


def stepped(front: Front, work: Work, members: FrontMembers) -> Task[FrontMembers]:
    """The members, of which as many as the budget pays for have taken a step or stopped.

    Members whose further steps would be wasted are left out.
    """
    model = work.model
    members = members.copy()
    chosen = _most_promising(members, count=work.affords(len(members), work.step_cost))
    _forget_misleading_hessians(members)

    yield from _differentiate(front, model, members, chosen)
    rows = chosen[members.moving[chosen]]
    _follow_slopes(front, model, members.jacobian[rows])

    old_F = front.scaled(members)
    behind = np.maximum(-lead_over(old_F, front.F[front.rows], front.rho), 0)
    stepper = Stepper(replace(front.frame, scaling=model.scaling), model, work.random)
    for group in _groups(members, rows):
        members[group] = yield from stepper.step(members.view(group), behind[group])

    gain = _gains(front, members, old_F)
    members.gain[rows] = np.fmax(gain, GAIN_MEMORY * members.gain)[rows]
    is_dropped = _are_premature(front, work, members) | _are_fruitless(front, model, members)
    return members[~is_dropped]


def faltering(members: FrontMembers, n_var: int, *, is_calibrated: bool) -> Mask:
    """Marks the members that converge more slowly than they would on a smooth model."""
    usual_steps = np.clip(USUAL_STEPS_PER_VARIABLE * n_var, *USUAL_STEPS_RANGE)
    is_slow = members.steps >= usual_steps
    if not is_calibrated:  # until then, poor scale factors explain an idle step
        return is_slow
    return is_slow | (members.idle_steps > 1) | (members.status == int(Status.STALLED))


def _most_promising(members: FrontMembers, count: int) -> Integers:
    """The rows, in rising order, of the members that gained most by their last step."""
    by_gain = np.argsort(-members.gain, kind="stable")
    return np.sort(by_gain[:count])


def _forget_misleading_hessians(members: FrontMembers) -> None:
    """Inherited quasi-Newton Hessians that have not served take longer to unlearn than new ones to learn."""
    has_inherited = members.are(Role.TARGET) & members.has_refined_parents
    for row in np.flatnonzero(has_inherited & (members.steps == MAX_INHERITED_STEPS)):
        if isinstance(members.curvature[row], DenseCurvature):
            members.curvature[row] = None


def _differentiate(front: Front, model: Model, members: FrontMembers, rows: Integers) -> Task[None]:
    """Give these members their Jacobians and fresh bundles. A member for which there is none has failed."""
    on_kinks = rows[~is_empty(members.bundle[rows])]
    if len(on_kinks):
        members[on_kinks] = yield from with_renewed_bundles(front.frame, model.sample, members[on_kinks])

    members.jacobian[rows] = yield from _jacobians(model, members.view(rows))
    members.status[rows[~usable(members.jacobian[rows])]] = Status.FAILED


def _jacobians(model: Model, members: FrontMembers) -> Task[Cells]:
    """Members that stand at one point share its Jacobian."""
    points = members.points
    source_rows = np.where(is_empty(points.jacobian), points.rows_at(points.X), np.arange(len(points)))
    distinct_rows, copies = np.unique(source_rows, return_inverse=True)
    jacobians = yield from model.differentiate(points.view(distinct_rows))
    return jacobians[copies]


def _follow_slopes(front: Front, model: Model, jacobians: Cells) -> None:
    """Fit the scale factors of variables that span decades to the steepest slopes of the objectives."""
    if not (len(jacobians) and model.scaling.variables.ranges.spans_decades.any()):
        return
    gradients = stack(jacobians).first_rows(front.n_obj)
    slopes = np.abs(gradients) / front.scales.current[:, None]
    model.scaling = following_slopes(model.scaling, slopes.max(axis=(0, 1)))


def _groups(members: FrontMembers, rows: Integers) -> list[Integers]:
    """The rows that step together: apart for smooth members and those on kinks, and as the memory allows."""
    n_var = members.X.shape[1]
    jacobian_size = max((entries(jacobian).size for jacobian in members.jacobian[rows]), default=0)
    hessian_size = n_var * min(n_var, MAX_DENSE_VARIABLES)
    floats_each = WORKING_COPIES * (jacobian_size + hessian_size)

    is_smooth = is_empty(members.bundle[rows])
    kinds = rows[is_smooth], rows[~is_smooth]
    return [alike[part] for alike in kinds for part in batches(len(alike), floats_each)]


def _gains(front: Front, members: FrontMembers, old_F: Array) -> Array:
    """How much max_j (f_j - a_j) has changed, in scales, since the members stood at `old_F`."""
    reference = np.where(np.isfinite(members.reference), front.scales.apply(members.reference), np.inf)
    old_level = (old_F - reference).max(axis=1)
    new_level = (front.scaled(members) - reference).max(axis=1)
    return np.abs(old_level - new_level)


def _are_premature(front: Front, work: Work, members: FrontMembers) -> Mask:
    """Marks the targets that are near the front, and had better wait for the first member's curvature."""
    first_member_moves = members.moving[members.are(Role.DESCENT)].any()
    if not first_member_moves or work.is_short_of_generations(front.pop_size):
        return np.zeros(len(members), dtype=bool)

    lacks_refined_parents = members.are(Role.TARGET) & ~members.has_refined_parents
    return lacks_refined_parents & members.moving & (members.gain < NEAR_FRONT_GAIN)


def _are_fruitless(front: Front, model: Model, members: FrontMembers) -> Mask:
    """Marks the restarts and continuations that are late in reaching the front, or head for a known point."""
    is_restart = members.are(Role.RESTART)
    is_trial = (is_restart | members.are(Role.CONTINUATION)) & members.moving
    if not (is_trial.any() and len(front.refined)):
        return np.zeros_like(is_trial)

    n_var = front.shape.n_var
    lead = lead_over(front.scaled(members), front.F[front.refined])
    lead[~front.feasible(members)] = -np.inf
    is_late = (members.steps >= MAX_RESTART_STEPS + n_var) & (lead < -front.worthwhile_lead)

    # A discrete variable gets so small a width that any other value of it lies in another valley.
    real_widths = model.scaling.variables.widths(members.X[0])
    widths = np.where(front.shape.is_continuous, real_widths, SAME_VALLEY_DISTANCE / n_var)
    distance = distance_to(members.X / widths, front.archive.X[front.rows] / widths)
    is_in_known_valley = distance < SAME_VALLEY_DISTANCE * np.sqrt(n_var)
    would_repeat = is_restart & is_in_known_valley & (lead < 0) & (members.steps > 1)

    return is_trial & (is_late | would_repeat)
