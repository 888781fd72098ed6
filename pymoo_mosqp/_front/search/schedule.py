"""When to search for other valleys, and with which search.

One run of one search is a *turn*. After the first turn, the searches go on only while the front is in doubt.
A search that gains takes another turn, and one that does not gives way to the next in the order.
A limit on evaluations or generations buys more turns. One on time does so only once a turn beats the front.

To add a search, write a task in a module of its own that takes `front` and `work`, evaluates points, and
returns the members to launch. Then, in this file:

1. name it in `SearchKind`;
2. call it in `Search._run`;
3. list it in `Search._order`, for the problems that it suits.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from ..._base.table import Array, Integers, Mask
from ..._model.requests import Points, Task
from ..front import Front
from ..geometry import MANY_OBJECTIVES, distance_to, farthest_first
from ..members import FrontMembers, Role
from ..objective_scales import RESOLUTION
from ..spending import Work
from ..tabu import Tabu
from .building_blocks import origin_of_turn
from .cma import CMA_EVALUATIONS_PER_VARIABLE, MAX_EVOLUTION_VARIABLES, cma_restart
from .coordinate import coordinate_search
from .evidence import (
    has_beaten_most,
    has_certified_point,
    has_gained,
    mostly_unconverged,
    stopped_behind,
    stopped_outside,
)
from .genetic import next_population
from .multistart import multistart, relaxation

# The size of a turn
TURN_POINTS = 128  # of a sample, or on the lines of a coordinate search, if the budget allows
MIN_TURN_POINTS = 12  # however little is left of the budget
TURN_BUDGET_DIVISOR = 6  # those points take at most one part in so many of the available evaluations
SAMPLE_POINT_COST = 1.5  # evaluations budgeted for each point of a sample, as tests for hills follow it
LINE_POINTS_PER_VARIABLE = 4  # later coordinate searches grow to this, so as to reach more variables
MAX_SAMPLED_VARIABLES = 16  # with more, the first sample and the lines through the ends show too little
MIN_CMA_RUNS = 4  # if the budget pays for fewer, the genetic algorithm takes the turns of CMA-ES

# When the turns begin and end
MIN_AVAILABLE_TO_BEGIN = TURN_POINTS / 3  # evaluations; with fewer, the fine front comes before any search
REFINING_SHARE = 0.1  # of a limit: the least that is kept for refining what the searches find
REFINING_STEPS = 2  # for each point of the front: what is kept for that, unless a better one is suspected
PATIENCE_WITH_A_LIMIT = 10  # passes through the order without a gain, after which the turns end
MAX_TURNS = 100  # ends the turns even if they still gain
VIOLATION_GAIN_FACTOR = 2  # a turn has gained if the least violation has fallen by this factor

# The coordinate searches from the ends of the front's pieces
MAX_ENDS = 12  # that get such a search, until the front beats them
MIN_END_DISTANCE = 0.02  # in the objectives' scales, between two of them
END_POINTS_PER_VARIABLE = 8  # on the lines through one end
MAX_END_POINTS = TURN_POINTS // 4  # on all of those lines together

# The last sample, under a limit
SAMPLE_SHARE = 0.1  # of the limit: what all samples take together
MAX_SAMPLED_POINTS = 4096  # the last sample brings the total no higher than this
MIN_LAST_SAMPLE = TURN_POINTS / 2  # points; a sample that is no larger is left out


class SearchKind(Enum):
    """The searches that can take a turn."""

    COORDINATE = auto()  # coordinate.py
    MULTISTART = auto()  # multistart.py
    RELAXATION = auto()  # multistart.py: starts that are found without the constraints
    CMA_ES = auto()  # cma.py
    GENETIC = auto()  # genetic.py


@dataclass
class Search:
    """The proposer that gives the searches their turns, and remembers what they have shown.

    Copies of a run share the values of these fields, so each is replaced and never changed in place.
    """

    # What the searches carry from one turn to the next
    starts: Points  # of the run, until a sample has taken them in
    population: Points  # of the genetic algorithm
    searched_ends: Tabu  # the ends of pieces that have had a coordinate search
    sampled_points: int = 0  # that all samples have asked for
    evaluations: int = 0  # that all searches have spent

    # Whose turn it is
    turns: tuple[SearchKind, ...] = ()  # the search of each turn so far
    place_in_order: int = 0
    has_seen_fine_front: bool = False  # whether the front has been built once
    favourite_evolution: SearchKind = SearchKind.CMA_ES  # or GENETIC, whichever has gained last

    # Whether the turns gain
    turns_without_gain: int = 0  # the last turn counts among them until its gain shows
    violation_before_turn: float = 0  # the least in the archive
    objectives_before_turn: Array = field(default_factory=lambda: np.empty(0))  # of the refined points
    has_beaten_front: bool = False  # whether a turn has pushed the front back

    # What puts the front in doubt
    is_multimodal: bool = False  # whether an output has several valleys
    has_local_fronts: bool = False  # whether there is a sign of one front behind another
    has_blocked_member: bool = False  # whether one has stopped in a valley of the violation

    @property
    def has_begun(self) -> bool:
        return len(self.turns) > 0

    @property
    def _suspects_better_front(self) -> bool:
        return self.has_local_fronts or self.has_blocked_member

    # What the loop calls

    def keep_starts(self, starts: Points) -> None:
        """Make the run's starts part of the first sample."""
        self.starts = starts.without_jacobians()

    def suspect_many_valleys(self) -> None:
        self.is_multimodal = True

    def comes_first(self, front: Front, work: Work) -> bool:
        """Whether a turn is due before the fine front, which is refined in vain if a search then beats it."""
        if len(front.rows):
            if not self.has_begun:
                return work.available > MIN_AVAILABLE_TO_BEGIN
            if self._gives_way_to_fine_front(front, work):
                return False
        elif front.is_focused:
            return False

        self._credit_gains(front)
        return self._is_due(front, work)

    def take_turn(self, front: Front, work: Work) -> Task[FrontMembers]:
        """Run the next search once, and return the members that it proposes."""
        spent_before = work.spent
        if not self.has_begun and front.n_obj >= MANY_OBJECTIVES:  # CMA-ES would improve one point of many
            self.favourite_evolution = SearchKind.GENETIC
        if self.turns_without_gain:
            self.place_in_order += 1
        kind = self._next_kind(front, work)
        self.violation_before_turn = front.scaled_violation(front.archive).min()

        new = yield from self._run(kind, front, work)

        # `front` is a snapshot, which does not hold this turn's points yet.
        # Its points may be off by the resolution of their scales, and a later zoom must not make that a gain.
        errors = RESOLUTION * front.scales.current
        self.objectives_before_turn = front.objectives(front.archive)[front.refined] - errors
        self.turns = (*self.turns, kind)
        self.turns_without_gain += 1
        self.evaluations += work.spent - spent_before
        return new

    def finish(self, front: Front, work: Work, ends: Integers) -> Task[FrontMembers]:
        """Search on once the front is built, by the first of these that has work.

        1. Short coordinate searches from `ends`, the archive's rows at the ends of the front's pieces.
        2. A turn, if one is due.
        3. A last sample, if there is a limit to spend.
        """
        self.has_seen_fine_front = True
        spent_before = work.spent
        new = yield from self._search_from_ends(front, work, ends)

        is_region_empty = front.is_focused and not len(front.rows)
        if work.spent == spent_before and not is_region_empty:
            self._credit_gains(front)
            if self._is_due(front, work):
                return (yield from self.take_turn(front, work))

            count = self._size_of_last_sample(front, work)
            if count > MIN_LAST_SAMPLE:
                new = yield from self._multistart(front, work, int(count))

        self.evaluations += work.spent - spent_before
        return new

    def learn(self, front: Front, stopped: FrontMembers) -> None:
        """A member that stops far behind the front, or short of the feasible set, puts the front in doubt."""
        # A member that was sent to a given place may have failed only because the front has no point there.
        was_sent = stopped.are(Role.TARGET) | stopped.are(Role.CONTINUATION) | stopped.are(Role.EDGE)
        if self.has_local_fronts or was_sent.all():
            return

        feasible = front.feasible(stopped)
        is_behind = stopped_behind(front, stopped, feasible)
        is_outside = stopped_outside(front, stopped, feasible)

        # A restart is only a trial of another valley. If it stays behind, it shows no more than that valley.
        is_restart = stopped.are(Role.RESTART)
        if (is_behind & is_restart).any():
            self.is_multimodal = True

        self.has_local_fronts = bool((is_behind & ~is_restart & ~was_sent).any())
        if (is_outside & ~was_sent).any():
            self.has_blocked_member = True

    # Which search takes the turn

    def _order(self, front: Front, work: Work) -> list[SearchKind]:
        """The searches that suit the problem, in the order in which they take turns."""
        if front.shape.n_eq:  # random moves never meet an equality
            return [SearchKind.MULTISTART, SearchKind.RELAXATION]

        if not self._calls_for_evolution(front, work):
            return [SearchKind.COORDINATE, SearchKind.MULTISTART]

        if not self._may_spend_limit(work):
            return [SearchKind.MULTISTART, SearchKind.CMA_ES, SearchKind.COORDINATE]

        favourite = self.favourite_evolution
        other = SearchKind.GENETIC if favourite is SearchKind.CMA_ES else SearchKind.CMA_ES
        return [
            SearchKind.COORDINATE,
            favourite,
            SearchKind.COORDINATE,
            favourite,
            other,
            favourite,
            SearchKind.MULTISTART,
            favourite,
        ]

    def _calls_for_evolution(self, front: Front, work: Work) -> bool:
        if front.shape.n_var > MAX_EVOLUTION_VARIABLES:
            return False
        return not len(front.rows) or self.is_multimodal or mostly_unconverged(front, work)

    def _next_kind(self, front: Front, work: Work) -> SearchKind:
        if not self.has_begun:
            kind = SearchKind.COORDINATE
        elif self.turns_without_gain:
            order = self._order(front, work)
            kind = order[self.place_in_order % len(order)]
        else:  # the last search has gained, so it goes on
            kind = self.turns[-1]

        cma_run_cost = CMA_EVALUATIONS_PER_VARIABLE * front.shape.n_var
        if kind is SearchKind.CMA_ES and work.available < MIN_CMA_RUNS * cma_run_cost:
            return SearchKind.GENETIC
        return kind

    # What each search does in its turn

    def _run(self, kind: SearchKind, front: Front, work: Work) -> Task[FrontMembers]:
        if kind is SearchKind.COORDINATE:
            return self._coordinate_turn(front, work)
        if kind is SearchKind.MULTISTART:
            return self._multistart(front, work, _points_for_turn(work))
        if kind is SearchKind.RELAXATION:
            return relaxation(front, work)
        if kind is SearchKind.CMA_ES:
            row, counted = self._origin(kind, front)
            return cma_restart(front, work, row, counted)
        if kind is SearchKind.GENETIC:
            return self._genetic_turn(front, work)
        raise NotImplementedError(kind)

    def _origin(self, kind: SearchKind, front: Front) -> tuple[int, Mask]:
        """Where the search sets out, by the count of its own turns. The run's first turn is left out."""
        return origin_of_turn(front, turn=self.turns[1:].count(kind))

    def _coordinate_turn(self, front: Front, work: Work) -> Task[FrontMembers]:
        """A coordinate search. In the run's first turn, a sample follows it if the variables are few."""
        row, counted = self._origin(SearchKind.COORDINATE, front)
        count = _points_for_turn(work)
        if self.has_begun:
            for_all_variables = LINE_POINTS_PER_VARIABLE * front.shape.n_var
            count = max(count, work.affords(for_all_variables, cost=TURN_BUDGET_DIVISOR))

        new = yield from self._coordinate_search(front, work, row, counted, count=count, finely=True)
        if not self.has_begun and front.shape.n_var <= MAX_SAMPLED_VARIABLES:
            new += yield from self._multistart(front, work, count)
        return new

    def _coordinate_search(
        self, front: Front, work: Work, row: int, counted: Mask, *, count: int, finely: bool
    ) -> Task[FrontMembers]:
        # Until a point is feasible, the search lowers the violation. But the violation's valleys may be
        # false, so every second turn follows the objectives all the same.
        earlier_turns = self.turns.count(SearchKind.COORDINATE)
        if not len(front.rows) and earlier_turns % 2 == 0:
            counted = np.zeros(front.n_obj, dtype=bool)

        findings = yield from coordinate_search(
            front, work, row, counted, count=count, finely=finely, in_doubt=self._suspects_better_front
        )
        self.is_multimodal = self.is_multimodal or findings.is_multimodal
        self.has_local_fronts = self.has_local_fronts or findings.has_local_fronts
        return findings.members

    def _multistart(self, front: Front, work: Work, count: int) -> Task[FrontMembers]:
        affordable = work.affords(count, cost=SAMPLE_POINT_COST)
        new = yield from multistart(front, work, affordable, self.starts)
        self.starts = self.starts[:0]
        self.sampled_points += count
        return new

    def _genetic_turn(self, front: Front, work: Work) -> Task[FrontMembers]:
        """It launches no member: its points reach the archive like all that are evaluated."""
        self.population = yield from next_population(front, work, self.population)
        return front.members[:0]

    # Whether another turn is due

    def _may_spend_limit(self, work: Work) -> bool:
        """Whether there is a limit that buys more search than a run without one gets."""
        return work.has_budget or (work.has_limit and self.has_beaten_front)

    def _gives_way_to_fine_front(self, front: Front, work: Work) -> bool:
        """Whether the turns after the first must wait until the front is built."""
        # With exact derivatives, and members that converge, the fine front costs less than most turns do.
        # Newton's steps are trusted to converge, and a turn beside them would be credited with their gains.
        takes_newton_steps = work.model.has_hessian and len(front.members) > 0
        members_converge = takes_newton_steps or has_certified_point(front)
        if work.model.is_exact and members_converge and not self.has_seen_fine_front:
            return True
        if not self._may_spend_limit(work):
            return work.has_limit  # which is on time, and may run out before a dear model has its front

        limit = work.limit(front.pop_size)
        kept = REFINING_SHARE * limit
        if not self._suspects_better_front:  # which would be worth more than the digits of this one
            kept = max(kept, REFINING_STEPS * front.size * work.step_cost)
        return limit - work.spent <= kept

    def _credit_gains(self, front: Front) -> None:
        """See whether the last turn has gained, which may show only once the front's gaps are filled."""
        if self.turns_without_gain and has_gained(front, self.objectives_before_turn):
            self.turns_without_gain = 0
            # The first turn meets a coarse front, whose stray points the filling would have beaten too.
            if len(self.turns) > 1 or has_beaten_most(front, self.objectives_before_turn):
                self.has_beaten_front = True
            if self.turns[-1] in (SearchKind.CMA_ES, SearchKind.GENETIC):
                self.favourite_evolution = self.turns[-1]
            if not front.shape.is_mixed:  # or else other discrete values may explain the gain
                self.has_local_fronts = True

        least_violation = front.scaled_violation(front.archive).min()
        if least_violation < self.violation_before_turn / VIOLATION_GAIN_FACTOR:
            self.turns_without_gain = 0

    def _is_due(self, front: Front, work: Work) -> bool:
        if not self.has_begun:
            return True
        # With no certified point and no member that may yet find one, the search uses the whole budget.
        if work.has_budget and not len(front.members) and not has_certified_point(front):
            return True

        max_turns_without_gain = self._patience(front, work) * len(self._order(front, work))
        return self.turns_without_gain < max_turns_without_gain and len(self.turns) < MAX_TURNS

    def _patience(self, front: Front, work: Work) -> int:
        """How many passes through the order the searches may make without a gain."""
        if self._front_is_in_doubt(front, work):
            return PATIENCE_WITH_A_LIMIT if self._may_spend_limit(work) else 1
        # Where most members fail to converge, derivatives are a poor guide, and a search may do better.
        if self._may_spend_limit(work) and mostly_unconverged(front, work):
            return 1
        return 0

    def _front_is_in_doubt(self, front: Front, work: Work) -> bool:
        if self._suspects_better_front or not len(front.rows):
            return True
        return self._may_spend_limit(work) and self.is_multimodal

    # Beside the turns, once the front is built

    def _search_from_ends(self, front: Front, work: Work, ends: Integers) -> Task[FrontMembers]:
        """A short coordinate search from each of the ends that is far from those that have had one."""
        new = front.members[:0]
        if not self.has_begun or front.shape.n_var > MAX_SAMPLED_VARIABLES or front.shape.n_eq:
            return new

        # The ends of a surface's pieces are not known, and with several valleys it may have many pieces.
        if front.axis is None and self.is_multimodal:
            ends = np.concatenate([ends, front.refined])

        self.searched_ends = self.searched_ends.current(front)
        distances = distance_to(front.F[ends], front.scales.apply(self.searched_ends.places))
        ends_left = MAX_ENDS - len(self.searched_ends)
        chosen, _ = farthest_first(front.F[ends], ends_left, distances, MIN_END_DISTANCE)

        count = min(MAX_END_POINTS, END_POINTS_PER_VARIABLE * front.shape.n_var)
        all_objectives = np.ones(front.n_obj, dtype=bool)
        for row in ends[chosen]:
            self.searched_ends = self.searched_ends + Tabu.at(front.objectives(front.archive)[[row]])
            new += yield from self._coordinate_search(
                front, work, row, all_objectives, count=count, finely=False
            )
        return new

    def _size_of_last_sample(self, front: Front, work: Work) -> float:
        """How many points the samples so far lack of their share of the limit."""
        if not self._may_spend_limit(work) or front.shape.n_var > MAX_EVOLUTION_VARIABLES:
            return 0
        limit = work.limit(front.pop_size)
        return min(SAMPLE_SHARE * limit, MAX_SAMPLED_POINTS) - self.sampled_points


def _points_for_turn(work: Work) -> int:
    """The size of a sample, or the points on the lines of a coordinate search."""
    return int(np.clip(work.available / TURN_BUDGET_DIVISOR, MIN_TURN_POINTS, TURN_POINTS))
