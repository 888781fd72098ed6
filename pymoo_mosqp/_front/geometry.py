"""Dominance, distances and even choices.

Points are rows of scaled objectives, (k, n_obj). Memory is linear in the number of points.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator

import moocore
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._base.table import Array, Integers, Mask, batches
from .._sqp.settings import Settings

RHO = Settings.rho
OUTLIER_DISTANCE = 1e3  # a point this far out shows that the scale is wrong, so its excess is not counted
MAX_BACKTRACK = 5e-3  # how far an objective may run backwards along a curve, in all
MAX_DISTANCE = 1e30  # stands for infinity, which a priority could not scale

# With so many objectives, few points dominate others, and those far behind the front have the most room.
MANY_OBJECTIVES = 4

# These only choose between algorithms, for speed and memory.
MAX_TABLE_SIZE = 2**18  # distances that are held at once
MAX_COMPARED_PAIRS = 4_000_000  # beyond that, only near neighbours are compared
COMPARED_NEIGHBOURS = 32
MAX_TREE_DIMENSIONS = 5  # with more, a k-d tree is no faster than comparing all
MIN_TREE_ROWS = 5000
MIN_CHOSEN_FOR_TREE = 100  # until so many rows are chosen, a ball around one holds too many of the others
MAX_ROWS_PER_CHOICE = 10  # with more, most of a table of all distances would never be read


# Dominance


def augmented(F: Array, rho: float = RHO) -> Array:
    """f_j + rho/2 sum_i f_i. In these, a loss that buys less than rho times as much is no trade-off."""
    return F + rho / 2 * np.minimum(F, OUTLIER_DISTANCE).sum(axis=1, keepdims=True)


def efficient(F: Array, rhos: Array | float = RHO) -> Mask:
    """Marks the rows that nothing dominates, each under its own rho. Of equal rows, the first counts."""
    if isinstance(rhos, float):
        return moocore.is_nondominated(augmented(F, rhos))

    is_efficient = np.zeros(len(F), dtype=bool)
    for rho in set(rhos.tolist()):
        is_efficient |= moocore.is_nondominated(augmented(F, rho)) & (rhos == rho)
    return is_efficient


def best_for(references: Array, F: Array, rho: float = 0) -> tuple[Integers, Array]:
    """For each reference point a, the row of F with the least max_j (f_j - a_j), and that value.

    The value is inf if F is empty. Among very many points, only the nearest ones are looked at.
    """
    if rho:
        F = augmented(F, rho)
    are_very_many = len(references) * len(F) > MAX_COMPARED_PAIRS and len(F) > COMPARED_NEIGHBOURS
    if are_very_many and F.shape[1] <= MAX_TREE_DIMENSIONS:
        return _best_among_neighbours(references, F)
    return _best_among_all(references, F)


def _best_among_all(references: Array, F: Array) -> tuple[Integers, Array]:
    rows = np.zeros(len(references), dtype=int)
    least = np.full(len(references), np.inf)
    if not len(F):
        return rows, least

    for part in batches(len(references), len(F), MAX_TABLE_SIZE):
        levels = F[:, 0] - references[part, :1]  # (references, rows of F)
        for j in range(1, F.shape[1]):
            np.maximum(levels, F[:, j] - references[part, j : j + 1], out=levels)
        rows[part] = levels.argmin(axis=1)
        least[part] = levels[np.arange(len(levels)), rows[part]]
    return rows, least


def _best_among_neighbours(references: Array, F: Array) -> tuple[Integers, Array]:
    within_range = np.clip(references, F.min(axis=0), F.max(axis=0))
    _, neighbours = KDTree(F).query(within_range, k=COMPARED_NEIGHBOURS)
    levels = np.maximum.reduce([F[neighbours, j] - references[:, j : j + 1] for j in range(F.shape[1])])
    return neighbours[np.arange(len(references)), levels.argmin(axis=1)], levels.min(axis=1)


def lead_over(A: Array, B: Array, rho: float = RHO) -> Array:
    """For each row of A, how far it would have to fall back before a row of B matched it everywhere.

    That is min_b max_j (b_j - a_j). It is negative where a row of B is better in every objective.
    """
    _, lead = best_for(augmented(A, rho), augmented(B, rho))
    return lead


def beaten(A: Array, B: Array, gain: float, rho: float) -> Mask:
    """Marks the rows of A that a row of B dominates, and improves on by `gain` in sum."""
    # The sum is one more objective, in which the rows of A get a head start.
    defenders = np.column_stack([augmented(A, rho), A.sum(axis=1) - gain])
    challengers = np.column_stack([augmented(B, rho), B.sum(axis=1)])
    _, lead = best_for(defenders, challengers)
    return lead <= 0


# Distances


def distance_to(A: Array, B: Array) -> Array:
    """From each row of A to the nearest row of B."""
    if len(A) * len(B) <= MAX_TABLE_SIZE:
        return cdist(A, B).min(axis=1, initial=np.inf)
    if A.shape[1] <= MAX_TREE_DIMENSIONS and np.isfinite(A).all() and np.isfinite(B).all():
        distances, _ = KDTree(B).query(A)
        return distances
    parts = batches(len(A), len(B), MAX_TABLE_SIZE)
    return np.concatenate([cdist(A[part], B).min(axis=1) for part in parts])


def distinct(F: Array, least: float) -> Mask:
    """Marks the rows that are farther than `least` from every marked row before them."""
    is_kept = np.ones(len(F), dtype=bool)

    # Rows that are apart along one direction are apart. That mostly holds, and is far quicker than a tree.
    positions = np.sort(F[:, 0] - F[:, -1] if F.shape[1] > 1 else F[:, 0])
    if not (positions[1:] - positions[:-1] <= 2 * least).any():
        return is_kept

    for first, second in sorted(KDTree(F).query_pairs(least)):
        if is_kept[first]:
            is_kept[second] = False
    return is_kept


def widest_first(lengths: Array) -> Iterator[tuple[int, float]]:
    """Share out points without end, each to the interval whose parts are then the widest (D'Hondt's method).

    For each point, yields the index of its interval, and the width of that one's parts before it.
    """
    totals = lengths.tolist()
    parts = [1] * len(totals)

    # The heap gives its least entry first, so it holds the widths with a minus sign.
    heap = [(-total, i) for i, total in enumerate(totals)]
    heapq.heapify(heap)
    while heap:
        negative_width, i = heap[0]
        yield i, -negative_width
        parts[i] += 1
        heapq.heapreplace(heap, (-totals[i] / parts[i], i))


def farthest_first(
    F: Array, count: int, distances: Array, least: float = 0.0, priority: Array | float = 1.0
) -> tuple[Integers, Array]:
    """A farthest-first traversal: up to `count` rows, each the farthest from those before it.

    `distances`, (k,), are to the points that are there already. A row's distances count `priority` times,
    and a row within `least` is never chosen. Returns the rows, and the distances at which they were chosen.
    """
    priorities = np.broadcast_to(priority, len(F))
    least_priority = priorities.min(initial=1)
    scores = np.minimum(distances, MAX_DISTANCE) * priorities

    table = tree = None
    if len(F) <= MAX_ROWS_PER_CHOICE * count and len(F) ** 2 <= MAX_TABLE_SIZE:
        table = cdist(F, F) * priorities
    if len(F) > MIN_TREE_ROWS and F.shape[1] <= MAX_TREE_DIMENSIONS and least_priority:
        tree = KDTree(F)

    chosen: list[int] = []
    chosen_scores: list[float] = []
    for _ in range(min(count, len(F))):
        row = int(scores.argmax())
        if scores[row] <= least:
            break
        chosen.append(row)
        chosen_scores.append(scores[row])

        if table is not None:
            np.minimum(scores, table[row], out=scores)
        elif tree is None or len(chosen) < MIN_CHOSEN_FOR_TREE:
            np.minimum(scores, cdist(F[row : row + 1], F)[0] * priorities, out=scores)
        else:  # no score is above this one's, so the rows beyond its reach keep theirs
            near = np.array(tree.query_ball_point(F[row], scores[row] / least_priority))
            scores[near] = np.minimum(scores[near], cdist(F[row : row + 1], F[near])[0] * priorities[near])
    return np.array(chosen, dtype=int), np.array(chosen_scores)


# The shape of a front, and even choices from it


def axis_of(F: Array) -> Array | None:
    """The signs that make F @ signs the position along the front, or None if it is no curve.

    On a curve, each objective rises or falls throughout.
    """
    if len(F) < 2:
        return None
    if F.shape[1] == 2:
        return np.array([1.0, -1.0])

    widest = np.ptp(F, axis=0).argmax()
    steps = np.diff(F[np.argsort(F[:, widest])], axis=0)
    signs = np.where(steps.sum(axis=0) < 0, -1.0, 1.0)
    backtrack = -np.minimum(steps * signs, 0).sum(axis=0)
    if not (backtrack <= MAX_BACKTRACK).all():
        return None
    return signs * signs[0]


def middle_of(F: Array) -> int:
    """The row that is the most even compromise: the nearest to the ideal point in the maximum norm."""
    return int((F - F.min(axis=0)).max(axis=1).argmin())


def spread_out(
    F: Array, count: int, rho: float = RHO, priority: Array | None = None, *, may_lag: Mask | None = None
) -> Integers:
    """An even choice of rows that keeps each objective's best; for a count of 1, the best compromise.

    A row with more `priority` is kept although it stands that many times closer to the others.
    `may_lag` marks the rows that are not known to lie on the front.
    """
    if len(F) <= count:
        return np.arange(len(F))
    if count == 1:
        return np.array([middle_of(F)])
    if priority is None:
        priority = np.ones(len(F))

    axis = axis_of(F)
    if axis is not None:
        return _thinned_curve(F @ axis, count, priority)

    minima = np.unique(augmented(F, rho).argmin(axis=0))
    kept_minima, _ = farthest_first(F[minima], count, distances=np.full(len(minima), np.inf))
    minima = minima[kept_minima]
    if may_lag is not None and may_lag.any() and F.shape[1] >= MANY_OBJECTIVES:
        return np.sort(_leading_first(F, count, minima, priority, may_lag))

    others, _ = farthest_first(F, count - len(minima), distance_to(F, F[minima]), priority=priority)
    return np.sort(np.concatenate([minima, others]))


def _leading_first(F: Array, count: int, first: Integers, priority: Array, may_lag: Mask) -> Integers:
    """A farthest-first traversal that begins with the rows `first`, and in which lagging earns no room.

    The distance of a row f that may lag from a chosen row c is |max(c - f, 0)|, as in the indicator IGD+.
    """
    least_differences = np.where(may_lag, 0, -np.inf)[:, None]

    def scores_beside(row: int) -> Array:
        differences = np.maximum(F[row] - F, least_differences)
        return np.asarray(priority * np.linalg.norm(differences, axis=1))

    chosen = first.tolist()
    scores = np.min([scores_beside(row) for row in chosen], axis=0)
    while len(chosen) < count and scores.max() > 0:
        row = int(scores.argmax())
        chosen.append(row)
        scores = np.minimum(scores, scores_beside(row))
    return np.array(chosen)


def _thinned_curve(positions: Array, count: int, priority: Array) -> Integers:
    """The rows that remain on a curve, after those that leave the smallest gaps have gone."""
    rows = np.argsort(positions, kind="stable")
    while len(rows) > count:
        ordered = positions[rows]
        gaps = (ordered[2:] - ordered[:-2]) * priority[rows[1:-1]]  # that each inner row would leave

        # Gaps only grow. So a local minimum among the smallest gaps is sure to go, and all those go at once.
        smallest = np.argsort(gaps, kind="stable")[: len(rows) - count]
        padded = np.concatenate([[np.inf], gaps, [np.inf]])
        is_local_minimum = (gaps < padded[:-2]) & (gaps <= padded[2:])
        rows = np.delete(rows, smallest[is_local_minimum[smallest]] + 1)
    return np.sort(rows)
