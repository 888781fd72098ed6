"""Limits on evaluations, time and generations, as one thing that a method can plan for."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .table import Array


@dataclass(frozen=True)
class Budget:
    """What is left at the start of a generation."""

    evaluations: float = np.inf  # how many the limits on evaluations and on time still allow
    generations: float = np.inf  # this one included
    seconds: float = field(default=np.inf, compare=False)  # only a solve by HiGHS needs to know
    is_time_only: bool = field(default=False, compare=False)  # whether no other limit has been set
    # The points that keep workers busy, and that have been paid for; None if there are none.
    points_out: Array | None = field(default=None, compare=False)

    @classmethod
    def of(cls, evaluations: float, generations: float, seconds: float, pace: float) -> Budget:
        """The budget for what is left of the three limits, with the time converted to evaluations.

        `pace` is the evaluations per second so far, overheads included. It is inf until it is known.
        """
        positive_seconds = max(seconds, 1e-9)  # 0 times an infinite pace would be NaN
        evaluations_in_time = np.floor(positive_seconds * pace)
        is_time_only = min(evaluations, generations) == np.inf and seconds < np.inf
        return cls(min(evaluations, evaluations_in_time), generations, seconds, is_time_only)

    def less(self, evaluations: float) -> Budget:
        return replace(self, evaluations=self.evaluations - evaluations)

    def pays_for(self, count: int, cost: float = 1) -> int:
        """How many of `count` things the budget allows, if each takes `cost` evaluations."""
        affordable = min(count, self.evaluations / cost)
        return int(max(0, affordable))
