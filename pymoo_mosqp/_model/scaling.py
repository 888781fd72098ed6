"""The problem's own scales: of its variables, of its outputs, and of the errors in both."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._table import Array, Integers, Mask
from .noise import EPSILON
from .ranges import Ranges
from .shape import Shape

JUMP = 1e3  # times a value and its spread: the edge of a plateau, and no slope
DIVERGED = 1e40  # |x|; an unbounded problem stalls here, before anything overflows
SHORT = 300  # a variable whose range is so many of its least lengths acts by its magnitude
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
    ranges: Ranges
    floors: Array  # (n_var,) the least length of each variable
    shares: Array  # (n_var,) of a variable's own size: its length, where that is more
    spread: Array  # (n_rows,) how much each output varies over the starts; 0 if it does not
    noise: Array  # (n_rows,)
    rounded_at: Array  # (n_rows,) the size of the output, where its noise was mere rounding; else 0
    step: float  # of differences, in lengths
    least_step: float  # of differences, relative to |x|
    differenced: Mask  # (n_rows,) marks the outputs whose gradients come from differences
    precision: float = EPSILON  # of the other gradients
    quantised: Entries | None = None  # outputs, and the variables in which they move in stairs
    coarse: Coarse | None = None

    @classmethod
    def textbook(cls, shape: Shape, *, central: bool = False) -> Scaling:
        """Nothing measured yet, and the steps of Nocedal and Wright, section 8.1."""
        step = EPSILON ** (1 / 3 if central else 1 / 2)
        zeros = np.zeros(shape.n_rows)
        lengths = np.minimum(1, shape.upper - shape.lower), np.zeros(shape.n_var)
        differenced = np.ones(shape.n_rows, dtype=bool)
        return cls(shape, Ranges.of(shape), *lengths, zeros, zeros, zeros, step, step, differenced)

    def lengths(self, X: Array) -> Array:
        """The distance over which each variable matters at these points."""
        return np.maximum(self.floors, self.shares * np.abs(X))

    @property
    def varies(self) -> Mask:
        """Marks the outputs whose spread is more than their noise could explain."""
        return self.spread > ABOVE_NOISE * self.noise

    @property
    def is_single(self) -> bool:
        """Whether the gradients have single precision."""
        return self.precision > EPSILON

    def widths(self, x: Array) -> Array:
        """Of the ranges, or a length where one is open. A discrete variable's is 1, so small moves vanish."""
        return np.where(self.ranges.is_open | ~self.shape.is_continuous, self.lengths(x), self.ranges.widths)

    def reach(self, X: Array) -> Array:
        """The lengths, as far as the ranges have room for them."""
        return np.minimum(self.lengths(X), self.ranges.widths)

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
        return np.maximum(self.step * self.lengths(X), self.least_step * np.abs(X))

    @cached_property
    def logarithmic(self) -> Integers:
        """The variables that span decades and have proved to act by their magnitude. Steps in them bend."""
        return np.flatnonzero(self.ranges.spans_decades & (SHORT * self.floors < self.ranges.widths))

    def unbent(self, X: Array) -> Array:
        """The integral of dx / length for the logarithmic variables, and the others as they are."""
        if not len(own := self.logarithmic):
            return X
        ratio, U = X[..., own] * self.shares[own] / self.floors[own], X.copy()
        U[..., own] = np.where(ratio > 1, 1 + np.log(ratio), ratio) / self.shares[own]
        return U

    def bent(self, U: Array) -> Array:
        """The inverse of `unbent`."""
        if not len(own := self.logarithmic):
            return U
        ratio, X = U[..., own] * self.shares[own], U.copy()
        X[..., own] = np.where(ratio > 1, np.exp(ratio - 1), ratio) * self.floors[own] / self.shares[own]
        return X

    def _strides(self, X: Array) -> Array:
        """A length in the coordinates of `unbent`."""
        strides = self.lengths(X)
        strides[..., self.logarithmic] = 1
        return strides

    def between(self, X: Array, Y: Array) -> Array:
        """The steps from X to Y, in lengths."""
        return (self.unbent(Y) - self.unbent(X)) / self._strides(X)

    def room(self, X: Array) -> tuple[Array, Array]:
        """The bounds on a step from X, in lengths. Discrete variables have none."""
        lower, upper = self.between(X, self.shape.lower), self.between(X, self.shape.upper)
        lower[..., self.shape.discrete] = upper[..., self.shape.discrete] = 0
        return lower, upper

    def moved(self, X: Array, steps: Array) -> Array:
        """X after steps in lengths, exactly on the bounds that the steps reach."""
        shape = self.shape
        lower, upper = self.room(X)
        inside = np.where(steps == 0, X, shape.clip(self.bent(self.unbent(X) + steps * self._strides(X))))
        moved = np.where(steps <= lower, shape.lower, np.where(steps >= upper, shape.upper, inside))
        return np.where(~shape.is_continuous | (self.ranges.is_open & (np.abs(moved) > DIVERGED)), X, moved)

    def lengths_since(self, before: Array, X: Array) -> Array:
        """The lengths that turn derivatives at earlier points into those that steps from X have."""
        lengths = self.lengths(X)
        lengths[..., self.logarithmic] = self.lengths(before)[..., self.logarithmic]
        return lengths
