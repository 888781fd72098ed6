"""The surrogate's phase of a run: whether it takes place, the points that it learns from, and its end."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..._base.table import Array, Cells, Integers, empty_cells
from ..._model.requests import Points
from ..._model.scales.ranges import Ranges
from ..._model.shape import Shape
from ..archive import first_copies
from ..box import Box
from ..equalities import Equalities
from ..front import Front
from ..geometry import MANY_OBJECTIVES, distance_to, lead_over, spread_out
from ..spending import Work
from .acquisition import Acquisition
from .gaussian_process import Processes
from .kernel import Kernel
from .predicted_problem import Cube, PredictedProblem
from .rays import Rays

# Whether a run opens on a surrogate
MAX_SURROGATE_VARIABLES = 32  # with more, it learns too slowly
MAX_OUTPUTS = 40  # each needs a fit of its own
MAX_TRACED_VARIABLES = 10  # with more, a traced gradient tells more than a surrogate learns from one point
EXPLICIT_GRADIENTS = ("analytic", "autograd", "function")  # a user who chooses one of these wants SQP steps
SHORT_LIMIT_STEPS = 200  # what the minima, the coarse front and the search take, beside a step a point
MIN_BATCH_SHARE_OF_STEP = 0.75  # a step takes at least so much of a batch, as a few members cannot fill one

# When it hands over to members on the real model
PERIOD_GROWTH = 1.3  # the factor by which the points grow between two checks of the progress
MIN_PERIOD_POINTS = 10  # so that a few unlucky points do not end the phase
MIN_PERIOD_POINTS_PER_VARIABLE = 2  # further ones, as more variables take longer to learn
MIN_HYPERVOLUME_GAIN = 0.01  # a period that adds less than this share is slow
MIN_VIOLATION_CUT = 2  # without a feasible point, so is one that cuts the violation by a smaller factor
MIN_POINTS_IF_SHORT = 150  # under a short limit, it gets so many points however slow it is
MIN_STEPS_FOR_SQP = 60  # with fewer left, members on the real model would not catch up with the surrogate
MIN_GENERATIONS_FOR_SQP = 20  # the same for the generations that are left

# The confidence bounds, in standard deviations
TARGET_HIT_RATE = 0.6  # the share of new feasible points that should reach the front; the optimism follows it
OPTIMISM_RATE = 0.3  # the most by which one point changes the optimism
OPTIMISM_RANGE = (-1, 2)  # by so much, the objectives are predicted below their means
CAUTION_CHOICES = (0.0, 0.5, 1.0, 1.0)  # by so much, inequalities must hold; each batch draws one of these

# The cost of the fits
POINTS_PER_BATCH_PLACE = 20  # a batch grows by one for so many points seen, so that fits become rarer
MAX_FITTED_POINTS = 150  # in one fit, which bounds the cost of a batch
MAX_KEPT_POINTS = 4 * MAX_FITTED_POINTS  # from which those are chosen
RETUNING_GROWTH = 1.2  # the factor by which the points grow between two fits of the hyperparameters
POINTS_PER_NEWEST = 4  # of a choice of points, one in so many is chosen for being new
POINTS_PER_ANCHOR = 3  # and for so many, one point of the front is picked near which the others are chosen


def why_no_surrogate(shape: Shape) -> str:
    """Why a surrogate cannot serve a problem; empty if it can."""
    if shape.n_var > MAX_SURROGATE_VARIABLES:
        return f"it has {shape.n_var} free variables, and the most is {MAX_SURROGATE_VARIABLES}"
    if shape.n_rows > MAX_OUTPUTS:
        return f"it has {shape.n_rows} outputs, and the most is {MAX_OUTPUTS}"
    if Ranges.of(shape).is_open.any():
        return "a variable lacks a bound"
    if shape.categories:
        return "a variable is a Choice"
    return ""


def steps_left(work: Work) -> float:
    """The SQP steps that the budget pays for. They come no faster than the batches allow."""
    step_cost = max(work.step_cost, MIN_BATCH_SHARE_OF_STEP * work.batch)
    return work.budget.evaluations / step_cost


def is_limit_short(work: Work, pop_size: int) -> bool:
    """Whether the limit pays for fewer SQP steps than a front of pop_size points is expected to take."""
    n_obj = work.model.shape.n_obj
    steps = SHORT_LIMIT_STEPS
    if n_obj >= MANY_OBJECTIVES:  # members then take about as many for each dimension, to reach the rim
        steps *= n_obj - 1
    return steps_left(work) < steps + pop_size


def is_worthwhile(work: Work, pop_size: int, *, trusts_trace: bool = True) -> bool:
    """Whether the limit is short, and no gradients come that would tell more than the surrogate learns.

    Without `trusts_trace`, a trace that is yet to be tried counts as one that fails.
    """
    model = work.model if trusts_trace else replace(work.model, expects_traces=False)
    if model.own_keys == model.shape.keys or model.gradient in EXPLICIT_GRADIENTS:
        return False
    if model.expects_traces and model.shape.n_var > MAX_TRACED_VARIABLES:
        return False
    return is_limit_short(replace(work, model=model), pop_size)


@dataclass(frozen=True)
class Progress:
    """What the last check of the surrogate's progress found. A *period* lasts from one check to the next."""

    seen: int = 0  # points at that time
    objectives: Array = field(default_factory=lambda: np.empty(0))  # of the front at that time
    violation: float = np.inf  # the least scaled one at that time
    is_slow: bool = False  # whether the period before had gained too little

    def is_due(self, seen: int, n_var: int) -> bool:
        """Whether the period is over, now that so many points have been seen."""
        min_points = MIN_PERIOD_POINTS + MIN_PERIOD_POINTS_PER_VARIABLE * n_var
        return seen >= max(PERIOD_GROWTH * self.seen, self.seen + min_points)

    def checked(self, front: Front, work: Work, seen: int) -> Progress:
        """The next check: by hypervolume, or by the violation while no point is feasible."""
        objectives = front.objectives(front.archive)[front.rows]
        violation = front.scaled_violation(front.archive).min()

        if not len(objectives):
            is_slow = violation > self.violation / MIN_VIOLATION_CUT
        elif not len(self.objectives):  # the period has found the first front
            is_slow = False
        else:
            rays = Rays.over(front, objectives, work.random())
            before = rays.hypervolume(self.objectives)
            now = rays.hypervolume(objectives)
            is_slow = now - before < MIN_HYPERVOLUME_GAIN * now
        return Progress(seen=seen, objectives=objectives, violation=violation, is_slow=is_slow)


@dataclass
class Surrogate:
    """The surrogate's state. Its fields are replaced and never changed in place, so a shallow copy serves."""

    points: Points  # from which it learns, the newest first
    is_active: bool  # whether it chooses the points
    seen: int = 0  # distinct points in all, with those that it has dropped
    hint_digests: Array = field(default_factory=lambda: np.empty(0, np.uint64))  # of the points from hints
    kernels: tuple[Kernel, ...] = ()  # one for each output; none before the first fit
    tuned_at: int = 0  # `seen` when the kernels were last fitted
    is_logarithmic: bool = False  # whether they take variables that span decades in log coordinates
    optimism: float = 0  # standard deviations by which the objectives are predicted below their means
    n_out: int = 0  # points that were out beside its last choice
    progress: Progress = field(default_factory=Progress)

    @property
    def batch_size(self) -> int:
        """The number of points that it would choose at once."""
        return 1 + self.seen // POINTS_PER_BATCH_PLACE

    def close(self) -> None:
        self.is_active = False
        self.points = self.points[:0]

    # Learning

    def learn(self, front: Front, points: Points) -> None:
        """Take in evaluated points, which `front` does not hold yet. They replace hints at the same x."""
        if not self.is_active:
            return
        is_in_range = front.scaling.variables.ranges.contains(points.X)
        merged = points[is_in_range].without_jacobians() + self.points
        distinct = merged[first_copies(merged, np.arange(len(merged)))]
        self.seen += len(distinct) - len(self.points)
        self.points = distinct
        self.hint_digests = self.hint_digests[~np.isin(self.hint_digests, points.digests)]

        if self.kernels:  # otherwise it has not chosen these points
            self._adapt_optimism(front, points[front.feasible(points)])

    def _adapt_optimism(self, front: Front, feasible: Points) -> None:
        """Explore more while most new points reach the front, and less while they do not."""
        if not len(feasible):
            return
        is_hit = lead_over(front.scaled(feasible), front.F[front.rows]) > 0
        # Points that return one by one must not move it further than they would as one batch.
        weight = np.sqrt(len(feasible)) * np.sqrt(len(feasible) / (len(feasible) + self.n_out))
        change = OPTIMISM_RATE * weight * (is_hit.mean() - TARGET_HIT_RATE)
        self.optimism = np.clip(self.optimism + change, *OPTIMISM_RANGE)

    def learn_hints(self, front: Front, hints: Points) -> None:
        """Take in values that may be another model's. They never replace a point that it has."""
        if not self.is_active:
            return
        is_in_range = front.scaling.variables.ranges.contains(hints.X)
        is_new = ~np.isin(hints.digests, self.points.digests)
        rows = first_copies(hints, np.flatnonzero(is_in_range & is_new))
        new_hints = hints[rows].without_jacobians()

        self.seen += len(new_hints)
        self.points = self.points + new_hints
        self.hint_digests = np.concatenate([self.hint_digests, new_hints.digests])

    def points_and_hints(self) -> tuple[Points, Points]:
        """The points of this model, and the hints."""
        is_hint = np.isin(self.points.digests, self.hint_digests)
        return self.points[~is_hint], self.points[is_hint]

    def forget_hints(self) -> None:
        self.points, _ = self.points_and_hints()

    # What the loop asks of it

    def keeps_control(self, front: Front, work: Work) -> bool:
        """Whether it should choose the next points. This checks the progress if a period is over."""
        if front.scaling.variables.ranges.is_open.any() or not self.points.finite.any():
            return False

        if self.progress.is_due(self.seen, front.shape.n_var):
            self.progress = self.progress.checked(front, work, self.seen)
        if not self.progress.is_slow:
            return True

        # An early lull often ends with a new piece, which a short limit leaves SQP no means to search for.
        if self.seen < MIN_POINTS_IF_SHORT and is_limit_short(work, front.pop_size):
            return True

        # Even a slow surrogate keeps control if SQP has too little left to catch up.
        return steps_left(work) < MIN_STEPS_FOR_SQP or work.budget.generations < MIN_GENERATIONS_FOR_SQP

    def propose(self, front: Front, count: int, rng: np.random.Generator, points_out: Array) -> Array:
        """`count` points to evaluate beside those that are out, in the user's variables."""
        self.points = self.points[self._most_relevant(front, MAX_KEPT_POINTS)]
        self.n_out = len(points_out)
        problem = self._predicted_problem(front, caution=rng.choice(CAUTION_CHOICES))
        evaluated = problem.cube.coordinates(self.points.X)
        out = problem.cube.coordinates(points_out)
        return Acquisition(front, problem, evaluated, out, rng).batch(count)

    def curvatures(self, front: Front) -> Cells:
        """A column for the archive, with the predicted Hessians where the first members will start."""
        minima = front.minima if len(front.rows) else front.rows  # without a front, there are none
        rows = np.union1d(front.middle, minima)

        problem = self._predicted_problem(front, caution=0)
        column = empty_cells(len(front.archive))
        column[rows] = problem.curvatures(front.archive.points[rows])
        return column

    # Fitting

    def _box(self, front: Front, *, is_logarithmic: bool) -> Box:
        box = Box.around(front.scaling, self.points.X[0])
        return replace(box, is_logarithmic=is_logarithmic)

    def _most_relevant(self, front: Front, count: int) -> Integers:
        """At most `count` rows of its points: the newest, and the nearest to an even choice of the front."""
        if len(self.points) <= count:
            return np.arange(len(self.points))

        if len(front.rows):
            anchors = front.rows[spread_out(front.F[front.rows], count // POINTS_PER_ANCHOR)]
        else:
            anchors = front.middle

        box = self._box(front, is_logarithmic=self.is_logarithmic)
        distances = distance_to(box.shares(self.points.X), box.shares(front.archive.X[anchors]))
        distances[: count // POINTS_PER_NEWEST] = 0  # so that the newest are taken wherever they lie
        return np.sort(np.argsort(distances, kind="stable")[:count])

    def _predicted_problem(self, front: Front, caution: float) -> PredictedProblem:
        """Condition the processes on the most relevant points, after a fit of the kernels if one is due."""
        points = self.points[self._most_relevant(front, MAX_FITTED_POINTS)]
        X = points.X
        Y = _values_to_fit(front.shape, points)
        if front.shape.n_eq and points.finite.any():
            X, Y = Equalities.among(front.scaling, points).with_slopes(X, Y)

        n_outputs = Y.shape[1]
        if self.seen >= RETUNING_GROWTH * self.tuned_at or len(self.kernels) != n_outputs:
            self._tune(front, X, Y)

        cube = Cube(self._box(front, is_logarithmic=self.is_logarithmic))
        shape = _shape_in_cube(front.shape, n_outputs)
        return PredictedProblem(
            processes=Processes.through(cube.coordinates(X), Y, self.kernels),
            cube=cube,
            shape=shape,
            kappa=np.repeat([-self.optimism, caution, 0], shape.sizes),  # for F, G and H
            equality_tolerance=front.loose_equality_tolerance,
        )

    def _tune(self, front: Front, X: Array, Y: Array) -> None:
        """Fit the kernels. Variables that span decades get log coordinates if that is likelier."""
        n_outputs = Y.shape[1]
        previous = self.kernels
        if len(previous) != n_outputs:
            previous = (Kernel.first(X.shape[1]),) * n_outputs

        # A warp resolves the values near its centre best: an objective's least, and a constraint's 0.
        is_objective = np.arange(n_outputs) < front.n_obj
        centres = np.where(is_objective, np.nanmin(Y, axis=0), 0)
        min_widths = _min_warp_widths(front, Y)

        def fitted_in(box: Box) -> tuple[Kernel, ...]:
            U = Cube(box).coordinates(X)
            return tuple(
                kernel.tuned(U, y, centre, min_width)
                for kernel, y, centre, min_width in zip(previous, Y.T, centres, min_widths)
            )

        linear_box = self._box(front, is_logarithmic=False)
        self.kernels = fitted_in(linear_box)
        self.is_logarithmic = False
        if linear_box.spans_decades.any():
            in_log_coordinates = fitted_in(replace(linear_box, is_logarithmic=True))
            if _total_loss(in_log_coordinates) < _total_loss(self.kernels):
                self.kernels = in_log_coordinates
                self.is_logarithmic = True
        self.tuned_at = self.seen


def _min_warp_widths(front: Front, Y: Array) -> Array:
    """For each column of Y: an equality's spread over the starts, or else its largest value; 0 for the rest.

    The points crowd at an equality's 0 because they were chosen so. A warp of that crowd's width would be
    likelier, but would turn the equality into a step.
    """
    n_others = Y.shape[1] - front.shape.n_eq
    spread = front.scaling.outputs.spread[front.shape.columns["H"]]
    largest = np.nanmax(np.abs(Y[:, n_others:]), axis=0)
    return np.concatenate([np.zeros(n_others), np.where(spread > 0, spread, largest)])


def _total_loss(kernels: tuple[Kernel, ...]) -> float:
    return sum(kernel.loss for kernel in kernels)


def _shape_in_cube(shape: Shape, n_outputs: int) -> Shape:
    """The predicted problem's shape. An output beyond the real problem's is an inequality."""
    n = shape.n_var
    return Shape(
        n_obj=shape.n_obj,
        n_ieq=n_outputs - shape.n_obj - shape.n_eq,
        n_eq=shape.n_eq,
        lower=-np.ones(n),
        upper=np.ones(n),
        free=np.arange(n),
        template=np.zeros(n),
    )


def _values_to_fit(shape: Shape, points: Points) -> Array:
    """The points' values, with NaN where the model has failed.

    If it has failed anywhere, a further inequality follows the problem's: 1 there, and -1 elsewhere.
    """
    inequalities = shape.columns["G"]
    Y = np.where(points.finite[:, None], points.values, np.nan)
    Y[:, inequalities] = _unclipped(Y[:, inequalities])
    if points.finite.all():
        return Y

    failure = np.where(points.finite, -1.0, 1.0)
    return np.insert(Y, inequalities.stop, failure, axis=1)


def _unclipped(G: Array) -> Array:
    """The inequalities (k, n_ieq), with a negative value for each 0 of one that looks like max(0, g).

    Such an inequality would otherwise seem to be on the verge of failing wherever it holds.
    """
    is_clipped = (G == 0) & (np.nanmin(G, axis=0) == 0)
    has_always_held = np.nanmax(G, axis=0) == 0
    depth = np.where(has_always_held, 1.0, np.nanmean(G, axis=0))
    return np.where(is_clipped, -depth, G)
