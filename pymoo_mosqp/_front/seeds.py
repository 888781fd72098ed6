"""Members that head for the front from wherever they stand: starts, restarts and leads."""

from __future__ import annotations

from dataclasses import replace

import moocore
import numpy as np

from .._model.rounds import Points, Task
from .._model.shape import Shape, finite_box
from .._sqp.members import Members, Status
from .._table import Array
from .members import Role
from .scales import Scales
from .selection import distance_to, farthest_first, improves_on, lead_over
from .state import Front
from .surface import typical_spacing

FEW_STARTS = 10  # fewer do not show how the outputs vary
DRAWS = 50  # further random starts at a time
AT_ONCE = 5  # restarts, or leads, in one wave
RESTART_COST = 60  # evaluations a step; cheap Jacobians allow up to twice the restarts
COMPROMISE = 0.1  # weight of the other objectives in choosing the best start for one
APART = 0.15  # in scales; leads that are closer than this probably reach the same piece


def begin(front: Front, budget: float) -> Task[None]:
    """Evaluate the starts; advance the best one, and the best one for each objective."""
    model, shape, m = front.model, front.model.shape, front.n_obj
    X = _distinct(front.starts)[: int(min(len(front.starts), max(1, budget / 4)))]
    starts, front.starts = (yield from model.evaluate(X)), X[:0]
    model.scaling = replace(model.scaling, lengths=_first_lengths(shape, X))
    given = starts.finite.sum()
    if len(X) < FEW_STARTS and shape.n_var and 4 * FEW_STARTS <= budget:
        starts += yield from _draw(front, X[0], FEW_STARTS)
    model.inspect(starts)
    if not shape.n_var:
        front.launch(starts, Role.SEED)
        return
    # Random points may all fail, lie on a plateau, or be hopelessly far from many equalities.
    if (shape.n_eq > 1 or not model.scaling.spread[:m].any()) and 4 * DRAWS <= budget:
        starts += yield from _draw(front, X[0], DRAWS)
        model.inspect(starts)
    front.spare = starts[starts.finite]
    if not len(front.spare):
        return

    front.scales = Scales.from_starts(model.scaling.spread[:m], front.objectives(front.spare))
    front.note(front.spare)
    _launch_spare(front, _ranked(front, front.spare[: given or None])[:1])
    pool = front.spare[_ranked(front, front.spare)[: max(FEW_STARTS, front.feasible(front.spare).sum())]]
    if len(pool):
        F = front.scaled(pool)
        best = pool[(F + COMPROMISE * F.sum(1, keepdims=True)).argmin(0)]
        front.launch(best, Role.SEED, np.where(np.eye(m), front.objectives(best), np.inf))


def take_over(front: Front, members: Members, evaluated: Points) -> None:
    """Go on from another release's members. Those that have stopped stay, and the others become seeds."""
    known = evaluated[evaluated.finite]
    if not len(known):
        return
    front.model.scaling = replace(front.model.scaling, lengths=_first_lengths(front.model.shape, known.X))
    front.scales = Scales.from_starts(front.model.scaling.spread[: front.n_obj], front.objectives(known))
    advanced = members[members.finite & (members.status != Status.UNREFINED)]
    front.launch(advanced.points if len(advanced) else known[_ranked(front, known)[:1]], Role.SEED)
    stopped = np.flatnonzero(~advanced.moving & front.feasible(advanced))
    front.members[stopped] = advanced[stopped]
    if len(stopped) > front.n_obj + 1:  # more than the ends and a seed, so these show the front's range
        scales = front.scales.fitted(front.objectives(advanced[stopped]), np.zeros(front.n_obj))
        front.scales = replace(scales, calibrated=scales.now)
    taken = {x.tobytes() for x in front.members.X}
    front.spare = known[np.array([x.tobytes() not in taken for x in known.X])]
    front.note(front.spare)


def restart(front: Front) -> Task[bool]:
    """Advance a few more starts: good ones, feasible or not, and far from each other."""
    front.restarts += 1
    if len(front.spare) < 4 * AT_ONCE or not front.found:
        points = yield from _draw(front, front.model.shape.clip(front.members.X[:1].sum(0)), DRAWS)
        front.spare += points[points.finite]
        front.note(points)
    count = int(np.clip(RESTART_COST // (front.model.cost + 1), AT_ONCE, 2 * AT_ONCE))
    rows = _ranked(front, front.spare)[: 2 * count]
    if not front.model.shape.n_eq:
        rows = np.union1d(rows, _ranked(front, front.spare, by_violation=False)[:count])
    X, known = (points.X / front.model.scaling.lengths for points in (front.spare[rows], front.members))
    return _launch_spare(front, rows[farthest_first(X, count, distance_to(X, known))])


def promote(front: Front, anywhere: bool) -> bool:
    """Advance the leads that beat a member, or that stand alone: in a hole, or else `anywhere`."""
    if not len(front.leads):
        return False
    leads, F = front.scaled(front.leads), front.scaled(front.members)[front.feasible(front.members)]
    holes, curve = front.scales.apply(front.holes.aim), front.curve()
    apart, ahead = distance_to(leads, F), lead_over(leads, F)
    beats = improves_on(leads, F, front.worthwhile)
    spacing = curve.spacing(front.size) if curve else 1.5 * typical_spacing(F)
    in_hole = distance_to(leads, holes) < apart if curve else False
    rows = np.flatnonzero(beats | (apart > spacing) & (ahead > front.worthwhile) & (in_hole | anywhere))
    rows = rows[np.argsort(-ahead[rows], kind="stable")]
    rows = rows[farthest_first(leads[rows], AT_ONCE, np.full(len(rows), np.inf), APART)]
    if not len(rows):
        return False
    front.holes = front.holes[distance_to(holes, F) < distance_to(holes, leads[rows])]
    chosen, front.leads = front.leads[rows], front.leads.without(rows)
    return front.launch(chosen, Role.SEED)


def _first_lengths(shape: Shape, X: Array) -> Array:
    """The box's widths, and where it has none, the size of the points."""
    low, high = finite_box(shape.lower, shape.upper)
    return np.maximum(high - low, np.abs(X).max(0) * np.isinf(shape.upper - shape.lower))


def _distinct(X: Array) -> Array:
    return X[list({x.tobytes(): row for row, x in enumerate(X)}.values())]


def _draw(front: Front, near: Array, count: int) -> Task[Points]:
    """Random points in the box, or near a given one where it has no bound.

    Half are drawn towards the centre: in many variables, a uniform point is never near it.
    """
    shape, lengths, rng = front.model.shape, front.model.scaling.lengths, front.random()
    low = np.where(np.isfinite(shape.lower), shape.lower, near - lengths)
    high = np.where(np.isfinite(shape.upper), shape.upper, near + lengths)
    offsets = rng.uniform(-0.5, 0.5, (count, shape.n_var))
    offsets[::2] *= rng.random((len(offsets[::2]), 1)) ** 2
    return front.model.evaluate(shape.clip((low + high) / 2 + (high - low) * offsets))


def _ranked(front: Front, points: Points, by_violation: bool = True) -> Array:
    """The rows by violation, then by Pareto rank, then by the sum of the objectives."""
    spread, F = front.model.scaling.spread[front.n_obj :], front.scaled(points)
    missed = front.model.shape.violations(points.values, front.tolerance) / np.where(spread > 0, spread, 1)
    rank = moocore.pareto_rank(F) if front.n_obj > 1 and len(F) else F[:, 0]
    return np.lexsort([F.sum(1), rank, missed.sum(1) * by_violation])


def _launch_spare(front: Front, rows: Array) -> bool:
    chosen, front.spare = front.spare[rows], front.spare.without(rows)
    return front.launch(chosen, Role.SEED)
