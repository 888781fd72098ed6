"""The model's values on lines along the axes: sampling them, counting their valleys, and descending those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._base.table import Array, Integers, Mask, empty_cells
from ..._model.derivatives.differences import moved
from ..._model.model import Model
from ..._model.requests import Kind, Points, Task, values_at
from ..box import Box

UNBOUNDED_REACH = 10  # in scale factors: how far a line runs on a side that has no bound
MAX_JITTER = 0.6  # of the grid's spacing: how far each point is moved at random
MIN_REVERSALS = 2  # of an output's direction along a line; a single valley or hill has only one
MAX_VALLEYS = 24  # that are followed down on each line
PARABOLIC_STEPS = 3  # in each valley; enough to rank valleys that differ by 1% of their depth

Score = Callable[[Array], Array]  # from values (k, n_rows) to heights (k,), of which lower ones are better


@dataclass(frozen=True)
class Lines:
    """Lines through the point x, each along one variable, with k samples each in order of position.

    A position that was drawn twice is not evaluated again. It is put last, as inf with NaN values.
    """

    x: Array  # (n_var,)
    variables: Integers  # (n_lines,)
    positions: Array  # (n_lines, k) the values of the line's variable
    values: Array  # (n_lines, k, n_rows)

    @classmethod
    def through(cls, base: Points, variables: Integers) -> Lines:
        """Lines whose only sample is the one point of `base`."""
        positions = base.X[0, variables, None]
        values = np.tile(base.values, (len(variables), 1, 1))
        return cls(base.X[0], variables, positions, values)

    def only(self, lines: Integers) -> Lines:
        return Lines(self.x, self.variables[lines], self.positions[lines], self.values[lines])

    def sample(self, model: Model, count: int, rng: np.random.Generator) -> Task[tuple[Lines, Points]]:
        """Add `count` samples to each line. Returns the lines that hold them, and the new points."""
        n_lines = len(self.variables)
        grid = self._random_grid(model, count, rng)
        is_new = ~(grid[:, :, None] == self.positions[:, None]).any(axis=2)

        lines, _ = np.nonzero(is_new)
        points = yield from self._evaluate(lines, grid[is_new])

        values = np.full((n_lines, count, model.shape.n_rows), np.nan)
        values[is_new] = points.values
        return self._with_samples(np.where(is_new, grid, np.inf), values), points

    def multimodal_outputs(self, thresholds: Array) -> Mask:
        """Marks, for each line, the outputs that change direction twice or more: (n_lines, n_rows).

        Only a change between two samples that exceeds the output's threshold (n_rows,) has a direction.
        """
        changes = np.diff(self.values, axis=1)
        directions = np.where(np.abs(changes) > thresholds, np.sign(changes), 0)

        last_direction = np.zeros_like(directions[:, 0])
        reversals = np.zeros(last_direction.shape, dtype=int)
        for interval in range(directions.shape[1]):
            direction = directions[:, interval]
            reversals[direction * last_direction < 0] += 1
            last_direction = np.where(direction != 0, direction, last_direction)
        return reversals >= MIN_REVERSALS

    def descend(self, score: Score, ceiling: float) -> Task[tuple[Points, Integers]]:
        """Follow the deepest valleys down by successive parabolic interpolation.

        Returns the new points, and the variables whose lines have several valleys below the `ceiling`.
        """
        n_rows = self.values.shape[2]
        heights = score(self.values.reshape(-1, n_rows)).reshape(self.positions.shape)
        lines, samples = _deepest_brackets(heights)
        x = self.positions[lines[:, None], samples]
        y = heights[lines[:, None], samples]

        found = Points(np.empty((0, len(self.x))), np.empty((0, n_rows)), empty_cells(0))
        if not len(lines):
            return found, self.variables[:0]

        for _ in range(PARABOLIC_STEPS):
            vertices = _parabola_vertices(x, y)
            points = yield from self._evaluate(lines, vertices)
            found += points
            x, y = _narrowed_brackets(x, y, new_x=vertices, new_y=score(points.values))

        low_valleys = np.bincount(lines[y[:, 1] < ceiling], minlength=len(self.variables))
        return found, self.variables[low_valleys > 1]

    def _random_grid(self, model: Model, count: int, rng: np.random.Generator) -> Array:
        """Positions (n_lines, count): the two ends of each line, and a grid between them."""
        n_lines = len(self.variables)
        n_inner = count - 2
        jitter = rng.uniform(0, MAX_JITTER, (n_inner, n_lines))  # keeps the grid out of step with a period
        shift = rng.random(n_lines)  # leaves no place that every seed misses

        steps = np.zeros((n_inner, len(self.x)))
        steps[:, self.variables] = np.arange(n_inner)[:, None] + (jitter + shift)
        shares = (steps / max(1, n_inner)) % 1

        box = Box.around(model.scaling, self.x, UNBOUNDED_REACH)
        X = np.vstack([box.low, box.spread(shares), box.high])
        return X[:, self.variables].T

    def _evaluate(self, lines: Integers, positions: Array) -> Task[Points]:
        """The point at each position, on the line that `lines` gives for it."""
        X = moved(np.tile(self.x, (len(lines), 1)), self.variables[lines], positions)
        values = yield from values_at(X, Kind.VALUES)
        return Points(X, values, empty_cells(len(X)))

    def _with_samples(self, positions: Array, values: Array) -> Lines:
        all_positions = np.hstack([self.positions, positions])
        all_values = np.concatenate([self.values, values], axis=1)

        each_line = np.arange(len(self.variables))[:, None]
        order = all_positions.argsort(axis=1)
        return replace(self, positions=all_positions[each_line, order], values=all_values[each_line, order])


# A *bracket* is three points of a line, in order of position, of which the middle one is the lowest.


def _deepest_brackets(heights: Array) -> tuple[Integers, Integers]:
    """The lowest brackets in each line's heights (n_lines, k): their lines (b,), and their samples (b, 3)."""
    left = heights[:, :-2]
    middle = heights[:, 1:-1]
    right = heights[:, 2:]
    is_bracket = (middle < left) & (middle <= right) & np.isfinite(left + right)

    bottoms = np.where(is_bracket, middle, np.inf)
    ranks = bottoms.argsort(axis=1).argsort(axis=1)
    lines, left_samples = np.nonzero(np.isfinite(bottoms) & (ranks < MAX_VALLEYS))
    return lines, left_samples[:, None] + np.arange(3)


def _parabola_vertices(x: Array, y: Array) -> Array:
    """The position of the lowest point of the parabola through each bracket. Both x and y are (b, 3)."""
    left = x[:, 0] - x[:, 1]
    right = x[:, 2] - x[:, 1]
    left_rise = y[:, 0] - y[:, 1]
    right_rise = y[:, 2] - y[:, 1]

    numerator = left**2 * right_rise - right**2 * left_rise
    denominator = 2 * (left * right_rise - right * left_rise)
    shift = np.nan_to_num(numerator / denominator)
    # But for rounding, the vertex lies at most halfway from the middle point to either side.
    return x[:, 1] + np.clip(shift, left / 2, right / 2)


def _narrowed_brackets(x: Array, y: Array, *, new_x: Array, new_y: Array) -> tuple[Array, Array]:
    """Add a point inside each bracket (b, 3), and keep the three around the lower of the two inner ones."""
    four_x = np.column_stack([x, new_x])
    four_y = np.column_stack([y, new_y])
    each_bracket = np.arange(len(x))[:, None]
    order = four_x.argsort(axis=1)

    inner_heights = four_y[each_bracket, order[:, 1:3]]
    first_kept = inner_heights.argmin(axis=1)
    kept = order[each_bracket, first_kept[:, None] + np.arange(3)]
    return four_x[each_bracket, kept], four_y[each_bracket, kept]
