"""Global search, with an effort that follows the evidence of local fronts.

A cheap survey moves one variable at a time across its range, with values alone. Only the variables that
show several valleys are scanned finely, and only a problem that shows local fronts gets restarts.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._model.rounds import Points, Task
from .._table import Array
from .ends import end_aims
from .lines import Lines
from .members import AimedMembers, Role
from .seeds import restart
from .selection import distance_to, farthest_first, lead_over, tilted
from .state import BETTER, Front

SURVEY = 128  # points around the middle of the front
GLANCE = 24  # points around each other member
FINE = 96  # points of a fine scan: four or more for each of twenty valleys
MAX_VARIABLES = 40  # searched from one member; a random choice if there are more
GLANCED_VARIABLES = 16  # with more, glances would cost more than they find
MAX_GLANCES = 16
GLANCED_APART = 0.04  # in scales, for ends and edges; ten times as far for other members
MAX_SEARCHES = 30  # even if each one finds something
PATIENCE_LOCAL, PATIENCE_OUTSIDE = 3, 4  # fruitless searches, with local fronts or with nothing feasible
RESERVE = 1000  # evaluations; a budget without this much to spare goes to the front alone


def search(front: Front, budget: float) -> Task[bool]:
    """Survey from one member, and restart if the front is in doubt; False once the patience has ended."""
    found, spare = front.found, _spare(front, budget)
    patience = PATIENCE_OUTSIDE if not found else PATIENCE_LOCAL if front.local_fronts else 1
    if spare < 0 or front.searches >= MAX_SEARCHES or front.fruitless >= patience:
        return False
    front.searches, front.fruitless, improved = front.searches + 1, front.fruitless + 1, False
    if found or (len(front.members) and not front.model.shape.n_eq):
        first = front.fruitless == 1
        base = front.middle() if first else front.members[front.random().integers(len(front.members), size=1)]
        lines, points, rugged = yield from _survey(front, base, SURVEY)
        chosen = np.flatnonzero(rugged | (not found or (front.local_fronts and first)))
        if len(chosen := chosen[: int(min(len(chosen), spare / (2 * FINE)))]):
            lines, more = yield from lines.only(chosen).sample(front.model, FINE, front.random())
            points = points + more + (yield from lines.descend(_score(front, base)))
        improved = yield from _follow(front, base, points, rugged.any())
    if not found or (front.local_fronts and not improved):
        yield from restart(front)
    return True


def glance(front: Front, budget: float) -> Task[bool]:
    """Survey briefly from the ends, the edges of holes and a few members between, for other branches."""
    if front.model.shape.n_var > GLANCED_VARIABLES or _spare(front, budget) < 0:
        return False
    members, F = front.members, front.scaled(front.members)
    appeal = np.full(len(F), 0.1)
    appeal[tilted(F, front.tilt).argmin(0)] = 1
    if curve := front.curve():
        appeal[curve.rows[curve.is_end]] = 1
    distances = distance_to(F, front.scales.apply(front.searched))
    rows = farthest_first(F, MAX_GLANCES - len(front.searched), distances, GLANCED_APART, appeal)
    for base in (members[row : row + 1] for row in rows):
        _, points, rugged = yield from _survey(front, base, GLANCE)
        yield from _follow(front, base, points, rugged.any())
    return bool(len(rows))


def seek_pieces(front: Front, budget: float) -> Task[bool]:
    """Holes or a rugged survey hint at further pieces, which only other starts can reach."""
    if front.restarts or _spare(front, budget) < 0:
        return False
    curve = front.curve()
    return bool(front.rugged or (curve and curve.broken.any())) and (yield from restart(front))


def _spare(front: Front, budget: float) -> float:
    return budget - (RESERVE + front.size * (front.model.cost + 1) if front.found else 2 * SURVEY)


def _survey(front: Front, base: Points, effort: int) -> Task[tuple[Lines, Points, Array]]:
    """About `effort` points along single variables, and which of those show several valleys."""
    model, rng = front.model, front.random()
    variables = np.sort(rng.permutation(model.shape.n_var)[:MAX_VARIABLES])
    count = int(np.clip(effort // len(variables), 4, 64))
    lines, points = yield from Lines.through(base, variables).sample(model, count, rng)
    threshold = (
        BETTER * np.r_[front.scales.now, model.scaling.spread[front.n_obj :]] + 10 * model.scaling.noise
    )
    threshold[model.shape.columns["H"]] = np.inf  # no move of one variable keeps to an equality
    turning = lines.rugged(threshold)
    front.rugged |= bool(turning.any())
    if front.found:
        front.searched = np.vstack([front.searched, front.objectives(base)])
        # Infeasible points beside the front are the nearest starts for pieces that constraints cut off.
        outside = points[points.finite & ~front.feasible(points)]
        F, known = front.scaled(outside), front.scaled(front.members)
        rows = farthest_first(F, 3, distance_to(F, known), appeal=1.0 * (lead_over(F, known) > 0))
        front.spare += outside[rows]
    return lines, points, np.asarray(turning[:, : front.n_obj].any(1))


def _follow(front: Front, base: AimedMembers, points: Points, rugged: bool | np.bool_) -> Task[bool]:
    """Keep the leads among the points, and advance the best improvement on the base if there is one."""
    score, found = _score(front, base), front.found
    gains = score(base.values) - score(points.values) - front.worthwhile
    if _by_objectives(front):
        gains[~(front.scaled(points) - front.scaled(base) < BETTER).all(1)] = 0
    combined = yield from _combine(front, base, points, gains)
    front.note(points + combined)
    if not len(combined):
        return False
    winner = combined[np.argsort(score(combined.values))[:1]]
    if front.feasible(winner)[0]:
        front.leads = front.leads[lead_over(front.scaled(front.leads), front.scaled(winner)) > 0]
    front.local_fronts |= bool(rugged) if found else front.searches > 1
    if rugged and found:  # the old ends lie on the old front, but the new one may not dominate them
        aims = end_aims(front)
        front.launch(winner[np.zeros(len(aims), dtype=int)], Role.END, aims)
    return front.launch(winner, Role.SEED)


def _by_objectives(front: Front) -> bool:
    """While nothing is feasible, every other search follows them: the violation's valleys may be false."""
    return front.found or front.fruitless % 2 == 0


def _score(front: Front, base: AimedMembers) -> Callable[[Array], Array]:
    """The sum of the objectives with a price on the active constraints; or the violation, from outside."""
    shape, m, by_objectives = front.model.shape, front.n_obj, _by_objectives(front)
    prices = 2 * m * np.abs(np.nan_to_num(base.multipliers[0, m:])) * front.found
    if not by_objectives:
        prices = np.ones_like(prices) / shape.violation(base.values, 0)

    def score(values: Array) -> Array:
        total = by_objectives * front.scales.apply(values[:, :m]).sum(1) + shape.violations(values) @ prices
        return np.where(np.isfinite(total), total, np.inf)

    return score


def _combine(front: Front, base: Points, points: Points, gains: Array) -> Task[Points]:
    """The base with the best move of each variable applied, one after another in order of gain."""
    rows = np.flatnonzero(gains > 0)
    rows = rows[np.argsort(-gains[rows], kind="stable")]
    variables = (points.X[rows] != base.X).argmax(1)
    firsts = np.sort(np.unique(variables, return_index=True)[1])
    X = np.tile(base.X, (len(firsts), 1))
    for count, (row, variable) in enumerate(zip(rows[firsts], variables[firsts])):
        X[count:, variable] = points.X[row, variable]
    return points[rows[:1]] + (yield from front.model.evaluate(X[1:])) if len(X) > 1 else points[rows[:1]]
