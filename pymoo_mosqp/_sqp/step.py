"""One SQP step of the default method: curvature, test of convergence, direction and line search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from .._matrices import SMALL
from .._model.rounds import Points, Task, pause
from .._table import Array, is_empty, joined
from . import curvature, large_curvature
from .feasibility import land, relaxed
from .large_subproblem import LargeSubproblems
from .line_search import Search, line_search, next_radius
from .linearisation import Linearisation, linearise
from .measuring import HessianSource, remeasured
from .members import Iterates, Status
from .merit import Penalties, merit_at, merit_noise, penalty, steered
from .settings import Frame
from .stopping import Verdict, extends_front, idle_after, idle_before, judge, kkt_errors, step_limit
from .subproblem import DenseSubproblems, Direction, Subproblems

T = TypeVar("T", bound=Iterates)


class Oracle(HessianSource, Protocol):
    def evaluate(self, X: Array) -> Task[Points]: ...


@dataclass(frozen=True)
class Stepper:
    frame: Frame
    oracle: Oracle
    random: Callable[[], np.random.Generator]

    def step(self, members: T, behind: Array) -> Task[T]:
        """The members one step further, or stopped. They need finite Jacobians.

        `behind` is the front's lead over each: a member far back must gain more to go on.
        """
        frame, members, jacobians = self.frame, members.copy(), members.jacobian.copy()
        local = linearise(frame, members, jacobians)
        learn = curvature.learn if frame.shape.n_var <= SMALL else large_curvature.learn
        members.curvature[:] = learn(frame, members, local)

        if frame.shape.n_var <= SMALL:
            members, verdict, done = yield from self._moved(members, local, behind)
        else:
            members, verdict, done = yield from self._moved_if_need_be(members, local, behind)
        members.criticality[:] = verdict.criticality

        if (rows := np.flatnonzero(done & members.is_end)).size:
            members[rows], done[rows] = self._less_tilted(members[rows], jacobians[rows])
        members.status[done] = verdict.status[done]
        if (rows := np.flatnonzero(done & ~frame.feasible(members.values))).size:
            members[rows] = yield from self._landed(members[rows], jacobians[rows])
        return members

    def correct(self, members: T, jacobians: Array) -> Task[tuple[T, Array]]:
        """New members brought to their aims and constraints with borrowed Jacobians, and which ones moved."""
        frame, members = self.frame, members.copy()
        local = linearise(frame, members, jacobians)
        gap = kkt_errors(local, local.multipliers, frame.shape.n_obj)[1]
        off = (frame.settings.gap_weight * gap > frame.settings.tol) | ~frame.feasible(members.values)
        moved = np.zeros(len(members), dtype=bool)
        if not (rows := np.flatnonzero(off)).size:
            return members, moved
        local = local.view(rows)
        subproblems = self._subproblems(members.view(rows), local)
        direction = yield from self._solved(subproblems, np.arange(len(rows)), local.levels)
        if (kept := np.flatnonzero(direction.solved & direction.step.any(1))).size:
            rows, local, direction = rows[kept], local.view(kept), direction.view(kept)
            penalties = self._penalties(members.view(rows), local, direction)
            trial = yield from self.oracle.evaluate(frame.scaling.moved(members.X[rows], direction.step))
            before = merit_at(frame.shape, local, local.values, penalties)
            moved[rows] = merit_at(frame.shape, local, trial.values, penalties) < before
            members[moved] = trial[moved[rows]]
            members.multipliers[rows] = direction.multipliers / local.units
        return members, moved

    def _moved_if_need_be(
        self, members: T, local: Linearisation, behind: Array
    ) -> Task[tuple[T, Verdict, Array]]:
        """`_moved` where subproblems are dear. The last multipliers often show convergence without one."""
        frame, members = self.frame, members.copy()
        verdict = judge(frame, members, local, local.multipliers)
        done = verdict.passes.copy()
        members.multipliers[done] = (local.multipliers / local.units)[done]
        if (rows := np.flatnonzero(~done)).size:
            going = members[rows]
            slow = verdict.criticality[rows] > frame.settings.fast * going.criticality
            going.curvature[:] = yield from remeasured(frame, self.oracle, going, slow, self.random)
            members[rows], verdict[rows], done[rows] = yield from self._moved(
                going, local.view(rows), behind[rows]
            )
        return members, verdict, done

    def _moved(self, members: T, local: Linearisation, behind: Array) -> Task[tuple[T, Verdict, Array]]:
        """The members after their subproblems and line searches, their verdicts, and a mask of who stops."""
        frame, settings, members = self.frame, self.frame.settings, members.copy()
        subproblems = self._subproblems(members, local)
        direction, local, levels = yield from self._direction(subproblems, local)
        penalties = self._penalties(members, local, direction)
        verdict = judge(frame, members, local, direction.multipliers)
        # A member that creeps towards the feasible set is as hopeless as one that creeps towards the front.
        behind = behind + settings.hopeless * penalty(frame.shape, local.levels, penalties)

        members.multipliers[direction.solved] = (direction.multipliers / local.units)[direction.solved]
        members.prices[:], members.penalty[:] = penalties.weights / local.units, penalties.sigma
        members.idle[:] = idle_before(settings, members, verdict.criticality, behind)
        members.least[:] = np.minimum(members.least, verdict.criticality)
        done = (
            verdict.passes
            | (members.idle >= settings.patience)
            | (members.steps >= step_limit(frame, members))
        )
        if not (rows := np.flatnonzero(~done)).size:
            return members, verdict, done

        local, direction = local.view(rows), direction.view(rows)
        search = Search(
            members.points[rows], local, levels[rows], direction, penalties[rows], subproblems, rows
        )
        outcome = yield from line_search(frame, self.oracle.evaluate, search)
        least_gain = settings.hopeless * behind[rows] + 2 * merit_noise(local, direction.multipliers)
        members.idle[rows] = idle_after(
            settings, members.idle[rows], verdict.residual[rows], outcome, least_gain
        )
        members.radius[rows] = next_radius(settings, local.radius, direction.step, outcome.alpha)
        members.steps[rows] += outcome.moved
        members[rows], done[rows] = outcome.points, ~outcome.moved
        return members, verdict, done

    def _subproblems(self, members: Iterates, local: Linearisation) -> Subproblems:
        frame, solver = self.frame, self.frame.settings.qp_solver
        if frame.shape.n_var <= SMALL:
            B = curvature.lagrangian(frame, members.curvature, local)
            return DenseSubproblems.of(frame.shape, local, B, solver)
        hessians = [
            large_curvature.lagrangian(frame, known, local[i : i + 1])
            for i, known in enumerate(members.curvature)
        ]
        return LargeSubproblems.of(frame.shape, local, hessians, solver)

    def _direction(
        self, subproblems: Subproblems, local: Linearisation
    ) -> Task[tuple[Direction, Linearisation, Array]]:
        """The directions, and the models and levels that they meet. `solved` is False for relaxed ones.

        The margins give way first, as inequalities without an interior have no room for them.
        """
        shape = self.frame.shape
        direction = yield from self._solved(subproblems, np.arange(len(local)), local.levels)
        if shape.n_ieq and (rows := np.flatnonzero(~direction.solved)).size:
            local = local.without_margins(rows, shape.columns["G"])
            direction[rows] = yield from self._solved(subproblems, rows, local.levels[rows])
        levels = local.levels
        if (rows := np.flatnonzero(~direction.solved)).size:
            towards, levels[rows] = relaxed(shape, local[rows])
            second = yield from self._solved(subproblems, rows, levels[rows])
            direction.step[rows] = np.where(second.solved[:, None], second.step, towards)
            # A relaxed subproblem has hardly any room, so its multipliers are huge and mean nothing.
            direction.multipliers[rows] = local.multipliers[rows]
        return direction, local, levels

    def _solved(self, subproblems: Subproblems, rows: Array, levels: Array) -> Task[Direction]:
        """Large subproblems take long, so a time limit may end the generation before each one."""
        if self.frame.shape.n_var <= SMALL:
            return subproblems.solve(rows, levels)
        directions = []
        for i in range(len(rows)):
            yield pause(self.frame.shape)
            directions.append(subproblems.solve(rows[i : i + 1], levels[i : i + 1]))
        return joined(directions)

    def _penalties(self, members: Iterates, local: Linearisation, direction: Direction) -> Penalties:
        last = Penalties(np.where(np.isfinite(local.units), members.prices * local.units, 0), members.penalty)
        return steered(self.frame.shape, local, direction, last)

    def _less_tilted(self, ends: T, jacobians: Array) -> tuple[T, Array]:
        """The ends with a smaller rho where that would extend the front, and a mask of those that stop."""
        frame, settings = self.frame, self.frame.settings
        trial = replace(ends, tilt=ends.tilt * settings.tilt_cut)
        local = linearise(frame, trial, jacobians)
        direction = self._subproblems(trial, local).solve(np.arange(len(trial)), local.levels)
        held_back = extends_front(settings, local, direction, np.isfinite(ends.aim))
        goes_on = held_back & (ends.tilt > settings.least_tilt) & (ends.radius < settings.far)
        goes_on &= ends.steps < step_limit(frame, ends)
        changed = replace(
            ends,
            held_back=held_back,
            tilt=np.where(goes_on, trial.tilt, ends.tilt),
            least=np.full(len(ends), np.inf),
            idle=np.zeros_like(ends.idle),
        )
        return changed, ~goes_on

    def _landed(self, members: T, jacobians: Array) -> Task[T]:
        """Members that stopped outside, moved into the feasible set if they are near it."""
        frame, settings, landed = self.frame, self.frame.settings, members.copy()
        landed[:] = yield from land(
            frame.scaling,
            self.oracle.evaluate,
            members.points,
            jacobians,
            settings.landing_reach,
            frame.equality_tolerance,
        )
        near = np.abs((landed.X - members.X) / frame.scaling.lengths).max(1) <= settings.rounding_reach
        landed.jacobian[:] = np.where(near & is_empty(landed.jacobian), jacobians, landed.jacobian)
        # After a longer move, the test of convergence must be passed again.
        again = ~near & np.isin(landed.status, (Status.CONVERGED, Status.NOISY))
        landed.status[again] = np.where(
            landed.steps < step_limit(frame, landed), Status.MOVING, Status.STEP_LIMIT
        )[again]
        landed.steps[again] += 1
        landed.status[~frame.feasible(landed.values)] = Status.INFEASIBLE
        return landed
