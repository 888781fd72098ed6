"""The problem's own scales: of its variables, of its outputs, and of the errors in both."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._table import Array, Mask
from .noise import EPSILON
from .shape import Shape

JUMP = 1e3  # times a value and its spread: the edge of a plateau, and no slope
ABOVE_NOISE = 10  # times the noise: a spread that noise cannot explain


@dataclass(frozen=True)
class Entries:
    """A block of the Jacobian."""

    rows: Mask  # (n_rows,) a mask
    variables: Mask  # (n_var,) a mask


@dataclass(frozen=True)
class Coarse(Entries):
    """The entries whose noise calls for a far wider step of differences than the others can bear."""

    step: float
    central: bool


@dataclass(frozen=True)
class Scaling:
    shape: Shape
    lengths: Array  # (n_var,) the distance over which each variable matters
    spread: Array  # (n_rows,) how much each output varies over the starts; 0 if it does not
    noise: Array  # (n_rows,)
    rounded_at: Array  # (n_rows,) the size of the output, where its noise was mere rounding; else 0
    step: float  # of differences, in lengths
    least_step: float  # of differences, relative to |x|
    differenced: Mask  # (n_rows,) marks the outputs whose gradients come from differences
    precision: float = EPSILON  # of the other gradients
    stairs: Entries | None = None  # outputs, and the variables in which they move in stairs
    coarse: Coarse | None = None

    @classmethod
    def textbook(cls, shape: Shape, *, central: bool = False) -> Scaling:
        """Nothing measured yet, and the steps of Nocedal and Wright, section 8.1."""
        step = EPSILON ** (1 / 3 if central else 1 / 2)
        zeros = np.zeros(shape.n_rows)
        lengths = np.minimum(1, shape.upper - shape.lower)
        return cls(shape, lengths, zeros, zeros, zeros, step, step, np.ones(shape.n_rows, dtype=bool))

    @property
    def varies(self) -> Mask:
        """Marks the outputs whose spread is more than their noise could explain."""
        return self.spread > ABOVE_NOISE * self.noise

    @property
    def is_single(self) -> bool:
        """Whether the gradients have single precision."""
        return self.precision > EPSILON

    @property
    def widths(self) -> Array:
        """Of the box, or a length where it has no end. A discrete variable's is 1, so small moves vanish."""
        widths = self.shape.upper - self.shape.lower
        return np.where(np.isfinite(widths) & self.shape.is_continuous, widths, self.lengths)

    @property
    def row_steps(self) -> Array | float:
        """The widest step of differences for each output, in lengths."""
        return self.step if self.coarse is None else np.where(self.coarse.rows, self.coarse.step, self.step)

    def noise_at(self, values: Array, least_share: Array) -> Array:
        """The noise of these values. Rounding shrinks with them, down to `least_share`, (k,), of itself."""
        share = np.where(self.rounded_at > 0, np.abs(values) / self.rounded_at, 1)
        return np.maximum(self.noise * np.clip(share, least_share[:, None], 1), EPSILON / 2 * np.abs(values))

    def jumps(self, values: Array) -> Array:
        """The changes from these values that can only be a jump."""
        return JUMP * (np.abs(values) + np.where(self.spread > 0, self.spread, np.inf))

    def steps(self, X: Array) -> Array:
        return np.maximum(self.step * self.lengths, self.least_step * np.abs(X))

    def room(self, X: Array) -> tuple[Array, Array]:
        """The bounds on a step from X, in lengths. Discrete variables have none."""
        lower, upper = (self.shape.lower - X) / self.lengths, (self.shape.upper - X) / self.lengths
        lower[..., self.shape.discrete] = upper[..., self.shape.discrete] = 0
        return lower, upper

    def moved(self, X: Array, steps: Array) -> Array:
        """X plus steps in lengths, exactly on the bounds that the steps reach."""
        shape = self.shape
        lower, upper = self.room(X)
        inside = shape.clip(X + steps * self.lengths)
        moved = np.where(steps <= lower, shape.lower, np.where(steps >= upper, shape.upper, inside))
        moved[..., shape.discrete] = X[..., shape.discrete]
        return moved
