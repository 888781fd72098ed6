"""Which points belong on the front. Objectives here are scaled."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .._run import nondominated
from .._sqp.settings import Settings
from .._table import Array

TILT = Settings.tilt
FAR = 1e3  # a point this far out shows that the scale is wrong, so the excess is not held against it
TABLE_LIMIT = 1000  # points whose distances take 8 MB
SAME = 1e-7  # points this close are one


def tilted(F: Array, tilt: float = TILT) -> Array:
    """Objectives in which a loss that buys less than rho times as much is no trade-off at all."""
    return F + tilt / 2 * np.minimum(F, FAR).sum(1, keepdims=True)


def efficient(F: Array, tilts: Array | float = TILT) -> Array:
    """Marks the rows that nothing dominates, each under its own rho."""
    own, kept = np.broadcast_to(tilts, len(F)), np.zeros(len(F), dtype=bool)
    for tilt in np.unique(own):
        kept |= nondominated(tilted(F, tilt)) & (own == tilt)
    return kept


def lead_over(A: Array, B: Array, tilt: float = TILT) -> Array:
    """For each row of A, how far it would have to fall back before a row of B matched it everywhere.

    Negative where a row of B is better in every objective.
    """
    worst = np.full((len(A), len(B)), -np.inf)
    for a, b in zip(tilted(A, tilt).T, tilted(B, tilt).T):
        np.maximum(worst, b - a[:, None], out=worst)
    return worst.min(1, initial=np.inf)


def improves_on(A: Array, B: Array, gain: float) -> Array:
    """Marks the rows of A that are no worse than some row of B, and better than it by `gain` in sum."""
    beats = A.sum(1)[:, None] < B.sum(1) - gain
    for a, b in zip(A.T, B.T):
        beats &= a[:, None] <= b + SAME
    return beats.any(1)


def distance_to(A: Array, B: Array) -> Array:
    return cdist(A, B).min(1, initial=np.inf)


def farthest_first(
    F: Array, count: int, distances: Array, least: float = 0.0, appeal: Array | float = 1.0
) -> Array:
    """Up to `count` rows, each the farthest from those before it, and none nearer than `least`.

    `distances` are to the points that are there already.
    """
    chosen: list[int] = []
    distances = np.minimum(distances, 1e30)
    table = cdist(F, F) if len(F) <= min(10 * count, TABLE_LIMIT) else None  # faster than row by row
    while len(chosen) < min(count, len(F)):
        scores = distances * appeal
        if scores[row := int(scores.argmax())] <= least:
            break
        chosen.append(row)
        distances[row] = -np.inf
        distances = np.minimum(distances, cdist(F[row : row + 1], F)[0] if table is None else table[row])
    return np.array(chosen, dtype=int)


def spread_out(F: Array, count: int, least: float = 0.0, tilt: float = TILT) -> Array:
    """An even choice of rows that keeps each objective's best; for a count of 1, the best compromise."""
    if len(F) <= count and not least:
        return np.arange(len(F))
    if count == 1:
        return np.argsort((F - F.min(0)).max(1), kind="stable")[:1]
    ends = np.unique(tilted(F, tilt).argmin(0))
    ends = ends[farthest_first(F[ends], count, np.full(len(ends), np.inf), least)]
    return np.sort(np.r_[ends, farthest_first(F, count - len(ends), distance_to(F, F[ends]), least)])
