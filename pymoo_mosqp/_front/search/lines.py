"""Values along lines through one point, each line in one variable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._model.differences import moved
from ..._model.model import Model
from ..._model.rounds import Kind, Points, Task, values_at
from ..._table import Array, Integers, Mask, empty_cells
from ..box import Box

VALLEYS = 24  # refined on each line
REFINEMENTS = 3  # enough to rank valleys that differ by 1% of their depth
UNBOUNDED = 10  # lengths searched on a side that has no bound


@dataclass(frozen=True)
class Lines:
    """c lines of k samples, in order of position. Repeated positions are put last, with NaN values."""

    x: Array
    variables: Integers  # (c,)
    positions: Array  # (c, k)
    values: Array  # (c, k, n_rows)

    @classmethod
    def through(cls, base: Points, variables: Integers) -> Lines:
        return cls(
            base.X[0], variables, base.X[0, variables, None], np.tile(base.values, (len(variables), 1, 1))
        )

    def only(self, lines: Integers) -> Lines:
        return Lines(self.x, self.variables[lines], self.positions[lines], self.values[lines])

    def evaluate(self, lines: Integers, positions: Array) -> Task[Points]:
        X = moved(np.tile(self.x, (len(lines), 1)), self.variables[lines], positions)
        return Points(X, (yield from values_at(X, Kind.VALUES)), empty_cells(len(X)))

    def sample(self, model: Model, count: int, rng: np.random.Generator) -> Task[tuple[Lines, Points]]:
        """Add `count` points to each line: its bounds, and a grid between them.

        A random shift leaves no place that every seed misses, and jitter keeps it out of step with a period.
        """
        x = self.x[self.variables]
        box = Box.around(model.scaling, self.x, UNBOUNDED)
        shares = np.zeros((count - 2, len(self.x)))
        shifts = rng.uniform(0, 0.6, (count - 2, len(x))) + rng.random(len(x))
        shares[:, self.variables] = np.arange(count - 2)[:, None] + shifts
        inner = box.spread(shares / max(1, count - 2) % 1)
        new = np.vstack([box.low, inner, box.high])[:, self.variables].T
        lines = np.repeat(np.arange(len(x)), count)
        fresh = ~(new[:, :, None] == self.positions[:, None]).any(2).ravel()
        values = np.full((len(lines), model.shape.n_rows), np.nan)
        points = yield from self.evaluate(lines[fresh], new.ravel()[fresh])
        values[fresh] = points.values
        positions = np.hstack([self.positions, np.where(fresh.reshape(new.shape), new, np.inf)])
        values = np.concatenate([self.values, values.reshape(len(x), count, -1)], axis=1)
        order = np.arange(len(x))[:, None], positions.argsort(1)
        return Lines(self.x, self.variables, positions[order], values[order]), points

    def rugged(self, threshold: Array) -> Mask:
        """Marks, for each line, the outputs that turn twice or more, each time by their threshold."""
        changes = np.diff(self.values, axis=1)
        signs = np.where(np.abs(changes) > threshold, np.sign(changes), 0)
        last, turns = np.zeros_like(signs[:, 0]), np.zeros_like(signs[:, 0])
        for sign in signs.transpose(1, 0, 2):
            turns = turns + (sign * last < 0)
            last = np.where(sign != 0, sign, last)
        return turns >= 2

    def descend(self, score: Callable[[Array], Array]) -> Task[Points]:
        """Follow the deepest valleys of each line down by parabolas; return the new points."""
        heights = score(self.values.reshape(-1, self.values.shape[2])).reshape(self.positions.shape)
        middle = heights[:, 1:-1]
        left = heights[:, :-2]
        right = heights[:, 2:]
        depth = np.where((middle < left) & (middle <= right) & np.isfinite(left + right), middle, np.inf)
        lines, columns = np.nonzero(np.isfinite(depth) & (depth.argsort(1).argsort(1) < VALLEYS))
        bracket = lines[:, None], columns[:, None] + np.arange(3)
        x = self.positions[bracket]
        y = heights[bracket]
        rows = np.arange(len(lines))[:, None]
        found = Points(self.x[None][:0], self.values[:0, 0], empty_cells(0))
        for _ in range(REFINEMENTS if len(lines) else 0):
            vertex = _vertex(x, y)
            points = yield from self.evaluate(lines, vertex)
            found = found + points
            x = np.column_stack([x, vertex])
            y = np.column_stack([y, score(points.values)])
            order = x.argsort(1)
            keep = order[rows, y[rows, order][:, 1:3].argmin(1)[:, None] + np.arange(3)]
            x, y = x[rows, keep], y[rows, keep]
        return found


def _vertex(x: Array, y: Array) -> Array:
    """The lowest point of the parabola through each bracket of three."""
    (a, c), (rise_a, rise_c) = (x[:, ::2] - x[:, 1:2]).T, (y[:, ::2] - y[:, 1:2]).T
    shift = (a**2 * rise_c - c**2 * rise_a) / (2 * (a * rise_c - c * rise_a))
    return x[:, 1] + np.clip(np.nan_to_num(shift), a / 2, c / 2)
