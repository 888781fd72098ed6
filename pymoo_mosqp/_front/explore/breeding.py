"""Some generations of a genetic algorithm, which covers the whole front at once.

Survival is that of NSGA-II (Deb et al., 2002). With constraints, half of the survivors are chosen as if
there were none, so that they cross infeasible stretches (after Tian et al., 2021). Half of the children
come from differential evolution, which does not depend on the axes, and half from pymoo's crossover.
"""

from __future__ import annotations

from dataclasses import replace

import moocore
import numpy as np
from pymoo.operators.crossover.sbx import cross_sbx
from pymoo.operators.mutation.pm import mut_pm
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance

from ..._model.rounds import Points, Task
from ..._table import Array, Integers
from ..archive import first_copies
from ..box import Box
from ..gauge import Gauge
from ..selection import spread_out
from .search import Findings, Round

SIZE = 100
CROSSOVER_INDEX, MUTATION_INDEX = 15, 20  # pymoo's for NSGA-II
LEAST_SHIFT = 0.03  # of a difference; parents span the whole front, so useful moves are often far shorter
SHIFTED_MUTATION = 0.2  # of the usual rate; more would spoil the moves that are not along the axes


def breed(task: Round) -> Task[Findings]:
    """Go on with the genetic algorithm's population, which first takes in points of the front."""
    view, rng, population = task.view, task.rng, task.memory.population
    gauge = view.gauge
    generations = max(1, task.effort // SIZE)
    box = Box.around(gauge.scaling, task.base.X[0]).either(task.rng)
    if not len(population):
        population = yield from task.model.evaluate(box.uniform(SIZE, rng))
        generations -= 1
    front = view.front[spread_out(view.F[view.front], SIZE // 2)]
    population = survivors(gauge, population + view.archive.points[front])
    for _ in range(generations):
        new = yield from task.model.evaluate(box.at(children(box.shares(population.X), rng)))
        population = survivors(gauge, population + new)
    return Findings(replace(task.memory, population=population), view.members[:0], population[:0])


def children(U: Array, rng: np.random.Generator) -> Array:
    """SIZE points in the unit box, from parents (k, n) that stand in order of merit."""
    (count, n) = U.shape
    half = SIZE // 2
    winners = U[rng.integers(count, size=(2, SIZE)).min(0)]
    zeros = np.zeros(n)
    ones = np.ones(n)
    column = np.ones((half // 2, 1))
    pairs = winners[:half].reshape(2, -1, n)
    crossed = cross_sbx(
        pairs, zeros, ones, CROSSOVER_INDEX * column, column / 2, column / 2, random_state=rng
    )
    first, second = U[rng.integers(count, size=(2, SIZE - half))]
    shifted = winners[half:] + LEAST_SHIFT ** rng.random((SIZE - half, 1)) * (first - second)
    new = np.vstack([crossed.reshape(-1, n), shifted.clip(0, 1)])
    rates = np.where(np.arange(SIZE) < half, 1, SHIFTED_MUTATION) * min(0.5, 1 / n)
    return mut_pm(new, zeros, ones, np.full(SIZE, MUTATION_INDEX), rates, False, random_state=rng)


def survivors(gauge: Gauge, points: Points) -> Points:
    """The best SIZE points, in order of merit."""
    points = points[first_copies(points, np.arange(len(points)))]
    violation = gauge.scaled_violation(points)
    F = np.where(points.finite[:, None], gauge.scaled(points), 1e100)
    order = _by_merit(F, violation)
    if violation.any():
        order = np.column_stack([order, _by_merit(F, np.where(points.finite, 0, np.inf))]).ravel()
        order = order[np.sort(np.unique(order, return_index=True)[1])]
    return points[order[:SIZE]]


def _by_merit(F: Array, violation: Array) -> Integers:
    """The rows by violation, then by Pareto rank, then by crowding distance."""
    rank = np.zeros(len(F))
    crowding = np.zeros(len(F))
    rows = np.flatnonzero(violation == 0)
    if len(rows):
        rank[rows] = moocore.pareto_rank(F[rows])
        for level in {rank[rows].min(), np.sort(rank[rows])[:SIZE][-1]}:
            same = rows[rank[rows] == level]
            crowding[same] = calc_crowding_distance(F[same])
    return np.lexsort([-crowding, rank, violation])
