"""Failure codes: constants such as 1e10 or -9999 that a model returns where it fails. They count as NaN."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from ..._base.table import Array, Mask
from ..requests import Points, Task, values_at
from ..scales.scaling import Scaling, distinct_quantiles
from ..shape import Shape

MIN_SIZE_RATIO = 5  # a code is at least this many times the usual size of its output
MIN_INFINITE_POWER = 1e9  # from here on, a power of ten is a common way to write infinity
POWER_TOLERANCE = 1e-7  # a model may have rounded such a power to single precision
# The largest numbers of the common types also stand for infinity.
LARGEST_NUMBERS = np.array(
    [np.iinfo(np.int32).max, np.iinfo(np.int64).max, np.finfo(np.float32).max, np.finfo(float).max], float
)
NINES_PATTERN = re.compile(r"9\.9{3,}0*e\+(?!0[01])")  # four or more nines, from 999.9 upwards
MIN_NINES = 999  # a smaller number neither has that pattern nor stands for infinity
MIN_NINES_MANTISSA = 9.998  # only numbers with a larger mantissa need to be matched against that pattern
PROBE_DISTANCE = 1e-4  # from a suspect point to the probes beside it, as a share of the box
INWARD_PROBE_SHARE = 0.01  # of that distance, for a variable that has no room on one side

Codes = tuple[tuple[int, float], ...]  # pairs of an output's index and a code of that output


@dataclass(frozen=True)
class FailureCodes:
    """The failure codes that have been found, and what is needed to recognise more.

    A code is a constant far beyond its output's other values that also looks like a code: it stands for
    infinity, it is all nines, or every objective has it. The last two kinds are called *conspicuous*. Size
    alone never makes a code. An inequality at minus infinity is no code, because that is how a model says
    that a constraint does not apply.
    """

    shape: Shape
    sizes: Array  # (2, n_rows) each output's usual size, for judging positive values and negative ones
    confirmed: Codes = ()  # by probes
    presumed: Codes = ()  # those that no probe has confirmed yet

    @classmethod
    def none(cls, shape: Shape) -> FailureCodes:
        """No codes, and infinite usual sizes, so that no finite value is suspect."""
        return cls(shape, np.full((2, shape.n_rows), np.inf))

    @property
    def all_codes(self) -> Codes:
        return self.confirmed + self.presumed

    def sized_by(self, values: Array) -> FailureCodes:
        """With the median size of these finite values, (k, n_rows), as each output's usual size.

        Equal values count once, because most of the values may be one code.
        """
        sizes_and_zero = np.abs(np.vstack([np.zeros(self.shape.n_rows), values]))
        (medians,) = distinct_quantiles(sizes_and_zero, divisors=[2])
        usual_sizes = np.where(medians > 0, medians, np.inf)
        return replace(self, sizes=np.tile(usual_sizes, (2, 1)))

    def masked(self, points: Points) -> Points:
        """The points with NaN for each code, and for the same number in the other outputs of that point."""
        codes = self.all_codes
        if not codes:
            return points
        values = points.values
        for output, code in codes:
            has_code = values[:, [output]] == code
            values = np.where(has_code & (values == code), np.nan, values)
        return replace(points, values=values)

    def examined(self, scaling: Scaling, points: Points) -> Task[FailureCodes]:
        """The codes after probes have judged every suspect value of these points, the most extreme first."""
        codes = replace(self, presumed=()) if self.presumed else self
        suspects = codes._suspects(points)
        while suspects.any():
            size_ratios = np.where(suspects, np.abs(points.values) / codes.sizes.min(axis=0), 0)
            index = size_ratios.max(axis=1).argmax()
            values = points.values[index]

            is_code = yield from codes._probe(scaling, points.X[index], values, is_suspect=suspects[index])
            codes = codes._with_verdict(values, is_code=is_code, is_real=suspects[index] & ~is_code)
            suspects = codes._suspects(points)
        return codes

    def presuming(self, points: Points) -> FailureCodes:
        """The codes after points that cannot be probed.

        Each suspect value is taken for a code, unless it may be the price of a discrete option.
        """
        suspects = self._suspects(points)
        if self.shape.is_mixed:
            suspects &= self._are_conspicuous(points.values)
        _, outputs = np.nonzero(suspects)
        found = set(zip(outputs.tolist(), points.values[suspects].tolist()))
        return replace(self, presumed=self.presumed + tuple(sorted(found)))

    def remarks(self) -> list[str]:
        """A sentence on each distinct code, for the result's message."""
        codes = dict.fromkeys(f"{code:.15g}" for _, code in self.all_codes)
        advice = "If it is a real value, change its units."
        return [f"The model returned {code}, which was taken for a failure code. {advice}" for code in codes]

    def _probe(self, scaling: Scaling, x: Array, values: Array, is_suspect: Mask) -> Task[Mask]:
        """Marks those of the suspect values at x, (n_rows,), that probes show to be codes."""
        nearby = yield from values_at(_points_beside(scaling, x))
        is_constant = (nearby == values).any(axis=0)

        # An isolated failure has ordinary neighbours. So has a pole, but its value is not conspicuous.
        is_conspicuous = self._are_conspicuous(values[None])[0]
        has_ordinary_neighbours = (MIN_SIZE_RATIO * np.abs(nearby) < np.abs(values)).all(axis=0)
        is_isolated_failure = is_conspicuous & has_ordinary_neighbours
        is_code = is_suspect & (is_constant | is_isolated_failure)

        # The price of a discrete option is a constant too, but it is the same for all real variables.
        if self.shape.is_mixed and (is_code & ~is_conspicuous).any():
            far_away = yield from values_at(_points_far_from(scaling, x))
            changes_somewhere = (far_away != values).any(axis=0)
            is_code &= is_conspicuous | changes_somewhere
        return is_code

    def _with_verdict(self, values: Array, *, is_code: Mask, is_real: Mask) -> FailureCodes:
        """Record one point's codes. A real value becomes the usual size, so that it is suspect no more."""
        found = tuple((int(output), float(values[output])) for output in np.flatnonzero(is_code))
        has_sign = np.array([values > 0, values < 0])
        sizes = np.where(is_real & has_sign, np.abs(values), self.sizes)
        return replace(self, sizes=sizes, confirmed=self.confirmed + found)

    def _suspects(self, points: Points) -> Mask:
        """Marks the values, (k, n_rows), that are codes if they prove to be constant."""
        values = points.values
        is_far_above = values / MIN_SIZE_RATIO >= self.sizes[0]
        is_far_below = values / -MIN_SIZE_RATIO >= self.sizes[1]
        is_extreme = is_far_above | is_far_below
        if not is_extreme.any():
            return is_extreme
        is_large = np.abs(values[is_extreme]) >= MIN_NINES
        if not (is_large.any() or self._have_equal_objectives(values).any()):
            return np.zeros_like(is_extreme)

        inequalities = self.shape.columns["G"]
        means_infinity = _stand_for_infinity(values)
        means_infinity[:, inequalities] &= values[:, inequalities] > 0
        looks_like_code = means_infinity | self._are_conspicuous(values)

        has_not_failed = self.masked(points).finite
        return is_extreme & looks_like_code & has_not_failed[:, None]

    def _are_conspicuous(self, values: Array) -> Mask:
        """Marks the values, (k, n_rows), that are all nines, or that every objective of their point has."""
        is_conspicuous = _are_all_nines(values)
        is_conspicuous[self._have_equal_objectives(values), : self.shape.n_obj] = True
        return is_conspicuous

    def _have_equal_objectives(self, values: Array) -> Mask:
        """Marks the points, (k,), that have one value in all of several objectives."""
        n_obj = self.shape.n_obj
        are_equal = (values[:, :n_obj] == values[:, :1]).all(axis=1)
        return np.asarray(are_equal & (n_obj > 1))


def _are_all_nines(values: Array) -> Mask:
    sizes = np.abs(values)
    mantissas = sizes / 10 ** np.floor(np.log10(sizes))
    is_candidate = mantissas > MIN_NINES_MANTISSA

    is_all_nines = np.zeros(values.shape, dtype=bool)
    is_all_nines[is_candidate] = [bool(NINES_PATTERN.match(f"{size:.14e}")) for size in sizes[is_candidate]]
    return is_all_nines


def _stand_for_infinity(values: Array) -> Mask:
    """Marks the huge powers of ten, and the largest numbers of the common types."""
    sizes = np.abs(values)
    nearest_powers = 10 ** np.round(np.log10(sizes))
    is_power = np.isclose(sizes, nearest_powers, rtol=POWER_TOLERANCE, atol=0)
    is_huge_power = is_power & (sizes >= MIN_INFINITE_POWER)
    return np.asarray(is_huge_power | np.isin(sizes, LARGEST_NUMBERS))


def _points_far_from(scaling: Scaling, x: Array) -> Array:
    """Two points with the discrete values of x, and the real ones towards opposite corners of the box."""
    shape = scaling.shape
    corners = x + np.outer([-1, 1], scaling.variables.widths(x))
    return np.where(shape.is_continuous, shape.clip(corners), x)


def _points_beside(scaling: Scaling, x: Array) -> Array:
    """Two points close to x. They lie on opposite sides, because x may lie just beyond a wall.

    A variable on or near a bound moves inwards in both.
    """
    shape = scaling.shape
    direction = np.cos(np.arange(len(x)))  # oblique to the axes, without a random draw
    moves = PROBE_DISTANCE * scaling.variables.widths(x) * direction
    inward_moves = INWARD_PROBE_SHARE * shape.inward_signs(x) * np.abs(moves)

    room = np.minimum(shape.upper - x, x - shape.lower)
    has_room = room > np.abs(moves)
    return shape.clip(x + np.where(has_room, [moves, -moves], inward_moves))
