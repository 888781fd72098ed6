"""Finding the small jumps in a model's outputs at which an adaptive solver changes its steps.

Such a model is smooth between the jumps, so the short lines of `estimation` show no noise. Here the
objectives are sampled along long lines, and the jumps are located by bisection.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.table import Array, Integers
from ..requests import Task, values_at
from ..scales.scaling import Scaling
from .estimation import inward_direction

DIFFERENCE_ORDER = 4  # divided differences of this order ignore a cubic
FIRST_PLACES = np.linspace(0, 1, 2 * DIFFERENCE_ORDER + 1)  # of the first samples, as shares of the line
LINE_BEHIND = 0.1  # in scaled variables: how far before its point a line in a random direction starts
LINE_AHEAD = 0.4  # in scaled variables: how far beyond its point that line ends

MAX_BISECTION_ROUNDS = 9  # for one line
MAX_HALVINGS_PER_ROUND = 4  # intervals that one round halves
MIN_KEPT_HEIGHT = 0.9  # the share of a jump that a halving leaves; of a kink it leaves 1/2, of a curve 1/16
MIN_CONFIRMATIONS = 3  # halvings in a row that a jump's height must survive
LINE_COST = len(FIRST_PLACES) + MAX_HALVINGS_PER_ROUND * MAX_BISECTION_ROUNDS  # the most evaluations

MIN_JUMP_HEIGHT = 3e-5  # in the objectives' scales; a smaller jump does no harm
MIN_JUMP_TO_NOISE = 30  # a jump must also be this many times the measured noise
MAX_JUMP_HEIGHT = 0.3  # in the objectives' scales; a larger jump belongs to the model, and not to its solver
MIN_HEIGHT_RATIO = 1.5  # a ratio of two heights that the errors of their estimates cannot explain

LINES_IN_ANY_RUN = 4  # that may be searched, however short the run is
MAX_LINE_SHARE = 0.1  # of a run's evaluations, which limits the lines beyond those
MAX_LINES_WITHOUT_JUMP = 16  # after these, the model is taken to have no jumps
MAX_LINES_AFTER_JUMP = 10  # in search of a second jump of another height


@dataclass(frozen=True)
class SolverJumps:
    """What the search for jumps along lines has found."""

    jumps: tuple[float, ...] = ()  # their heights, in the objectives' scales
    lines: int = 0  # how many have been searched
    lines_after_jump: int = 0  # how many of those came after the first small jump

    @property
    def small_jumps(self) -> list[float]:
        """The heights of the jumps that are small enough to be a solver's errors."""
        return [height for height in self.jumps if height < MAX_JUMP_HEIGHT]

    @property
    def is_noise(self) -> bool:
        """Whether there are jumps of different heights. Those of one height may be a plateau's edge."""
        heights = self.small_jumps
        return bool(heights) and max(heights) > MIN_HEIGHT_RATIO * min(heights)

    @property
    def is_settled(self) -> bool:
        """Whether the search is over, with either result."""
        if self.small_jumps:
            return self.is_noise or self.lines_after_jump >= MAX_LINES_AFTER_JUMP
        return self.lines >= MAX_LINES_WITHOUT_JUMP

    def is_worth_a_line(self, spent: int) -> bool:
        """Whether a run that has spent so many evaluations may search another line.

        A long run may search more, because its members have moved on to other places.
        """
        return self.lines < LINES_IN_ANY_RUN or self.lines * LINE_COST < MAX_LINE_SHARE * spent

    @property
    def needs_another_line(self) -> bool:
        """Whether the next line should follow at once.

        After a jump the search must reach its verdict, as no other member may falter and start it again.
        Otherwise lines come in pairs: one in a random direction, and then a chord of the front.
        """
        return bool(self.small_jumps) or self._is_chord_next

    @property
    def _is_chord_next(self) -> bool:
        return self.lines % 2 == 1

    def after_line(
        self, scaling: Scaling, x: Array, front: Array, scale: Array, seed: int
    ) -> Task[SolverJumps]:
        """The findings after one more line.

        A member has faltered at x. `front`, (k, n_var), holds the points of the front, and `scale`,
        (n_obj,), the objectives' scales.
        """
        rng = np.random.default_rng([seed, 0, self.lines])
        start, end = self._next_line(scaling, x, front, rng)
        return self.after_segment(scaling, start, end, scale)

    def after_segment(self, scaling: Scaling, start: Array, end: Array, scale: Array) -> Task[SolverJumps]:
        """The findings after the line between two points. The discrete values are those of the first."""
        n_obj = len(scale)
        move = np.where(scaling.shape.is_continuous, end - start, 0)

        def scaled_objectives(places: Array) -> Task[Array]:
            X = start + places[:, None] * move
            values = yield from values_at(scaling.shape.clip(X))
            return values[:, :n_obj] / scale

        min_heights = np.maximum(MIN_JUMP_HEIGHT, MIN_JUMP_TO_NOISE * scaling.outputs.noise[:n_obj] / scale)
        found = yield from jumps_along(scaled_objectives, min_heights)
        return SolverJumps(
            jumps=(*self.jumps, *found),
            lines=self.lines + 1,
            lines_after_jump=self.lines_after_jump + 1 if self.small_jumps else 0,
        )

    def _next_line(
        self, scaling: Scaling, x: Array, front: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The ends of a chord of the front, or of a line through x, since a member falters right at a jump.

        Both ends lie in the box. A line that was clipped at several bounds would have corners, which can
        pass for a jump.
        """
        shape = scaling.shape
        if self._is_chord_next and len(front) > 1:
            start, end = front[rng.choice(len(front), 2, replace=False)]
            return start, end

        # Once a jump is known, a line through x might only find the same one again.
        centre = front[rng.integers(len(front))] if self.small_jumps and len(front) else x
        direction = inward_direction(shape, centre, scaling.variables.reach(centre), rng)
        direction[shape.discrete] = 0
        return shape.clip(centre - LINE_BEHIND * direction), shape.clip(centre + LINE_AHEAD * direction)


def jumps_along(objectives: Callable[[Array], Task[Array]], min_heights: Array) -> Task[list[float]]:
    """The heights of the jumps of a function, which maps places in [0, 1], (k,), to values, (k, n_obj).

    The intervals that seem to hold the highest jumps are halved. The apparent height of a smooth curve or a
    kink then falls, while that of a jump stays. Jumps up to `min_heights`, (n_obj,), are ignored.
    """
    places = FIRST_PLACES
    values = yield from objectives(places)
    heights = apparent_jumps(places, values, min_heights)
    confirmations = np.zeros(len(heights), dtype=int)  # the halvings in a row that each height has survived

    for _ in range(MAX_BISECTION_ROUNDS):
        halved = _intervals_to_halve(heights, confirmations)
        if not len(halved):
            break
        midpoints = (places[halved] + places[halved + 1]) / 2
        midpoint_values = yield from objectives(midpoints)
        places = np.insert(places, halved + 1, midpoints)
        values = np.insert(values, halved + 1, midpoint_values, axis=0)

        # Each new interval is compared with its parent, which is the old interval that contains it.
        parents = np.insert(np.arange(len(heights)), halved, halved)
        old_heights = heights[parents]
        heights = apparent_jumps(places, values, min_heights)
        has_kept_height = np.minimum(old_heights, heights) > MIN_KEPT_HEIGHT * np.maximum(
            old_heights, heights
        )

        confirmations = confirmations[parents]
        confirmations[np.isin(parents, halved)] += 1
        confirmations[~has_kept_height] = 0

    confirmations[[0, -1]] = 0  # an end may lie on a bound, where a root is as steep as a jump
    return [float(height) for height in heights[confirmations >= MIN_CONFIRMATIONS]]


def _intervals_to_halve(heights: Array, confirmations: Integers) -> Integers:
    """The few intervals with the highest unconfirmed jumps, in rising order of their places."""
    undecided = np.flatnonzero((heights > 0) & (confirmations < MIN_CONFIRMATIONS))
    highest_first = undecided[np.argsort(-heights[undecided], kind="stable")]
    return np.sort(highest_first[:MAX_HALVINGS_PER_ROUND])


def apparent_jumps(places: Array, values: Array, min_heights: Array) -> Array:
    """For each of the k - 1 intervals between the places, the highest jump that values (k, n_obj) suggest.

    Each window of five samples around an interval gives the height of a step there that would leave a cubic.
    The least of them counts, because some windows also hold a jump of another interval. This is the
    polynomial annihilation of Archibald, Gelb and Yoon (2005). Heights up to `min_heights` count as 0.
    """
    heights = np.full((len(places) - 1, values.shape[1]), np.nan)
    for first in range(len(places) - DIFFERENCE_ORDER):
        window = slice(first, first + DIFFERENCE_ORDER + 1)
        intervals = slice(first, first + DIFFERENCE_ORDER)
        estimates = _step_heights(places[window], values[window])
        heights[intervals] = np.fmin(heights[intervals], estimates)
    return np.where(heights > min_heights, heights, 0).max(axis=1)


def _step_heights(places: Array, values: Array) -> Array:
    """For each interval of one window, the height of a step there that explains the divided difference.

    That difference is sum_i w_i f_i, with w_i = 1 / prod_{j != i} (t_i - t_j). The weights sum to 0, so a
    unit step after sample i has the divided difference -(w_0 + ... + w_i).
    """
    distances = places[:, None] - places
    np.fill_diagonal(distances, 1)
    weights = 1 / distances.prod(axis=1)

    divided_differences = weights @ (values - values[0])
    of_unit_steps = np.cumsum(weights)[:-1]
    return np.abs(divided_differences / of_unit_steps[:, None])
