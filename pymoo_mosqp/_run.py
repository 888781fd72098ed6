"""What the methods have in common: the state between two generations, as plain data."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import moocore
import numpy as np

from ._model.model import Model
from ._model.rounds import Points, Task
from ._model.shape import Shape
from ._sqp.feasibility import land
from ._sqp.members import Members, Status
from ._table import Array, Table, empty_cells

R = TypeVar("R", bound="Run")


def nondominated(F: Array) -> Array:
    """A mask of the non-dominated rows, with one of each group of equal rows."""
    if len(F) < 2 or F.shape[1] == 1:
        return np.arange(len(F)) == (F[:, 0].argmin() if len(F) else 0)
    return np.asarray(moocore.is_nondominated(F))


@dataclass(frozen=True)
class Snapshot:
    """All that users see of a run between two generations."""

    shape: Shape
    generations: int
    finished: bool
    members: Members  # pymoo's `pop`
    best: Array  # the rows of `opt`
    source: str  # of derivatives; empty until it is chosen
    remarks: list[str]


@dataclass
class Run:
    """A generation depends on this state, the budget and the problem's answers, and on nothing else."""

    model: Model
    starts: Array
    pop_size: int
    qp_solver: str
    tol: float
    seed: int
    generations: int = 0
    finished: bool = False
    draws: int = 0
    members: Members = field(init=False)

    def __post_init__(self) -> None:
        self.members = Members.at(self.no_points())

    @staticmethod
    def default_starts(pop_size: int) -> int:
        """How many starts to draw."""
        return pop_size

    def no_points(self) -> Points:
        return Points(self.starts[:0], np.empty((0, self.model.shape.n_rows)), empty_cells(0))

    def drawn(self) -> dict[str, Any]:
        """What chance decided in setup."""
        return {"starts": self.starts, "seed": self.seed}

    def held_points(self) -> Points:
        """The evaluated points that this state holds."""
        tables = (part for part in vars(self).values() if isinstance(part, Points))
        return sum((Points(part.X, part.values, part.jacobian) for part in tables), self.no_points())

    def adopt(self, past: Snapshot, spread: Array, evaluated: Points) -> None:
        """Make this new run go on from one that another release began."""
        self.generations, self.finished = past.generations, past.finished
        self.model.scaling = replace(self.model.scaling, spread=spread)
        if past.generations:
            self._adopt(past.members.copy(), evaluated)

    def _adopt(self, members: Members, evaluated: Points) -> None:
        self.members = members

    def generation(self: R, budget: float) -> Task[R]:
        """The state one generation later. This one stays as it is, so an interruption loses nothing."""
        run = copy.copy(self)
        run.model = copy.copy(self.model)
        vars(run).update({name: part.copy() for name, part in vars(self).items() if isinstance(part, Table)})
        yield from run._advance(budget) if run.generations else run._begin(budget)
        if not run.model.shape.n_var:
            feasible = run.model.shape.violation(run.members.values) == 0
            run.members.status[run.members.finite] = Status.INFEASIBLE
            run.members.status[feasible], run.members.criticality[feasible] = Status.CONVERGED, 0
        if not run.generations:
            run.finished = not (run.model.shape.n_var and run.population().finite.any())
        run.generations += 1
        return run

    def _begin(self, budget: float) -> Task[None]:
        raise NotImplementedError

    def _advance(self, budget: float) -> Task[None]:
        raise NotImplementedError

    def random(self) -> np.random.Generator:
        self.draws += 1
        return np.random.default_rng([self.seed, self.draws])

    def affordable(self, budget: float) -> Array:
        """The moving members that the budget lets take a step, and at least one of them."""
        rows = np.flatnonzero(self.members.moving)
        return rows[: max(1, int(min(len(rows), budget / (self.model.cost + 4))))]

    def landed(self, points: Points, jacobians: Array, reach: float) -> Task[Points]:
        """Points just outside, moved into the feasible set by at most `reach` in the user's units."""
        unscaled = replace(self.model.scaling, lengths=np.ones(self.model.shape.n_var))
        return land(unscaled, self.model.evaluate, points, jacobians, reach)

    def snapshot(self) -> Snapshot:
        members = self.population()
        return Snapshot(
            shape=self.model.shape,
            generations=self.generations,
            finished=self.finished,
            members=members,
            best=self.optimum(members),
            source=self.model.source,
            remarks=self.remarks(),
        )

    def population(self) -> Members:
        """The members that users see."""
        return self.members

    def optimum(self, population: Members) -> Array:
        """The rows of the feasible front, or else the one with the least violation."""
        violation = self.model.shape.violation(population.values)
        rows = np.flatnonzero(violation == 0)
        if len(rows):
            return rows[nondominated(population.values[rows, : self.model.shape.n_obj])]
        return np.argsort(violation, kind="stable")[: int(np.isfinite(violation).any())]

    def progress(self) -> float:
        """The share of the work that is done, roughly."""
        return float(1 - self.members.moving.mean())

    def remarks(self) -> list[str]:
        """Sentences for the result's message."""
        return []
