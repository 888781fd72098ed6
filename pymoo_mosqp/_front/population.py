"""What users see: pymoo's `pop` and `opt`, and the remarks in the message."""

from __future__ import annotations

import moocore
import numpy as np

from .._model.rounds import Points
from .._model.shape import Shape
from .._run import optimum
from .._sqp.members import Members, Status
from .._table import Array, Integers, joined
from .archive import Archive, first_copies, ranked
from .ends import end_remarks
from .explore.search import Evidence
from .gaps import curve_through
from .members import Purpose
from .selection import distinct, lead_over, spread_out
from .view import View

NOISE_ADVICE = (
    "The outputs are noisy: tighten the tolerances of any solver in the model, and return all digits."
)
SETTLED_PRIORITY = 30  # a settled point is shown although an unrefined one would be that much more even
TRUSTED_PRIORITY = 10  # the same for a trusted one
KEPT_PRIORITY = 10**7  # the same for an edge, or a design that `refine` keeps: they always stay
ALONE = 2  # in 1 / size: the lead of a candidate that no settled point stands in for


def population(view: View, *, finished: bool) -> tuple[Members, Integers]:
    """pop_size rows, and those of them that are the front. The others are the members, and the next best."""
    gauge = view.gauge
    members = _as_members(view.members)
    archive = _as_members(view.archive)
    if _wanted(view, view.front).size and gauge.shape.n_var:
        best = archive[_front(view, finished=finished)]
        rows = members.rows_at(best.X) if len(members) else np.full(len(best), -1)
        best[rows >= 0] = members[rows[rows >= 0]]
    else:
        if view.archive.efficient.any():  # the region has none of it, so the message gives its extent
            best = archive[view.archive.efficient]
        else:
            best = (members + archive)[optimum(gauge.shape, members + archive)]
        best = best[spread_out(gauge.scaled(best), gauge.pop_size)]
    if len(best) == gauge.pop_size or not len(archive):
        return best, np.arange(len(best))
    finite = np.flatnonzero(archive.finite)
    by_rank = np.concatenate([finite[ranked(gauge, archive.points[finite])], np.flatnonzero(~archive.finite)])
    known = joined([best, members, archive[by_rank]])
    rows = np.resize(first_copies(known, np.arange(len(known))), gauge.pop_size)
    return known[rows], np.arange(len(best))


def first_population(shape: Shape, starts: Points, unverified: Points) -> tuple[Members, Array]:
    """The user's starts, and the best of those that this run has evaluated."""
    members = _as_members(Archive.of_points(starts, Purpose.DRAW))
    own = np.flatnonzero(unverified.rows_at(starts.X) < 0)
    return members, own[optimum(shape, starts[own])]


def remarks(
    view: View, evidence: Evidence, minima: Array, *, finished: bool, gave_up: bool, is_rough: bool
) -> list[str]:
    """Sentences for the result's message."""
    scaling = view.gauge.scaling
    is_noisy = is_rough or (view.archive.status[view.front] == int(Status.NOISY)).any()
    facts = {
        "It gave up on some gaps, or on an end.": gave_up or view.has_given_up,
        "The problem has local fronts, so a better one may exist.": evidence.local_fronts and len(view.front),
        "Other discrete values may give a better front.": view.gauge.shape.is_mixed and len(view.front),
        "The gradients have single precision, which limits the accuracy.": scaling.is_single,
        NOISE_ADVICE: is_noisy and not scaling.is_single,
        "The outputs were equal at all starts.": not scaling.spread.any(),
    }
    return end_remarks(view, minima, finished=finished) + [remark for remark, holds in facts.items() if holds]


def _as_members(table: Members) -> Members:
    """Without the columns that only the method needs."""
    return Members(*(getattr(table, name) for name in Members.__match_args__))


def _wanted(view: View, rows: Integers) -> Integers:
    """The rows inside the region. This holds even before the run has turned to it."""
    return rows[view.gauge.region.holds(view.gauge.objectives(view.archive)[rows])]


def _front(view: View, *, finished: bool) -> Integers:
    """An even choice of distinct, non-dominated rows.

    A finished run shows settled points, and other ones only where no member could settle.
    """
    gauge = view.gauge
    archive = view.archive
    rows = _wanted(view, view.settled)
    F = gauge.scaled(archive)
    is_kept = gauge.keeps(archive)
    if finished and len(rows) > gauge.size and view.axis is not None:
        even = curve_through(view, rows, F[rows]).uncrowded(gauge.size).rows
        rows = np.union1d(even, rows[is_kept[rows]]) if len(even) >= gauge.size else rows
    candidates = _wanted(view, view.candidates)
    if finished and len(rows):
        alone = lead_over(F[candidates], F[rows]) > ALONE / gauge.size
        candidates = candidates[alone & (len(rows) < gauge.pop_size)]
    if len(candidates):
        rows = np.concatenate([rows, candidates])
        rows = rows[moocore.is_nondominated(gauge.objectives(archive)[rows])]
    rows = rows[distinct(F[rows], gauge.same)]
    priority = np.where(archive.settled, SETTLED_PRIORITY, np.where(archive.trusted, TRUSTED_PRIORITY, 1))
    if gauge.is_focused:
        priority[archive.purpose == int(Purpose.EDGE)] = KEPT_PRIORITY
    if is_kept[rows].sum() < gauge.pop_size:
        priority[is_kept] = KEPT_PRIORITY
    rows = rows[spread_out(F[rows], gauge.pop_size, archive.tilt.min(), priority[rows])]
    return rows[np.argsort(gauge.objectives(archive)[rows, 0], kind="stable")]
