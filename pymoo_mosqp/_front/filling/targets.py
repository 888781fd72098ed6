"""Filling the front: members for its empty places, the *targets*.

A *place* is a point in the space of the objectives. `curve.py` and `surface.py` find the empty ones. This
module decides how many get a member, launches those, and remembers the targets that were missed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._base.table import Array, Integers, Mask
from ..._model.requests import Points, Task
from ..front import Front
from ..geometry import best_for, distance_to, farthest_first, lead_over
from ..launch import Starts, corrected, launched, launched_at, predicted
from ..members import MAX_WAITING_STEPS, SLACK, FrontMembers, Role
from ..spending import Work
from ..tabu import Tabu
from .curve import Curve
from .curved_starts import on_pareto_set
from .surface import OUTSIDE_PRIORITY, emptiest_starts, piece_distance, room_needed, shows_new_piece

# When a wave is launched, and how large it is
MIN_REFINED_SHARE = 0.9  # of the occupied places: a wave that waits needs so many to be refined
# New members for each occupied place, in one wave. A member needs fewer steps the closer its neighbours are,
# so small waves save evaluations, until members pass the test of convergence where they start.
SLOW_GROWTH = 0.5
FAST_GROWTH = 2
MAX_EASY_STEPS = 0.5  # the mean over a wave's members, up to which the next wave may be large
EXPECTED_STEPS = 1.5  # that the budget must pay for, for each member
MAX_FRUITLESS_PER_POINT = 2  # of the front's size: members that may stop without making it any larger

# Curves
# Of a gap: a wave that waits bisects it only twice, so that a wide one does not get many poor starts at once.
MIN_HALVED_SHARE = 1 / 3
CURVE_SLACK_SHARE = 0.12  # of the gap that it halves: how far beside its target a member may stop
MIN_SLACK_GAP = 3  # in spacings; a narrower gap counts as this wide for the slack
ISOLATION_SPACINGS = 1.5  # an unrefined point is isolated if it is farther from all occupied places

# Surfaces
PREDICTIONS_PER_MEMBER = 2  # predicted points to choose from, so that a member starts where there is room
MAX_REPAIR_WAVES = 3  # for the emptiest places of a surface that has enough points
REPAIR_DIVISOR = 4  # such a wave has at most one member for so many points of the front

MAX_MISS_SLACKS = 3  # a member that stops farther beside its target has failed
MAX_START_ERROR = 100  # in the objectives' scales; a start that far behind its target met a pole or a plateau
MIN_PIECE_DISTANCE = 0.15  # in the objectives' scales; closer isolated points probably lie on the same piece


class Occupied(NamedTuple):
    """The places that the final front has or can expect. Those of the refined points come first."""

    rows: Integers  # (k,) of the archive: the best point for each place
    places: Array  # (k, n_obj) scaled


@dataclass
class Targets:
    """The proposer of members for the empty places of the front.

    Copies of a run share the values of these fields, so each is replaced and never changed in place.
    """

    failed: Tabu  # the targets that members have missed
    followed: Tabu  # the isolated points from which members have set out
    is_curve: bool = False  # whether the front was one at the last wave
    max_refined: int = 0  # the most refined points so far
    fruitless_members: int = 0  # that have stopped since that number last rose
    repair_waves: int = 0  # on a surface that already had enough points, since its last piece was found
    points_before_piece: int = 0  # the refined points at that time
    recent_steps: tuple[int, ...] = ()  # of each member that has stopped at a target since the last wave

    @classmethod
    def none(cls, n_obj: int) -> Targets:
        return cls(failed=Tabu.empty(n_obj), followed=Tabu.empty(n_obj))

    def start_anew(self) -> None:
        """Reset the counts, for another size or another part of the front."""
        self.max_refined = 0
        self.fruitless_members = 0
        self.repair_waves = 0
        self.points_before_piece = 0

    def has_given_up(self, front: Front) -> bool:
        return self.fruitless_members > MAX_FRUITLESS_PER_POINT * front.size

    def curve(self, front: Front, rows: Integers, places: Array) -> Curve:
        """The curve through the scaled places, with a discontinuity at each failed target."""
        assert front.axis is not None
        return Curve.through(rows, places, front.axis, failed=front.scales.apply(self.failed.places))

    def ends_of_pieces(self, front: Front) -> Integers:
        """The archive's rows at the ends and corners of a curve's pieces, or else the individual minima."""
        if front.axis is not None and len(front.refined):
            curve = self.curve(front, front.refined, front.F[front.refined])
            return curve.rows[curve.is_end_of_piece | curve.is_corner]
        return front.minima if len(front.rows) else front.rows

    # Launching a wave

    def fill(self, front: Front, work: Work, size: int, *, waits: bool) -> Task[FrontMembers]:
        """Members that bring the front nearer to `size` points.

        A wave that `waits` is put off until most occupied places are refined, and starts its members only
        between refined points. It also follows isolated points.
        """
        taken = occupied(front)
        if len(taken.rows) < 2 or self.has_given_up(front):
            return front.members[:0]
        if waits and _is_too_early(front, taken):
            return front.members[:0]

        self._forget_what_is_outdated(front)
        count = self._wave_size(front, work, size, n_occupied=len(taken.rows))
        if count < 1:
            return front.members[:0]

        self.recent_steps = ()
        if self.is_curve:
            return (yield from self._fill_curve(front, work, taken, count=count, waits=waits))
        return (yield from self._fill_surface(front, work, taken, count=count, waits=waits))

    def _forget_what_is_outdated(self, front: Front) -> None:
        is_curve = front.axis is not None
        if is_curve != self.is_curve:  # a failed place may be off a curve, and yet mark no gap in it
            self.is_curve = is_curve
            self.failed = self.failed[:0]
        self.failed = self.failed.current(front)
        self.followed = self.followed.current(front)

    def _wave_size(self, front: Front, work: Work, size: int, n_occupied: int) -> int:
        if work.is_short_of_generations(front.pop_size):
            wanted = front.size
        elif size < front.size and work.has_budget:  # the run may end with little but this coarse front
            wanted = size
        else:
            wanted = int(self._growth(work) * n_occupied)

        # The budget must also pay for the members that are still moving.
        n_moving = len(front.members)
        affordable = work.affords(wanted + n_moving, cost=EXPECTED_STEPS * work.step_cost) - n_moving

        if size < front.size:
            return min(affordable, size - n_occupied)
        return min(affordable, front.size)  # a full front may still have gaps that are too wide

    def _growth(self, work: Work) -> float:
        if work.model.has_hessian:  # Newton's method needs few steps from any neighbour
            return FAST_GROWTH
        was_easy = len(self.recent_steps) > 0 and np.mean(self.recent_steps) <= MAX_EASY_STEPS
        return FAST_GROWTH if was_easy else SLOW_GROWTH

    def _fill_curve(
        self, front: Front, work: Work, taken: Occupied, *, count: int, waits: bool
    ) -> Task[FrontMembers]:
        """Members that bisect the widest gaps."""
        # This curve's rows, and so the parents of its starts, are indices into `taken`.
        curve = self.curve(front, np.arange(len(taken.rows)), taken.places).uncrowded(front.size)
        spacing = curve.spacing(front.size)
        starts, widths = curve.starts(front.size, min_share=MIN_HALVED_SHARE if waits else 0)

        if waits:
            has_refined_parents = (starts.parents < len(front.refined)).all(axis=1)
            chosen = np.flatnonzero(has_refined_parents)[:count]
            # No target lies in a discontinuity or beyond the outermost points, but an unrefined point may.
            off_pieces = front.unrefined[curve.are_off_pieces(front.F[front.unrefined] @ front.axis)]
            new = self._follow_isolated(front, off_pieces, curve.F, ISOLATION_SPACINGS * spacing)
        else:
            chosen = np.arange(min(count, len(starts)))
            new = front.members[:0]
        if not len(chosen):
            return new

        chosen_starts = replace(starts, parents=taken.rows[starts.parents])[chosen]
        points = yield from work.evaluate(on_pareto_set(front, chosen_starts))
        narrowest_gap = max(widths[chosen].min(), MIN_SLACK_GAP * spacing)
        slack = min(SLACK, CURVE_SLACK_SHARE * narrowest_gap)
        return new + (yield from _members_for_targets(front, work, chosen_starts, points, slack=slack))

    def _fill_surface(
        self, front: Front, work: Work, taken: Occupied, *, count: int, waits: bool
    ) -> Task[FrontMembers]:
        """Members for the emptiest places."""
        n_occupied = len(taken.rows)
        if n_occupied >= front.size:
            if front.is_moving(Role.TARGET):
                return front.members[:0]
            if self.repair_waves >= MAX_REPAIR_WAVES:  # but the last search may yet find a piece
                min_distance = piece_distance(taken.places)
                return self._follow_isolated(front, front.unrefined, taken.places, min_distance)
            self._begin_repair_wave()

        max_members = max(front.size - n_occupied, front.size // REPAIR_DIVISOR)
        n_wanted = min(count, max_members)
        min_rooms = room_needed(taken.places, front.size, n_wanted, n_justified=self.points_before_piece)
        min_rooms = np.maximum(min_rooms, front.resolution)

        if waits:
            parents = front.refined
            spacing = n_occupied**-0.5  # of so many points on a unit square
            new = self._follow_isolated(front, front.unrefined, taken.places, max(min_rooms[0], spacing))
        else:
            parents = np.unique(taken.rows)
            new = front.members[:0]
        if len(parents) < 2:
            return new

        return new + (
            yield from self._fill_emptiest(front, work, taken, parents=parents, min_rooms=min_rooms)
        )

    def _begin_repair_wave(self) -> None:
        if self.repair_waves == 0:  # a place that a start from distant parents missed may yet be on the front
            self.failed = self.failed[:0]
        self.repair_waves += 1

    def _fill_emptiest(
        self, front: Front, work: Work, taken: Occupied, *, parents: Integers, min_rooms: Array
    ) -> Task[FrontMembers]:
        """Predict points at empty places between the parents, and launch members from those that have room.

        `min_rooms` has an entry for each member that is wanted: the room that it needs, the least first.
        """
        count = len(min_rooms)
        avoided = np.vstack([taken.places, front.scales.apply(self.failed.places)])
        starts = emptiest_starts(
            parents,
            front.F[parents],
            taken=avoided,
            count=PREDICTIONS_PER_MEMBER * count,
            least=min_rooms[0],
            rng=work.random(),
        )
        if not len(starts):
            return front.members[:0]
        points = yield from predicted(front, work, starts, on_pareto_set(front, starts))

        # One empty place is as good as the next, so a point on the front is its own target.
        F = front.scaled(points)
        is_on_front = front.feasible(points) & front.in_focus(points) & (lead_over(F, front.F[parents]) > 0)
        targets = np.where(is_on_front[:, None], F, starts.places)
        distances = distance_to(targets, avoided)

        # A place has failed if its point has landed nearer to one that is avoided.
        has_strayed = np.linalg.norm(starts.places - targets, axis=1) > distances
        self._record_failures(front, front.scales.undo(starts.places[has_strayed]))

        priority = np.where(is_on_front, 1, OUTSIDE_PRIORITY)
        emptiest, rooms = farthest_first(targets, count, distances, min_rooms[0], priority=priority)
        has_room = rooms > min_rooms[: len(rooms)]
        chosen = emptiest[has_room]
        if not len(chosen):
            return front.members[:0]

        chosen_starts = replace(starts, places=targets)[chosen]
        slacks = rooms[has_room] / 2
        return (yield from _members_for_targets(front, work, chosen_starts, points[chosen], slack=slacks))

    def _follow_isolated(
        self, front: Front, rows: Integers, places: Array, min_distance: float
    ) -> FrontMembers:
        """Members from those of the archive's rows that may lie on a piece of the front that is not known.

        Such an *isolated* point clearly leads the refined points. It is also farther than `min_distance`
        from the occupied `places`, and from the isolated points that have been followed before.
        """
        if not len(rows):
            return front.members[:0]

        F = front.F[rows]
        distances = distance_to(F, np.vstack([places, front.scales.apply(self.followed.places)]))
        leads = lead_over(F, front.F[front.refined])
        is_isolated = (distances > min_distance) & (leads > front.worthwhile_lead)
        if not is_isolated.any():
            return front.members[:0]

        # One point of each piece is enough. The one with the largest lead is chosen first.
        isolated = rows[is_isolated][np.argsort(-leads[is_isolated], kind="stable")]
        none_chosen_yet = np.full(len(isolated), np.inf)
        apart, _ = farthest_first(front.F[isolated], len(places), none_chosen_yet, MIN_PIECE_DISTANCE)
        chosen = isolated[apart]

        unbeatable = np.full((len(chosen), 2, front.n_obj), -np.inf)  # so that these entries never expire
        self.followed = self.followed + Tabu(front.objectives(front.archive)[chosen], unbeatable)
        return launched_at(front, chosen, Role.DESCENT)

    # Learning from the members that have stopped

    def learn(self, front: Front, stopped: FrontMembers, known: Array) -> None:
        """Record the targets that these members have missed. The front has already absorbed their points.

        `known` (k, n_obj) holds the scaled objectives of the points that were refined before.
        """
        self._count_fruitless(front, stopped)
        self._reopen_for_new_piece(front, known)
        members = stopped[stopped.are(Role.TARGET)]
        if not len(members):
            return
        self.recent_steps += tuple(members.steps.tolist())

        counted = np.isfinite(members.reference)
        targets = np.where(counted, members.reference, front.objectives(members))
        F = front.scaled(members)

        is_off_front = ~front.feasible(members) | (distance_to(F, front.F[front.refined]) > front.resolution)
        is_repeat = distance_to(F, known) <= front.resolution
        misses = _sideways_misses(F - front.scales.apply(targets), counted, front.axis)
        is_beside_target = misses > MAX_MISS_SLACKS * members.slack
        self._record_failures(front, targets[is_off_front | is_repeat | is_beside_target])

    def _count_fruitless(self, front: Front, stopped: FrontMembers) -> None:
        n_refined = len(front.refined)
        has_grown = n_refined > self.max_refined
        was_replaced = n_refined < self.max_refined / 2  # by a better front, which has few points so far
        if has_grown or was_replaced:
            self.max_refined = n_refined
            self.fruitless_members = 0
        else:
            was_meant_to_fill = ~stopped.are(Role.RESTART) & ~stopped.are(Role.MINIMUM)
            self.fruitless_members += int(was_meant_to_fill.sum())

    def _reopen_for_new_piece(self, front: Front, known: Array) -> None:
        """The waves and points that were spent on a surface do not count against a piece found later."""
        if self.is_curve or (self.repair_waves == 0 and len(known) <= front.size):  # nothing counts yet
            return
        if shows_new_piece(front.F[front.refined], known):
            self.repair_waves = 0
            self.points_before_piece = len(known)

    def _record_failures(self, front: Front, targets: Array) -> None:
        """Make the targets (k, n_obj), in the user's units, tabu until the front beats a point beside them.

        Those are the points of the front that are best for a place a little to either side of each target.
        """
        if not len(targets) or not len(front.rows):
            return

        places = front.scales.apply(targets)
        shift = 0 if front.axis is None else SLACK * front.axis
        F = front.F[front.rows]
        best_after, _ = best_for(places + shift, F)
        best_before, _ = best_for(places - shift, F)

        rows_beside = front.rows[np.column_stack([best_after, best_before])]
        self.failed = self.failed + Tabu(targets, front.objectives(front.archive)[rows_beside])


def occupied(front: Front) -> Occupied:
    """The refined points, the members' targets, and the best points so far for the other members.

    Restarts and continuations occupy no place, as they may well come to nothing.
    """
    members = front.members
    occupies = ~(members.are(Role.RESTART) | members.are(Role.CONTINUATION))
    if not occupies.any() or not len(front.rows):
        return Occupied(front.refined, front.F[front.refined])

    references = members.reference[occupies]
    counted = np.isfinite(references)
    scaled_references = np.where(counted, front.scales.apply(references), np.inf)
    best, _ = best_for(scaled_references, front.F[front.rows], front.rho)
    best_rows = front.rows[best]

    has_target = members.are(Role.TARGET)[occupies]
    places = np.where(has_target[:, None] & counted, scaled_references, front.F[best_rows])
    is_new = has_target | ~front.archive.refined[best_rows]
    return Occupied(
        rows=np.concatenate([front.refined, best_rows[is_new]]),
        places=np.vstack([front.F[front.refined], places[is_new]]),
    )


def _is_too_early(front: Front, taken: Occupied) -> bool:
    """Whether too few of the occupied places are refined, while a member may soon change that."""
    if len(front.refined) >= MIN_REFINED_SHARE * len(taken.rows):
        return False
    return bool((front.members.steps < MAX_WAITING_STEPS).any())


def _members_for_targets(
    front: Front, work: Work, starts: Starts, points: Points, *, slack: Array | float
) -> Task[FrontMembers]:
    """Members that set out from the starts' evaluated `points`, with the starts' places as their targets.

    Where the model failed or is far off, the member sets out from the nearest parent instead. Both `starts`
    and `points` are changed to say so.
    """
    errors = (front.scaled(points) - starts.places).max(axis=1)
    is_spoilt = ~(points.finite & (errors < MAX_START_ERROR))
    if is_spoilt.any():
        nearest_parents = starts.parents[is_spoilt, 0]
        points[is_spoilt] = front.archive.points[nearest_parents]
        starts.parents[is_spoilt] = nearest_parents[:, None]

    new = launched(front, starts, points, front.references(starts.places), Role.TARGET)
    new.slack[:] = slack
    new.has_refined_parents[:] = front.archive.refined[starts.parents].all(axis=1)
    return (yield from corrected(front, work, starts, new))


def _sideways_misses(offsets: Array, counted: Mask, axis: Array | None) -> Array:
    """How far each member has stopped beside its target, from its scaled offsets f - a (k, n_obj).

    A member that has met its target lies on the diagonal through it, so the offsets that count are equal.
    On a curve, it is enough that the largest is the same among the rising objectives and the falling ones.
    """
    counted_offsets = np.where(counted, offsets, -np.inf)
    if axis is None:
        smallest = np.where(counted, offsets, np.inf).min(axis=1)
        return np.abs(counted_offsets.max(axis=1) - smallest)

    largest_rising = counted_offsets[:, axis == 1].max(axis=1, initial=-np.inf)
    largest_falling = counted_offsets[:, axis == -1].max(axis=1, initial=-np.inf)
    return np.abs(largest_rising - largest_falling)
