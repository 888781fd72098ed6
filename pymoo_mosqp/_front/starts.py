"""The starts: the user's, random ones, those whose values came with them, and another release's members."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._base.table import Array
from .._model.model import Model
from .._model.observations import Observations
from .._model.requests import Points, Task, unevaluated
from .._model.scales.initial_factors import with_initial_factors
from .._sqp.iterates import Members, Status
from . import spare_points
from .archive import Archive, first_copies
from .box import Box
from .equalities import Equalities, without_residuals
from .front import Front
from .further_starts import MIN_STARTS, further_starts
from .geometry import efficient, farthest_first, middle_of
from .hints import Hints
from .members import FrontMembers, Role
from .objective_scales import ObjectiveScales
from .spending import Work


@dataclass(frozen=True)
class Given:
    """What a run has before its first evaluation."""

    X: Array  # the starts
    are_the_users: bool  # if not, they are random, and the run draws as many as it needs
    hints: Hints  # those that came with their values
    stored: Points  # designs of this model
    stored_hints: Points  # designs of a model that may have been another

    @property
    def guesses(self) -> Array:
        """The user's starts, which also say something of the variables' sizes."""
        return self.X if self.are_the_users else self.X[:0]


@dataclass(frozen=True)
class FirstPoints:
    """What a run has after its first generation."""

    scales: ObjectiveScales
    archive: Archive
    members: FrontMembers
    first_pop: Points  # the user's starts in their order, if there are pop_size of them
    hints: Hints
    unconfirmed: Points  # hints of any origin, from which a surrogate may learn


def evaluated(
    front: Front, work: Work, given: Given, count: int, *, for_surrogate: bool
) -> Task[FirstPoints]:
    """Evaluate `count` of the user's starts, or else random ones, and launch a member from the best."""
    model = work.model
    rng = work.random()
    ranges = model.scaling.variables.ranges.without_huge_limits(given.guesses)
    model.scaling = with_initial_factors(model.scaling.with_variables(ranges=ranges), given.guesses)
    candidates = _candidates(model, given, count, rng)

    hints, checked, cached = yield from _check_hints(front, work, given.hints)
    is_new = (checked + cached).rows_at(candidates) < 0
    task = _evaluate_some(work, candidates[is_new], count)
    if for_surrogate or not given.are_the_users:  # then no start matters more than another
        task = spare_points.not_awaiting_spares(task, enough=MIN_STARTS)
    yield from task
    points = checked + work.take_new_points() + given.stored
    unconfirmed = cached + given.stored_hints

    further = yield from further_starts(
        work, points + unconfirmed, given.guesses, rng, for_surrogate=for_surrogate
    )
    ranges = model.scaling.variables.ranges
    if not given.are_the_users and ranges.contains(further.X).any():
        points = points[ranges.contains(points.X)]  # the first ones were drawn before the ranges were known

    everything = points + unconfirmed + further
    model.inspect(everything)
    yield from model.without_codes(everything)
    points = model.codes.masked(points)
    unconfirmed = model.codes.masked(unconfirmed)
    further = model.codes.masked(further)

    scales = first_scales(front, model, points + unconfirmed + further)
    _correct_equality_spreads(model, points + unconfirmed + further, for_surrogate=for_surrogate)
    front = replace(front, scales=scales, scaling=model.scaling)
    first = _first_members_points(front, given, points, further)
    return FirstPoints(
        scales=scales,
        archive=Archive.of_points(points + further),
        members=FrontMembers.towards(first, front.objectives(first), Role.DESCENT),
        first_pop=_first_pop(front, given.guesses, unconfirmed[: len(cached)] + points),
        hints=hints,
        unconfirmed=unconfirmed,
    )


def _candidates(model: Model, given: Given, count: int, rng: np.random.Generator) -> Array:
    """The user's distinct starts, or else `count` random ones."""
    if not given.are_the_users and model.shape.n_var:
        return Box.around(model.scaling, given.X[0]).first_starts(count, rng)
    starts = unevaluated(model.shape, given.X)
    return starts.X[first_copies(starts, np.arange(len(starts)))]


def _check_hints(front: Front, work: Work, hints: Hints) -> Task[tuple[Hints, Points, Points]]:
    """Evaluate a few of the starts that came with values.

    Returns the hints that remain, the points that were evaluated, and the others if the check has passed.
    """
    cached = hints.starts.points
    if len(cached):
        scales = first_scales(front, work.model, cached)
        front = replace(front, scales=scales, scaling=work.model.scaling)
        hints = yield from hints.after_first_checks(front, work)

    checked = work.take_new_points()
    if not len(checked) or hints.are_refuted:
        return hints, checked, cached[:0]
    return hints, checked, cached[checked.rows_at(cached.X) < 0]


def _evaluate_some(work: Work, X: Array, count: int) -> Task[None]:
    """Up to `count` rows, as far as the budget pays. A run that has no point yet gets one in any case."""
    count = work.budget.pays_for(min(len(X), count))
    if not work.spent:
        count = max(count, 1)
    if count:
        scale_factors = work.model.scaling.variables.scale_factors(X).max(axis=0)
        yield from work.evaluate(_far_apart(X, count, scale_factors))


def _far_apart(X: Array, count: int, scale_factors: Array) -> Array:
    """All rows; or so many, far from each other, whatever their order."""
    if count >= len(X):
        return X
    X = X[np.lexsort(X.T[::-1])]
    rows, _ = farthest_first(X / scale_factors, count, distances=np.full(len(X), np.inf))
    return X[rows]


def _correct_equality_spreads(model: Model, points: Points, *, for_surrogate: bool) -> None:
    """Starts that meet an equality understate how much it varies."""
    if not (model.shape.n_eq and model.shape.n_var and points.finite.any()):
        return
    H = model.shape.columns["H"]
    spread = model.scaling.outputs.spread.copy()
    spread[H] = without_residuals(model.shape, points, spread[H])
    if for_surrogate:  # which spends no evaluation on an equality whose slope the starts show
        spread[H] = Equalities.among(model.scaling, points).spreads(spread[H])
    model.scaling = model.scaling.with_outputs(spread=spread)


def _first_members_points(front: Front, given: Given, points: Points, further: Points) -> Points:
    if not front.shape.n_var:
        return points
    # The user's starts are trusted to be nearer to the feasible set than their violations suggest.
    if given.are_the_users and points.finite.any():
        return _best(front, points)
    return _best(front, points + further)


def _best(front: Front, points: Points) -> Points:
    """The most even compromise among the feasible points, or else the least violation; none if all failed."""
    finite = points[points.finite]
    feasible = finite[front.feasible(finite)]
    if not len(feasible):
        return finite[front.ranked(finite)[:1]]
    undominated = feasible[efficient(front.scaled(feasible))]
    return undominated[[middle_of(front.scaled(undominated))]]


def _first_pop(front: Front, guesses: Array, known: Points) -> Points:
    """The user's starts in their order, if they are a whole population, and all have values."""
    rows = known.rows_at(guesses)
    if len(guesses) == front.pop_size and rows.min() >= 0:
        return known[rows]
    return known[:0]


def first_scales(front: Front, model: Model, points: Points) -> ObjectiveScales:
    """From the spread of the outputs over these points, which the model keeps."""
    model.inspect(points)
    if not points.finite.any():
        return front.scales
    spread = model.scaling.outputs.spread[: front.n_obj]
    return ObjectiveScales.from_starts(spread, front.objectives(points)[points.finite])


def taken_over(front: Front, model: Model, members: Members, known: Points) -> FirstPoints:
    """Go on from another release's members. Those that have stopped stay, and the others descend."""
    model.scaling = with_initial_factors(model.scaling, known.X)
    stopped = members[~members.moving & (members.status != Status.UNREFINED) & front.feasible(members)]

    scales = ObjectiveScales.from_starts(model.scaling.outputs.spread[: front.n_obj], front.objectives(known))
    if len(stopped) > front.n_obj + 1:  # more than the minima and one between, so these show the range
        scales = scales.fitted(front.objectives(stopped), noise=np.zeros(front.n_obj))
        scales = replace(scales, calibrated=scales.current, calibrations=1)
    front = replace(front, scales=scales)

    refined = Archive.of_points(stopped.points)
    refined[:] = stopped
    first = members.points[members.moving]
    if not (len(first) or len(stopped)):
        first = _best(front, known)

    return FirstPoints(
        scales=scales,
        archive=refined + Archive.of_points(known),
        members=FrontMembers.towards(first, front.objectives(first), Role.DESCENT),
        first_pop=known[:0],
        hints=Hints.of(front.shape, Observations.none(front.shape)),
        unconfirmed=known[:0],
    )
