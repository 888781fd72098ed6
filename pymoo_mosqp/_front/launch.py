"""From chosen proposals to evaluated points and new members, with what their neighbours have learnt."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._budget import Budget
from .._model.model import Model
from .._model.pinned import pinned_jacobians
from .._model.rounds import Points, Task
from .._sqp.bundle import carried
from .._sqp.correction import correct
from .._sqp.curvature import DenseCurvature
from .._sqp.feasibility import land
from .._table import Array, Integers, cells, is_empty
from .archive import Archive
from .gauge import Gauge
from .members import ON_CURVE, AimedMembers, Purpose, among
from .proposals import Proposals
from .selection import distance_to, lead_over
from .view import View

SPOILT = 100  # in scales; a blend that far from its aim met a pole or a plateau far above the front
LANDING_PRICE = 2  # evaluations, as a rule
AS_EMPTY = 0.7  # of the room around an aim: what a start needs around it to do as well
LAST_WIDTH = 3  # in 1 / size: about that of the last gaps to be halved

Random = Callable[[], np.random.Generator]


def launched(gauge: Gauge, points: Points, purpose: Purpose, aims: Array | None = None) -> AimedMembers:
    """Members that inherit nothing. By default they aim at where they stand."""
    aims = gauge.objectives(points) if aims is None else aims
    new = AimedMembers.towards(points, aims, np.full(len(points), int(purpose)), gauge.settings)
    new.slack[:] = 0 if purpose is Purpose.END else gauge.tuning.slack
    new.promise[:] = gauge.tuning.end_gain
    return new


def started(
    view: View, chosen: Proposals, model: Model, random: Random, budget: Budget
) -> Task[AimedMembers]:
    """A member at the start of each proposal. One whose blend is spoilt starts from its nearest parent."""
    gauge = view.gauge
    points = view.points.points[chosen.parents[:, 0]]
    predicted = chosen.purpose == int(Purpose.PREDICT)
    sound = np.ones(len(chosen), dtype=bool)
    if (blends := np.flatnonzero(chosen.is_blend)).size:
        new = yield from model.evaluate(_blended_points(view, chosen.view(blends)))
        offsets = (gauge.objectives(new) - chosen.aim[blends]) / gauge.scales.now
        sound[blends] = new.finite & (offsets.max(1) < SPOILT)
        taken = (sound | predicted)[blends]
        points[blends[taken]] = new[taken]
    members = inheriting(view, chosen, points)

    budget = budget.less(len(blends))
    outside = np.flatnonzero(sound & predicted & ~gauge.feasible(points))
    if len(rows := outside[: budget.pays_for(len(outside), LANDING_PRICE + 1)]):
        members[rows] = yield from _landed(view, chosen[rows], points[rows], model)
    fills = np.flatnonzero(
        sound & among(chosen.purpose, Purpose.FILL, Purpose.COVER) & is_empty(members.bundle)
    )
    if len(fills) and not model.is_exact:
        budget = budget.less(LANDING_PRICE * len(rows))
        members[fills] = yield from _corrected(view, chosen[fills], members[fills], model, random, budget)
    return members


def propose_landings(view: View) -> Iterator[Proposals]:
    """Predictions beside members that are ahead of the front, but outside.

    SQP approaches a curved inequality from there, so the front would gain nothing until they stop.
    """
    gauge, members = view.gauge, view.members
    if gauge.shape.n_eq or not gauge.shape.n_ieq or not len(members) or not gauge.tuning.lands_iterates:
        return
    rows = np.flatnonzero(
        ~gauge.feasible(members) & [isinstance(cell, DenseCurvature) for cell in members.curvature]
    )
    lead = np.minimum(lead_over(gauge.scaled(members)[rows], view.F[view.front]), 0.25)
    rows, lead = rows[lead > 1 / gauge.size], lead[lead > 1 / gauge.size]
    aims = gauge.objectives(members)[rows]
    starts = len(view.archive) + rows
    yield Proposals.of(Purpose.PREDICT, aims, starts, width=4 * lead, gain=lead**2, price=LANDING_PRICE)


def as_candidates(view: View, chosen: Proposals, started: AimedMembers) -> Archive:
    """The new points among the starts. Only a prediction from trusted parents keeps its purpose."""
    trusted = (chosen.purpose == int(Purpose.PREDICT)) & view.are_trusted(chosen.parents)
    purposes = np.where(trusted, int(Purpose.PREDICT), int(Purpose.NONE))
    is_new = chosen.is_blend | (chosen.purpose == int(Purpose.PREDICT))
    return replace(Archive.of_members(started), purpose=purposes)[is_new]


def blend(proposals: Proposals, rows: Array) -> Array:
    """Weighted sums of rows, exact wherever the parents agree."""
    nearest = rows[proposals.parents[:, 0]]
    weights = proposals.weights.reshape(*proposals.weights.shape, *[1] * (rows.ndim - 1))
    used = np.flatnonzero(proposals.weights[:, 1:].any(0)) + 1
    return nearest + sum(weights[:, i] * (rows[proposals.parents[:, i]] - nearest) for i in used)


def _blended_points(view: View, proposals: Proposals) -> Array:
    """Categories have nothing between them, so they come from the nearest parent."""
    shape = view.gauge.shape
    X = view.gauge.scaling.bent(blend(proposals, view.gauge.scaling.unbent(view.points.X)))
    if categories := list(shape.categories):
        X[:, categories] = view.points.X[proposals.parents[:, :1], categories]
    return shape.clip(X)


def inheriting(view: View, chosen: Proposals, points: Points) -> AimedMembers:
    """New members with their parents' multipliers and least rho, and the nearest one's curvature."""
    gauge, known, parents = view.gauge, view.points, chosen.parents
    new = AimedMembers.towards(points, _aims(view, chosen, points), chosen.purpose, gauge.settings)
    new.tilt[:] = known.tilt[parents].min(1)
    new.slack[:] = _slacks(gauge, chosen)
    new.width[:], new.promise[:], new.held[:] = chosen.width, chosen.gain, chosen.held
    new.thorough[:] |= ~view.are_trusted(parents)  # much of the front will descend from an early member

    # An end may lie on a root's bound, where slopes, and so multipliers and curvature, are wild.
    trust = np.where(known.purpose[parents] == int(Purpose.END), 1e-9, 1)
    donors = (trust * ~is_empty(known.curvature[parents.ravel()]).reshape(parents.shape)).argmax(1)
    donors = parents[np.arange(len(new)), donors]
    if gauge.tuning.inherits_curvature:
        new.curvature[:], new.bundle[:] = known.curvature[donors], known.bundle[donors]
    for i in np.flatnonzero(~is_empty(new.bundle) & chosen.is_blend & points.finite):
        new.bundle[i] = carried(gauge.frame, new.bundle[i], known.X[donors[i]], points[i : i + 1])
    multipliers = known.multipliers[parents]
    shares = np.maximum(chosen.weights, 0) * trust * np.isfinite(multipliers[:, :, 0])
    blended = np.einsum("kp,kpr->kr", shares, np.where(shares[..., None] > 0, multipliers, 0))
    new.multipliers[:] = blended / shares.sum(1, keepdims=True)
    return new


def _aims(view: View, chosen: Proposals, points: Points) -> Array:
    """On a surface one empty place is as good as the next, so a start on the front aims at itself."""
    gauge = view.gauge
    stays = chosen.purpose == int(Purpose.COVER)
    if not stays.any():
        return chosen.aim
    F = gauge.scaled(points)
    settled = view.F[view.settled]
    stays &= (lead_over(F, settled) > 0) & (distance_to(F, settled) > AS_EMPTY * chosen.width / 2)
    return np.where(stays[:, None] & np.isfinite(chosen.aim), gauge.objectives(points), chosen.aim)


def _slacks(gauge: Gauge, chosen: Proposals) -> Array:
    """How far beside its aim each member may stop. On a curve, that decides how even the front is."""
    tuning = gauge.tuning
    slacks = np.where(among(chosen.purpose, Purpose.END, Purpose.EDGE, Purpose.RIVAL), 0, tuning.slack)
    if (on_curve := among(chosen.purpose, *ON_CURVE)).any():
        narrowest = max(chosen.width[on_curve].min(), LAST_WIDTH / gauge.size)
        slacks[on_curve] = min(tuning.slack, tuning.curve_slack * narrowest)
    return np.where(chosen.purpose == int(Purpose.COVER), chosen.width / 4, slacks)


def _landed(view: View, chosen: Proposals, points: Points, model: Model) -> Task[Points]:
    """Predictions brought back to the constraints with their parents' Jacobians."""
    jacobians, rows = _borrowed(view, chosen)
    if len(rows):
        gauge = view.gauge
        lent = cells(jacobians[rows])
        points[rows] = yield from land(
            gauge.scaling, model.evaluate, points[rows], lent, 1.0, gauge.equality_tolerance
        )
    return points


def _corrected(
    view: View, chosen: Proposals, new: AimedMembers, model: Model, random: Random, budget: Budget
) -> Task[AimedMembers]:
    """New members after a few steps with their parents' Jacobians, which save them some of their own."""
    gauge = view.gauge
    (jacobians, lent) = _borrowed(view, chosen)
    rows = lent
    for _ in range(gauge.tuning.corrections):
        if len(rows := rows[: budget.pays_for(len(rows))]):
            budget = budget.less(len(rows))
            new[rows], moved = yield from correct(
                gauge.frame, model.evaluate, new.view(rows), jacobians[rows]
            )
            rows = rows[moved]

    # Only Jacobians that were measured at the parents can vouch for the variables on their bounds.
    rows = lent[view.points.settled[chosen.parents[lent]].all(1)]
    probes_each_variable = model.source == "forward" and model.cost == gauge.shape.n_continuous
    rows = rows[: budget.pays_for(len(rows), view.step_price)]
    if probes_each_variable and gauge.tuning.shares_probes and len(rows):
        multipliers = np.nan_to_num(view.points.multipliers[chosen.parents[rows, 0]])
        task = pinned_jacobians(gauge.scaling, new.points[rows], jacobians[rows], multipliers, random())
        new.jacobian[rows] = yield from task
    return new


def _borrowed(view: View, chosen: Proposals) -> tuple[Array, Integers]:
    """Blends (k, n_rows, n_var) of the parents' dense Jacobians, and the rows of those that could be had."""
    shape, scaling = view.gauge.shape, view.gauge.scaling
    (used, parents) = np.unique(chosen.parents, return_inverse=True)
    estimates = [_jacobian_near(view, row) for row in used]
    if all(estimate is None for estimate in estimates):
        return np.empty((0, shape.n_rows, shape.n_var)), used[:0]
    unknown = np.full((shape.n_rows, shape.n_var), np.nan)
    table = np.array([unknown if estimate is None else estimate for estimate in estimates])
    if len(own := scaling.logarithmic):
        table[..., own] *= scaling.lengths(view.points.X[used])[:, None, own]
    jacobians = blend(replace(chosen, parents=parents.reshape(chosen.parents.shape)), table)
    if len(own):
        jacobians[..., own] /= scaling.lengths(_blended_points(view, chosen))[:, None, own]
    return jacobians, np.flatnonzero(np.isfinite(jacobians).all((1, 2)))


def _jacobian_near(view: View, row: int) -> Array | None:
    """A point's dense Jacobian, or else its curvature's estimate of it."""
    jacobian, curvature = view.points.jacobian[row], view.points.curvature[row]
    if isinstance(jacobian, np.ndarray):
        return jacobian
    return curvature.jacobian_at(view.points.X[row]) if isinstance(curvature, DenseCurvature) else None
