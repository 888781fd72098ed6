"""The default method's state between two generations, and what users and checkpoints see of it."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from .._base.table import Array, Integers, joined
from .._model.noise.solver_jumps import SolverJumps
from .._model.observations import Observations
from .._model.requests import Points, Task
from .._run import MethodRun, Snapshot
from .._sqp.iterates import Members, Status
from .._sqp.settings import DEFAULT_TOL_FOR_DIFFERENCES, Settings
from . import remarks, rescaling, spare_points
from .absorbing import absorbed
from .archive import Archive
from .filling.continuation import Continuation
from .filling.minima import Minima
from .filling.predictor import Predictor
from .filling.region_edges import Edges, Focus
from .filling.targets import Targets
from .front import Front
from .hints import Hints
from .members import FrontMembers, Role
from .objective_scales import ObjectiveScales
from .population import first_population, population
from .search.neighbourhoods import Neighbourhoods
from .search.schedule import Search
from .spending import Work
from .starts import first_scales
from .surrogate.phase import Surrogate
from .tabu import Tabu
from .waves import Wave

S = TypeVar("S", bound="FrontState")
T = TypeVar("T")

MAX_GENERATIONS = 5000  # most runs need 15 to 100


@dataclass
class FrontState(MethodRun):
    # Options
    are_given: bool = True  # whether `starts` are the user's; if not, the run draws as many as it needs
    are_designs: bool = True  # whether the user listed them, as opposed to a pymoo Sampling
    explore: bool = True
    has_default_tol: bool = False  # if so, `tol` holds only for exact derivatives
    wants_surrogate: bool | str = False  # or "auto", if the limit decides
    batch: int = 0  # points in each round, or 0 for any number
    settings: Settings = field(default_factory=Settings)

    spends_like_nsga2 = True
    proposers: ClassVar[tuple[str, ...]] = (
        "minima", "edges", "targets", "predictor", "continuation", "neighbourhoods", "search", "surrogate",
    )  # fmt: skip

    # What has been found
    members: FrontMembers = field(init=False)  # those that are moving
    archive: Archive = field(init=False)
    scales: ObjectiveScales = field(init=False)
    hints: Hints = field(init=False)
    first_pop: Points = field(init=False)  # the user's starts, for as long as they are `pop`
    solver_jumps: SolverJumps = field(init=False, default=SolverJumps())

    # How far the run has come
    spent: int = field(init=False, default=0)  # evaluations
    wave: Wave = field(init=False, default=Wave())
    has_derivatives: bool = field(init=False, default=False)  # whether the steps have been prepared
    has_coarse_front: bool = field(init=False, default=False)
    is_built: bool = field(init=False, default=False)  # whether nothing but the search is left
    focus: Focus = field(init=False, default=Focus.WHOLE)
    kept: tuple[int, ...] = field(init=False, default=())  # digests of the designs that `refine` keeps

    def __post_init__(self) -> None:
        shape = self.model.shape
        n_obj = shape.n_obj
        no_points = self.no_points()

        self.settings = replace(self.settings, tol=self.tol, qp_solver=self.qp_solver)
        self.scales = ObjectiveScales.from_starts(spread=np.ones(n_obj), F=np.ones((1, n_obj)))
        self.members = FrontMembers.towards(no_points, np.empty((0, n_obj)), Role.DESCENT)
        self.archive = Archive.of_points(no_points)
        self.first_pop = no_points
        self.hints = Hints.of(shape, Observations.none(shape))

        # The proposers. Each keeps what it has tried, in fields that it replaces and never changes in place.
        self.minima = Minima.none(n_obj)
        self.edges = Edges()
        self.targets = Targets.none(n_obj)
        self.predictor = Predictor()
        self.continuation = Continuation(Tabu.empty(n_obj))
        self.neighbourhoods = Neighbourhoods(Tabu.empty(n_obj))
        self.search = Search(no_points, no_points, Tabu.empty(n_obj))
        self.surrogate = Surrogate(no_points, is_active=bool(self.wants_surrogate))

    def copy(self: S) -> S:
        run = super().copy()
        for name in self.proposers:
            setattr(run, name, copy.copy(getattr(self, name)))
        return run

    @property
    def front(self) -> Front:
        """What the proposers may read of this state. It does not follow later changes."""
        return Front(
            scaling=self.model.scaling,
            scales=self.scales,
            settings=self._present_settings(),
            archive=self.archive,
            members=self.members,
            pop_size=self.pop_size,
            region=self.region,
            is_focused=self.focus.is_on_region,
            has_sought_minima=self.minima.has_begun,
            kept=self.kept,
            used_surrogate=bool(self.surrogate.kernels),
        )

    def _present_settings(self) -> Settings:
        uses_differences = not (self.model.is_exact or self.model.is_linear)
        if self.has_default_tol and uses_differences:
            return replace(self.settings, tol=DEFAULT_TOL_FOR_DIFFERENCES)
        return self.settings

    def in_batches(self, task: Task[T], work: Work) -> Task[T]:
        """The task, with its requests cut and filled to the user's size of a batch, if there is one."""
        if not self.batch:
            return task

        def draw(count: int) -> Array:
            near = self.archive.X[0] if len(self.archive) else self.starts[0]
            return spare_points.drawn(self.front, near, count, work.random())

        return spare_points.in_batches(task, work, draw)

    # Taking in new points

    def absorb(self, work: Work) -> None:
        """Put the new points in the archive, tell the proposers who has stopped, and follow the range."""
        before = self.front
        members = self.members
        points = self.model.codes.masked(work.take_new_points())
        self.surrogate.learn(before, points)
        self.hints = self.hints.without(points)

        # Infeasible points serve only to fill `pop`, or to lead to the feasible set.
        # The surrogate's points are left to `absorbed`, which allows them a looser tolerance on equalities.
        if len(self.archive) >= before.size and len(before.rows) and not self.surrogate.is_active:
            points = points[before.feasible(points)]
        self.archive = absorbed(before, joined([Archive.of_members(members), Archive.of_points(points)]))
        self.members = members.view(np.flatnonzero(members.moving))

        front = self.front
        if not members.moving.all():
            self.wave = replace(self.wave, is_idle=False)
            self._tell_proposers(front, members[~members.moving], before)
        self._follow_range(front)

    def _tell_proposers(self, front: Front, stopped: FrontMembers, before: Front) -> None:
        self.minima.learn(front, stopped)
        self.targets.learn(front, stopped, before.F[before.refined])
        self.search.learn(front, stopped)

    def start_filling_anew(self) -> None:
        """For another size, or another part of the front."""
        self.targets.start_anew()

    def _follow_range(self, front: Front) -> None:
        if not (front.is_focused and self.scales.is_calibrated):
            self.scales = rescaling.rescaled(front)
        elif len(front.refined) > 1 and self.edges.are_settled(front):
            self.zoom_to(front.refined)

    def zoom_to(self, rows: Integers) -> None:
        """Fit the objectives' scales to these rows of the archive."""
        n_obj = self.model.shape.n_obj
        noise = self.model.scaling.outputs.noise[:n_obj]
        self.scales = self.scales.zoomed(self.archive.values[rows, :n_obj], noise)

    # What checkpoints and stores exchange with it

    def drawn(self) -> dict[str, Any]:
        return {**super().drawn(), "are_given": self.are_given}

    def evaluated_points(self) -> Points:
        return self.members.points + self.archive.points

    def with_points(self: S, points: Points) -> S:
        run = self.copy()
        model = run.model
        is_first_generation = self.generations == 0

        if is_first_generation:
            model.codes = model.codes.sized_by(points.values[points.finite])
        model.codes = model.codes.presuming(points)
        points = model.codes.masked(points)

        if is_first_generation and points.finite.any():
            run.scales = first_scales(run.front, model, points)
        run.surrogate.learn(run.front, points)
        run.archive = absorbed(run.front, Archive.of_points(points))
        run.first_pop = self.no_points()
        if not is_first_generation:
            run.hints = run.hints.without(points)
        return run

    def with_hints(self: S, stored: Points, starts: Observations) -> S:
        run = self.copy()
        run.surrogate.learn_hints(run.front, run.model.codes.masked(stored))
        if len(starts):
            run.hints = Hints.of(run.model.shape, starts)
        return run

    def unconfirmed(self) -> Observations:
        return self.hints.starts

    # What users see

    def population(self) -> tuple[Members, Integers]:
        if len(self.first_pop):
            return first_population(self.model.shape, self.first_pop)

        front = self.front
        if self._shows_hints:
            front = replace(front, archive=absorbed(front, Archive.of_points(self.hints.starts.points)))
        members, best = population(front, finished=self.finished)

        converged = members.status == int(Status.CONVERGED)
        F = front.objectives(self.archive)[self.archive.efficient]
        if not (self.finished or self.scales.have_fitted(F)):  # they passed in scales that were too wide
            members.status[converged] = Status.UNREFINED
        elif self.solver_jumps.is_noise:  # they are critical only between two jumps
            members.status[converged] = Status.NOISY
        return members, best

    @property
    def _shows_hints(self) -> bool:
        """Evaluated starts that have not been checked are shown, although the method never uses them."""
        return self.generations > 0 and len(self.hints.starts) > 0

    def progress(self) -> float:
        return min(1.0, float(self.archive.refined.sum() / self.front.size))

    def snapshot(self) -> Snapshot:
        """The statuses are explained in remarks, which a checkpoint keeps as its own release wrote them."""
        snapshot = super().snapshot()
        return replace(snapshot, remarks=remarks.on_statuses(snapshot) + snapshot.remarks)

    def remarks(self) -> list[str]:
        sentences = self.model.codes.remarks()
        if self._shows_hints:
            members, best = self.population()
            sentences += remarks.on_hints(self.hints, members.X[best])
        if not self.has_derivatives:
            if self.surrogate.seen and self.generations > 1:
                sentences.append(remarks.ONLY_SURROGATE)
            return sentences

        front = self.front
        doubts = self.minima.remarks(front, finished=self.finished)
        sentences += doubts
        if self.search.evaluations:
            sentences.append(f"The search for other valleys tried {self.search.evaluations:,} points.")
            if len(front.rows) and not self.search.has_local_fronts:
                sentences.append(remarks.NOT_PROVED_GLOBAL)
        if self.generations > MAX_GENERATIONS or self.targets.has_given_up(front):
            sentences.append(remarks.GAVE_UP)
        if self.search.has_local_fronts and len(front.rows):
            sentences.append(remarks.LOCAL_FRONTS)
        if self.finished and not doubts and remarks.objectives_agree(front):
            sentences.append(remarks.OBJECTIVES_AGREE)
        return sentences + remarks.on_model(front, has_solver_jumps=self.solver_jumps.is_noise)
