"""Hypervolume along random rays, which takes the same time for any number of objectives.

It is the mean m-th power of the length that rays from its corner run through the dominated set, but for a
factor (Deng and Zhang, IEEE Trans. Evol. Comput. 23, 2019).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._table import Array
from ..front import Front
from ..selection import efficient

RAYS = 1024
CORNER = 1.2  # in the front's range, from its ideal point
TRADE = 4e-3  # a rho; steeper trade-offs do not count for the range
FEW_POINTS = 0.3  # of the objectives' spread: the least range of a front of n_obj points or fewer


@dataclass(frozen=True)
class Rays:
    low: Array  # (n_obj,) the ideal point
    span: Array
    directions: Array  # (RAYS, n_obj)

    @classmethod
    def over(cls, front: Front, F: Array, rng: np.random.Generator) -> Rays:
        """For the range of the efficient rows; inside the region, if that holds enough of them."""
        m = front.n_obj
        if front.is_focused and front.region.holds(F).sum() > m:
            F = F[front.region.holds(F)]
        F = F[efficient(F, 0.0)]
        F = F[efficient((F - F.min(0)) / np.maximum(np.ptp(F, axis=0), 1e-300), TRADE)]
        span = np.maximum(np.ptp(F, axis=0), (1e-6 if len(F) > m else FEW_POINTS) * front.scales.first)
        directions = np.abs(rng.normal(size=(RAYS, m)))
        return cls(F.min(0), span, directions / np.linalg.norm(directions, axis=1, keepdims=True))

    def scaled(self, F: Array) -> Array:
        return (F - self.low) / self.span

    def lengths(self, F: Array) -> Array:
        """(len(F), RAYS): how far each ray runs through what each row dominates."""
        room = np.maximum(CORNER - self.scaled(F), 0)
        return np.minimum.reduce([np.outer(own, 1 / ray) for own, ray in zip(room.T, self.directions.T)])

    def volumes(self, F: Array) -> Array:
        """(len(F), RAYS). The mean of the columns' maxima is in proportion to the hypervolume."""
        return self.lengths(F) ** len(self.low)

    def surface(self, F: Array) -> Array:
        """The scaled places at which the rays leave what F dominates."""
        return CORNER - self.lengths(F).max(0, initial=0)[:, None] * self.directions
