"""The starts: the user's, random ones, those whose values came with them, and another release's members."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._budget import Budget
from .._model.lengths import first_lengths
from .._model.model import Model
from .._model.rounds import Points, Task, unevaluated
from .._sqp.members import Members, Status
from .._table import Array, joined
from .archive import Archive, first_copies, ranked
from .box import Box
from .choice import is_hurried
from .foothold import foothold
from .gauge import Gauge
from .launch import launched
from .members import AimedMembers, Purpose
from .meter import Meter
from .proposals import Proposals
from .scales import Scales
from .selection import distance_to, efficient, farthest_first, lead_over, middle_of, spread_out
from .view import View

AGREEMENT = 1e-6  # of an output's size and range; values that differ by more come from another model
RECALL_GAIN = 0.05  # of a prediction's: a blend of refined points is mostly better than a given start
APART = 3  # in 1 / size; a told point that is nearer to the front adds nothing to it
SHARE = 4  # further random starts take at most one part in so many of the budget


@dataclass(frozen=True)
class Opening:
    scales: Scales
    points: Archive
    members: AimedMembers
    unverified: Points  # starts with told values that were not evaluated
    first_pop: Points  # the user's starts in their order, if there are pop_size of them


def given_points(X: Array, told: Array | None, gauge: Gauge) -> Points:
    points = unevaluated(gauge.shape, X)
    return points if told is None else replace(points, values=told)


def opening(
    gauge: Gauge, model: Model, given: Points, meter: Meter, rng: np.random.Generator, *, are_given: bool
) -> Task[Opening]:
    """Evaluate the starts. Without the user's, a few random ones will do unless generations are scarce."""
    tuning = gauge.tuning
    hurried = is_hurried(gauge, meter.budget)
    unverified = given[:0]
    guesses = given.X if are_given else given.X[:0]
    model.scaling = first_lengths(
        replace(model.scaling, ranges=model.scaling.ranges.around(guesses)), guesses
    )
    starts = given[first_copies(given, np.arange(len(given)))]
    if not are_given and gauge.shape.n_var:
        count = max(tuning.first_draws, gauge.pop_size if hurried else 0)
        starts = unevaluated(gauge.shape, Box.around(model.scaling, given.X[0]).first_starts(count, rng))
    elif starts.finite.sum() > tuning.recalled and not hurried:
        starts, unverified = yield from _checked(gauge, model, starts, meter.budget)
    if count := max(meter.budget.pays_for(len(starts)), 0 if meter.count else 1):
        yield from model.evaluate(_evenly(starts.X, count, model.scaling.lengths(starts.X).max(0)))
    points = joined(meter.take())
    more = yield from _further_starts(gauge, model, points + unverified, guesses, meter, rng)
    if not are_given and model.scaling.ranges.holds(more.X).any():  # the first may lie far outside the ranges
        points = points[model.scaling.ranges.holds(points.X)]
    model.inspect(points + unverified + more)
    more = (yield from model.without_codes(points + more))[len(points) :]
    points, unverified = model.codes.masked(points), model.codes.masked(unverified)
    known = points + unverified

    gauge = replace(gauge, scales=first_scales(gauge, model, known + more), scaling=model.scaling)
    # The user's starts are trusted to be nearer to the feasible set than their violations suggest.
    is_trusted = are_given and points.finite.any()
    seed = _best(gauge, points if is_trusted else points + more) if gauge.shape.n_var else points
    rows = known.rows_at(given.X)
    first_pop = known[rows] if are_given and len(given) == gauge.pop_size and rows.min() >= 0 else known[:0]
    archive = Archive.of_points(points + more, Purpose.DRAW)
    return Opening(gauge.scales, archive, launched(gauge, seed, Purpose.SEED), unverified, first_pop)


def taken_over(gauge: Gauge, model: Model, members: Members, known: Points) -> Opening:
    """Go on from another release's members. Those that have stopped stay, and the others become seeds."""
    model.scaling = first_lengths(model.scaling, known.X)
    scales = Scales.from_starts(model.scaling.spread[: gauge.n_obj], gauge.objectives(known))
    stopped = members[~members.moving & (members.status != Status.UNREFINED) & gauge.feasible(members)]
    if len(stopped) > gauge.n_obj + 1:  # more than the ends and a seed, so these show the front's range
        scales = scales.fitted(gauge.objectives(stopped), np.zeros(gauge.n_obj))
        scales = replace(scales, calibrated=scales.now, calibrations=1)
    gauge = replace(gauge, scales=scales)
    settled = Archive.of_points(stopped.points, Purpose.FILL)
    settled[:] = stopped
    seeds = members.points[members.moving] if members.moving.any() or len(stopped) else _best(gauge, known)
    archive = settled + Archive.of_points(known, Purpose.DRAW)
    return Opening(scales, archive, launched(gauge, seeds, Purpose.SEED), known[:0], known[:0])


def first_scales(gauge: Gauge, model: Model, points: Points) -> Scales:
    """From the spread of the outputs over these points, which the model keeps."""
    model.inspect(points)
    if not points.finite.any():
        return gauge.scales
    return Scales.from_starts(model.scaling.spread[: gauge.n_obj], gauge.objectives(points)[points.finite])


def propose_recalls(view: View, unverified: Points) -> Iterator[Proposals]:
    """Told points that the front lacks. Their parents are their rows in `unverified`."""
    if not len(unverified):
        return
    gauge = view.gauge
    F = view.gauge.scaled(unverified)
    front = view.F[view.front]
    rows = np.flatnonzero(gauge.feasible(unverified) & (lead_over(F, front) > gauge.worthwhile))
    chosen, room = farthest_first(F[rows], gauge.size, distance_to(F[rows], front), APART / gauge.size)
    gain = RECALL_GAIN * np.minimum(room, 1) ** 2 / 4
    rows = rows[chosen]
    yield Proposals.of(Purpose.RECALL, gauge.objectives(unverified)[rows], rows, gain=gain, price=1)


def _checked(gauge: Gauge, model: Model, starts: Points, budget: Budget) -> Task[tuple[Points, Points]]:
    """Evaluate a few told points that span their front. Returns the starts left, and the unverified.

    If those few have other values now, the model has changed, and nothing that was told counts.
    """
    told = starts[starts.finite]
    gauge = replace(gauge, scales=first_scales(gauge, model, told), scaling=model.scaling)
    F = gauge.scaled(told)
    count = max(1, budget.pays_for(gauge.tuning.recalled))
    rows = np.flatnonzero(gauge.feasible(told))
    rows = rows[efficient(F[rows])]
    rows = first_copies(told, np.concatenate([rows[spread_out(F[rows], count)], ranked(gauge, told)]))[:count]
    fresh = yield from model.evaluate(told.X[rows])
    allowed = AGREEMENT * (np.abs(told.values[rows]) + np.ptp(told.values, axis=0))
    if (np.abs(fresh.values - told.values[rows]) <= allowed).all():
        return starts[~starts.finite], told.without(rows)
    return starts[fresh.rows_at(starts.X) < 0], told[:0]


def _evenly(X: Array, count: int, lengths: Array) -> Array:
    """All rows; or so many, far from each other, whatever their order."""
    if count >= len(X):
        return X
    X = X[np.lexsort(X.T[::-1])]
    return X[farthest_first(X / lengths, count, np.full(len(X), np.inf))[0]]


def _further_starts(
    gauge: Gauge, model: Model, known: Points, guesses: Array, meter: Meter, rng: np.random.Generator
) -> Task[Points]:
    """Random points, where the starts are too few to show how the outputs vary."""
    shape = gauge.shape
    tuning = gauge.tuning
    more = known[:0]
    if not shape.n_var:
        return more

    def drawn(count: int) -> Task[Points]:
        X = Box.around(model.scaling, known.X[0]).first_starts(meter.budget.pays_for(count, SHARE), rng)
        return (yield from model.evaluate(X)) if len(X) else known[:0]

    if len(known) < tuning.first_draws:
        more = yield from drawn(tuning.first_draws)
    # Bounds that are written as constraints show only now, and the points so far may have ignored them.
    if (ranges := model.scaling.ranges.narrowed(shape, known + more)) is not model.scaling.ranges:
        model.scaling = first_lengths(replace(model.scaling, ranges=ranges), guesses)
        more = more[ranges.holds(more.X)] + (yield from drawn(tuning.first_draws))
        known = known if len(guesses) or not len(more) else more[:1]
    if tuning.seeks_foothold:
        more += yield from foothold(model, known + more, meter.budget, rng)
    model.inspect(known + more)
    # Random points may lie on a plateau, or be hopelessly far from many equalities.
    if shape.n_eq > 1 or not model.scaling.spread[: shape.n_obj].all():
        more += yield from drawn(tuning.draws)
    return more


def _best(gauge: Gauge, points: Points) -> Points:
    """The most even compromise among the feasible points, or else the least violation; none if all failed."""
    points = points[points.finite]
    if (feasible := gauge.feasible(points)).any():
        points = points[feasible][efficient(gauge.scaled(points)[feasible])]
        return points[[middle_of(gauge.scaled(points))]]
    return points[ranked(gauge, points)[:1]]
