"""Coordinate search: one variable at a time moves across its range. It solves valleys along the axes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.table import Array, Integers, Mask
from ..._model.requests import Points, Task
from ..archive import Archive
from ..filling.minima import unsought_minima
from ..front import WORTHWHILE_LEAD, Front
from ..members import FrontMembers, Role
from ..spending import Work
from .building_blocks import changed_variables, first_occurrences, restarts
from .coordinate_lines import Lines, Score

MAX_LINES = 100  # through one point; a random choice if there are more variables
LINES_DIVISOR = 3  # a search gets at most one line for so many of its points
MIN_LINE_POINTS = 4  # the two bounds, and two points between them
MAX_LINE_POINTS = 64  # until a line is sampled finely

FINE_LINE_POINTS = 96  # added to a line with several valleys: four or more for each of twenty valleys
FINE_LINE_BUDGET = 10 * FINE_LINE_POINTS  # evaluations that must be left for each such line
DOUBTED_LINES = 4  # that are sampled finely whenever the front is in doubt, as a valley may be narrow

MIN_CHANGE_IN_NOISE = 10  # times an output's noise: a smaller change along a line says nothing of valleys
MAX_VALLEY_LAG = 1  # in scales, for each objective; a valley that is farther behind is no local front
PENALTY_MARGIN = 2  # a constraint's penalty is this times its multiplier, for each objective in the score
RISE_DIVISOR = 10  # beside its noise, an objective may rise by the front's resolution over this


@dataclass(frozen=True)
class Findings:
    """What a coordinate search has found."""

    members: FrontMembers  # to be launched
    is_multimodal: bool  # whether an output has several valleys along a line
    has_local_fronts: bool  # whether such valleys lie close behind one another, or one has beaten the base


def coordinate_search(
    front: Front, work: Work, row: int, counted: Mask, *, count: int, finely: bool, in_doubt: bool
) -> Task[Findings]:
    """Sample lines through the archive's `row`, one in each variable, and make the best moves together.

    The search lowers the objectives that `counted` (n_obj,) marks, or the violation if it marks none.
    The lines first get about `count` points in all. If `finely`, those that have several valleys then get
    more, and so do a few others if the front is `in_doubt`.
    """
    base = front.archive[row : row + 1]
    is_feasible = bool(base.on_front[0])
    rng = work.random()

    # Sample each line coarsely.
    continuous = np.flatnonzero(front.shape.is_continuous)
    max_lines = min(MAX_LINES, count // LINES_DIVISOR)
    variables = rng.permutation(continuous)[:max_lines]
    points_per_line = int(np.clip(count // len(variables), MIN_LINE_POINTS, MAX_LINE_POINTS))
    lines, points = yield from Lines.through(base, variables).sample(work.model, points_per_line, rng)

    # See which lines have several valleys.
    multimodal_outputs = lines.multimodal_outputs(_significant_changes(front))
    multimodal_lines = np.asarray(multimodal_outputs[:, : front.n_obj].any(axis=1))

    # Sample those finely, and follow their valleys down.
    score = _score_function(front, base, counted)
    with_near_valleys = variables[:0]
    if finely:
        wants_all = not is_feasible or _any_without_trade_off(
            front, base, points, variables[multimodal_lines]
        )
        chosen = _lines_to_refine(work, multimodal_lines, wants_all=wants_all, in_doubt=in_doubt)
        if len(chosen):
            fine_lines, fine_points = yield from lines.only(chosen).sample(work.model, FINE_LINE_POINTS, rng)
            ceiling = score(base.values)[0] + MAX_VALLEY_LAG * counted.sum()
            valley_points, with_near_valleys = yield from fine_lines.descend(score, ceiling)
            points = points + fine_points + valley_points

    # Launch members from the best combination of moves, if any move gains.
    moves = _gainful_moves(front, base, points, score=score, counted=counted)
    winner = yield from _best_combination(work, base, moves, score)
    members = restarts(front, winner, counted if counted.any() else None)
    has_local_fronts = is_feasible and _any_without_trade_off(
        front, base, points, np.intersect1d(with_near_valleys, variables[multimodal_lines])
    )
    if len(winner) and is_feasible and multimodal_lines.any():
        has_local_fronts = True
        members += _minimisers_from(front, winner)  # as the new front may not dominate the old minima

    return Findings(members, is_multimodal=bool(multimodal_outputs.any()), has_local_fronts=has_local_fronts)


def _significant_changes(front: Front) -> Array:
    """For each output (n_rows,), the least change along a line that counts as a rise or a fall."""
    outputs = front.scaling.outputs
    sizes = np.concatenate([front.scales.current, outputs.spread[front.n_obj :]])
    thresholds = WORTHWHILE_LEAD * sizes + MIN_CHANGE_IN_NOISE * outputs.noise
    thresholds[front.shape.columns["H"]] = np.inf  # no move of one variable keeps to an equality
    return thresholds


def _any_without_trade_off(front: Front, base: Points, points: Points, variables: Integers) -> bool:
    """Whether one of the variables improves no objective anywhere on its line.

    If such a variable has several valleys, they lie one behind the other, and so may hold local fronts.
    """
    if not len(variables):
        return False

    is_no_better = (front.scaled(points) >= front.scaled(base) - front.worthwhile_lead).all(axis=1)
    improves_an_objective = ~is_no_better & points.finite
    trading_variables = changed_variables(points.X[improves_an_objective], base.X)
    return len(np.setdiff1d(variables, trading_variables)) > 0


def _lines_to_refine(work: Work, multimodal_lines: Mask, *, wants_all: bool, in_doubt: bool) -> Integers:
    """The lines that are sampled finely, as far as the budget pays for them."""
    is_chosen = multimodal_lines.copy()
    if wants_all:
        is_chosen[:] = True
    elif in_doubt:
        is_chosen[:DOUBTED_LINES] = True  # the lines are in random order

    chosen = np.flatnonzero(is_chosen)
    return chosen[: work.budget.pays_for(len(chosen), cost=FINE_LINE_BUDGET)]


def _score_function(front: Front, base: Archive, counted: Mask) -> Score:
    """What the search lowers: the sum of the scaled objectives that count, plus a penalty on violations.

    The score is inf where the model failed.
    """
    n_obj = front.n_obj
    objective_weights = np.where(counted, 1.0, 0.0)
    penalties = _penalties(front, base, counted)

    def score(values: Array) -> Array:
        penalty = front.shape.violations(values) @ penalties
        objective_sum = front.scales.apply(values[:, :n_obj]) @ objective_weights
        total = penalty + objective_sum
        is_finite = np.isfinite(total) & np.isfinite(values).all(axis=1)
        return np.where(is_finite, total, np.inf)

    return score


def _penalties(front: Front, base: Archive, counted: Mask) -> Array:
    """The weight of each constraint's violation in the score."""
    n_obj = front.n_obj
    n_constraints = front.shape.n_rows - n_obj

    if not counted.any():  # the score is the violation alone, relative to the base's
        return np.ones(n_constraints) / front.shape.violation(base.values, tolerance=0)
    if not base.on_front[0]:  # the score is the objectives alone
        return np.zeros(n_constraints)

    # Only the constraints that are active at the base have multipliers, and so a penalty.
    multipliers = np.nan_to_num(base.multipliers[0, n_obj:])
    return PENALTY_MARGIN * n_obj * np.abs(multipliers)


def _gainful_moves(front: Front, base: Points, points: Points, *, score: Score, counted: Mask) -> Points:
    """The points that beat the base by a worthwhile lead, with the best first."""
    gains = score(base.values) - score(points.values) - front.worthwhile_lead

    # A move along the front is no improvement, so no objective that counts may rise beyond its noise.
    changes = front.scaled(points) - front.scaled(base)
    rises = changes.max(axis=1, initial=0, where=counted)
    is_no_trade_off = rises <= front.noise + front.resolution / RISE_DIVISOR

    gainful = np.flatnonzero((gains > 0) & is_no_trade_off)
    best_first = np.argsort(-gains[gainful], kind="stable")
    return points[gainful[best_first]]


def _best_combination(work: Work, base: Points, moves: Points, score: Score) -> Task[Points]:
    """Make each variable's best move, one on top of the other in order of gain, and return the best point.

    `moves` stand with the best first. Without any, no point is returned.
    """
    variables = changed_variables(moves.X, base.X)
    best_moves = first_occurrences(variables)

    # Row i holds the first i + 1 moves.
    X = np.tile(base.X, (len(best_moves), 1))
    for i, move in enumerate(best_moves):
        variable = variables[move]
        X[i:, variable] = moves.X[move, variable]

    candidates = moves[:1]  # row 0, which has been evaluated already
    if len(X) > 1:
        candidates += yield from work.evaluate(X[1:])
    best_first = np.argsort(score(candidates.values))
    return candidates[best_first[:1]]


def _minimisers_from(front: Front, point: Points) -> FrontMembers:
    """Members that set out from one point, for each individual minimum that no member seeks."""
    references = unsought_minima(front)
    copies = point[np.zeros(len(references), dtype=int)]
    return FrontMembers.towards(copies, references, Role.MINIMUM)
