"""The problem's own scales: of its variables, of its outputs, and of the errors in its derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.table import EPSILON, Array, Mask
from ..shape import Shape
from .variable_scales import VariableScales

MIN_JUMP_RATIO = 1e3  # a change of so many times a value plus its spread is a plateau's edge, and no slope
MIN_SIGNAL_TO_NOISE = 10  # noise cannot explain a change that is this many times as large
SPREAD_QUANTILE_DIVISORS = (10, 2)  # a spread reaches from the first tenth of the values to their median


@dataclass(frozen=True)
class JacobianBlock:
    """A block of the Jacobian, which is marked by its rows and its variables."""

    rows: Mask  # (n_rows,)
    variables: Mask  # (n_var,)


@dataclass(frozen=True)
class CoarseBlock(JacobianBlock):
    """The entries whose noise calls for a far wider step of differences than the others can bear."""

    step: float  # in scaled variables
    central: bool


@dataclass(frozen=True)
class OutputScales:
    """How much each output varies, and how much of that is noise."""

    spread: Array  # (n_rows,) how much each output varies over the starts; 0 if it does not
    noise: Array  # (n_rows,) standard deviations
    rounded_at: Array  # (n_rows,) the output's size when its noise was measured, if that was rounding; or 0
    quantised: JacobianBlock | None = None  # outputs, and the variables in which they are piecewise constant
    separable: Mask | None = None  # (n_rows,) marks the sums of one term for each variable, if that is known

    @property
    def varies(self) -> Mask:
        """Marks the outputs whose spread is more than their noise could explain."""
        return self.spread > MIN_SIGNAL_TO_NOISE * self.noise

    def noise_or_rounding(self, values: Array) -> Array:
        """The measured noise, or the rounding error of these values, (n_rows,), where that is larger."""
        return np.maximum(self.noise, EPSILON * np.abs(values))

    def noise_at(self, values: Array, least_share: Array) -> Array:
        """The noise of these values, (k, n_rows).

        Noise that is mere rounding shrinks with the values, but not below `least_share`, (k,), of itself.
        """
        sizes = np.abs(values)
        shares = np.where(self.rounded_at > 0, sizes / self.rounded_at, 1)
        noise = self.noise * np.clip(shares, least_share[:, None], 1)
        return np.maximum(noise, EPSILON / 2 * sizes)

    def jump_thresholds(self, values: Array) -> Array:
        """The sizes beyond which a change from these values can only be a jump; inf without a spread."""
        spread = np.where(self.spread > 0, self.spread, np.inf)
        return MIN_JUMP_RATIO * (np.abs(values) + spread)


@dataclass(frozen=True)
class DerivativeAccuracy:
    """The steps of differences, and the precision of the gradients that come from elsewhere."""

    step: float  # of differences, in scaled variables
    min_relative_step: float  # the shortest step of differences, as a share of |x|
    differenced: Mask  # (n_rows,) marks the outputs whose gradients come from differences
    precision: float = EPSILON  # the relative precision of the other gradients
    coarse: CoarseBlock | None = None

    @property
    def has_single_precision(self) -> bool:
        return self.precision > EPSILON

    @property
    def row_steps(self) -> Array | float:
        """The widest step of differences for each output, in scaled variables."""
        if self.coarse is None:
            return self.step
        return np.where(self.coarse.rows, self.coarse.step, self.step)


@dataclass(frozen=True)
class Scaling:
    """All that has been measured of the problem's scales."""

    shape: Shape
    variables: VariableScales
    outputs: OutputScales
    derivatives: DerivativeAccuracy

    @classmethod
    def textbook(cls, shape: Shape, *, central: bool = False) -> Scaling:
        """The scaling before anything is measured, with the steps of Nocedal and Wright, section 8.1."""
        step = EPSILON ** (1 / 3 if central else 1 / 2)
        zeros = np.zeros(shape.n_rows)
        all_outputs = np.ones(shape.n_rows, dtype=bool)
        return cls(
            shape=shape,
            variables=VariableScales.unmeasured(shape),
            outputs=OutputScales(spread=zeros, noise=zeros, rounded_at=zeros),
            derivatives=DerivativeAccuracy(step=step, min_relative_step=step, differenced=all_outputs),
        )

    def with_variables(self, **changes: Any) -> Scaling:
        return replace(self, variables=replace(self.variables, **changes))

    def with_outputs(self, **changes: Any) -> Scaling:
        return replace(self, outputs=replace(self.outputs, **changes))

    def with_derivatives(self, **changes: Any) -> Scaling:
        return replace(self, derivatives=replace(self.derivatives, **changes))

    def steps(self, X: Array) -> Array:
        """The steps of differences at these points, in the user's units."""
        steps = self.derivatives.step * self.variables.scale_factors(X)
        min_steps = self.derivatives.min_relative_step * np.abs(X)
        return np.maximum(steps, min_steps)


def spreads(values: Array) -> Array:
    """How much each column of finite values, (k, n_rows), varies.

    Only the lower half of the distinct values counts, because no pole or plateau reaches it.
    """
    if not len(values):
        return np.zeros(values.shape[1])
    low, median = distinct_quantiles(values, SPREAD_QUANTILE_DIVISORS)
    return median - low


def distinct_quantiles(values: Array, divisors: Sequence[int]) -> list[Array]:
    """For each divisor d, the quantile 1/d of the distinct values in each column of (k, n_rows)."""
    ordered = np.sort(values, axis=0)
    is_new_value = np.diff(ordered, axis=0, prepend=ordered[:1]) > 0
    ranks = np.cumsum(is_new_value, axis=0)  # equal values have the same rank
    n_distinct = ranks[-1] + 1

    columns = np.arange(values.shape[1])
    quantiles = []
    for divisor in divisors:
        first_row_of_rank = (ranks >= n_distinct // divisor).argmax(axis=0)
        quantiles.append(ordered[first_row_of_rank, columns])
    return quantiles
