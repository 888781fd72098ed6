"""What every search is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._budget import Budget
from ..._model.model import Model
from ..._model.rounds import Points, Task
from ..._table import Array
from ..archive import Archive
from ..members import AimedMembers
from ..view import View


@dataclass(frozen=True)
class Evidence:
    """Signs that SQP from one start does not find the whole front."""

    rugged: bool = False  # whether an output has several valleys along a line
    local_fronts: bool = False  # whether a valley lay behind the front


@dataclass(frozen=True)
class Memory:
    """What the searches hand on from round to round."""

    evidence: Evidence
    population: Points  # of the genetic algorithm
    used: tuple[int, ...] = ()  # digests of the starts of restarts


@dataclass(frozen=True)
class Round:
    view: View
    memory: Memory
    model: Model
    base: Archive  # one point of the front, or the least violation
    aim: Array  # (n_obj,) in the user's units; inf for an objective that does not count
    effort: int  # evaluations that it should take
    budget: Budget
    rng: np.random.Generator


@dataclass(frozen=True)
class Findings:
    """The archive gets every evaluated point by itself, so only what goes beyond that is here."""

    memory: Memory
    members: AimedMembers
    starts: Points  # for later restarts


Search = Callable[[Round], Task[Findings]]
