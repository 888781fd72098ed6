"""The geometry of a front that is a curve. Objectives here are scaled.

Along a curve every objective is monotone, so a signed sum of them measures *position*, and a member whose
reference point has some position stops there. A gap is a *discontinuity* if a member failed to fill it.
The *spacing* is the gap that the points of the final front would have if they were even.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.table import Array, Integers, Mask
from ..geometry import widest_first
from ..launch import Starts

CROWDED_GAP = 0.55  # in spacings; a point this close to its neighbour is not worth its place
MIN_GAP_TO_SPLIT = 0.8  # in spacings; a wider gap may get a point while points are lacking
MAX_GAP = 1.9  # in spacings; a wider gap gets a point in any case
MIN_CORNER_TURN = 0.25  # the change of an objective's share in the length, from one gap to the next
MIN_COVERED_SHARE = 0.01  # of the curve's length: its pieces count as at least this long for the spacing


@dataclass(frozen=True)
class Curve:
    """k points in order of position, and the failed targets among them. Gap i follows point i."""

    rows: Integers  # (k,) by which the caller knows the points
    F: Array  # (k, n_obj)
    positions: Array  # (k,)
    failed_positions: Array  # in rising order

    @classmethod
    def through(cls, rows: Integers, F: Array, axis: Array, failed: Array) -> Curve:
        """The curve on which F @ axis is the position. `failed` holds the objectives of failed targets."""
        order = np.argsort(F @ axis, kind="stable")
        return cls(rows[order], F[order], positions=F[order] @ axis, failed_positions=np.sort(failed @ axis))

    @cached_property
    def gaps(self) -> Array:
        return self.positions[1:] - self.positions[:-1]

    @cached_property
    def is_discontinuity(self) -> Mask:
        """Marks the gaps that hold a failed target."""
        failures_before = np.searchsorted(self.failed_positions, self.positions)
        return failures_before[1:] > failures_before[:-1]

    @property
    def is_end_of_piece(self) -> Mask:
        """Marks the outermost points, and those beside a discontinuity."""
        is_first = np.concatenate([[True], self.is_discontinuity])
        is_last = np.concatenate([self.is_discontinuity, [True]])
        return is_first | is_last

    @property
    def is_corner(self) -> Mask:
        """Marks the points at which the direction jumps. Another branch may set out from there."""
        directions = np.diff(self.F, axis=0) / np.maximum(self.gaps, 1e-300)[:, None]
        turns = np.abs(np.diff(directions, axis=0)).max(axis=1)

        is_corner = np.zeros(len(self.positions), dtype=bool)
        is_corner[1:-1] = turns > MIN_CORNER_TURN
        return is_corner

    def are_off_pieces(self, positions: Array) -> Mask:
        """Marks the positions that lie in a discontinuity, or beyond the outermost points."""
        is_empty_interval = np.concatenate([[True], self.is_discontinuity, [True]])
        return is_empty_interval[np.searchsorted(self.positions, positions)]

    def spacing(self, size: int) -> float:
        """The gap between `size` points that are spread evenly over the pieces."""
        length_of_pieces = self.gaps[~self.is_discontinuity].sum()
        covered = max(length_of_pieces, MIN_COVERED_SHARE * self.gaps.sum())
        n_gaps = size - 1 - self.is_discontinuity.sum()
        return float(covered / max(1, n_gaps))

    def uncrowded(self, size: int) -> Curve:
        """Without the points that stand too close to the one before, but with the ends of each piece."""
        min_gap = CROWDED_GAP * self.spacing(size)
        if self.gaps.min(initial=np.inf) >= min_gap:
            return self

        positions = self.positions.tolist()
        is_end = self.is_end_of_piece.tolist()
        is_kept = [True] * len(positions)
        last_kept = 0
        for i in range(1, len(positions)):
            is_crowded = positions[i] - positions[last_kept] < min_gap
            if is_crowded and not is_end[i]:
                is_kept[i] = False
                continue
            if is_crowded and not is_end[last_kept]:  # an end stays, so the point before it gives way
                is_kept[last_kept] = False
            last_kept = i
        return replace(self, rows=self.rows[is_kept], F=self.F[is_kept], positions=self.positions[is_kept])

    def starts(self, size: int, min_share: float = 0) -> tuple[Starts, Array]:
        """Starts for the places that make `size` even points, and the width of the gap that each halves.

        They come in the order of bisection, so the first few are even too. Each lies on the chord between
        two neighbours, and so within O(gap^2) of a smooth Pareto set. Those are left out that would halve
        less than `min_share` of that chord.
        """
        fillable_gaps = np.where(self.is_discontinuity, 0, self.gaps)
        n_lacking = size - len(self.positions)
        counts = _points_per_gap(fillable_gaps, n_lacking, self.spacing(size))

        # For each new point: its gap, its number 1, 2, ... there, and the parts into which that gap is cut.
        gap_indices = np.repeat(np.arange(len(counts)), counts)
        points_in_earlier_gaps = counts.cumsum() - counts
        numbers = 1 + np.arange(len(gap_indices)) - points_in_earlier_gaps[gap_indices]
        parts = counts[gap_indices] + 1

        halved = _parts_halved(numbers, parts)
        widths = halved * self.gaps[gap_indices] / parts
        widest_first = np.argsort(-widths, kind="stable")
        chosen = widest_first[(halved >= min_share * parts)[widest_first]]
        shares = numbers / parts
        return self._on_chords(gap_indices[chosen], shares[chosen]), widths[chosen]

    def _on_chords(self, gap_indices: Integers, shares: Array) -> Starts:
        """Starts at the given share of the way across each gap. The nearer neighbour is the first parent."""
        is_right_nearer = shares[:, None] > 0.5
        neighbours = gap_indices[:, None] + np.where(is_right_nearer, [1, 0], [0, 1])
        far_weights = np.minimum(shares, 1 - shares)
        weights = np.column_stack([1 - far_weights, far_weights])

        # These starts serve only to interpolate F, so their own places do not matter.
        places = Starts(self.F[gap_indices], neighbours, weights).mean_of(self.F)
        return Starts(places, self.rows[neighbours], weights)


def _points_per_gap(gaps: Array, n_lacking: int, spacing: float) -> Integers:
    """Share out new points, each to the gap whose parts are then the widest.

    They are `n_lacking` in all; or fewer if no wide gap is left; or more if one would stay too wide.
    """
    counts = np.zeros(len(gaps), dtype=int)
    wide_gaps = np.where(gaps > MIN_GAP_TO_SPLIT * spacing, gaps, 0)
    for i, width in widest_first(wide_gaps):
        allowed_gap = MIN_GAP_TO_SPLIT if n_lacking > 0 else MAX_GAP
        is_too_wide = width > spacing * allowed_gap
        if not is_too_wide:
            break
        counts[i] += 1
        n_lacking -= 1
    return counts


def _parts_halved(numbers: Integers, parts: Integers) -> Integers:
    """The length of the range that each number halves, when 0 to `parts` is bisected again and again.

    With 4 parts, number 2 halves a range of 4, and then numbers 1 and 3 each halve a range of 2.
    """
    low = np.zeros_like(numbers)
    high = parts
    n_bisections = int(parts.max(initial=0)).bit_length()
    for _ in range(n_bisections):
        middle = (low + high) // 2
        low = np.where(middle < numbers, middle, low)
        high = np.where(middle > numbers, middle, high)
    return high - low
