"""Fitting scales, lengths and differences to the front."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._model.calibration import MEASURED, choose_differences, measure_lengths, measure_noise, seek_stairs
from .._model.lengths import equilibrated
from .._model.model import Model, usable
from .._model.rounds import Points, Task
from .._model.scaling import Scaling
from .._table import Array, Cells, empty_cells
from .archive import Archive
from .edges import propose_edges
from .gauge import Gauge
from .launch import Random, inheriting
from .members import AimedMembers, Purpose
from .proposals import Proposals
from .scales import Scales
from .selection import FAR
from .view import View

STALE_STEP = 100  # Jacobians from differences that far from the right step are measured again
EQUILIBRATIONS = 3
NOISE_PROBES = 10
PROBES = 4  # for each variable's length, as a rule


def prepare_derivatives(view: View, model: Model, random: Random) -> Task[AimedMembers]:
    """Measure the noise at the first member, and choose the sources of derivatives. Returns the members."""
    scales = view.gauge.scales
    members = view.members.copy()
    best = members if len(members) else view.archive[view.middle]
    yield from measure_noise(model, best.points[:1], random())
    yield from model.choose_sources(best.points + view.archive.points, random())
    prices = _prices(best.multipliers[0], scales)
    if scales.calibrations:  # the front of an adopted run
        yield from measure_lengths(model, view.archive.points[view.middle], scales.now, prices, random())
    if model.scaling.ranges.is_open.any() and len(members):
        choose_differences(model, scales.now, prices, view.gauge.settings.tol)
        members.jacobian[:1] = yield from _equilibrate(model, members.points[:1], view.archive.points)
    members.jacobian[:1] = yield from _with_differences(
        view, model, members.points[:1], scales, prices, random
    )
    return members


def _equilibrate(model: Model, first: Points, starts: Points) -> Task[Cells]:
    """By the Jacobians at the first member and at another start, as a slope may vanish at one point.

    Returns the first, unless it came from differences whose steps have proved far too short.
    """
    others = starts[starts.finite & (starts.X != first.X).all(1)]
    points = first + others[np.argsort(model.shape.violation(others.values))[:1]]
    for _ in range(EQUILIBRATIONS):
        before = model.scaling
        jacobians = yield from model.differentiate(points)
        model.scaling = equilibrated(model.scaling, replace(points, jacobian=jacobians)[usable(jacobians)])
        if model.is_exact or (model.scaling.floors < STALE_STEP * before.floors).all():
            return jacobians[:1]
    return first.jacobian


def rescaled(view: View) -> Scales:
    """Scales that follow the front's range. They are due for a calibration at first, and after a leap."""
    gauge = view.gauge
    scales = replace(gauge.scales, is_due=False)
    noise = gauge.scaling.noise[: gauge.n_obj]
    if gauge.is_focused and scales.calibrations:
        is_known = len(view.settled) > 1 and not view.seeks_ends and not list(propose_edges(view))
        return scales.zoomed(gauge.objectives(view.archive)[view.settled], noise) if is_known else scales
    if _has_ends(view) and scales.calibrations < gauge.tuning.calibrations:
        # The noise was measured elsewhere, so it counts only once it has shown an objective to be flat.
        fitted = scales.fitted(_extent(view), noise if scales.flat.any() else np.zeros_like(noise))
        if not fitted.stale:
            return fitted
        scales = replace(scales, is_due=True)
    elif not scales.calibrations and view.has_gaps and len(view.settled):
        scales = replace(scales, is_due=True)
    if len(view.front):
        return scales.following(gauge.objectives(view.archive)[view.front], noise)
    return scales.reaching(gauge.objectives(view.members)) if gauge.scaling.ranges.is_open.any() else scales


def unzoomed(gauge: Gauge, archive: Archive) -> Scales:
    """Scales for the whole front again, after those of a region."""
    return gauge.scales.zoomed(
        gauge.objectives(archive)[archive.efficient], gauge.scaling.noise[: gauge.n_obj]
    )


def propose_calibration(view: View) -> Iterator[Proposals]:
    """After a large change of the range, the noise and the lengths must be measured again."""
    gauge = view.gauge
    if gauge.scales.is_due:
        price = NOISE_PROBES + PROBES * (min(gauge.shape.n_var, MEASURED * view.jacobian_price))
        gain = gauge.tuning.calibration_rate * price
        yield view.proposals_at(Purpose.CALIBRATE, view.middle, gain=gain, price=price)


def calibrate(view: View, model: Model, random: Random) -> Task[tuple[Scales, bool]]:
    """Fit the model's scaling at the front's middle. Returns the scales, and whether Jacobians hold."""
    scales = replace(view.gauge.scales, is_due=False)
    middle = view.archive[view.middle]
    m = view.gauge.n_obj
    if not scales.flat.any():
        yield from measure_noise(model, middle.points, random())
    if _has_ends(view):
        scales = scales.fitted(_extent(view), model.scaling.noise[:m])
    if not scales.stale:
        return scales, True
    prices = _prices(middle.multipliers[0], scales)
    if view.gauge.tuning.measures_lengths:
        yield from measure_lengths(model, middle.points, scales.now, prices, random())
    yield from _with_differences(view, model, middle.points, scales, prices, random)
    hold = not _are_stale(view.gauge.scaling, model)
    return replace(scales, calibrated=scales.now, calibrations=scales.calibrations + 1), hold


def retried(view: View) -> AimedMembers:
    """A member at each settled point but the ends, which are sought again anyway."""
    rows = view.settled[view.archive.purpose[view.settled] != int(Purpose.END)]
    new = inheriting(view, view.proposals_at(Purpose.SEED, rows, gain=0, price=1), view.archive.points[rows])
    new.thorough[:] = len(rows) < view.gauge.size / 4  # then most of the front will descend from them
    return new


def _with_differences(
    view: View, model: Model, point: Points, scales: Scales, prices: Array, random: Random
) -> Task[Cells]:
    """Choose the steps of differences, and try them on a point. Returns its Jacobian, if that was needed."""
    tuning, tol = view.gauge.tuning, view.gauge.settings.tol
    choose_differences(model, scales.now, prices, tol, splits=tuning.splits_steps)
    if not (len(point) and len(model.doubted_outputs) and tuning.seeks_stairs):
        return point.jacobian
    if _are_stale(view.gauge.scaling, model):
        point = replace(point, jacobian=empty_cells(1))
    point = replace(point, jacobian=(yield from model.differentiate(point)))
    if not (yield from seek_stairs(model, point, random())):
        return point.jacobian
    choose_differences(model, scales.now, prices, tol, splits=tuning.splits_steps)
    return empty_cells(1)


def _are_stale(old: Scaling, model: Model) -> bool:
    """Whether Jacobians from the old scaling's differences are too poor to be kept."""
    new = model.scaling
    is_finer = (old.step * old.floors > STALE_STEP * new.step * new.floors).any()
    return not model.is_exact and bool(is_finer or "central" in model.source or new.coarse)


def _prices(multipliers: Array, scales: Scales) -> Array:
    """A point's multipliers of the constraints, for weights that sum to 1 in these scales."""
    m = len(scales.now)
    return np.nan_to_num(multipliers[m:] / (multipliers[:m] @ scales.now), posinf=0, neginf=0)


def _has_ends(view: View) -> bool:
    return bool(view.ledger.count(Purpose.END) and not view.is_moving(Purpose.END) and len(view.settled))


def _extent(view: View) -> Array:
    """The objectives that show the range: those of the settled points, and of candidates far beyond them."""
    far = view.candidates[(view.F[view.candidates] > FAR).any(1)]
    return view.gauge.objectives(view.archive)[np.concatenate([view.whole, far])]
