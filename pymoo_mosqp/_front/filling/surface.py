"""The geometry of a front of two or more dimensions. Objectives here are scaled.

A surface has no order in which to bisect it. So random starts are drawn between its points, and those with
the most *room*, the distance to the nearest place that is taken, are kept.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ..._base.table import Array, Integers
from ..geometry import best_for, distance_to, farthest_first
from ..launch import Starts

DRAWS_PER_START = 4  # random starts for each that is chosen
MIN_DRAWS = 300  # however few are chosen
NEIGHBOURS_PER_OBJECTIVE = 2  # of a point: those among which a start's other parents are drawn
EXTRA_NEIGHBOURS = 2  # beside those
ISOLATION_POWER = 3  # a point is drawn as a parent by this power of its mean distance to its neighbours
BRIDGE_INTERVAL = 8  # one start in so many is a *bridge* between distant points, for the gaps between groups
MAX_REACH = 0.6  # of the way to a neighbour: how far a start may lie from its nearest parent, on either side
THIRD_PARENT_REACH = 0.7  # of that, for the way to a second neighbour
OUTSIDE_PRIORITY = 0.6  # the room of a start beyond its parents counts only so much, as the front may end
ROOM_MARGIN = 1.3  # a new member needs this many times the room of the point that it would oust
SPACING_QUANTILE = 0.9  # of the distances between neighbours; high, as holes lie in the sparse parts
PIECE_SPACINGS = 2  # a point with more room lies on another piece, as holes within one are seldom so wide

BRIDGES = slice(None, None, BRIDGE_INTERVAL)  # their rows among the random starts


def emptiest_starts(
    rows: Integers, F: Array, taken: Array, count: int, least: float, rng: np.random.Generator
) -> Starts:
    """Up to `count` starts between the archive's `rows`, whose objectives are F (k, n_obj).

    Each is farther than `least` from the others and from the places `taken`. The emptiest comes first.
    """
    n_draws = max(MIN_DRAWS, DRAWS_PER_START * count)
    parents = _random_parents(F, n_draws, rng)
    weights = _random_weights(n_draws, rng)

    weighted_means = np.einsum("kp,kpm->km", weights, F[parents])
    places = np.clip(weighted_means, F.min(axis=0), F.max(axis=0))
    # A long chord runs far from a curved front, and would seem empty. Its member will move along the
    # diagonal until it meets the front, so its place is moved likewise.
    _, offsets = best_for(places[BRIDGES], F)
    places[BRIDGES] += offsets[:, None]

    is_beyond_parents = weights.min(axis=1) < 0
    priority = np.where(is_beyond_parents, OUTSIDE_PRIORITY, 1)
    chosen, _ = farthest_first(places, count, distance_to(places, taken), least, priority=priority)
    return Starts(places, rows[parents], weights)[chosen]


def _random_parents(F: Array, n_draws: int, rng: np.random.Generator) -> Integers:
    """Rows of F (n_draws, 3): a point, mostly an isolated one, and two of its neighbours."""
    n_points, n_obj = F.shape
    n_neighbours = NEIGHBOURS_PER_OBJECTIVE * n_obj + EXTRA_NEIGHBOURS
    group_size = min(n_points, n_neighbours + 1)  # the point itself comes first
    distances, neighbours = KDTree(F).query(F, k=group_size)

    isolation = distances.mean(axis=1) ** ISOLATION_POWER + 1e-300
    first_parents = rng.choice(n_points, n_draws, p=isolation / isolation.sum())

    which_neighbours = rng.integers(1, group_size, size=(n_draws, 2))
    other_parents = neighbours[first_parents[:, None], which_neighbours]
    other_parents[BRIDGES, 0] = rng.permutation(first_parents)[BRIDGES]
    return np.column_stack([first_parents, other_parents])


def _random_weights(n_draws: int, rng: np.random.Generator) -> Array:
    """The parents' weights (n_draws, 3), which sum to 1. A negative one leads away from its parent."""
    shares = rng.uniform(-MAX_REACH, MAX_REACH, size=(n_draws, 2))
    shares[:, 1] *= THIRD_PARENT_REACH
    shares[::2, 1] = 0  # every second start lies on the line through two parents
    shares[BRIDGES] = np.abs(shares[BRIDGES])  # so long a reach outwards would lie far beyond the rim
    return np.column_stack([1 - shares.sum(axis=1), shares])


def room_needed(occupied: Array, size: int, count: int, *, n_justified: int) -> Array:
    """The room that each of `count` new points needs, if an even choice of `size` points is to keep it.

    Such a choice takes the `occupied` places (k, n_obj) farthest first. The first new point would oust the
    last of them, the second the last but one, and so on. While places are free, no room is needed.
    Up to `n_justified` occupied places are no surplus, even if they are more than `size`.
    """
    rooms = np.zeros(size)
    if len(occupied) + count > size:
        _, distances = farthest_first(occupied, size, np.full(len(occupied), np.inf))
        rooms[: len(distances)] = distances
    ousted_rooms = rooms[::-1][:count]

    # Each surplus point makes the next one harder to justify, so the filling ends.
    surplus_factor = max(1, len(occupied) / max(size, n_justified)) ** 2
    return ROOM_MARGIN * surplus_factor * ousted_rooms


def piece_distance(known: Array) -> float:
    """How far a point must be from two or more `known` points, to lie on another piece than they do."""
    to_neighbours, _ = KDTree(known).query(known, k=[2])  # the nearest point of all is the point itself
    return float(PIECE_SPACINGS * np.quantile(to_neighbours, SPACING_QUANTILE))


def shows_new_piece(F: Array, known: Array) -> bool:
    """Whether a row of F is much farther from the `known` points than those are from each other."""
    if not len(F) or len(known) < 2:
        return False
    return bool(distance_to(F, known).max() > piece_distance(known))
