"""The box in which random points are drawn."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._model.scaling import Scaling
from .._model.shape import Shape
from .._table import Array


@dataclass(frozen=True)
class Box:
    low: Array
    high: Array
    shape: Shape

    @classmethod
    def around(cls, scaling: Scaling, near: Array) -> Box:
        """The bounds, and a length around a given point where there are none."""
        lower, upper = scaling.shape.lower, scaling.shape.upper
        low = np.where(np.isfinite(lower), lower, near - scaling.lengths)
        high = np.where(np.isfinite(upper), upper, near + scaling.lengths)
        margin = np.where(scaling.shape.is_continuous, 0, 0.5)  # so that each whole number is as likely
        return cls(low - margin, high + margin, scaling.shape)

    def shares(self, X: Array) -> Array:
        """The points in the unit box."""
        return ((X - self.low) / (self.high - self.low)).clip(0, 1)

    def at(self, shares: Array) -> Array:
        return self.shape.clip(self.low + shares * (self.high - self.low))

    def uniform(self, count: int, rng: np.random.Generator) -> Array:
        return self.at(rng.random((count, len(self.low))))

    def first_starts(self, count: int, rng: np.random.Generator) -> Array:
        """Half are drawn inwards: in many variables, a uniform point is near the edge, and far from all."""
        offsets = rng.uniform(-0.5, 0.5, (count, len(self.low)))
        offsets[::2] *= rng.random((len(offsets[::2]), 1)) ** 2
        return self.at(0.5 + offsets)
