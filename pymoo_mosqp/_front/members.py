"""The default method's members."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from .._base.table import Array, Cells, Integers, Mask, empty_cells
from .._model.requests import Points
from .._sqp.iterates import Iterates

SLACK = 0.02  # in scales: how far beside its reference point a member may stop
FIRST_GAIN = 0.2  # in scales: what a new member is expected to gain, which puts it ahead of settled ones
MAX_WAITING_STEPS = 20  # no wave and no proposer waits longer for a member


class Role(IntEnum):
    """The problem that a member solves."""

    DESCENT = 0  # to reach the front from where it stands
    RESTART = 1  # the same, as a trial that is dropped if it stays behind the front
    MINIMUM = 2  # to find the least value of one objective, or of all but one
    TARGET = 3  # to fill an empty place of the front
    EDGE = 4  # to find where the front meets a limit of the region
    CONTINUATION = 5  # to follow a branch of the front towards a target that may lie beyond its end
    CORNER = 6  # to find any point that is better than its reference point in all objectives


@dataclass
class FrontMembers(Iterates):
    role: Integers
    gain: Array  # of its last step, in the scaled objectives
    integer_search: Cells  # what outer approximation has found for it; empty at first

    @classmethod
    def towards(cls, points: Points, reference: Array, role: Role) -> FrontMembers:
        """New members at these points, with reference points (k, n_obj) in the user's units."""
        count, n_obj = reference.shape

        is_pioneer = role in (Role.DESCENT, Role.MINIMUM)
        has_refined_parents = role in (Role.TARGET, Role.CONTINUATION, Role.CORNER)
        slack = 0.0 if role in (Role.MINIMUM, Role.EDGE) else SLACK

        if role is Role.MINIMUM and n_obj > 1:
            seeks_one_objective = np.isfinite(reference).sum(axis=1) == 1
        else:
            seeks_one_objective = np.zeros(count, dtype=bool)

        return cls.new(
            points,
            reference,
            slack=np.full(count, slack),
            has_refined_parents=np.full(count, has_refined_parents),
            is_minimum=seeks_one_objective,
            must_restore=np.full(count, is_pioneer),
            role=np.full(count, int(role)),
            gain=np.full(count, FIRST_GAIN),
            integer_search=empty_cells(count),
        )

    def are(self, role: Role) -> Mask:
        return self.role == int(role)
