"""A short run from a front to one design, whose objectives but one have given values."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._budget import Budget
from .._model.rounds import Task
from .._region import Region
from .._run import MethodRun
from .._sqp.members import Members
from .._table import Array, Integers
from .calibration import prepare_derivatives
from .front import Front
from .launch import launched_at
from .members import FrontMembers, Role
from .region import on_tangents
from .state import FrontState
from .stepping import stepped
from .work import Work

HELD = 100  # times the precision of a held value: what a member that stops at a kink may miss it by


@dataclass
class Holding(MethodRun):
    """Members hold the values as those at a region's edge do. They start from the nearest points."""

    members: FrontMembers = field(init=False)
    front: Front = field(init=False)
    has_derivatives: bool = field(init=False)

    @classmethod
    def after(cls, past: FrontState, values: Array) -> Holding:
        """`values` has NaN for the objective that is left to be minimised."""
        past = past.copy()
        run = cls(past.model, past.starts, 1, past.qp_solver, past.tol, past.seed, past.generations)
        front = run.front = replace(past.front, region=Region())
        rows = np.flatnonzero(front.archive.efficient)
        apart = np.nansum(np.abs(front.objectives(front.archive)[rows] - values) / front.scales.now, axis=1)
        run.members = launched_at(front, rows[np.argsort(apart, kind="stable")[: front.n_obj]], Role.EDGE)
        run.members.held[:], run.has_derivatives = values, past.has_derivatives
        return run

    def _advance(self, budget: Budget) -> Task[None]:
        work = Work(self.model, self.random, budget, 0)
        yield from work.watch(self.model.screened(self._step(work)))
        self.finished = not self.members.moving.any()

    def _step(self, work: Work) -> Task[None]:
        if not self.has_derivatives:
            self.members = yield from prepare_derivatives(replace(self.front, members=self.members), work)
            self.has_derivatives = True
        rows = np.flatnonzero(self.members.moving)
        front = self.front = replace(self.front, scaling=self.model.scaling, members=self.members[rows])
        self.members[rows] = yield from stepped(front, work, on_tangents(front, front.members))

    def population(self) -> tuple[Members, Integers]:
        """The best is the member that has the values, is not dominated, and has the least of the rest."""
        front, members = self.front, self.members
        F, known = front.scaled(members), front.F[front.archive.efficient]
        is_off = np.abs(front.objectives(members) - members.held) > HELD * front.frame.precision
        rows = np.flatnonzero(front.feasible(members) & ~is_off.any(1) & ~front.clearly_beaten(F, known))
        # Of those that differ only by the precision, the one with the better status.
        rows = rows[F[rows].sum(1) <= F[rows].sum(1).min(initial=np.inf) + front.same + front.noise]
        return members, rows[np.argsort(members.status[rows], kind="stable")[:1]]
