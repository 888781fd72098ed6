"""Proposals for the gaps of a curve, and the holes that members find there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._sqp.members import Status
from .._table import Array, Integers, Mask
from .choice import Choice
from .curve import Curve
from .ledger import Attempts, Ledger
from .members import ON_CURVE, AimedMembers, Purpose
from .proposals import Proposals
from .selection import distance_to
from .strays import propose_strays
from .view import View

SAMPLED_VARIABLES = 200  # enough to judge how smooth a cubic is


def curve_through(view: View, rows: Integers, F: Array) -> Curve:
    assert view.axis is not None
    holes = view.ledger.of(*ON_CURVE)
    scales = view.gauge.scales
    return Curve.through(rows, F, view.axis, scales.apply(holes.aim), scales.apply(holes.origin))


def propose_on_curve(view: View, choice: Choice) -> Iterator[Proposals]:
    yield from _predictions(view, choice.basis, choice.resolution)
    if len(view.anchors[0]):
        curve = curve_through(view, *view.anchors).uncrowded(view.gauge.size)
        yield from _fills(view, curve, choice.least_rate)
        if curve.broken.any() and view.gauge.tuning.extends:
            yield from _extensions(view, curve)
        # No filling reaches the candidates in a hole, or beyond the outermost anchors.
        gap = np.searchsorted(curve.s, view.F[view.candidates] @ view.axis)
        outside = np.concatenate([[True], curve.broken, [True]])[gap]
        yield from propose_strays(view, view.candidates[outside], curve.F, curve.spacing(view.gauge.size))


def _predictions(view: View, rows: Integers, size: int) -> Iterator[Proposals]:
    """Blends of neighbours on the front so far. A gap in which one has failed gets no more."""
    gauge = view.gauge
    if not 2 <= len(rows) < 2 * size or view.axis is None:
        return
    curve = curve_through(view, rows, view.F[rows])
    failed = gauge.scales.apply(view.ledger.of(Purpose.PREDICT).aim) @ view.axis
    slots = curve.slots(size)
    slots = slots[~curve.holding(failed)[slots.gap]]
    if len(slots.gap):
        parents, weights = curve.chords(slots)
        sides = (
            np.abs(curve.F[slots.gap + 1] - curve.F[slots.gap])
            * (slots.width / curve.gaps[slots.gap])[:, None]
        )
        area = (sides @ (view.axis > 0)) * (sides @ (view.axis < 0))
        aims = gauge.aims(curve.places(slots.position))
        gain = view.prediction_gain(area)
        width = 2 * np.sqrt(area)
        yield Proposals.of(
            Purpose.PREDICT, aims, curve.rows[parents], weights, width=width, gain=gain, price=1
        )


def _fills(view: View, curve: Curve, least_rate: float) -> Iterator[Proposals]:
    """Members for the even places between anchors that have arrived."""
    slots = curve.slots(view.gauge.size)
    arrived = view.arrived[curve.rows]
    worthwhile = view.fill_gain(slots.width) >= least_rate * view.launch_price
    slots = slots[arrived[slots.gap] & arrived[slots.gap + 1] & worthwhile]
    if len(slots.gap):
        sample = slice(None, None, 1 + view.gauge.shape.n_var // SAMPLED_VARIABLES)
        X = view.gauge.scaling.between(view.archive.X[view.middle], view.points.X[curve.rows])[:, sample]
        exact = view.points.settled[curve.rows] & view.gauge.tuning.blends_cubically
        parents, weights = curve.cubics(slots, X, exact)
        yield Proposals.of(
            Purpose.FILL,
            view.gauge.aims(curve.places(slots.position)),
            curve.rows[parents],
            weights,
            width=slots.width,
            gain=view.fill_gain(slots.width),
            price=view.fill_price(curve.rows[parents]),
        )


def _extensions(view: View, curve: Curve) -> Iterator[Proposals]:
    """Members that go from the settled edge of a hole towards it."""
    edges, positions = curve.extensions(
        view.gauge.size, view.points.multipliers[curve.rows, : view.gauge.n_obj] * view.gauge.scales.now
    )
    ready = view.points.settled[curve.rows[edges]]
    edges, positions = edges[ready], positions[ready]
    if len(edges):
        aims = view.gauge.aims(curve.places(positions))
        reach = np.abs(positions - curve.s[edges])
        gain = reach**2 / 4
        price = view.launch_price
        yield Proposals.of(Purpose.EXTEND, aims, curve.rows[edges], width=reach, gain=gain, price=price)


def overtaken(view: View) -> Mask:
    """Marks the members that were to fill a gap at a position which the front no longer reaches."""
    members = view.members
    fills = members.purpose == int(Purpose.FILL)
    if not fills.any() or view.axis is None:
        return np.zeros(len(members), dtype=bool)
    s = view.aims @ view.axis
    front = view.F[view.arrived] @ view.axis
    return fills & ((s < front.min()) | (s > front.max()))


def with_holes(view: View, fillers: AimedMembers, known: Array) -> Ledger:
    """The ledger with the outcomes of stopped members that were to fill gaps. The view has absorbed them.

    `known` holds the scaled points that were settled before. To find one of those again is to fail.
    """
    gauge, ledger, axis = view.gauge, view.ledger, view.axis
    assert axis is not None
    own = gauge.objectives(fillers)
    F = gauge.scaled(fillers)
    extends = fillers.purpose == int(Purpose.EXTEND)
    aims = np.where(np.isfinite(fillers.aim), fillers.aim, own)
    # At its aim, a member is held as much by the objectives that rise along the curve as by those that fall.
    offsets = np.where(np.isfinite(fillers.aim), F - gauge.scales.apply(aims), -np.inf)
    rising, falling = (offsets[:, side].max(1, initial=-np.inf) for side in (axis > 0, axis < 0))
    short = np.abs(rising - falling) > gauge.tuning.short * fillers.slack
    kept = gauge.feasible(fillers) & (distance_to(F, view.F[view.settled]) <= gauge.same)
    failed = short | ~kept | (distance_to(F, known) <= gauge.same)

    # An extension that has passed the aim of a failed filling shows that there is no hole there.
    if (passing := extends & ~failed).any():
        attempts = ledger.attempts
        s = (gauge.scales.apply(attempts.aim) @ axis)[:, None]
        start = gauge.scales.apply(fillers.origin[passing]) @ axis
        end = F[passing] @ axis
        passed = ((s - start) * (s - end) < 0).any(1) & (attempts.purpose == int(Purpose.FILL))
        ledger = replace(ledger, attempts=attempts[~passed])
    if not failed.any():
        return ledger

    # A member that converged short of its aim stands at the very edge of the hole.
    edge = short & kept & (fillers.status == int(Status.CONVERGED))
    purposes = np.concatenate([fillers.purpose[failed], np.full(edge.sum(), int(Purpose.EXTEND))])
    places = np.vstack([aims[failed], (own + 0.01 * (aims - own))[edge]])
    origins = np.vstack([np.where(extends[:, None], fillers.origin, np.nan)[failed], own[edge]])
    front = view.front[np.argsort(view.F[view.front] @ axis)]
    right = np.searchsorted(view.F[front] @ axis, gauge.scales.apply(places) @ axis)
    beside = front[np.clip(right[:, None] - [1, 0], 0, len(front) - 1)]
    return ledger.with_attempts(Attempts(purposes, places, origins, gauge.objectives(view.archive)[beside]))
