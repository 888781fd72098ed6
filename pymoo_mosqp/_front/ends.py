"""The ends of the front: the least of each objective, and with three or more, of all but one."""

from __future__ import annotations

import numpy as np

from .._table import Array
from .members import Role
from .state import Front

UNBOUNDED = 1e12  # times an objective's first scale: an end beyond this, and still falling, has no bound


def end_aims(front: Front) -> Array:
    single = np.eye(front.n_obj, dtype=bool)
    counted = np.vstack([single, ~single]) if front.n_obj > 2 else single
    return np.where(counted, front.objectives(front.members).min(0), np.inf)


def end_merits(front: Front, F: Array) -> Array:
    """The merit of each row of F (columns) for each end (rows)."""
    offsets = (F - end_aims(front)[:, None]) / front.scales.now
    return offsets.max(2) + front.tilt * front.scales.apply(F).sum(1)


def find_ends(front: Front) -> bool:
    """Seek each end from the best point for it, unless that has been done from one as good."""
    members, first = front.members, not len(front.end_starts)
    known = members.points if first else members.points + front.leads
    merits = end_merits(front, front.objectives(known))
    tried = np.vstack([front.end_starts, front.objectives(members)[(members.role == Role.END) & (not first)]])
    due = merits.min(1) < end_merits(front, tried).min(1, initial=np.inf) - front.worthwhile
    starts = known[merits.argmin(1)[due]]
    front.end_starts = np.vstack([front.end_starts, front.objectives(starts)])
    return front.launch(starts, Role.END, end_aims(front)[due])


def end_remarks(front: Front) -> list[str]:
    """A sentence for each objective whose least value on the front is not known to be a minimum."""
    members = front.members[front.feasible(front.members)]
    if not (len(members) and front.waves):
        return []
    F, remarks = front.objectives(members), []
    for j, row in enumerate(F.argmin(0)):
        unconfirmed = F[row, j] < front.minima[j] - front.worthwhile * front.scales.now[j]
        if unconfirmed and (np.abs(F[row]) > UNBOUNDED * front.scales.first).any():
            remarks.append(
                f"F[{j}] seems unbounded, or without a least value: it still falls at {F[row, j]:.3g}."
            )
        elif unconfirmed and front.finished:
            remarks.append(f"The least F[{j}] was not reached, or could not be confirmed.")
    return remarks
