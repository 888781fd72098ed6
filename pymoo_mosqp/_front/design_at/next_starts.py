"""Where the next members start, once all have stopped.

The first wave starts from the points that are nearest to the wanted design. Later ones guard against a local
solution: they try other branches, other discrete values and other valleys, until no start is left.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from ..._base.table import Array, Integers
from ..._model.requests import Task
from ..archive import first_copies
from ..front import Front
from ..launch import launched, launched_at, predicted
from ..members import FrontMembers, Role
from ..spending import Work
from . import start_points
from .approach import Wave
from .discrete_values import COMBINATIONS_PER_WAVE, DiscreteValues
from .wanted import Wanted, merit_tolerance, miss_at_kink

MAX_NEAR_MISSES = 3  # times that the aim moves inwards, after a member has stopped just beyond a limit
NEAR_MISS_RETREAT = 2  # times the miss: how far it moves, so that the same miss again would end inside
MAX_ACTIVE_SETS = 4  # from which members start, beside those of the nearest points
MAX_VALLEY_STARTS = 3  # members that start after a long move of one variable

# The further starts that are tried before a value is said to lie in a gap
MAX_FURTHER_NEIGHBOURS = 4  # of the nearest points
MAX_FURTHER_BEYOND = 2  # of the better points beyond the limits
MAX_FURTHER_ENDS = 12  # of the ends of the front's pieces


@dataclass
class NextStarts:
    """The starts that have been tried. Rows refer to the front's archive."""

    wanted: Wanted
    ends_of_pieces: Integers  # of the front that the run began with
    will_explore: bool  # whether other valleys are yet to be sought
    discrete_values: DiscreteValues = field(default_factory=DiscreteValues)
    started: tuple[int, ...] = ()  # digests of the points from which members have started
    near_misses: int = 0
    has_tried_branches: bool = False
    has_tried_further: bool = False

    def copy(self) -> NextStarts:
        return replace(self, discrete_values=copy.copy(self.discrete_values))

    @property
    def has_begun(self) -> bool:
        return bool(self.started)

    @property
    def is_cut_short(self) -> bool:
        """Whether the budget has left starts untried."""
        return self.discrete_values.is_cut_short

    def first_members(self, front: Front) -> FrontMembers:
        return self._launch(front, start_points.nearest(front, self.wanted))

    def later_wave(self, front: Front, aim: Array, work: Work) -> Task[Wave]:
        """The next wave after one that had this aim. It has no members once nothing is left to try."""
        second_try = self._after_near_miss(front, aim)
        if second_try is not None:
            return second_try
        members = yield from self._at_new_starts(front, aim, work)
        return Wave(members, aim)

    def _at_new_starts(self, front: Front, aim: Array, work: Work) -> Task[FrontMembers]:
        """Members from the first of five sources that has any."""
        if not self.has_tried_branches:
            self.has_tried_branches = True
            members = yield from self._on_other_branches(front, aim, work)
            if len(members):
                return members

        if not self.has_tried_further and not len(self.wanted.answer(front)):
            self.has_tried_further = True
            members = self._at_further_points(front)
            if len(members):
                return members

        members = yield from self.discrete_values.propose(front, self.wanted, work)
        if len(members):
            return members

        members = self._at_unrefined_best(front)
        if len(members):
            return members

        if self.will_explore:
            self.will_explore = False
            members = yield from self._in_other_valleys(front, work)
        return members

    # The sources of members

    def _after_near_miss(self, front: Front, aim: Array) -> Wave | None:
        """A member that aims further inside, where a better point than any within has just missed a limit."""
        wanted = self.wanted
        beyond = start_points.beyond(front, wanted)
        refined = beyond[~front.archive.unrefined[beyond]]
        if not len(refined) or self.near_misses >= MAX_NEAR_MISSES:
            return None

        row = refined[0]
        miss = np.maximum(front.objectives(front.archive)[row] - wanted.upper, 0)
        miss[wanted.is_value] = 0
        if not miss.any() or (miss > miss_at_kink(front)).any():
            return None

        gain = wanted.least_merit_within_upper_limits(front) - wanted.merits(front)[row]
        if gain < merit_tolerance(front):
            return None

        self.near_misses += 1
        further_inside = aim - NEAR_MISS_RETREAT * miss - front.frame.fixed_objective_tolerances
        return Wave(launched_at(front, refined[:1], Role.EDGE), np.where(miss > 0, further_inside, aim))

    def _on_other_branches(self, front: Front, aim: Array, work: Work) -> Task[FrontMembers]:
        """Members at other discrete values, at other active sets, and between evaluated points.

        The last is for a branch without an evaluated point, and for a rim of the front at which members stop
        short of a limit.
        """
        by_distance = start_points.by_distance(front, self.wanted)
        rows = by_distance[front.archive.on_front[by_distance]]
        combinations = self._untried(front, start_points.of_each_combination(front, rows))
        active_sets = self._untried(front, start_points.of_each_active_set(front, rows))
        chosen = np.concatenate([combinations[:COMBINATIONS_PER_WAVE], active_sets[:MAX_ACTIVE_SETS]])
        at_points = self._launch(front, chosen)

        starts = start_points.around(front, aim)
        if starts is None:
            return at_points
        points = yield from predicted(front, work, starts, starts.interpolated(front))
        between_points = launched(front, starts, points, front.objectives(points), Role.EDGE)
        return between_points[points.finite] + at_points

    def _at_further_points(self, front: Front) -> FrontMembers:
        """Members at more neighbours, and at the ends of the front's pieces."""
        by_distance = start_points.by_distance(front, self.wanted)
        neighbours = self._untried(front, by_distance)[:MAX_FURTHER_NEIGHBOURS]
        beyond = self._untried(front, start_points.beyond(front, self.wanted))[:MAX_FURTHER_BEYOND]
        is_end = np.isin(by_distance, self.ends_of_pieces)
        ends = self._untried(front, by_distance[is_end])[:MAX_FURTHER_ENDS]
        return self._launch(front, np.concatenate([neighbours, beyond, ends]))

    def _at_unrefined_best(self, front: Front) -> FrontMembers:
        """A member at the best point within the upper limits, if none has stopped there."""
        best = self.wanted.best_within_upper_limits(front)
        return self._launch(front, best[front.archive.unrefined[best]])

    def _in_other_valleys(self, front: Front, work: Work) -> Task[FrontMembers]:
        """Members where a long move of one variable leads beyond the best point's tangent plane.

        On a convex problem no move does. On others, the front may have missed a better branch.
        """
        best = self.wanted.best_within_upper_limits(front)
        if not len(best) or front.archive.unrefined[best[0]]:
            return front.members[:0]
        row = int(best[0])

        X = start_points.long_moves(front, row, work.random())
        count = work.budget.pays_for(len(X))
        if not count:
            return front.members[:0]
        points = yield from work.evaluate(X[:count])

        gains = start_points.gains_over(front, row, points)
        by_gain = np.argsort(-gains, kind="stable")
        worthwhile = by_gain[gains[by_gain] > front.worthwhile_lead]
        return start_points.members_at_changes(front, row, points[worthwhile[:MAX_VALLEY_STARTS]])

    # The record of the starts

    def _untried(self, front: Front, rows: Integers) -> Integers:
        """Those of the rows from which no member has started."""
        return rows[~start_points.is_among(front.archive.digests[rows], self.started)]

    def _launch(self, front: Front, rows: Integers) -> FrontMembers:
        """Members at those of the rows that are untried, which count as tried from now on."""
        archive = front.archive
        new_rows = self._untried(front, first_copies(archive, rows))
        if not len(new_rows):
            return front.members[:0]

        self.started += tuple(archive.digests[new_rows].tolist())
        self.discrete_values.note_members_at(front, archive[new_rows])
        return launched_at(front, new_rows, Role.EDGE)
