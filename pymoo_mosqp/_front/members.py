"""The default method's members, and why each one was started."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from .._model.rounds import Points
from .._sqp.members import Iterates
from .._sqp.settings import Settings
from .._table import Array, empty_cells

SLACK = 0.02  # in scales: how far beside its aim a member may stop, unless it fills a curve


class Role(IntEnum):
    SEED = 0  # to reach the front from where it stands
    END = 1  # to find an end of the front
    FILL = 2  # to fill a gap, from between its neighbours
    EXTEND = 3  # to fill a gap, from the member at one side


@dataclass
class AimedMembers(Iterates):
    role: Array
    origin: Array  # (k, n_obj) the objectives at the start

    @classmethod
    def towards(cls, points: Points, aim: Array, role: Role, settings: Settings) -> AimedMembers:
        """Seeds and ends are few, and all other members descend from them, so they are thorough."""
        count, is_end = len(points), role is Role.END
        return cls.at(
            points,
            aim=aim.copy(),
            slack=np.full(count, 0 if is_end else SLACK, dtype=float),
            tilt=np.full(count, settings.tilt),
            thorough=np.full(count, role in (Role.SEED, Role.END)),
            is_end=is_end & (np.isfinite(aim).sum(1) == 1) & (aim.shape[1] > 1),
            held_back=np.zeros(count, dtype=bool),
            prices=np.zeros(points.values.shape),
            curvature=empty_cells(count),
            radius=np.full(count, settings.first_radius),
            least=np.full(count, np.inf),
            idle=np.zeros(count, dtype=int),
            role=np.full(count, role, dtype=int),
            origin=points.values[:, : aim.shape[1]].copy(),
        )
