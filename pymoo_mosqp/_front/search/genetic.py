"""A genetic algorithm from pymoo's parts. It needs no smoothness, and covers the whole front at once.

Survival is NSGA-II's (Deb et al., 2002), or with many objectives NSGA-III's (Deb and Jain, 2014). Half of the
children come from their crossover, and half from differential evolution (Storn and Price, 1997), which does
not depend on the axes. U stands for points in the unit box.
"""

from __future__ import annotations

import warnings
from functools import cache
from math import comb

import numpy as np
from pymoo.algorithms.moo.nsga3 import ReferenceDirectionSurvival
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.operators.crossover.sbx import cross_sbx
from pymoo.operators.mutation.pm import mut_pm
from pymoo.operators.survival.rank_and_crowding import RankAndCrowding
from pymoo.util.reference_direction import das_dennis

from ..._base.table import Array, Integers
from ..._model.requests import Points, Task
from ..archive import first_copies
from ..front import Front
from ..geometry import MANY_OBJECTIVES, spread_out
from ..spending import Work
from .building_blocks import sampling_box

POPULATION_SIZE = 40  # a multiple of 4, as half of the children are bred in pairs
GENERATIONS_PER_TURN = 60  # if the budget allows
GENERATION_BUDGET = 1.5 * POPULATION_SIZE  # so a turn takes at most two thirds of the available evaluations

CROSSOVER_INDEX = 15.0  # pymoo's for NSGA-II
CROSSOVER_RATE = 0.5  # the chance that a variable is crossed, and that the children then exchange it
MUTATION_INDEX = 20  # pymoo's for NSGA-II
MAX_MUTATION_RATE = 0.5  # the chance that a variable mutates is 1 / n_var, up to this

MIN_DIFFERENCE_FACTOR = 0.03  # small, as parents span the whole front, and useful moves are often short
DIFFERENTIAL_MUTATION = 0.2  # of the usual rate; more would spoil the moves that are not along the axes
FAILED_OBJECTIVE = 1e100  # stands for the objectives where the model failed, so that the point ranks last


def next_population(front: Front, work: Work, population: Points) -> Task[Points]:
    """The population after one turn. It first takes in points of the front, and at first random ones too."""
    rng = work.random()
    box = sampling_box(front).either(rng)

    spread_rows = front.rows[spread_out(front.F[front.rows], POPULATION_SIZE // 2)]
    newcomers = front.archive.points[spread_rows].without_jacobians()
    if not len(population):
        newcomers += yield from work.evaluate(box.latin(work.affords(POPULATION_SIZE), rng))
    population = _survivors(front, population + newcomers, rng)

    for _ in range(work.affords(GENERATIONS_PER_TURN, cost=GENERATION_BUDGET)):
        U = _children(box.shares(population.X), rng)
        children = yield from work.evaluate(box.at(U))
        population = _survivors(front, population + children, rng)
    return population


def _children(U: Array, rng: np.random.Generator) -> Array:
    """POPULATION_SIZE children of a population U (k, n_var) that stands with the best first."""
    half = POPULATION_SIZE // 2

    # Binary tournaments: of two random rows, the earlier one wins.
    contestants = rng.integers(len(U), size=(2, POPULATION_SIZE))
    parents = U[contestants.min(axis=0)]

    crossed = _crossed(parents[:half], rng)
    shifted = _shifted_by_differences(parents[half:], U, rng)

    rates = np.full(POPULATION_SIZE, min(MAX_MUTATION_RATE, 1 / U.shape[1]))
    rates[half:] *= DIFFERENTIAL_MUTATION
    return _mutated(np.vstack([crossed, shifted]), rates, rng)


def _crossed(parents: Array, rng: np.random.Generator) -> Array:
    """Simulated binary crossover of the first half of the parents with the second. Two children a pair."""
    n_var = parents.shape[1]
    per_pair = (len(parents) // 2, 1)
    children = cross_sbx(
        parents.reshape(2, -1, n_var),
        xl=np.zeros(n_var),
        xu=np.ones(n_var),
        eta=np.full(per_pair, CROSSOVER_INDEX),
        prob_var=np.full(per_pair, CROSSOVER_RATE),
        prob_bin=np.full(per_pair, CROSSOVER_RATE),
        random_state=rng,
    )
    return children.reshape(-1, n_var)


def _shifted_by_differences(parents: Array, U: Array, rng: np.random.Generator) -> Array:
    """Differential evolution: each parent plus a multiple of the difference of two random rows of U."""
    first, second = U[rng.integers(len(U), size=(2, len(parents)))]
    factors = MIN_DIFFERENCE_FACTOR ** rng.random((len(parents), 1))  # log-uniform, up to 1
    return (parents + factors * (first - second)).clip(0, 1)


def _mutated(U: Array, rates: Array, rng: np.random.Generator) -> Array:
    """Polynomial mutation. `rates` gives for each row the chance that a variable mutates."""
    count, n_var = U.shape
    mutated = mut_pm(
        U,
        xl=np.zeros(n_var),
        xu=np.ones(n_var),
        eta=np.full(count, MUTATION_INDEX),
        prob=rates,
        at_least_once=False,
        random_state=rng,
    )
    return np.asarray(mutated)


def _survivors(front: Front, candidates: Points, rng: np.random.Generator) -> Points:
    """The best POPULATION_SIZE distinct points, with the best first.

    Every second one is chosen as if there were no constraints, so that the population crosses infeasible
    stretches (after Tian et al., "A coevolutionary framework for constrained multiobjective optimization",
    2021).
    """
    points = candidates[first_copies(candidates, np.arange(len(candidates)))]
    F = np.where(points.finite[:, None], front.scaled(points), FAILED_OBJECTIVE)
    individuals = Population.new(F=F)
    violations = front.scaled_violation(points)

    feasible = np.flatnonzero(violations == 0)
    best_feasible = _best_rows(individuals, feasible, rng)
    if len(feasible) == len(points):
        return points[best_feasible[:POPULATION_SIZE]]

    least_infeasible = np.argsort(violations, kind="stable")[len(feasible) :]
    with_constraints = np.concatenate([best_feasible, least_infeasible])[:POPULATION_SIZE]
    without_constraints = _best_rows(individuals, np.arange(len(points)), rng)
    alternating = np.column_stack([with_constraints, without_constraints]).ravel()
    return points[first_copies(points, alternating)[:POPULATION_SIZE]]


def _best_rows(individuals: Population, rows: Integers, rng: np.random.Generator) -> Integers:
    """The best POPULATION_SIZE of the rows, with the best first."""
    if not len(rows):
        return rows

    contenders = individuals[rows]
    n_obj = len(contenders[0].F)
    if n_obj >= MANY_OBJECTIVES:
        return rows[_by_rank_and_direction(contenders, _reference_directions(n_obj), rng)]
    return rows[_by_rank_and_crowding(contenders, rng)]


def _by_rank_and_crowding(contenders: Population, rng: np.random.Generator) -> Integers:
    """The survivors by Pareto rank, and then with the least crowded first."""
    indices = RankAndCrowding().do(
        Problem(), contenders, n_survive=POPULATION_SIZE, return_indices=True, random_state=rng
    )
    kept = np.array(indices)
    rank, crowding_distance = contenders[kept].get("rank", "crowding")
    best_first = np.lexsort([-crowding_distance, rank])
    return kept[best_first]


def _by_rank_and_direction(contenders: Population, directions: Array, rng: np.random.Generator) -> Integers:
    """The survivors by Pareto rank, and then with the nearest to each reference direction first."""
    with warnings.catch_warnings():  # or pymoo's normalisation would turn off all of the user's warnings
        indices = ReferenceDirectionSurvival(directions).do(
            Problem(), contenders, n_survive=POPULATION_SIZE, return_indices=True, random_state=rng
        )
    return np.array(indices)


@cache
def _reference_directions(n_obj: int) -> Array:
    """(POPULATION_SIZE, n_obj): an even choice from the coarsest Das-Dennis lattice that has so many."""
    partitions = 1
    while comb(n_obj + partitions - 1, partitions) < POPULATION_SIZE:
        partitions += 1
    lattice = das_dennis(partitions, n_obj)

    return np.asarray(lattice[spread_out(-lattice, POPULATION_SIZE)])  # negated, so that it keeps the axes
