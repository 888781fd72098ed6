"""Interpolation towards the limits, for a budget that may end before a member has stopped.

A point between the best one within the limits and a better one beyond them costs about one evaluation, and
needs no derivatives.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.table import Array
from ..._model.requests import Task, digests
from ..front import Front
from ..launch import Starts, predicted
from ..spending import Work
from . import start_points
from .wanted import Wanted

RESERVED_EVALUATIONS = 3  # beyond a step's least cost: for its trial, and for interpolating after it
EARLY_INTERPOLATIONS = 2  # before the first step under a limit, as preparing for that may take all of it
MAX_INTERPOLATIONS = 8  # in the whole run
INTERPOLATED_SHARE = 0.98  # of the way to the limit, so that a curved front leaves the point inside


@dataclass
class Interpolations:
    """The interpolated points that have been evaluated."""

    tried: tuple[int, ...] = ()  # their digests

    def are_due(self, work: Work, step_cost: float, *, has_derivatives: bool) -> bool:
        """Whether the budget hardly pays for the next step, or may not outlast the first."""
        if not has_derivatives and work.has_limit and len(self.tried) < EARLY_INTERPOLATIONS:
            return True
        return work.budget.evaluations < step_cost + RESERVED_EVALUATIONS

    def evaluate_next(self, front: Front, wanted: Wanted, work: Work) -> Task[bool]:
        """Evaluate the first new interpolation that promises a gain. Returns whether there was one."""
        best = wanted.best_within_upper_limits(front)
        if not len(best) or len(self.tried) >= MAX_INTERPOLATIONS:
            return False

        starts, gains = _towards_limits(front, wanted, inside=int(best[0]))
        start_digests = digests(starts.interpolated(front))
        is_tried = start_points.is_among(start_digests, self.tried)
        is_archived = np.isin(start_digests, front.archive.digests)
        promising = np.flatnonzero(~is_tried & ~is_archived & (gains > front.resolution))
        if not len(promising):
            return False

        self.tried += (int(start_digests[promising[0]]),)
        first = starts[promising[:1]]
        yield from predicted(front, work, first, first.interpolated(front))
        return True


def _towards_limits(front: Front, wanted: Wanted, inside: int) -> tuple[Starts, Array]:
    """Starts from a row within the upper limits towards each better row, and their gains in the scaled f_k.

    Each goes nearly as far as the limits would allow if the objectives were linear.
    """
    beyond = start_points.beyond(front, wanted)
    F = front.objectives(front.archive)
    rise = F[beyond] - F[inside]
    room = np.maximum(wanted.upper - F[inside], 0)
    allowed_shares = np.where(rise > room, room / rise, 1)  # (len(beyond), n_obj)
    shares = INTERPOLATED_SHARE * allowed_shares.min(axis=1)

    parents = np.column_stack([np.full(len(beyond), inside), beyond])
    weights = np.column_stack([1 - shares, shares])
    gains = -shares * rise[:, wanted.free] / front.scales.current[wanted.free]
    return Starts(front.F[beyond], parents, weights), gains
