"""What a run may still spend, in evaluations, generations and time."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.budget import Budget
from .termination import implied_evaluations, limit_of

MIN_ELAPSED_SECONDS = 1e-9  # keeps the pace finite


@dataclass
class Allowance:
    """It reads the algorithm's termination, count and clock each time, as users may replace them."""

    algorithm: Any  # a weak proxy
    spends_like_nsga2: bool  # whether a limit on generations also limits the evaluations
    untimed_evaluations: int = 0  # that count in n_eval, but were made before the clock started
    was_request_too_expensive: bool = False  # whether the last one needed more evaluations than were left

    def budget(self, generations_done: int, n_out: int) -> Budget:
        """What the next generation may plan with, beside so many points that are out."""
        generations_left = limit_of(self.algorithm.termination, "n_max_gen") - generations_done
        is_pace_known = generations_done > 0 and self.pace() > 0
        pace = self.pace() if is_pace_known else np.inf
        return Budget.of(self.evaluations_left() - n_out, generations_left, self.seconds_left(), pace)

    # Evaluations

    @property
    def spent(self) -> int:
        return self.algorithm.evaluator.n_eval

    def charge(self, count: int) -> None:
        """Count evaluations that an earlier process has made."""
        self.algorithm.evaluator.n_eval += count
        self.untimed_evaluations += count

    def evaluations_left(self) -> float:
        max_evaluations = min(limit_of(self.algorithm.termination, "n_max_evals"), self.implied_limit())
        return max_evaluations - self.spent

    def implied_limit(self) -> float:
        """The evaluations that a limit on generations stands for."""
        if not self.spends_like_nsga2:
            return np.inf
        algorithm = self.algorithm
        n_offsprings = algorithm.n_offsprings or algorithm.pop_size
        return implied_evaluations(algorithm.termination, algorithm.pop_size, n_offsprings)

    # Time

    def start_clock(self) -> None:
        if self.algorithm.start_time is None:
            self.algorithm.start_time = time.time()

    def elapsed(self) -> float:
        return time.time() - (self.algorithm.start_time or 0)

    def pace(self) -> float:
        """Evaluations per second, overheads included."""
        timed_evaluations = self.spent - self.untimed_evaluations
        return timed_evaluations / max(self.elapsed(), MIN_ELAPSED_SECONDS)

    def seconds_allowed(self) -> float:
        return limit_of(self.algorithm.termination, "max_time")

    def deadline(self) -> float:
        return (self.algorithm.start_time or 0) + self.seconds_allowed()

    def seconds_left(self) -> float:
        return self.seconds_allowed() - self.elapsed()

    def is_out_of_time(self) -> bool:
        """Never before the first batch has been evaluated, so that there is a result."""
        return self.spent > 0 and self.seconds_left() <= 0
