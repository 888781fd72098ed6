"""What becomes of members that have stopped: they join the front, or their failure is remembered."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from .._sqp.members import Status
from .._table import Array
from .curve import Holes, axis_of
from .members import AimedMembers, Role
from .selection import SAME, distance_to, efficient, lead_over
from .state import Front

SHORT = 0.6  # in 1 / size; a member that stops this far from its aim has not reached it
NEARBY = 0.2  # in scales
NEARLY_CRITICAL = 1e-2  # members behind the front are stopped before they converge
LOCAL = 10  # times a worthwhile gain: how far behind the front a critical point shows a local front


def collect(front: Front, arrived: Array) -> None:
    """Sort out the members that the mask marks as just stopped."""
    members, F = front.members, front.scaled(front.members)
    stopped = ~members.moving
    feasible = stopped & front.feasible(members)
    if (ends := arrived & feasible & (members.role == int(Role.END))).any():
        _note_ends(front, members[ends])
    if not feasible.any():
        violation = np.where(stopped, front.model.shape.violation(members.values, front.tolerance), np.inf)
        front.members = members[~stopped | (np.arange(len(F)) == violation.argmin()) & np.isfinite(violation)]
        return
    # Of two members at one place, the one with the better status stays, and else the later.
    rows = np.flatnonzero(feasible)[::-1]
    rows = rows[np.argsort(members.status[rows], kind="stable")]
    rows = np.delete(rows, KDTree(F[rows]).query_pairs(SAME, output_type="ndarray")[:, 1])
    kept = np.zeros(len(F), dtype=bool)
    kept[rows[efficient(F[rows], members.tilt[rows])]] = True

    if (seeds := arrived & feasible & (members.role == Role.SEED)).any():
        _weigh_evidence(front, F, seeds, feasible, kept)
    if (fills := arrived & (members.role >= Role.FILL)).any() and (axis := axis_of(F[kept])) is not None:
        _mark_holes(front, F, np.flatnonzero(fills), kept, axis)
    front.members = members[kept | ~stopped]
    if not front.members.moving.any():
        front.note(front.no_points())


def _note_ends(front: Front, ends: AimedMembers) -> None:
    """Keep the least value of each objective that an end has shown to be a minimum."""
    aimed = np.isfinite(ends.aim)
    certain = np.isin(ends.status, (Status.CONVERGED, Status.NOISY)) & (aimed.sum(1) == 1)
    certain &= ~ends.held_back
    values = np.where(aimed, front.objectives(ends), np.inf)[certain]
    front.minima = np.minimum(front.minima, values.min(0, initial=np.inf))


def _weigh_evidence(front: Front, F: Array, seeds: Array, stopped: Array, kept: Array) -> None:
    """A seed ahead of the old front renews the search. A critical one behind it shows a local front."""
    members, old = front.members, stopped & ~seeds
    critical = stopped & (members.role == Role.SEED) & (members.criticality < NEARLY_CRITICAL)
    front.local_fronts |= bool((lead_over(F[critical], F[kept]) < -LOCAL * front.worthwhile).any())
    # One that ran out of steps may be falling for ever.
    new = F[seeds & (members.status != Status.STEP_LIMIT)]
    if not len(new) or (old.any() and (lead_over(F[old], new) >= -front.worthwhile).all()):
        return

    def unaffected(places: Array) -> Array:
        """What failed near the new members, or behind them, may succeed now."""
        scaled = front.scales.apply(places)
        return (distance_to(scaled, new) > NEARBY) & (lead_over(scaled, new) > 0)

    front.fruitless = front.barren = front.largest = 0
    front.holes = front.holes[unaffected(front.holes.aim)]
    front.searched, front.tried = (part[unaffected(part)] for part in (front.searched, front.tried))


def _mark_holes(front: Front, F: Array, rows: Array, kept: Array, axis: Array) -> None:
    new, scales = front.members[rows], front.scales
    own, extends = front.objectives(new), new.role == Role.EXTEND
    aims = np.where(np.isfinite(new.aim), new.aim, own)
    # At its aim, a member is held as much by the objectives that rise along the curve as by those that fall.
    offsets = F[rows] - scales.apply(new.aim)
    rising, falling = (offsets[:, side].max(1, initial=-np.inf) for side in (axis > 0, axis < 0))
    short = np.abs(rising - falling) > SHORT / front.size
    failed = short | ~kept[rows]
    # An aim that failed from both sides is no hole once it has been passed from one.
    s, passing = (scales.apply(front.holes.aim) @ axis)[:, None], extends & ~failed
    start, end = scales.apply(new.origin[passing]) @ axis, F[rows[passing]] @ axis
    front.holes = front.holes[~(((s - start) * (s - end) < 0).any(1) & np.isnan(front.holes.origin[:, 0]))]
    front.holes += Holes(aims, np.where(extends[:, None], new.origin, np.nan))[failed]
    # A member that converged short of its aim stands at the very edge of the hole.
    edge = short & (new.status == Status.CONVERGED) & (distance_to(F[rows], F[kept]) <= SAME)
    front.holes += Holes(own + 0.01 * (aims - own), own)[edge]
