"""An evolution strategy for one aim."""

from __future__ import annotations

import numpy as np

from ..._model.rounds import Points, Task
from ..._table import Array, Integers
from ..box import Box
from ..gauge import Gauge
from ..launch import launched
from ..members import Purpose
from .cma import Distribution, generation_size
from .search import Findings, Round

FIRST_WIDTH = 0.25  # of the box
LAST_WIDTH = 1e-4
SOFTNESS = 0.1  # in scales; the kink of a plain max would slow the strategy down
FLAT = 3e-3  # in scales; merits that differ by less come from one valley


def evolve(task: Round) -> Task[Findings]:
    """One run from a wide distribution until it has settled in a valley, where a member takes over."""
    gauge = task.view.gauge
    best = task.base.points[:0]
    box = Box.around(gauge.scaling, task.base.X[0]).either(task.rng)
    aim = gauge.scales.apply(task.aim)
    distribution = Distribution.around(box.shares(task.base.X[0]), FIRST_WIDTH)
    count = generation_size(gauge.shape.n_var)
    for _ in range(task.effort // count):
        shares = distribution.sample(count, task.rng)
        points = yield from task.model.evaluate(box.at(shares))
        order, merits = _ranking(gauge, points, aim)
        distribution = distribution.updated(shares[order])
        best = points[order[:1]] + best
        best = best[_ranking(gauge, best, aim)[0][:1]]
        is_flat = np.ptp(merits[order[: count // 2]]) < FLAT and gauge.feasible(best)[0]
        if is_flat or distribution.width < LAST_WIDTH:
            break
    return Findings(task.memory, launched(gauge, best[best.finite], Purpose.RESTART), best[:0])


def _ranking(gauge: Gauge, points: Points, aim: Array) -> tuple[Integers, Array]:
    """The rows by violation and then by merit, and the merits: a smooth max_j (f_j - a_j)."""
    merits = SOFTNESS * np.logaddexp.reduce((gauge.scaled(points) - aim) / SOFTNESS, axis=1)
    return np.lexsort([merits, gauge.scaled_violation(points)]), merits
