"""Noise that is smooth from close by: the small jumps at which an adaptive solver changes its steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._table import Array
from .noise import inward_direction
from .rounds import Task, values_at
from .scaling import Scaling

ORDER = 4  # of the differences, which a jump J makes as large as 3 J
SPACING = 0.06  # in lengths
PLACES = 0.2 + np.arange(2.0 * ORDER + 1)  # in spacings
HALVINGS = 7
STAYS = 0.8  # of a difference: what two halvings must each leave. A kink leaves about half, and a bend 1/16.
LEAST, MOST = 3e-5, 0.3  # in scales: a smaller jump does no harm, and a larger one is the model's own
LINES = 4  # that may find no jump; twice as many are tried once one has
LINE_COST = 2 * ORDER + 1 + ORDER * HALVINGS  # evaluations for one line, at most


@dataclass(frozen=True)
class Roughness:
    """The jumps of the objectives, in scales, that lines have met; 0 for a line that met none."""

    jumps: tuple[float, ...] = ()

    @property
    def is_noise(self) -> bool:
        """Jumps of one height may all be the edge of one plateau, which is no noise."""
        small = [jump for jump in self.jumps if 0 < jump < MOST]
        return bool(small) and max(small) > 2 * min(small)

    @property
    def is_settled(self) -> bool:
        return self.is_noise or len(self.jumps) >= LINES * (1 + any(self.jumps))

    def after_line(self, scaling: Scaling, x: Array, scale: Array, seed: int) -> Task[Roughness]:
        """With one more line, in a random direction from x."""
        rng = np.random.default_rng([seed, 0, len(self.jumps)])
        direction = SPACING * inward_direction(scaling.shape, x, scaling.reach(x), rng)
        # The whole line stays in the box, as bends at several bounds can pass for a jump.
        direction = (scaling.shape.clip(x + PLACES[-1] * direction) - x) / PLACES[-1]
        least = np.maximum(LEAST, 30 * scaling.noise[: len(scale)] / scale)
        return Roughness((*self.jumps, (yield from _jump_along(scaling, x, direction, scale, least))))


def _jump_along(scaling: Scaling, x: Array, direction: Array, scale: Array, least: Array) -> Task[float]:
    """A jump of the objectives, in scales, found by bisection. 0 if there is none above `least`."""

    def line(places: Array) -> Task[Array]:
        return (yield from values_at(scaling.shape.clip(x + places[:, None] * direction)))[
            :, : len(scale)
        ] / scale

    places = PLACES
    values = yield from line(places)
    sizes: list[float] = []
    while True:
        differences = np.nan_to_num(np.abs(np.diff(values, ORDER, axis=0))) / 3
        differences = np.where(differences > least, differences, 0).max(1)
        first = int(differences.argmax())
        if not differences[first] or len(sizes) == HALVINGS:
            return 0.0
        sizes.append(float(differences[first]))
        if len(sizes) > 2 and (np.abs(np.diff(np.log(sizes[-3:]))) < -np.log(STAYS)).all():
            return sizes[-1]
        places, values = (
            np.repeat(own[first : first + ORDER + 1], 2, axis=0)[:-1] for own in (places, values)
        )
        places[1::2] = (places[:-1:2] + places[2::2]) / 2
        values[1::2] = yield from line(places[1::2])
