"""A short run from a front to one design: the best in one objective, within limits on the others.

Members solve the epsilon-constraint problem

    minimise f_k(x) over the feasible x, subject to f_j(x) <= u_j for all j other than k

by fixing each f_j whose limit is active at u_j, as those at a region's edge do. That problem has local
solutions wherever two branches of the front meet. So members start from both sides, and from the other
branches nearby.

wanted.py says which of the evaluated points is the *answer*. Each other job has a part with its own state:

- approach.py aims the moving members at the limits, before each step.
- next_starts.py launches the next wave once they have stopped, from the points of start_points.py.
- discrete_values.py changes the integer and categorical variables, for such a wave.
- lower_limits.py bisects the upper limits, if the best point within them falls short of a lower limit.
- budget_end.py interpolates between evaluated points when the budget pays for no more steps.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace

import moocore
import numpy as np

from ..._base.budget import Budget
from ..._base.region import Region
from ..._base.table import Integers
from ..._model.requests import Points, Task
from ..._model.scales.initial_factors import with_initial_factors
from ..._run import MethodRun
from ..._sqp.iterates import Members, Status
from ..algebraic.linear_step import linear_step
from ..algebraic.outer_approximation import with_better_integers
from ..archive import Archive
from ..derivative_setup import choose_derivatives, fit_first_scaling
from ..front import Front
from ..members import FrontMembers
from ..spending import Work
from ..state import FrontState
from ..stepping import stepped
from . import start_points
from .approach import STEPS_PER_MEMBER, Approach, Wave, near_converged_answer, objective_to_beat
from .budget_end import Interpolations
from .lower_limits import Bisection
from .next_starts import NextStarts
from .wanted import Wanted


@dataclass
class DesignRun(MethodRun):
    """The run's state. Its front's archive holds feasible points alone, and loses none of them."""

    wanted: Wanted = field(init=False)
    front: Front = field(init=False)
    members: FrontMembers = field(init=False)  # those that are moving
    hints: Points = field(init=False)  # the result's rows that the run has yet to evaluate itself

    approach: Approach = field(init=False)
    next_starts: NextStarts = field(init=False)
    bisection: Bisection = field(init=False, default_factory=Bisection)
    interpolations: Interpolations = field(init=False, default_factory=Interpolations)

    has_whole_front: bool = field(init=False)  # whether the run before has finished
    is_noisy: bool = field(init=False)  # whether that run has found noise from solver jumps
    is_cut_short: bool = field(init=False, default=False)  # whether it has ended with work undone

    @classmethod
    def after(cls, past: FrontState, shown: Members, wanted: Wanted) -> DesignRun:
        """The run that goes on from `past`, whose result has the rows `shown`."""
        past = _ready_to_go_on(past, shown)
        run = cls(
            model=past.model,
            starts=past.starts,
            pop_size=1,
            qp_solver=past.qp_solver,
            tol=past.front.settings.tol,
            seed=past.seed,
            generations=max(1, past.generations),
            finished=not past.model.shape.n_var,
        )
        run.wanted = wanted
        run.members = past.members[:0]
        run.has_whole_front = past.finished
        run.is_noisy = past.solver_jumps.is_noise

        archive, run.hints = _archive_and_hints(past, shown)
        front = replace(past.front, region=Region(), archive=archive, members=run.members)
        run.front = start_points.with_all_on_front(front)

        ends = past.targets.ends_of_pieces(run.front)
        run.next_starts = NextStarts(wanted, ends_of_pieces=ends, will_explore=past.explore)
        run.approach = Approach(wanted, aim=wanted.aim(run.front), has_derivatives=past.has_derivatives)
        return run

    def copy(self) -> DesignRun:
        """A state that may be changed. The parts replace their fields, and never change them in place."""
        run = super().copy()
        run.approach = copy.copy(self.approach)
        run.next_starts = self.next_starts.copy()
        run.bisection = copy.copy(self.bisection)
        run.interpolations = copy.copy(self.interpolations)
        return run

    # One generation

    def _advance(self, budget: Budget) -> Task[None]:
        work = Work(self.model, self.random, budget, spent=0)
        yield from work.accounted(self.model.screened(self._generation(work)))
        self._absorb(Archive.of_points(self.model.codes.masked(work.take_new_points())))

    def _generation(self, work: Work) -> Task[None]:
        """Do the first of these that applies: evaluate hints, interpolate, give up, step, or launch."""
        if len(self.hints):
            yield from self._evaluate_hints(work)
            return

        step_cost = 1 if self.model.is_linear else self.approach.least_step_cost(self.members, work)
        are_due = self.interpolations.are_due(work, step_cost, has_derivatives=self.approach.has_derivatives)
        if are_due and not self.model.is_linear:
            has_interpolated = yield from self.interpolations.evaluate_next(self.front, self.wanted, work)
            if has_interpolated:
                return

        if not len(self.front.archive) or work.budget.evaluations < step_cost:
            self.finished = True
            self.is_cut_short = True
        elif len(self.members) and self.model.is_linear:
            yield from self._linear_step(work)
        elif len(self.members):
            yield from self._step(work)
        else:
            wave = yield from self._next_wave(work)
            self.members = wave.members
            self.approach.begin(wave)
            self.finished = not len(wave.members)

    def _evaluate_hints(self, work: Work) -> Task[None]:
        """Evaluate those that promise most: the best within the limits, and the nearest ones."""
        promised_front = replace(self.front, archive=Archive.of_points(self.hints))
        rows = start_points.nearest(promised_front, self.wanted)
        count = work.affords(len(rows))
        yield from work.evaluate(self.hints.X[rows[:count]])
        self.hints = self.hints[:0]

    def _next_wave(self, work: Work) -> Task[Wave]:
        """The next members and their aim. There are none once nothing is left to try."""
        aim = self.approach.aim
        if not self.next_starts.has_begun:
            return Wave(self.next_starts.first_members(self.front), aim)

        if not self.bisection.has_begun:
            if not self._solves_globally:  # or else there is no local solution to guard against
                wave = yield from self.next_starts.later_wave(self.front, aim, work)
                if len(wave.members):
                    return wave
            self.bisection.begin(self.front, self.wanted, aim)

        return self.bisection.next_wave(self.front, aim)

    @property
    def _solves_globally(self) -> bool:
        """Whether a member has solved the problem of a linear model, or of a convex one with integers."""
        tangents = self.model.tangents
        if tangents is None:
            return self.model.is_linear
        return tangents.are_all_convex and len(self.wanted.answer(self.front)) > 0

    def _step(self, work: Work) -> Task[None]:
        """One SQP step for as many members as the budget can take to their ends. The others wait."""
        if not self.approach.has_derivatives:
            yield from self._prepare_derivatives(work)

        count = work.affords(len(self.members), STEPS_PER_MEMBER * work.step_cost)
        waiting = self.members[count:]

        # A bisection gives up f_k to meet a lower limit, so its members need not beat the answer.
        to_beat = np.inf if self.bisection.has_begun else objective_to_beat(self.front, self.wanted)
        aimed = self.approach.aimed(self.front, self.members[:count], to_beat)
        moved = yield from stepped(replace(self.front, members=aimed), work, aimed)
        self.front = replace(self.front, scaling=self.model.scaling)
        if self.model.tangents is not None:
            caps = np.tile(self.approach.aim, (len(moved), 1))
            moved = yield from with_better_integers(self.front, work, moved, caps)
        self._absorb(Archive.of_members(moved))

        # Once the first members have settled on an answer, a later one near it would only find it again.
        goes_on = moved.moving
        if self.next_starts.has_tried_branches and not self.bisection.has_begun:
            goes_on = goes_on & ~near_converged_answer(self.front, self.wanted, moved)
        self.members = moved[goes_on] + waiting
        self.approach.forget_members(np.flatnonzero(~goes_on))

        if self.bisection.has_begun and not len(self.members):
            self.bisection.halve(self.front, self.wanted, self.approach.aim, stopped=moved)

    def _linear_step(self, work: Work) -> Task[None]:
        """One solve of the epsilon-constraint problem, whose solution does not depend on the start."""
        aim = self.approach.aim
        is_free = np.arange(len(aim)) == self.wanted.free
        member = self.members[:1].copy()
        member.reference[0] = np.where(is_free, self.front.objectives(member), np.inf)
        member.fixed_objectives[0] = np.where(np.isfinite(aim), aim, np.nan)

        step = yield from linear_step(self.front, work, member, lacking=1)
        self.front = replace(self.front, scaling=self.model.scaling)
        self._absorb(Archive.of_members(step.stopped))
        self.members = step.waiting
        if self.bisection.has_begun:
            self.bisection.halve(self.front, self.wanted, aim, stopped=step.stopped)

    def _prepare_derivatives(self, work: Work) -> Task[None]:
        """What the run before would have done ahead of its first step, had it taken one."""
        front = replace(self.front, members=self.members)
        yield from choose_derivatives(front, work)
        self.members = yield from fit_first_scaling(front, work)
        self.front = replace(self.front, scaling=self.model.scaling)
        self.approach.note_derivatives(self.front)

    def _absorb(self, new: Archive) -> None:
        """Of the new feasible points, keep those at which members have stopped, and the non-dominated."""
        front = self.front
        is_feasible = front.feasible(new)
        if front.used_surrogate:  # then the result, too, holds points that meet equalities less closely
            is_loosely_feasible = front.shape.violation(new.values, front.loose_equality_tolerance) == 0
            is_feasible |= new.unrefined & is_loosely_feasible

        n_old = len(front.archive)
        points = front.archive + new[new.finite & is_feasible]
        if len(points) == n_old:
            return

        on_front = moocore.is_nondominated(front.objectives(points))
        is_kept = on_front | ~points.unrefined
        is_kept[:n_old] = True
        self.front = replace(front, archive=replace(points, on_front=on_front)[is_kept])

    # What is shown

    def evaluated_points(self) -> Points:
        return self.front.archive.points + self.members.points

    def with_points(self, points: Points) -> DesignRun:
        run = self.copy()
        masked = run.model.codes.presuming(points).masked(points)
        run._absorb(Archive.of_points(masked))
        return run

    def population(self) -> tuple[Members, Integers]:
        """The answer; or without one, the best point that is no worse than the upper limits."""
        front = self.front
        rows = self.wanted.answer(front)
        if not len(rows):
            rows = self.wanted.best_within_upper_limits(front)
        members = front.archive[rows]

        # The test of convergence holds only in scales that fit the front.
        F = front.objectives(front.archive)[front.rows]
        are_scales_sound = self.has_whole_front or front.scales.have_fitted(F)
        is_converged = members.status == int(Status.CONVERGED)
        if not are_scales_sound:
            members.status[is_converged] = Status.UNREFINED
        elif self.is_noisy:
            members.status[is_converged] = Status.NOISY
        return members, np.arange(len(members))

    def has_found_a_gap(self) -> bool:
        """Whether every start has been tried, and none has led to an answer."""
        has_left_work_undone = self.is_cut_short or self.next_starts.is_cut_short
        return self.finished and not has_left_work_undone and not len(self.wanted.answer(self.front))


def _ready_to_go_on(past: FrontState, shown: Members) -> FrontState:
    """A copy of the past run, which has what members need even if it ended before its first step."""
    past = past.copy()
    if not past.generations:  # an exception has ended the first, so nothing has been measured
        past = past.with_points(shown.points)
        past.model.scaling = with_initial_factors(past.model.scaling, shown.X)
    if past.surrogate.is_active and past.surrogate.kernels:
        past.archive = replace(past.archive, curvature=past.surrogate.curvatures(past.front))
    return past


def _archive_and_hints(past: FrontState, shown: Members) -> tuple[Archive, Points]:
    """The past run's efficient points with the result's other rows; and apart, the rows that are hints."""
    is_unconfirmed = past.unconfirmed().rows_at(shown.X) >= 0
    is_archived = past.archive.rows_at(shown.X) >= 0
    is_hint = is_unconfirmed & ~is_archived

    efficient = past.archive[past.archive.efficient]
    is_efficient = efficient.rows_at(shown.X) >= 0
    other_rows = Archive.of_points(shown.points[~is_hint & ~is_efficient])
    return efficient + other_rows, shown.points[is_hint]
