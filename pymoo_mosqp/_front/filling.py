"""Filling the front's gaps with members that start close to where they belong."""

from __future__ import annotations

import numpy as np

from .._model.model import usable
from .._model.pinned import pinned_jacobians
from .._model.rounds import Points, Task
from .._table import Array, empty_cells, is_empty
from .curve import Births, Curve, axis_of
from .members import SLACK, AimedMembers, Role
from .selection import distance_to, farthest_first, lead_over, spread_out
from .state import BETTER, Front
from .surface import blends, typical_spacing

MAX_BARREN = 9  # waves in a row that leave the front no larger
SPARE = 4  # members beyond the need, in the last waves on a surface
CORRECTIONS = 3  # steps with a borrowed Jacobian; each costs one evaluation
CURVE_SLACK = 0.2  # in 1 / size: how far beside its aim a member of a curve may stop
SPOILT = 100  # in scales; a blend that far from its aim met a pole or a stand-in value


def fill(front: Front, budget: float, finely: bool) -> Task[bool]:
    """Start the next wave; the last and dearest one only if `finely`. Say whether there was one."""
    if len(front.members) < 2 or front.scales.flat.all() or front.barren > MAX_BARREN:
        return False
    count, curve = len(front.members), front.curve()
    launched = yield from (
        _fill_curve(front, curve, budget, finely) if curve else _fill_surface(front, budget, finely)
    )
    if launched:
        front.barren = 0 if count > front.largest else front.barren + 1
        front.largest = max(front.largest, count)
    return launched


def sketch(front: Front, best: Points, budget: float) -> Task[None]:
    """Spend the end of a budget on blends of the best points, without derivatives. They become leads."""
    F, count = front.scaled(best), int(min(budget, front.pop_size - len(best)))
    if (axis := axis_of(F)) is None:
        births = blends(F, F[:0], count, front.random())
    else:
        order, none = np.argsort(F @ axis), np.empty(0)
        births = Curve(order, F[order], F[order] @ axis, none, none).fillings(
            best.X, len(F) + count, True, False
        )
    if len(births):
        front.note((yield from _evaluate(front, best, births[:count])))


def _fill_curve(front: Front, curve: Curve, budget: float, finely: bool) -> Task[bool]:
    front.members, slack = front.members[curve.rows[~curve.crowded(front.size)]], CURVE_SLACK / front.size
    members, curve = front.members, front.curve() or curve
    patient = front.barren <= MAX_BARREN - 3  # edges that never settle must not hold up the rest
    edges = curve.extensions(front.size)[: None if patient else 0]
    X, hold = members.X / front.model.scaling.lengths, bool(len(edges)) or not finely
    births = curve.fillings(X, front.size, at_once=not patient, hold=hold)
    births = births[: int(min(len(births), budget))]
    starts = members.points[edges.parents[:, 0]]
    front.members += _children(front, members, edges, starts, Role.EXTEND, slack)
    if len(births):
        points = yield from _evaluate(front, members, births)
        yield from _start(front, births, points, slack, budget - len(births))
    return bool(len(edges) or len(births))


def _fill_surface(front: Front, budget: float, finely: bool) -> Task[bool]:
    """Evaluate a few blends for each new member, and advance those in the emptiest places."""
    F = front.scaled(front.members)
    members = front.members = front.members[spread_out(F, len(F), 0.5 * typical_spacing(F))]
    F, tried = front.scaled(members), front.scales.apply(front.tried)
    count = min(front.size - len(F), 2 * len(F) + 4)
    if count <= 0 or len(F) < 2 or not (finely or 3 * len(F) + 4 < front.size / 2):
        return False
    count += SPARE * (count < len(F) / 4)  # some aims fail, and each further wave costs generations
    births = blends(F, tried, int(min(3 * count + 10, budget)), front.random())
    points = yield from _evaluate(front, members, births)
    # A dominated or infeasible blend may still lead to the front, though seldom from beyond its rim.
    beaten, outside = ~(lead_over(front.scaled(points), F) > 0) | ~points.finite, births.weights.min(1) < 0
    appeal = np.where(beaten, np.where(outside, 0.2, 0.5), 1) * np.where(
        front.feasible(points), 1, np.where(outside, 0.5, 0.9)
    )
    births.aim[~beaten] = front.scaled(points)[~beaten]
    rows = farthest_first(births.aim, count, distance_to(births.aim, np.vstack([F, tried])), 0, appeal)
    front.tried = np.vstack([front.tried, front.scales.undo(births.aim[rows])])
    yield from _start(front, births[rows], points[rows], SLACK, budget - len(births))
    return bool(len(rows))


def _aims(front: Front, scaled: Array) -> Array:
    return np.where(front.scales.flat, np.inf, front.scales.undo(scaled))


def _blend(births: Births, rows: Array) -> Array:
    """Weighted sums of rows, exact wherever the parents agree."""
    nearest = rows[births.parents[:, 0]]
    weights = births.weights.reshape(*births.weights.shape, *[1] * (rows.ndim - 1))
    return nearest + sum(
        weights[:, i] * (rows[births.parents[:, i]] - nearest) for i in range(1, weights.shape[1])
    )


def _evaluate(front: Front, parents: Points, births: Births) -> Task[Points]:
    return front.model.evaluate(front.model.shape.clip(_blend(births, parents.X)))


def _children(
    front: Front, members: AimedMembers, births: Births, points: Points, role: Role, slack: float
) -> AimedMembers:
    """New members with their parents' multipliers and least rho, and the nearest one's curvature."""
    new = AimedMembers.towards(points, _aims(front, births.aim), role, front.settings)
    new.slack[:], new.tilt[:] = slack, members.tilt[births.parents].min(1)
    # An end may lie on a root's bound, where slopes, and so multipliers and curvature, are wild.
    is_end = members.role == Role.END
    inner = np.where(is_end, empty_cells(len(members)), members.curvature)
    for column in (inner, members.curvature) if front.model.structure else (inner,):
        for parents in births.parents.T:
            new.curvature[:] = np.where(is_empty(new.curvature), column[parents], new.curvature)
    shares = np.maximum(births.weights, 0) * np.where(is_end[births.parents], 1e-9, 1)
    shares /= shares.sum(1, keepdims=True)
    new.multipliers[:] = np.einsum("kp,kpr->kr", shares, members.multipliers[births.parents])
    return new


def _start(front: Front, births: Births, points: Points, slack: float, budget: float) -> Task[None]:
    """Launch from the blends, or from a lead that is better for the aim."""
    members, aims = front.members[~front.members.moving], np.where(front.scales.flat, np.inf, births.aim)

    def merits(points: Points) -> Array:
        return (front.scaled(points) - aims[:, None]).max(2)

    own = np.where(points.finite, (front.scaled(points) - aims).max(1), np.inf)
    replaced = own > SPOILT
    points[replaced] = members.points[births.parents[replaced, 0]]
    if len(front.leads):
        theirs = merits(front.leads)
        better = theirs.min(1) < np.minimum(own, merits(members[np.unique(births.parents)]).min(1)) - BETTER
        points[better], replaced = front.leads[theirs.argmin(1)[better]], replaced | better
    new = _children(front, members, births, points, Role.FILL, slack)
    lends = usable(members.jacobian) & [isinstance(jacobian, np.ndarray) for jacobian in members.jacobian]
    rows = np.flatnonzero(~replaced & lends[births.parents].all(1))
    if len(rows) and not front.model.is_exact and budget > len(rows) * (CORRECTIONS + front.model.cost):
        group = new[rows]
        yield from _borrow_jacobians(front, group, members, births[rows])
        new[rows] = group
    front.members += new


def _borrow_jacobians(front: Front, new: AimedMembers, members: AimedMembers, births: Births) -> Task[None]:
    """Use the parents' Jacobians, which cost nothing, to save the new members some of their own."""
    blank = np.zeros((front.model.shape.n_rows, front.model.shape.n_var))
    jacobians = _blend(
        births, np.stack([J if isinstance(J, np.ndarray) else blank for J in members.jacobian])
    )
    rows, stepper = np.arange(len(new)), front.stepper()
    for _ in range(CORRECTIONS):
        if len(rows):
            new[rows], moved = yield from stepper.correct(new.view(rows), jacobians[rows])
            rows = rows[moved]
    probes_each_variable = front.model.source == "forward" and front.model.cost == front.model.shape.n_var
    if probes_each_variable:
        multipliers = np.nan_to_num(members.multipliers[births.parents[:, 0]])
        scaling, rng = front.model.scaling, front.random()
        new.jacobian[:] = yield from pinned_jacobians(scaling, new.points, jacobians, multipliers, rng)
