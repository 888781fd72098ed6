"""The default method's state, and the questions that all its stages ask of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._model.rounds import Points
from .._model.shape import EQUALITY_TOLERANCE
from .._run import Run
from .._sqp.settings import Frame, Settings
from .._sqp.step import Stepper
from .._table import Array
from .curve import Curve, Holes, axis_of
from .members import AimedMembers, Role
from .scales import Scales
from .selection import distance_to, efficient, farthest_first, spread_out

LEAST_SIZE = 10  # a smaller front is chosen from one of this size
BETTER = 1e-3  # in scales; a smaller gain is not worth a new member
EQUALITY_AIM = 1e-7  # in the user's units, and less for an equality that varies little


@dataclass
class Front(Run):
    """Members work in waves. Between two waves, all of them have stopped and they form the front."""

    members: AimedMembers = field(init=False)
    leads: Points = field(init=False)  # feasible and not dominated, but never advanced
    spare: Points = field(init=False)  # starts that have not been advanced
    trail: Points = field(init=False)  # the best that members have passed through; only for early results
    holes: Holes = field(init=False)
    scales: Scales = field(init=False)
    end_starts: Array = field(init=False)  # objectives from which the ends have been sought
    searched: Array = field(init=False)  # objectives from which the search has been run
    tried: Array = field(init=False)  # aims that have been used on a surface
    minima: Array = field(init=False)  # of each objective, as far as an end has confirmed one
    settings: Settings = field(default_factory=Settings)
    waves: int = 0
    calibrations: int = 0
    searches: int = 0
    restarts: int = 0
    fruitless: int = 0  # searches since the last one that improved the front
    rugged: bool = False  # whether a survey has seen several valleys
    local_fronts: bool = False  # whether there is evidence of them
    largest: int = 0  # the most members so far
    barren: int = 0  # waves of filling since the front last grew
    sketched: bool = False

    def __post_init__(self) -> None:
        none, m = self.no_points(), self.n_obj
        self.leads = self.spare = self.trail = none
        self.end_starts = self.searched = self.tried = empty = np.empty((0, m))
        self.settings = replace(self.settings, tol=self.tol, qp_solver=self.qp_solver)
        self.members = AimedMembers.towards(none, empty, Role.SEED, self.settings)
        self.holes, self.minima = Holes(empty, empty), np.full(m, np.inf)
        self.scales = Scales.from_starts(np.ones(m), np.ones((1, m)))

    @property
    def n_obj(self) -> int:
        return self.model.shape.n_obj

    @property
    def size(self) -> int:
        return max(self.pop_size, LEAST_SIZE)

    @property
    def tolerance(self) -> Array:
        """How far each equality may be missed: far less than pymoo allows, if the noise permits."""
        if not self.model.shape.n_eq:
            return np.empty(0)
        scaling, H = self.model.scaling, self.model.shape.columns["H"]
        strict = EQUALITY_AIM * np.where(scaling.varies, np.minimum(1, scaling.spread / 10), 1)
        # A model whose gradients have single precision rounds x too, by more than one point may show.
        rounding = 16 * scaling.precision * scaling.spread if scaling.is_single else 0 * strict
        return np.minimum(EQUALITY_TOLERANCE, np.maximum.reduce([strict, 4 * scaling.noise, rounding]))[H]

    @property
    def worthwhile(self) -> float:
        """The least gain in scaled objectives that is neither noise nor trivial."""
        return float(BETTER + 10 * self.model.scaling.noise[: self.n_obj] @ (1 / self.scales.now))

    @property
    def tilt(self) -> float:
        """The least rho of any member."""
        return float(self.members.tilt.min(initial=self.settings.tilt))

    @property
    def found(self) -> bool:
        return bool(self.feasible(self.members).any())

    def objectives(self, points: Points) -> Array:
        return points.values[:, : self.n_obj]

    def scaled(self, points: Points) -> Array:
        return self.scales.apply(self.objectives(points))

    def feasible(self, points: Points) -> Array:
        return self.model.shape.violation(points.values, self.tolerance) == 0

    def middle(self) -> AimedMembers:
        """The member that is the most even compromise."""
        return self.members[spread_out(self.scaled(self.members), 1)]

    def prices(self) -> Array:
        """The constraints' multipliers at the middle member, for weights that sum to 1 in today's scales."""
        multipliers = self.middle().multipliers[0]
        prices = multipliers[self.n_obj :] / (multipliers[: self.n_obj] @ self.scales.now)
        return np.nan_to_num(prices, posinf=0, neginf=0)

    def stepper(self) -> Stepper:
        frame = Frame(self.model.scaling, self.scales.now, self.tolerance, self.settings)
        return Stepper(frame, self.model, self.random)

    def curve(self) -> Curve | None:
        """The front as a curve, or None if it is not one."""
        F = self.scaled(self.members)
        if (axis := axis_of(F)) is None:
            return None
        order = np.argsort(F @ axis)
        aims, origins = (self.scales.apply(part) @ axis for part in (self.holes.aim, self.holes.origin))
        return Curve(order, F[order], F[order] @ axis, aims, np.nan_to_num(np.sign(aims - origins)))

    def launch(self, points: Points, role: Role, aims: Array | None = None) -> bool:
        """Start new members, by default aimed at where they stand; say whether there were any."""
        if len(points):
            aims = self.objectives(points) if aims is None else aims
            new = AimedMembers.towards(points, aims, role, self.settings)
            # One that starts from a member goes on with what that one has learnt.
            same = {x.tobytes(): row for row, x in enumerate(self.members.X)}
            for row, x in enumerate(points.X):
                if (old := same.get(x.tobytes())) is not None:
                    new.tilt[row] = self.members.tilt[old]
                    new.curvature[row] = self.members.curvature[old]
                    new.multipliers[row] = self.members.multipliers[old]
            self.members += new
        return bool(len(points))

    def note(self, points: Points) -> None:
        """Keep as leads those of the points, and of the present leads, that nothing dominates."""
        leads = self.leads + points[self.feasible(points)] if len(points) else self.leads
        if len(leads):
            front = self.scaled(self.members)[~self.members.moving & self.feasible(self.members)]
            leads = leads[efficient(np.vstack([front, self.scaled(leads)]))[len(front) :]]
            if len(leads) + len(front) > self.pop_size:  # the first ones then add the most to the front
                F = self.scaled(leads)
                leads = leads[farthest_first(F, 2 * self.size, distance_to(F, front), least=-1)]
        self.leads = leads
