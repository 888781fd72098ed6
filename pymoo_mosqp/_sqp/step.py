"""One SQP step of the default method. `Stepper.step` is the algorithm, and the rest are its parts.

It is a line-search SQP method (Nocedal and Wright, section 18.4) on the min-max subproblem of
qp/subproblem.py, and a trust region bounds its directions. All members take the step side by side, so that
their evaluations come in batches. A member drops out as soon as it gets another status than `MOVING`.

The parts write their results into the members that they are given, which are the step's own copy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._base.table import Array, Integers
from .._model.requests import Points, Task
from .directions import (
    HessianModel,
    Solution,
    best_hessians,
    first_order_models,
    learnt_hessians,
    solve_subproblems,
)
from .ending import project_stopped, reduce_rho, switch_restoration
from .hessians.remeasuring import HessianSource, remeasured
from .iterates import AnyIterates, Iterates
from .line_search import Outcome, SearchStart, line_search, next_radius
from .linearisation import Linearisation
from .merit import Penalties, decayed_penalties, updated_penalties
from .nonsmooth import kinks
from .nonsmooth.cuts import Cuts
from .settings import Frame
from .stopping import Lag, Verdict, count_idle_steps, judge, stop_if_done


class Oracle(HessianSource, Protocol):
    """What a step may ask of the problem."""

    def evaluate(self, X: Array) -> Task[Points]:
        """The points with their values."""

    def sample(self, X: Array) -> Task[Points]:
        """The points with their values and Jacobians."""


@dataclass(frozen=True)
class Pending:
    """The members that need a subproblem in this step, with their models."""

    rows: Integers  # where they stand among all members of the step
    members: Iterates
    local: Linearisation
    hessians: HessianModel


@dataclass(frozen=True)
class Stepper:
    """Takes SQP steps on one problem, in fixed scales."""

    frame: Frame
    oracle: Oracle
    random: Callable[[], np.random.Generator]

    def step(self, members: AnyIterates, behind: Array) -> Task[AnyIterates]:
        """The members one step further, or stopped.

        They must be moving and have finite Jacobians, and either all of them stand on kinks or none does.
        `behind`, (k,), is the front's lead over each. A member that is far behind must gain more to go on.
        """
        frame = self.frame
        new = members.copy()

        # 1. Linearise the objectives and the constraints.
        local = first_order_models(frame, new, new.jacobian)

        # 2. Update B, the Hessian of the Lagrangian.
        hessians = self._update_hessians(new, local)
        pending = yield from self._select_pending(new, local, hessians)

        if pending is not None:
            # 3. Solve the subproblem, for a direction d and its multipliers.
            solution = yield from _solve_subproblems(pending)

            # 4. Test for convergence, with those multipliers.
            verdict = _test_convergence(frame, pending.members, solution)

            # 5. Update the penalties, so that d is a descent direction for the merit function.
            penalties = _update_penalties(frame, pending.members, solution)

            # 6. Stop if converged, idle or out of steps.
            lag = Lag.of(frame, solution.local, penalties, behind[pending.rows])
            stop_if_done(frame, pending.members, verdict, lag)

            if pending.members.moving.any():
                # 7. Search along d for a point with a lower merit.
                search = SearchStart.of(pending.members, solution, penalties)
                outcome = yield from line_search(frame, self.oracle.evaluate, search)

                # 8. Update the trust radius, and move to that point.
                _update_radius(frame, pending.members, search, outcome)
                yield from self._move(pending.members, search, outcome, verdict=verdict, lag=lag)

            new[pending.rows] = pending.members

        # 9. Confirm the status of each member that has stopped, or else let it go on.
        yield from self._confirm_stops(new, local, start=members)
        return new

    def _update_hessians(self, members: Iterates, local: Linearisation) -> HessianModel:
        """Apply the quasi-Newton update for each member's last step."""
        shape = self.frame.shape
        if shape.is_mixed:
            _forget_other_combinations(shape.discrete, members)

        hessians = learnt_hessians(self.frame, members, local)
        # With few variables the update is made even beside exact Hessians, as predictor steps use its result.
        is_superfluous = self.oracle.has_hessian and hessians.is_expensive
        if not is_superfluous:
            members.curvature[:] = hessians.learn(members, local)
        return hessians

    def _select_pending(
        self, members: Iterates, local: Linearisation, hessians: HessianModel
    ) -> Task[Pending | None]:
        """The members that need a subproblem, with the best Hessians for them; or None if no member does.

        Where B and the subproblem are cheap, that is every member. Where they are expensive, the test of
        convergence is first tried with the last step's multipliers, which often suffice to stop a member.
        """
        frame = self.frame
        uses_exact_hessians = self.oracle.has_hessian and not isinstance(local, Cuts)
        if not (hessians.is_expensive or uses_exact_hessians):
            return Pending(rows=np.arange(len(members)), members=members, local=local, hessians=hessians)

        verdict = _stop_with_last_multipliers(frame, members, local)
        rows = np.flatnonzero(members.moving)
        if not rows.size:
            return None

        remaining = members[rows]
        if not self.oracle.has_hessian:
            fast_criticality = frame.settings.fast_convergence_ratio * remaining.criticality
            is_slow = verdict.criticality[rows] > fast_criticality
            remaining.curvature[:] = yield from remeasured(
                frame, self.oracle, remaining, is_slow, self.random
            )

        remaining_local = local.view(rows)
        best = yield from best_hessians(frame, self.oracle, remaining, remaining_local)
        return Pending(rows=rows, members=remaining, local=remaining_local, hessians=best)

    def _move(
        self, members: Iterates, search: SearchStart, outcome: Outcome, *, verdict: Verdict, lag: Lag
    ) -> Task[None]:
        """Move the members to the points that their line searches found.

        A member whose search failed stops, unless it has met a kink that will change its next subproblem.
        """
        rows = search.rows
        searchers = members[rows]
        their_verdict = verdict.view(rows)

        count_idle_steps(
            self.frame, searchers, search, outcome, residual=their_verdict.residual, lag=lag.view(rows)
        )
        model_will_change = yield from kinks.update_bundles(
            self.frame, self.oracle.sample, searchers, search=search, outcome=outcome, verdict=their_verdict
        )

        goes_on = outcome.moved | model_will_change
        searchers[:] = outcome.points
        searchers.steps[goes_on] += 1
        searchers.status[~goes_on] = their_verdict.status[~goes_on]
        members[rows] = searchers

    def _confirm_stops(self, members: Iterates, local: Linearisation, start: Iterates) -> Task[None]:
        """Make the last checks on the members that have stopped, any of which may set one moving again.

        Those members have not moved in this step, so the Jacobians and bundles of `start` hold for them.
        """
        frame = self.frame

        # Differences across a kink can make a point look converged.
        rows = kinks.rows_to_check(frame, members, local)
        if rows.size:
            members[rows] = yield from kinks.check_converged(
                frame, self.oracle.sample, members[rows], local=local.view(rows), rng=self.random()
            )

        # An individual minimum may get further with a smaller rho.
        rows = np.flatnonzero(~members.moving & members.is_minimum)
        if rows.size:
            minima = replace(members[rows], bundle=start.bundle[rows])
            members[rows] = yield from reduce_rho(frame, self.oracle, minima, start.jacobian[rows])

        # An infeasible member is projected onto the constraints. If that fails, it may restore feasibility.
        rows = np.flatnonzero(~members.moving & ~frame.feasible(members.values))
        if rows.size:
            members[rows] = yield from project_stopped(
                frame, self.oracle.evaluate, members[rows], start.jacobian[rows]
            )
        switch_restoration(frame, members)


def _solve_subproblems(pending: Pending) -> Task[Solution]:
    subproblems = pending.hessians.subproblems(pending.local)
    return solve_subproblems(pending.hessians, subproblems, pending.local, pending.members.is_restoring)


def _test_convergence(frame: Frame, members: Iterates, solution: Solution) -> Verdict:
    """Judge the members by their subproblems' multipliers, and record those and the criticality."""
    local = solution.local
    direction = solution.direction

    if isinstance(local, Cuts):
        aggregate, offset = local.aggregate(direction)
        verdict = judge(frame, members, aggregate, direction.multipliers, kink_offset=offset)
        members.bundle[:] = local.bundles_with_shares(members.bundle, direction)
    else:
        changes = np.where(direction.solved[:, None], local.changes(direction.step), np.nan)
        verdict = judge(frame, members, local, direction.multipliers, changes=changes)

    members.criticality[:] = verdict.criticality
    members.multipliers[direction.solved] = (direction.multipliers / local.units)[direction.solved]
    return verdict


def _stop_with_last_multipliers(frame: Frame, members: Iterates, local: Linearisation) -> Verdict:
    """Stop the members that pass the test of convergence without a new subproblem."""
    verdict = judge(frame, members, local, local.multipliers)
    passes = verdict.passes
    members.status[passes] = verdict.status[passes]
    members.criticality[passes] = verdict.criticality[passes]
    members.multipliers[passes] = (local.multipliers / local.units)[passes]
    return verdict


def _update_penalties(frame: Frame, members: Iterates, solution: Solution) -> Penalties:
    local = solution.local
    last = decayed_penalties(members, local)
    penalties = updated_penalties(frame.shape, local, solution.direction, last)

    members.penalty_weights[:] = penalties.weights / local.units
    members.penalty[:] = penalties.sigma
    return penalties


def _update_radius(frame: Frame, members: Iterates, search: SearchStart, outcome: Outcome) -> None:
    members.radius[search.rows] = next_radius(
        frame.settings, search.local.radius, search.direction.step, outcome
    )


def _forget_other_combinations(discrete: Integers, members: Iterates) -> None:
    """Drop curvature that was learnt with other discrete values, as it belongs to another function."""
    for i, curvature in enumerate(members.curvature):
        if curvature is not None and (curvature.x != members.X[i])[discrete].any():
            members.curvature[i] = None
