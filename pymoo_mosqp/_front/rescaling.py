"""Fitting scales, lengths and differences to the front, once it has been seen."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._model.calibration import choose_differences, measure_lengths, measure_noise
from .._model.rounds import Task
from .ends import find_ends
from .members import Role
from .selection import FAR, spread_out
from .state import Front

MAX_CALIBRATIONS = 16  # room for every zoom, and as many true changes
KEPT = 5  # members that go on under the new scales, beside the ends; the others become leads
STALE_STEP = 100  # Jacobians from differences that far from the right step are measured again


def rescale(front: Front) -> Task[bool]:
    """Follow the front's range. After a large change, calibrate again and test the members anew."""
    outliers = np.flatnonzero((front.scaled(front.leads) > FAR).any(1))
    model, middle, far = front.model, front.middle().points, front.leads[outliers]
    F, front.leads = front.objectives(front.members.points + far), front.leads.without(outliers)
    if front.calibrations >= MAX_CALIBRATIONS:
        return False
    if not front.scales.flat.any() and front.scales.fitted(F, np.zeros(front.n_obj)).stale:
        yield from measure_noise(model, middle, front.random())
    front.scales = front.scales.fitted(F, model.scaling.noise[: front.n_obj])
    if not front.scales.stale:
        return False

    front.scales, front.calibrations = (
        replace(front.scales, calibrated=front.scales.now),
        front.calibrations + 1,
    )
    steps = model.scaling.step * model.scaling.lengths
    yield from measure_lengths(model, middle, front.scales.now, front.prices(), front.random())
    choose_differences(model, front.scales.now, front.prices(), front.tol)
    old = front.members
    if not model.is_exact and (steps > STALE_STEP * model.scaling.step * model.scaling.lengths).any() | (
        "central" in model.source
    ):
        old.jacobian[:] = None
    front.holes, front.end_starts, front.largest = front.holes[:0], front.end_starts[:0], 0
    find_ends(front)
    front.members, inner = front.members[front.members.moving], old.points[old.role != Role.END] + far
    rows = spread_out(front.scaled(inner), KEPT)
    front.launch(inner[rows], Role.SEED)
    front.note(inner.without(rows))
    return True
