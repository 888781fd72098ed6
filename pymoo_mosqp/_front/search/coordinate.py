"""Coordinate search: one variable at a time moves across its range. It solves valleys along the axes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._model.rounds import Points, Task
from ..._table import Array, Integers, Mask
from ..archive import Archive
from ..front import BETTER, Front
from ..members import FrontMembers, Role
from ..minima import unsought
from ..work import Work
from .lines import Lines

FINE = 96  # points on a line with several valleys: four or more for each of twenty

DOUBTED = 4  # lines that get as many while the front is in doubt, as a valley may be narrow
MOST_LINES = 100  # through one point; a random choice if there are more variables

Score = Callable[[Array], Array]


@dataclass(frozen=True)
class Findings:
    members: FrontMembers
    is_rugged: bool  # whether an output has several valleys along a line
    has_local_fronts: bool  # whether such valleys lie one behind the other


def coordinate_search(
    front: Front, work: Work, row: int, counted: Mask, effort: int, *, finely: bool, in_doubt: bool
) -> Task[Findings]:
    """About `effort` points on lines through a point; then, `finely`, more on those with several valleys.

    It lowers the `counted` objectives, or the violation if there are none.
    """
    base, rng = front.archive[row : row + 1], work.random()
    is_feasible = bool(base.on_front[0])
    variables = rng.permutation(np.flatnonzero(front.shape.is_continuous))[: min(MOST_LINES, effort // 3)]
    count = int(np.clip(effort // len(variables), 4, 64))
    lines, points = yield from Lines.through(base, variables).sample(work.model, count, rng)
    turning = lines.rugged(_thresholds(front))
    rugged = np.asarray(turning[:, : front.n_obj].any(1))
    has_local_fronts = is_feasible and _has_no_trade_off(front, base, points, variables[rugged])

    score = _score(front, base, counted)
    some = in_doubt & (np.arange(len(variables)) < DOUBTED)
    chosen = np.flatnonzero(rugged | some | has_local_fronts | (not is_feasible))
    if finely and len(chosen := chosen[: work.budget.pays_for(len(chosen), 10 * FINE)]):
        lines, more = yield from lines.only(chosen).sample(work.model, FINE, rng)
        points = points + more + (yield from lines.descend(score))
    winner = yield from _winner(front, work, base, points, score, counted)

    members = FrontMembers.towards(
        winner, np.where(counted | ~counted.any(), front.objectives(winner), np.inf), Role.RESTART
    )
    if len(winner) and is_feasible and rugged.any():  # the new front may not dominate the old minima
        references = unsought(front)
        members += FrontMembers.towards(
            winner[np.zeros(len(references), dtype=int)], references, Role.MINIMUM
        )
        has_local_fronts = True
    return Findings(members, bool(turning.any()), has_local_fronts)


def _thresholds(front: Front) -> Array:
    """The change of each output that counts as a turn. No move of one variable keeps to an equality."""
    sizes = np.concatenate([front.scales.now, front.scaling.spread[front.n_obj :]])
    thresholds = BETTER * sizes + 10 * front.scaling.noise
    thresholds[front.shape.columns["H"]] = np.inf
    return thresholds


def _has_no_trade_off(front: Front, base: Points, points: Points, rugged: Integers) -> bool:
    """Whether a variable with several valleys only makes things worse. Those then hold local fronts."""
    trades = ~(front.scaled(points) >= front.scaled(base) - front.worthwhile).all(1) & points.finite
    return bool(len(rugged) and len(np.setdiff1d(rugged, (points.X[trades] != base.X).argmax(1))))


def _score(front: Front, base: Archive, counted: Mask) -> Score:
    """The sum of the objectives with a penalty on the active constraints; or the violation alone."""
    shape, m = front.shape, front.n_obj
    if counted.any():
        weights = np.where(base.on_front, 2 * m * np.abs(np.nan_to_num(base.multipliers[0, m:])), 0)
    else:
        weights = np.ones(shape.n_rows - m) / shape.violation(base.values, 0)

    def score(values: Array) -> Array:
        total = shape.violations(values) @ weights + front.scales.apply(values[:, :m]) @ counted
        return np.where(np.isfinite(total) & np.isfinite(values).all(1), total, np.inf)

    return score


def _winner(
    front: Front, work: Work, base: Points, points: Points, score: Score, counted: Mask
) -> Task[Points]:
    """The best point that comes of applying each variable's best move, one after another in order of gain."""
    gains = score(base.values) - score(points.values) - front.worthwhile
    # A move along the front is no improvement, so no objective that counts may rise beyond its noise.
    rise = (front.scaled(points) - front.scaled(base)).max(1, initial=0, where=counted)
    gains[~(rise <= front.noise + front.same / 10)] = 0
    rows = np.flatnonzero(gains > 0)
    rows = rows[np.argsort(-gains[rows], kind="stable")]
    variables = (points.X[rows] != base.X).argmax(1)
    firsts = np.sort(np.unique(variables, return_index=True)[1])
    X = np.tile(base.X, (len(firsts), 1))
    for count, (row, variable) in enumerate(zip(rows[firsts], variables[firsts])):
        X[count:, variable] = points.X[row, variable]
    combined = points[rows[:1]] + (yield from work.evaluate(X[1:])) if len(X) > 1 else points[rows[:1]]
    return combined[np.argsort(score(combined.values))[:1]]
