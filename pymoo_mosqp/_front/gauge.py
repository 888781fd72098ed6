"""The gauge: the scales, tolerances and settings by which one generation measures and compares points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._model.rounds import Points
from .._model.scaling import Scaling
from .._model.shape import Shape
from .._region import Region
from .._sqp.settings import Frame, Settings
from .._table import Array, Mask
from .scales import Scales
from .selection import beaten
from .settings import Tuning


@dataclass(frozen=True)
class Gauge:
    scaling: Scaling
    scales: Scales
    pop_size: int
    settings: Settings
    tuning: Tuning
    region: Region
    is_focused: bool  # whether the run has turned from the whole front to the region
    kept: tuple[int, ...] = ()  # digests of the designs that `refine` keeps

    @property
    def shape(self) -> Shape:
        return self.scaling.shape

    @property
    def n_obj(self) -> int:
        return self.scaling.shape.n_obj

    @property
    def size(self) -> int:
        """The number of points for which the front is built."""
        if self.region and not self.is_focused:
            return self.tuning.coarse_size
        return max(self.pop_size, self.tuning.least_size)

    @property
    def same(self) -> float:
        """The distance in scaled objectives within which two points are one."""
        return self.tuning.same / max(self.size, 100)

    @cached_property
    def noise(self) -> float:
        """The most that noise can explain of a change in the scaled objectives."""
        return float(10 * self.scaling.noise[: self.n_obj] @ (1 / self.scales.now))

    @property
    def worthwhile(self) -> float:
        """The least lead in scaled objectives that is neither noise nor trivial."""
        return self.tuning.better + self.noise

    def clearly_beaten(self, A: Array, B: Array, tilt: float) -> Mask:
        """Marks the rows of A that a row of B dominates by a worthwhile sum, and not by luck in the noise."""
        luck = self.tuning.luck * self.scaling.noise[: self.n_obj] / self.scales.now
        luck[luck < self.same / 10] = 0  # or rounding would protect a point that only ties in one objective
        return beaten(A, B + luck, self.n_obj * self.worthwhile, tilt)

    @cached_property
    def equality_tolerance(self) -> Array:
        """How far each equality may be missed: far less than pymoo allows, if the noise permits."""
        if not self.shape.n_eq:
            return np.empty(0)
        scaling = self.scaling
        strict = self.tuning.equality_aim * np.where(scaling.varies, np.minimum(1, scaling.spread / 10), 1)
        # A model whose gradients have single precision rounds x too, by more than one point may show.
        rounding = 16 * scaling.precision * scaling.spread if scaling.is_single else 0 * strict
        allowed = np.maximum.reduce([strict, 4 * scaling.noise, rounding])
        return np.minimum(self.shape.equality_tolerance, allowed)[self.shape.columns["H"]]

    @property
    def frame(self) -> Frame:
        zoom = np.maximum(1, self.scales.calibrated / self.scales.now) if self.is_focused else None
        return Frame(self.scaling, self.scales.now, self.equality_tolerance, self.settings, zoom)

    def objectives(self, points: Points) -> Array:
        return points.values[:, : self.n_obj]

    def scaled(self, points: Points) -> Array:
        return self.scales.apply(self.objectives(points))

    def aims(self, scaled: Array) -> Array:
        """Places in the user's units, with inf for the objectives that do not vary along the front."""
        return np.where(self.scales.flat & ~self.scales.flat.all(), np.inf, self.scales.undo(scaled))

    def violation(self, points: Points) -> Array:
        return self.shape.violation(points.values, self.equality_tolerance)

    def scaled_violation(self, points: Points) -> Array:
        """The same with each constraint in its spread."""
        spread = self.scaling.spread[self.n_obj :]
        missed = self.shape.violations(points.values, self.equality_tolerance) @ (
            1 / np.where(spread > 0, spread, 1)
        )
        return np.where(points.finite, missed, np.inf)

    def feasible(self, points: Points) -> Mask:
        return self.violation(points) == 0

    def keeps(self, points: Points) -> Mask:
        if not self.kept:
            return np.zeros(len(points), dtype=bool)
        return np.isin(points.digests, np.array(self.kept, np.uint64))

    def in_focus(self, points: Points) -> Mask:
        return (
            self.region.holds(self.objectives(points))
            if self.is_focused
            else np.ones(len(points), dtype=bool)
        )

    def admits(self, points: Points) -> Mask:
        """Marks the points that may join the front."""
        return self.feasible(points) & self.in_focus(points)
