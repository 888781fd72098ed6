"""Measuring the scale factors from the curvature at one point.

A variable's scale factor is the distance s over which its curvature changes some objective by about that
objective's scale: s^2 |f''| = scale. It is smaller where an objective is very steep, or where the
constraints, weighted by their multipliers, curve more. In variables that are scaled like this, the identity
is a fair first Hessian, and one step of differences suits all variables.

The curvature depends on the distance over which it is measured, so each factor is found by iteration.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.table import EPSILON, Array, Integers, Mask
from ..derivatives.differences import axis_derivatives
from ..requests import Points, Task
from .scaling import Scaling

MAX_MEASURED_VARIABLES = 64  # applies where a Jacobian costs one evaluation; the others follow their median
MAX_MEASURING_ROUNDS = 6  # a quadratic needs two; the rest bisect around poles
FACTOR_TOLERANCE = 4  # a scale factor within this ratio of the right one needs no further round
EXCESS_AFTER_FAILURE = FACTOR_TOLERANCE**2  # a factor whose probes fail is taken to be so much too large
MAX_GROWTH_PER_ROUND = 1e4  # limits how far one parabola is extrapolated
BRACKET_MARGIN = 2  # a guess within this ratio of an end of its bracket is not trusted
MIN_RELATIVE_FACTOR = 1e4 * EPSILON  # as a share of |x|, so that a step is not rounded away
MAX_FACTOR_WIDTHS = 100  # a variable that barely matters gets long steps, so that it still converges
MAX_WEAK_EFFECT = 0.01  # in the objectives' scales: what such a variable changes across its width

PROBE_SHARE = 0.25  # of a scale factor: the distance between the points of a parabola
MIN_ROOM_SHARE = 1e-4  # of the width; a variable nearer to a bound has no room for a parabola around it
MIN_CHANGE_TO_NOISE = 100  # an objective's change is significant from this many times its noise
ALWAYS_SIGNIFICANT_CHANGE = 0.01  # in an objective's scale; a larger change is significant at any noise
MAX_SCALED_SLOPE = 10  # a slope reduces a factor only if it gains more objective scales than this over it


@dataclass(frozen=True)
class CurvatureProbe:
    """Judges scale factors by parabolas through one point, along the axes."""

    scaling: Scaling
    point: Points
    scale: Array  # (n_obj,) the objectives' scales
    multipliers: Array  # (n_rows - n_obj,) of the constraints

    def excess(self, variables: Integers, factors: Array) -> Task[Array]:
        """How many times too large the factors of these variables are.

        The result is 0 for a variable that shows no effect, and NaN for one whose probes have all failed.
        """
        shape = self.scaling.shape
        steps = self._probe_steps(variables, factors)
        slopes, curvatures = yield from axis_derivatives(
            shape,
            self.point,
            owners=np.zeros_like(variables),
            variables=variables,
            steps=steps,
            jumps=self._jump_sizes(),
            central=True,
        )

        distances = np.minimum(steps, (shape.upper - shape.lower)[variables] / 2)[:, None]
        slope = self._largest_in_objectives(slopes, change_per_unit=distances)
        curvature = self._largest_in_objectives(curvatures, change_per_unit=distances**2)
        for_objectives = np.maximum(np.sqrt(curvature), slope / MAX_SCALED_SLOPE) * factors
        for_objectives = np.fmax(for_objectives, factors / self._max_factors(variables, slope, curvature))

        constraint_curvature = np.abs(curvatures[:, shape.n_obj :] @ self.multipliers)
        for_constraints = np.sqrt(constraint_curvature) * factors

        # The constraints alone may reduce a factor, but never enlarge it.
        has_no_effect = (for_objectives == 0) & (for_constraints < 1)
        excess = np.where(has_no_effect, 0, np.maximum(for_objectives, for_constraints))
        return np.where(np.isfinite(excess), excess, np.nan)

    def _max_factors(self, variables: Integers, slope: Array, curvature: Array) -> Array:
        """The variables' widths, or more for those that barely matter.

        A variable that is nearly linear here may bend sharply elsewhere on the front, as 1/x does.
        """
        widths = self.scaling.variables.ranges.widths[variables]
        effect = slope * widths + curvature * widths**2
        return widths / np.minimum(1, effect / MAX_WEAK_EFFECT)

    def _probe_steps(self, variables: Integers, factors: Array) -> Array:
        """Steps that fit on both sides if possible. A one-sided parabola would miss a pole behind a bound."""
        shape = self.scaling.shape
        x = self.point.X[0]
        room = np.minimum(x - shape.lower, shape.upper - x)[variables]
        has_room = room > MIN_ROOM_SHARE * self.scaling.variables.ranges.widths[variables]
        max_steps = np.where(has_room, room / 2, np.inf)
        return np.minimum(PROBE_SHARE * factors, max_steps)

    def _jump_sizes(self) -> Array:
        """The changes that count as jumps. The front may be far larger than the spread of the starts."""
        n_obj = self.scaling.shape.n_obj
        spread = self.scaling.outputs.spread.copy()
        spread[:n_obj] = np.maximum(spread[:n_obj], self.scale)
        return self.scaling.with_outputs(spread=spread).outputs.jump_thresholds(self.point.values)

    def _largest_in_objectives(self, derivatives: Array, change_per_unit: Array) -> Array:
        """For derivatives (k, n_rows), the largest significant one of the scaled objectives, (k,).

        Rounding alone gives a parabola some slope and curvature. So a derivative counts only if it changes
        its objective by enough between the probes. That change is its size times `change_per_unit`, (k, 1).
        """
        n_obj = self.scaling.shape.n_obj
        noise = self.scaling.outputs.noise_or_rounding(self.point.values[0])[:n_obj]
        min_changes = np.minimum(MIN_CHANGE_TO_NOISE * noise, ALWAYS_SIGNIFICANT_CHANGE * self.scale)

        sizes = np.abs(derivatives[:, :n_obj])
        is_negligible = sizes * change_per_unit <= min_changes  # false for NaN, so a failure is passed on
        return np.where(is_negligible, 0, sizes / self.scale).max(axis=1)


@dataclass
class FactorSearch:
    """The state of the iteration. Each array is (n_var,)."""

    factors: Array
    too_small: Array  # the lower end of each factor's bracket
    too_large: Array  # the upper end
    estimates: Array  # the factor that the last parabola with an effect suggested
    has_effect: Mask  # whether any parabola has shown an effect
    has_failed: Mask  # whether the probes of any parabola have all failed

    @classmethod
    def starting_from(cls, factors: Array) -> FactorSearch:
        n_var = len(factors)
        return cls(
            factors=factors.copy(),
            too_small=np.zeros(n_var),
            too_large=np.full(n_var, np.inf),
            estimates=np.zeros(n_var),
            has_effect=np.zeros(n_var, dtype=bool),
            has_failed=np.zeros(n_var, dtype=bool),
        )

    def advance(self, variables: Integers, measured_excess: Array) -> Array:
        """Record the excess of these variables' factors, and return their next guesses."""
        factors = self.factors[variables]
        has_effect = measured_excess > 0
        self.has_effect[variables] |= has_effect
        self.has_failed[variables] |= np.isnan(measured_excess)
        self.estimates[variables] = np.where(has_effect, factors / measured_excess, self.estimates[variables])

        excess = np.nan_to_num(measured_excess, nan=EXCESS_AFTER_FAILURE)
        is_too_large = excess > 1
        self.too_large[variables] = np.where(is_too_large, factors, self.too_large[variables])
        self.too_small[variables] = np.where(is_too_large, self.too_small[variables], factors)
        return _next_guesses(factors, excess, low=self.too_small[variables], high=self.too_large[variables])


def _next_guesses(factors: Array, excess: Array, low: Array, high: Array) -> Array:
    """The factors that the parabolas suggest, safeguarded by the brackets from `low` to `high`.

    A pole misleads a parabola. So a guess near or beyond an end gives way to the bracket's geometric mean.
    """
    guesses = np.where(excess > 0, factors / excess, factors)
    is_bracketed = (low > 0) & np.isfinite(high)
    is_near_an_end = (guesses > high / BRACKET_MARGIN) | (guesses < BRACKET_MARGIN * low)
    limited_guesses = np.minimum(guesses, MAX_GROWTH_PER_ROUND * factors)
    return np.where(is_bracketed & is_near_an_end, np.sqrt(low * high), limited_guesses)


def with_measured_factors(probe: CurvatureProbe, rng: np.random.Generator) -> Task[Scaling]:
    """The probe's scaling, with the scale factors that suit the curvature at its point."""
    scaling = probe.scaling
    current = scaling.variables
    x = probe.point.X[0]
    first_factors = np.where(current.ranges.spans_decades, current.reach(x), current.widths(x))
    is_measured = _variables_to_measure(scaling, rng)

    search = yield from _search_factors(probe, first_factors, np.flatnonzero(is_measured))
    factors = _completed_factors(search, first_factors, is_measured, scaling.shape.is_continuous)

    # A variable that showed an effect keeps its measured factor at x. Any other has at least its own size.
    shares_of_x = np.where(search.has_effect, np.fmin(1, factors / np.abs(x)), 1)
    relative_factors = np.where(current.relative_factors > 0, shares_of_x, 0)

    # The logarithmic variables have been seen to need smaller factors elsewhere.
    logarithmic = current.logarithmic
    factors[logarithmic] = np.minimum(factors, current.least_factors)[logarithmic]
    return scaling.with_variables(least_factors=factors, relative_factors=relative_factors)


def _variables_to_measure(scaling: Scaling, rng: np.random.Generator) -> Mask:
    """Marks all continuous variables, or a random sample of them if the gradients are exact."""
    shape = scaling.shape
    random_ranks = rng.permutation(shape.n_var)
    if scaling.derivatives.differenced.any():
        return shape.is_continuous
    return shape.is_continuous & (random_ranks < MAX_MEASURED_VARIABLES)


def _search_factors(probe: CurvatureProbe, first_factors: Array, variables: Integers) -> Task[FactorSearch]:
    """Correct the factors of these variables by their excess, until they hardly change."""
    widths = probe.scaling.variables.ranges.widths
    min_factors = MIN_RELATIVE_FACTOR * np.abs(probe.point.X[0])
    # An inequality that is inactive here may be active elsewhere, where any variable may matter in its width.
    max_factors = widths if probe.scaling.shape.n_ieq else MAX_FACTOR_WIDTHS * widths

    search = FactorSearch.starting_from(first_factors)
    pending = variables
    for _ in range(MAX_MEASURING_ROUNDS):
        old_factors = search.factors[pending]
        excess = yield from probe.excess(pending, old_factors)
        guesses = search.advance(pending, excess)
        new_factors = np.minimum(np.maximum(guesses, min_factors[pending]), max_factors[pending])
        search.factors[pending] = new_factors

        # Growth beyond the width is no reason for another round.
        ratios = np.minimum(new_factors, widths[pending]) / old_factors
        pending = pending[np.maximum(ratios, 1 / ratios) >= FACTOR_TOLERANCE]
        if not len(pending):
            break
    return search


def _completed_factors(
    search: FactorSearch, first_factors: Array, is_measured: Mask, is_continuous: Mask
) -> Array:
    """The search's factors, where the variables without a good measurement follow the others' median."""
    factors = search.factors.copy()
    if not search.has_effect.any():
        return factors
    usual_ratio = np.median((factors / first_factors)[search.has_effect])

    acts_only_through_constraints = is_measured & ~search.has_effect
    factors[acts_only_through_constraints] *= min(1, FACTOR_TOLERANCE * usual_ratio)
    factors[is_continuous & ~is_measured] *= usual_ratio

    # Failures at a wall have shortened the probes, but must not reduce the factor. With too small a factor,
    # any point would look stationary.
    estimates = np.where(search.has_effect, search.estimates, usual_ratio * first_factors)
    min_factors = np.minimum(estimates, first_factors)
    return np.where(search.has_failed, np.maximum(factors, min_factors), factors)
