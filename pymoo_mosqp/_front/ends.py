"""The ends of the front: the least of each objective, and with three or more, of all but one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._sqp.members import Status
from .._table import Array, Mask
from .gauge import Gauge
from .ledger import Attempts
from .members import AimedMembers, Purpose
from .proposals import Proposals
from .view import View

RIM = 0.05  # in scales; an end of several objectives only marks the rim, and moves with the scales
PULL = 10  # times rho: the other objectives' slopes, in scales, are seldom steeper
UNBOUNDED = 1e12  # times an objective's first scale: an end beyond this, and still falling, has no bound


def unsought_ends(view: View) -> Array:
    """An aim for each end that no member seeks: the ideal point, with inf for what does not count."""
    single = np.eye(view.gauge.n_obj, dtype=bool)
    counted = np.vstack([single, ~single]) if view.gauge.n_obj > 2 else single
    sought = np.isfinite(view.members.aim[view.members.purpose == int(Purpose.END)])
    counted = counted[~(counted[:, None] == sought).all(2).any(1)]
    return np.where(counted, view.gauge.objectives(view.archive)[view.front].min(0), np.inf)


def propose_ends(view: View) -> Iterator[Proposals]:
    """Seek each end from the best point for it, unless it is being sought, or was from a point as good."""
    if not (len(view.front) and len(aims := unsought_ends(view))):
        return
    gauge = view.gauge
    places = view.gauge.scales.apply(aims)[:, None]

    def merits(F: Array) -> Array:
        """Of each row of F (columns), for each end (rows)."""
        return (F - places).max(2) + view.tilt * F.sum(1)

    known = merits(view.F[view.front])
    tried = merits(gauge.scales.apply(view.ledger.of(Purpose.END).aim))
    margins = np.where(np.isfinite(aims).sum(1) > 1, RIM, gauge.worthwhile)
    if (due := known.min(1) < tried.min(1, initial=np.inf) - margins).any():
        starts = view.front[known.argmin(1)[due]]
        gain = gauge.tuning.end_gain
        yield Proposals.of(Purpose.END, aims[due], starts, gain=gain, price=view.launch_price)


def end_attempts(view: View, ends: AimedMembers) -> Attempts:
    """For ends that have stopped. They need no witness: a better point makes an end due by itself.

    One that ran out of steps has not tried the place where it stands, so it may go on from there.
    """
    gauge = view.gauge
    F = gauge.objectives(ends)
    has_attempts_left = view.ledger.count(Purpose.END) < gauge.tuning.end_attempts * gauge.n_obj
    goes_on = (ends.status == int(Status.STEP_LIMIT)) & has_attempts_left & ~seems_unbounded(gauge, F)
    places = np.vstack([ends.origin, F[gauge.feasible(ends) & ~goes_on]])
    return Attempts.at(Purpose.END, places, np.full(places.shape, -np.inf))


def seems_unbounded(gauge: Gauge, F: Array) -> Mask:
    return np.asarray((np.abs(F) > UNBOUNDED * gauge.scales.first).any(-1))


def confirmed_minima(gauge: Gauge, stopped: AimedMembers) -> Array:
    """The least value of each objective that an end among these members has shown to be a minimum."""
    aimed = np.isfinite(stopped.aim)
    critical = (stopped.status == int(Status.CONVERGED)) | (stopped.status == int(Status.NOISY))
    # Where a constraint sets the least value, all that is left of the residual is the pull of rho.
    critical |= (stopped.status == int(Status.STALLED)) & (stopped.criticality <= PULL * stopped.tilt)
    certain = critical & (stopped.purpose == int(Purpose.END)) & (aimed.sum(1) == 1) & ~stopped.held_back
    return np.where(aimed, gauge.objectives(stopped), np.inf)[certain].min(0, initial=np.inf)


def end_remarks(view: View, minima: Array, *, finished: bool) -> list[str]:
    """A sentence for each objective whose least value on the front is not known to be a minimum."""
    gauge = view.gauge
    remarks = []
    rows = view.whole if finished else np.flatnonzero(view.archive.efficient)
    F = gauge.objectives(view.archive)[rows]
    for j, row in enumerate(F.argmin(0) if len(F) else ()):
        if view.archive.beyond[rows[row]]:
            continue
        unconfirmed = F[row, j] < minima[j] - gauge.worthwhile * gauge.scales.now[j]
        if unconfirmed and seems_unbounded(gauge, F[row]):
            remarks.append(
                f"F[{j}] seems unbounded, or without a least value: it still falls at {F[row, j]:.3g}."
            )
        elif unconfirmed and finished:
            remarks.append(f"The least F[{j}] was not reached, or could not be confirmed.")
    return remarks
