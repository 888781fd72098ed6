"""The default method's loop.

Each generation gives every member one SQP step. Members are launched in *waves*. When a wave is over, the
first phase that has work launches the next, and the members that are left step beside it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.budget import Budget
from .._base.region import Region
from .._base.table import Array, empty_cells
from .._model.noise.solver_jumps import LINE_COST
from .._model.requests import Points, Task
from .._sqp.iterates import Members, Status
from . import focusing, opening, rescaling, spare_points
from .filling import predictor, region_edges
from .filling.region_edges import Focus
from .filling.targets import Targets
from .front import Front
from .launch import launched_at
from .members import FrontMembers, Role
from .spending import Work
from .state import MAX_GENERATIONS, FrontState
from .stepping import faltering, stepped
from .waves import Wave

Phase = Callable[[Front, Work], Task[FrontMembers]]

COARSE_FRONT_POINTS = 8  # for each objective but one; enough to show the front's shape to the search
PREDICTED_SHARE = 0.4  # of the front: what is predicted before the first search, in case that spends a limit
MIN_LINES_LEFT = 10  # a look for solver jumps may cost a tenth of the evaluations that are left


@dataclass
class FrontRun(FrontState):
    """The default method. `FrontState` has its state, and `opening.py` what precedes the first step."""

    def _begin(self, budget: Budget) -> Task[None]:
        work = Work(self.model, self.random, budget, spent=0, batch=self.batch)
        yield from opening.begin(self, work)
        self.spent = work.spent

    def _adopt(self, members: Members, evaluated: Points) -> None:
        opening.adopt(self, members, evaluated)

    def _advance(self, budget: Budget) -> Task[None]:
        work = Work(self.model, self.random, budget, spent=self.spent, batch=self.batch)

        # Spare points may hold failure codes, and the probes of a code need spare points in turn.
        task = self.in_batches(spare_points.not_awaiting_spares(self._generation(work)), work)
        task = self.model.screened(task)
        task = self.in_batches(task, work)
        yield from work.accounted(task)

        self.spent = work.spent
        self.first_pop = self.no_points()
        if self.generations >= MAX_GENERATIONS:
            self.finished = True

    def _generation(self, work: Work) -> Task[None]:
        """Every generation but the first."""
        if len(self.hints.starts):
            yield from opening.confirm_hints(self, work)
            if self.hints.are_refuted:  # the generation ends here, so that no limit can undo this finding
                return

        focusing.turn_to_region_if_late(self, work)

        if not self.has_derivatives:
            yield from opening.advance(self, work)
            if self.surrogate.is_active:
                return

        has_spent_reserve = yield from self.predictor.propose(self.front, work, self.targets)
        if not has_spent_reserve:
            if self.wave.is_over(self.front, work):
                yield from self._launch_wave(work)
            if len(self.members):
                yield from self._step(work)
        self.absorb(work)

    def _step(self, work: Work) -> Task[None]:
        front = self.front
        members = region_edges.on_tangents(front, self.members)
        self.members = yield from stepped(front, work, members)
        yield from self._look_for_solver_jumps(work)

    # Waves

    def _launch_wave(self, work: Work) -> Task[None]:
        """Launch the next wave. The run has finished when no phase has work, and no member is left."""
        while True:
            if self.scales.is_due:
                yield from self._calibrate(work)
            has_work = yield from self._ask_phases(work)
            # While no member has stopped, the search may step in at any time, so the phases are asked again.
            is_idle = not has_work and bool(self.archive.refined.any())
            self.wave = Wave(size=len(self.members), launched_at=work.spent, is_idle=is_idle)

            only_restarts_move = bool(self.members.are(Role.RESTART).all())
            has_last_focus = self.focus.knows_the_whole or not self.region
            self.is_built = self.is_built and only_restarts_move and has_last_focus

            if has_work or len(self.members):
                return
            if not focusing.turn_to_next_focus(self):
                self.finished = True
                return

    def _ask_phases(self, work: Work) -> Task[bool]:
        """Add the members of the first phase that has work, and return whether one had.

        So each phase is asked again before any later one, which repairs what a search has upset.
        """
        members_before = len(self.members)
        spent_before = work.spent
        front = self.front
        self.is_built = False
        has_work = False

        for phase in self._phases():
            new = yield from phase(front, work)
            if len(new):
                self.members += new
                front = self.front
            has_work = len(self.members) > members_before or work.spent > spent_before
            if has_work and not work.is_short_of_generations(self.pop_size):
                break
        return has_work

    # The phases. Each returns its new members.

    def _phases(self) -> tuple[Phase, ...]:
        return self._extremes, self._coarse_front, self._first_search, self._fine_front, self._last_search

    def _extremes(self, front: Front, work: Work) -> Task[FrontMembers]:
        yield from ()  # it is a task like the others, although it evaluates nothing
        return self.edges.propose(front) + self.minima.propose(front)

    def _coarse_front(self, front: Front, work: Work) -> Task[FrontMembers]:
        with_other_discrete_values = yield from self.neighbourhoods.propose(front, work)
        if len(with_other_discrete_values):
            return with_other_discrete_values
        if self.has_coarse_front or not front.has_gaps or work.is_short_of_generations(self.pop_size):
            return front.no_members()

        self.has_coarse_front = True
        size = COARSE_FRONT_POINTS * (front.n_obj - 1)
        return (yield from self.targets.fill(front, work, size, waits=False))

    def _first_search(self, front: Front, work: Work) -> Task[FrontMembers]:
        self.is_built = not front.has_gaps
        if not (self.explore and self.search.comes_first(front, work)):
            return front.no_members()

        if work.has_limit and not self.search.has_begun:
            count = int(PREDICTED_SHARE * front.size) - len(front.refined)
            yield from predictor.predict(front, work, self.targets, count)
        return (yield from self.search.take_turn(front, work))

    def _fine_front(self, front: Front, work: Work) -> Task[FrontMembers]:
        if not front.has_gaps:
            return front.no_members()

        can_wait = not work.is_short_of_generations(self.pop_size)
        in_gaps = yield from self.targets.fill(front, work, front.size, waits=can_wait)
        return in_gaps + self.continuation.propose(front, work, self.targets)

    def _last_search(self, front: Front, work: Work) -> Task[FrontMembers]:
        self.is_built = True
        if len(self.members):
            return front.no_members()

        yield from self._check_chord_for_jumps(front, work)
        if not self.explore:
            return front.no_members()
        ends = self.targets.ends_of_pieces(front)
        return (yield from self.search.finish(front, work, ends))

    # Measurements that the steps call for

    def _look_for_solver_jumps(self, work: Work) -> Task[None]:
        """A member may falter at one of the many small jumps that an adaptive solver leaves."""
        falters = faltering(self.members, self.model.shape.n_var, is_calibrated=self.scales.is_calibrated)
        if falters.any() and self.solver_jumps.is_worth_a_line(work.spent):
            yield from self._search_lines(work, self.members.X[falters][0])

    def _check_chord_for_jumps(self, front: Front, work: Work) -> Task[None]:
        """At the `tol` of differences, members may all stop between jumps, so one line is searched anyway."""
        is_due = not (self.solver_jumps.lines or self.model.is_exact) and len(front.refined) > 1
        if not (is_due and work.budget.evaluations > MIN_LINES_LEFT * LINE_COST):
            return

        start, end = self.archive.X[front.minima[[0, -1]]]
        self.solver_jumps = yield from self.solver_jumps.after_segment(
            self.model.scaling, start, end, self.scales.current
        )
        if self.solver_jumps.small_jumps:
            yield from self._search_lines(work, start)

    def _search_lines(self, work: Work, x: Array) -> Task[None]:
        """Search for jumps near x and on chords of the front, until a verdict or a pause."""
        scaling = self.model.scaling
        pareto_set = self.archive.X[self.archive.efficient]
        while not self.solver_jumps.is_settled and work.budget.evaluations > MIN_LINES_LEFT * LINE_COST:
            self.solver_jumps = yield from self.solver_jumps.after_line(
                scaling, x, pareto_set, self.scales.current, self.seed
            )
            if not self.solver_jumps.needs_another_line:
                break

    def _calibrate(self, work: Work) -> Task[None]:
        """Measure the noise and the scale factors at the front."""
        front = self.front
        self.scales, are_jacobians_valid = yield from rescaling.calibrate(front, work)

        if not are_jacobians_valid:
            self.archive = replace(self.archive, jacobian=empty_cells(len(self.archive)))
            self.members = replace(self.members, jacobian=empty_cells(len(self.members)))
        if self.scales.calibrations > front.scales.calibrations:
            self._refine_anew()

    def _refine_anew(self) -> None:
        """The scales have changed much, so each refined point must converge again."""
        front = self.front
        inner = front.refined[~self.archive.is_extreme[front.refined]]
        again = launched_at(front, inner, Role.DESCENT)
        again.has_refined_parents[:] = True

        status = np.where(self.archive.refined, int(Status.UNREFINED), self.archive.status)
        self.archive = replace(self.archive, status=status)
        self.targets = Targets.none(front.n_obj)
        self.minima.start_anew()
        self.edges.start_anew()
        self.members += again + self.minima.propose(self.front)

    # Going on from a result

    def refined(self, pop_size: int, region: Region, kept: Points) -> FrontRun:
        """A state that goes on from this one, towards another size or region."""
        run = self.copy()
        run.pop_size = pop_size
        run.region = region
        run.kept = tuple(kept.digests.tolist())
        if not (self.model.shape.n_var and self.archive.efficient.any()):
            return run

        run.finished = False
        run.is_built = False
        run.wave = replace(run.wave, is_idle=False)
        run.start_filling_anew()
        if region != self.region:
            knows_the_whole = self.finished or self.focus.knows_the_whole
            focusing.refocus(run, Focus.REGION if region and knows_the_whole else Focus.WHOLE)
        return run
