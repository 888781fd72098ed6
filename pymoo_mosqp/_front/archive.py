"""The archive: the evaluated points that may still matter, with what has been learnt at each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import moocore
import numpy as np

from .._model.rounds import Points
from .._sqp.members import Members, Status
from .._table import Array, Cells, Integers, Mask, empty_cells
from .gauge import Gauge
from .members import AimedMembers, Purpose, among
from .selection import TILT, distance_to, distinct, efficient, spread_out

CANDIDATES = 3  # times the size: the candidates that remain when they are thinned
STARTS = 100  # that are kept for restarts


@dataclass
class Archive(Members):
    """A point is *settled* if a member stopped there, and a *candidate* if it is on the front but unrefined.

    Off the front, it keeps only the starts, the least violation, and enough points to fill `pop`.
    """

    tilt: Array
    curvature: Cells  # cells, from the member that passed or from the neighbours; empty if there is none
    bundle: Cells  # the same
    purpose: Integers  # of what brought it; DRAW for a start
    on_front: Mask
    beyond: Mask  # whether it would be on the front, but for the region

    @classmethod
    def of_points(cls, points: Points, purpose: Purpose) -> Archive:
        count = len(points)
        archive = cls.at(
            points,
            tilt=np.full(count, TILT),
            curvature=empty_cells(count),
            bundle=empty_cells(count),
            purpose=np.full(count, int(purpose)),
            on_front=np.zeros(count, dtype=bool),
            beyond=np.zeros(count, dtype=bool),
        )
        archive.status[archive.moving] = Status.UNREFINED
        return archive

    @classmethod
    def of_members(cls, members: AimedMembers) -> Archive:
        """Where members stand. One that is still moving leaves an unrefined point."""
        columns = {name: getattr(members, name) for name in cls.__match_args__[:-2]}
        columns["status"] = np.where(members.moving, int(Status.UNREFINED), members.status)
        return cls(
            **columns, on_front=np.zeros(len(members), dtype=bool), beyond=np.zeros(len(members), dtype=bool)
        )

    def unsettled(self) -> Archive:
        """With every settled point unrefined again."""
        return replace(self, status=np.where(self.settled, int(Status.UNREFINED), self.status))

    @property
    def unrefined(self) -> Mask:
        return self.status == int(Status.UNREFINED)

    @property
    def efficient(self) -> Mask:
        return self.on_front | self.beyond

    @property
    def settled(self) -> Mask:
        return self.on_front & ~self.unrefined

    @property
    def candidates(self) -> Mask:
        return self.on_front & self.unrefined

    @property
    def trusted(self) -> Mask:
        """Marks the candidates that were predicted from settled points, or from other such candidates."""
        return self.candidates & (self.purpose == int(Purpose.PREDICT))

    @property
    def starts(self) -> Mask:
        return self.unrefined & (self.purpose == int(Purpose.DRAW))


def of_use(gauge: Gauge, archive: Archive, points: Points) -> Points:
    """Without the infeasible points, once the archive has a front and can fill `pop`. This saves copies."""
    is_full = len(archive) >= gauge.pop_size and archive.efficient.any()
    return points[gauge.feasible(points)] if is_full and gauge.shape.n_rows > gauge.n_obj else points


def absorbed(gauge: Gauge, archive: Archive, new: Archive) -> Archive:
    """The archive with the new points, and without those that no longer matter. The newest come first."""
    points = new + archive
    F, violation = gauge.scaled(points), gauge.violation(points)
    feasible = violation == 0
    inside = gauge.in_focus(points)
    candidates = np.flatnonzero(feasible & points.unrefined)
    settled = np.flatnonzero(feasible & ~points.unrefined)
    if not new.unrefined.all():
        settled = _one_for_each_place(gauge, points, F, settled, inside)

    # A settled point gives way to an unrefined one only if that is clearly better.
    settled = settled[efficient(F[settled], points.tilt[settled])]
    undominated = efficient(F[np.concatenate([settled, candidates])])
    candidates = candidates[undominated[len(settled) :]]
    doubted = np.flatnonzero(~undominated[: len(settled)])
    if len(rows := settled[doubted]):
        settled = np.delete(
            settled, doubted[gauge.clearly_beaten(F[rows], F[candidates], points.tilt[rows].min())]
        )
    candidates = candidates[distance_to(F[candidates], F[settled]) > gauge.same]

    on_front, beyond = np.zeros((2, len(points)), dtype=bool)
    for marks, side in (on_front, inside), (beyond, ~inside):
        marks[settled[side[settled]]] = marks[_thinned(gauge, F, candidates[side[candidates]])] = True
    kept = on_front | beyond | _kept_off_front(gauge, points, violation, on_front | beyond)
    return replace(points, on_front=on_front, beyond=beyond)[kept]


def _thinned(gauge: Gauge, F: Array, candidates: Integers) -> Integers:
    if len(candidates) <= (CANDIDATES + 1) * gauge.size:
        return candidates
    return candidates[spread_out(F[candidates], CANDIDATES * gauge.size)]


def _one_for_each_place(gauge: Gauge, points: Archive, F: Array, rows: Integers, inside: Mask) -> Integers:
    """Of near-duplicates, one inside the region stays, or else one that is kept, an end, or the better."""
    is_end = among(points.purpose[rows], Purpose.END, Purpose.EDGE)
    rows = rows[np.lexsort([points.status[rows], ~is_end, ~gauge.keeps(points)[rows], ~inside[rows]])]
    return rows[distinct(F[rows], gauge.same)]


def _kept_off_front(gauge: Gauge, points: Archive, violation: Array, on_front: Mask) -> Mask:
    kept = points.starts & np.isfinite(violation) & ~on_front
    if kept.sum() > 2 * STARTS:
        rows = np.flatnonzero(kept)
        kept[rows[ranked(gauge, points[rows])[STARTS:]]] = False
    if not on_front.any() and len(points):
        kept[np.lexsort([points.unrefined, violation])[0]] = True
    if (missing := gauge.pop_size - (kept | on_front).sum()) > 0:
        rows = first_copies(points, np.argsort(~(kept | on_front), kind="stable"))
        kept[rows[~(kept | on_front)[rows]][:missing]] = True
    return kept


def first_copies(points: Points, rows: Integers) -> Integers:
    """The rows, in their order, without those whose x has come before."""
    return rows[np.sort(np.unique(points.digests[rows], return_index=True)[1])]


def ranked(gauge: Gauge, points: Points, *, by_violation: bool = True) -> Integers:
    """The rows of finite points by violation, then by Pareto rank, then by the sum of the objectives."""
    F = gauge.scaled(points)
    rank = moocore.pareto_rank(F)
    return np.lexsort([F.sum(1), rank, *([gauge.scaled_violation(points)] if by_violation else [])])
