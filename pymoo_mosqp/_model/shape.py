"""The dimensions and bounds of a problem."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.table import Array, Integers, Mask

EQUALITY_TOLERANCE = 1e-4  # pymoo's default
HUGE_BOUND = 1e19  # other solvers write a missing bound as 1e20 or 1e30
HUGE_BOUND_RATIO = 1e9  # a huge bound must also be this many times the other bound, if they have one sign


@dataclass(frozen=True)
class Shape:
    """A problem's dimensions and bounds, without its fixed variables.

    A row of *values* holds F, G and H side by side. It has `n_rows` entries, one for each row of a Jacobian.
    """

    n_obj: int
    n_ieq: int
    n_eq: int
    lower: Array  # (n_var,)
    upper: Array  # (n_var,)
    free: Integers  # (n_var,) the index of each variable among the user's variables
    template: Array  # a point in the user's variables, which holds the fixed values
    members: int = 1  # the most points for which a run may hold a Jacobian
    equality_tolerance: float = EQUALITY_TOLERANCE
    integers: tuple[int, ...] = ()  # the variables that take whole numbers
    categories: tuple[int, ...] = ()  # the variables whose whole numbers only name options
    inequality_tolerance: Array | float = 0.0  # is subtracted from G before the methods see it

    @cached_property
    def n_var(self) -> int:
        return len(self.free)

    @cached_property
    def discrete(self) -> Integers:
        """The integer and categorical variables, which a member's steps do not change."""
        return np.array(sorted(self.integers + self.categories), dtype=int)

    @cached_property
    def is_continuous(self) -> Mask:
        return ~np.isin(np.arange(self.n_var), self.discrete)

    @property
    def is_mixed(self) -> bool:
        return bool(self.integers or self.categories)

    @property
    def n_continuous(self) -> int:
        return self.n_var - len(self.discrete)

    @cached_property
    def n_rows(self) -> int:
        return self.n_obj + self.n_ieq + self.n_eq

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where pymoo's outputs stand in a row of values."""
        g_start = self.n_obj
        h_start = self.n_obj + self.n_ieq
        return {"F": slice(0, g_start), "G": slice(g_start, h_start), "H": slice(h_start, self.n_rows)}

    @cached_property
    def outputs(self) -> dict[str, slice]:
        """The columns of the outputs that the problem declares."""
        return {key: where for key, where in self.columns.items() if where.stop > where.start}

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """Those of "F", "G" and "H" that the problem declares."""
        return tuple(self.outputs)

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.n_obj, self.n_ieq, self.n_eq

    def contains(self, designs: Array) -> Mask:
        """Marks those of the user's points that have the fixed values, and lie inside the bounds."""
        nearest = self.expand(self.clip(designs[:, self.free]))
        return np.asarray((designs == nearest).all(axis=1))

    def less_tolerance(self, values: Array) -> Array:
        """The model's values as the methods see them, for which G <= 0 is what pymoo calls feasible."""
        if not np.count_nonzero(self.inequality_tolerance):
            return values
        shifted = values.copy()
        shifted[:, self.columns["G"]] -= self.inequality_tolerance
        return shifted

    def rows_of(self, keys: tuple[str, ...]) -> Integers:
        """The columns of values, or rows of a Jacobian, that belong to these outputs."""
        rows = np.arange(self.n_rows)
        if not keys:
            return rows[:0]
        return np.concatenate([rows[self.columns[key]] for key in keys])

    def locate(self, row: int) -> tuple[str, int]:
        """The output, and the index within it, of a column of values."""
        key = next(key for key, where in self.columns.items() if row < where.stop)
        return key, int(row - self.columns[key].start)

    def expand(self, X: Array) -> Array:
        """A copy of the points in the user's variables, with the fixed values filled in."""
        if self.n_var == len(self.template):
            return X.copy()
        full = self.template[None].repeat(len(X), axis=0)
        full[:, self.free] = X
        return full

    def clip(self, X: Array) -> Array:
        """The nearest points inside the bounds, with whole numbers where those are needed."""
        inside = np.minimum(np.maximum(X, self.lower), self.upper)
        if not self.is_mixed:
            return inside
        rounded = inside.round() + 0.0  # adding zero turns -0.0 into 0.0
        return np.where(self.is_continuous, inside, rounded)

    def inward_signs(self, x: Array) -> Array:
        """For each variable, 1 if there is at least as much room above x as below it, and otherwise -1."""
        return np.where(self.upper - x >= x - self.lower, 1.0, -1.0)

    def violations(self, values: Array, tolerance: Array | float | None = None) -> Array:
        """max(G, 0) and max(|H| - tolerance, 0) side by side, from (k, n_rows) to (k, n_ieq + n_eq)."""
        excess = values[:, self.n_obj :].copy()
        if self.n_eq:
            if tolerance is None:
                tolerance = self.equality_tolerance
            H = values[:, self.columns["H"]]
            excess[:, self.n_ieq :] = np.abs(H) - tolerance
        return np.maximum(excess, 0)

    def violation(self, values: Array, tolerance: Array | float | None = None) -> Array:
        """The sum of each point's violations, which is pymoo's CV. It is infinite where the model failed."""
        if self.n_rows > self.n_obj:
            total = self.violations(values, tolerance).sum(axis=1)
        else:
            total = np.zeros(len(values))

        is_finite = np.isfinite(values)
        if is_finite.all():
            return total
        return np.where(is_finite.all(axis=1), total, np.inf)


def without_huge(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, with infinity in the place of those so huge that they say nothing of a variable's scale.

    A huge bound is kept if the other one is large too, as in the range from 1e18 to 1e20.
    """
    distance_from_zero = np.maximum(np.maximum(lower, -upper), 0)
    huge = np.maximum(HUGE_BOUND, HUGE_BOUND_RATIO * distance_from_zero)
    low = np.where(lower <= -huge, -np.inf, lower)
    high = np.where(upper >= huge, np.inf, upper)
    return low, high


def finite_box(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The box for random starts: a missing bound is put near the other one, or both near zero."""
    lower, upper = without_huge(lower, upper)
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    low = np.where(has_lower, lower, -1.0)
    high = np.where(has_upper, upper, 1.0)

    below_high = np.minimum(-1, high - np.maximum(1, np.abs(high)))
    above_low = np.maximum(1, low + np.maximum(1, np.abs(low)))
    return np.where(has_lower, low, below_high), np.where(has_upper, high, above_low)


def widths_at(X: Array, lower: Array, upper: Array) -> Array:
    """The box's widths for each point, or 1 + |x| where a bound is missing."""
    lower, upper = without_huge(lower, upper)
    widths = upper - lower
    return np.where(np.isfinite(widths), widths, 1 + np.abs(X))
