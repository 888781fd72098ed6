"""The default method's members, and why each one was started."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import numpy as np

from .._model.rounds import Points
from .._sqp.members import Iterates
from .._sqp.settings import Settings
from .._table import Array, Integers, Mask, empty_cells


class Purpose(IntEnum):
    """What a proposal is for. Those up to RIVAL launch a member."""

    SEED = 0  # to reach the front from where it stands
    RESTART = 1  # the same from a start behind the front, in the hope of a better front or another piece
    END = 2  # to find an end of the front
    FILL = 3  # to fill a gap of a curve, from between its neighbours
    EXTEND = 4  # to fill a gap that holds a hole, from the point at one side
    COVER = 5  # to fill an empty place of a surface
    EDGE = 6  # to find where the front meets a limit of the region
    RIVAL = 7  # to try one point's discrete values at its neighbour's place
    PREDICT = 8  # to put a point in a gap, without derivatives
    RECALL = 9  # to evaluate a start whose values came with it
    SCAN = 10  # to move one variable at a time across its range
    QUICK_SCAN = 11  # the same with few points
    DRAW = 12  # to restart from random starts
    RELAX = 13  # to find starts without the constraints
    BREED = 14  # to run a genetic algorithm for some generations
    EVOLVE = 15  # to run an evolution strategy for one aim
    SWAP = 16  # to change the discrete values of a point
    CALIBRATE = 17  # to measure the noise and the lengths
    NONE = 18  # of a point that was met on the way


def among(purposes: Integers, *wanted: Purpose) -> Mask:
    """Marks the purposes that are among the wanted ones."""
    return _marks(wanted)[purposes]


@cache
def _marks(wanted: tuple[Purpose, ...]) -> Mask:
    return np.array([purpose in wanted for purpose in Purpose])


SEARCH_ROUNDS = (
    Purpose.SCAN,
    Purpose.QUICK_SCAN,
    Purpose.DRAW,
    Purpose.RELAX,
    Purpose.BREED,
    Purpose.EVOLVE,
    Purpose.SWAP,
)
SEARCHES = Purpose.RESTART, Purpose.RIVAL, *SEARCH_ROUNDS
ON_CURVE = Purpose.FILL, Purpose.EXTEND
GAP_FILLERS = *ON_CURVE, Purpose.COVER
LAUNCHES = Purpose.SEED, Purpose.RESTART, Purpose.END, Purpose.EDGE, Purpose.RIVAL, *GAP_FILLERS


@dataclass
class AimedMembers(Iterates):
    purpose: Integers
    origin: Array  # (k, n_obj) the objectives at the start, or at the better point that it last moved to
    width: Array  # of the stretch of the front that a gain of this member benefits
    promise: Array  # the gain that its next step is expected to bring

    @classmethod
    def towards(cls, points: Points, aim: Array, purpose: Integers, settings: Settings) -> AimedMembers:
        """Seeds and ends are few, and all other members descend from them, so they are thorough."""
        count = len(points)
        return cls.at(
            points,
            aim=aim.copy(),
            held=np.full(aim.shape, np.nan),
            slack=np.zeros(count),
            tilt=np.full(count, settings.tilt),
            thorough=~among(purpose, Purpose.RIVAL, *GAP_FILLERS),
            is_end=(purpose == int(Purpose.END)) & (np.isfinite(aim).sum(1) == 1) & (aim.shape[1] > 1),
            held_back=np.zeros(count, dtype=bool),
            insists=among(purpose, Purpose.SEED, Purpose.END),
            restores=np.zeros(count, dtype=bool),
            prices=np.zeros(points.values.shape),
            curvature=empty_cells(count),
            bundle=empty_cells(count),
            radius=np.full(count, settings.first_radius),
            least=np.full(count, np.inf),
            idle=np.zeros(count, dtype=int),
            purpose=purpose.copy(),
            origin=points.values[:, : aim.shape[1]].copy(),
            width=np.ones(count),
            promise=np.zeros(count),
        )
