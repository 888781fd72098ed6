"""The dimensions and bounds of a problem, checked once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._table import Array

EQUALITY_TOLERANCE = 1e-4  # pymoo's rule; inequalities have none
NO_BOUND = 1e300  # the largest float stands for infinity, and the box's width would overflow


@dataclass(frozen=True)
class Shape:
    """A problem without its fixed variables. A row of *values* is F, G and H side by side."""

    n_obj: int
    n_ieq: int
    n_eq: int
    lower: Array
    upper: Array
    free: Array  # where our variables stand among the user's
    template: Array  # one of the user's points, holding the fixed values
    members: int = 1  # the most points for which a run may hold a Jacobian

    @classmethod
    def of(cls, problem: Any) -> Shape:
        _require_continuous(problem)
        _require_counts(problem)
        lower, upper = bounds(problem)
        free = np.flatnonzero(lower < upper)
        counts = int(problem.n_obj), int(problem.n_ieq_constr), int(problem.n_eq_constr)
        return cls(*counts, lower[free], upper[free], free, np.clip(0.0, lower, upper))

    @property
    def n_var(self) -> int:
        return len(self.free)

    @property
    def n_rows(self) -> int:
        return self.n_obj + self.n_ieq + self.n_eq

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where pymoo's outputs stand in a row of values."""
        m, p = self.n_obj, self.n_obj + self.n_ieq
        return {"F": slice(0, m), "G": slice(m, p), "H": slice(p, self.n_rows)}

    @cached_property
    def outputs(self) -> dict[str, slice]:
        """The columns of the outputs that the problem declares."""
        return {key: where for key, where in self.columns.items() if where.stop > where.start}

    @cached_property
    def keys(self) -> tuple[str, ...]:
        return tuple(self.outputs)

    def rows_of(self, keys: tuple[str, ...]) -> Array:
        """The columns of values, or rows of a Jacobian, that belong to these outputs."""
        rows = np.arange(self.n_rows)
        return np.concatenate([rows[:0], *(rows[self.columns[key]] for key in keys)])

    def locate(self, row: int) -> tuple[str, int]:
        """The output, and the index within it, of a column of values."""
        key, where = next(item for item in self.columns.items() if row < item[1].stop)
        return key, int(row - where.start)

    def expand(self, X: Array) -> Array:
        """New points in the user's variables."""
        if self.n_var == len(self.template):
            return X.copy()
        full = np.tile(self.template, (len(X), 1))
        full[:, self.free] = X
        return full

    def clip(self, X: Array) -> Array:
        return np.minimum(np.maximum(X, self.lower), self.upper)

    def violations(self, values: Array, tolerance: Array | float = EQUALITY_TOLERANCE) -> Array:
        """By how much each constraint is missed."""
        m, p = self.n_obj, self.n_obj + self.n_ieq
        missed = values[:, m:].copy()
        if self.n_eq:
            missed[:, p - m :] = np.abs(values[:, p:]) - tolerance
        return np.maximum(missed, 0)

    def violation(self, values: Array, tolerance: Array | float = EQUALITY_TOLERANCE) -> Array:
        """pymoo's CV, and infinite where the model failed."""
        total = (
            self.violations(values, tolerance).sum(1) if self.n_rows > self.n_obj else np.zeros(len(values))
        )
        return total if np.isfinite(values).all() else np.where(np.isfinite(values).all(1), total, np.inf)


def bounds(problem: Any) -> tuple[Array, Array]:
    """xl and xu as arrays, infinite where they are missing."""
    lower, upper = _bound(problem, "xl", -np.inf), _bound(problem, "xu", np.inf)
    for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"The bounds leave variable {i} no value: xl[{i}] = {lower[i]:g} and xu[{i}] = {upper[i]:g}. "
            "Each xl must be at most its xu."
        )
    return np.where(lower < -NO_BOUND, -np.inf, lower), np.where(upper > NO_BOUND, np.inf, upper)


def finite_box(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The box for random starts: a missing bound is put near the other one, or both near zero."""
    low = np.where(np.isfinite(lower), lower, -1.0)
    high = np.where(np.isfinite(upper), upper, 1.0)
    return (
        np.where(np.isfinite(lower), low, np.minimum(-1, high - np.maximum(1, np.abs(high)))),
        np.where(np.isfinite(upper), high, np.maximum(1, low + np.maximum(1, np.abs(low)))),
    )


def _bound(problem: Any, name: str, missing: float) -> Array:
    given = getattr(problem, name)
    bound = np.asarray(missing if given is None else given, dtype=float)
    if bound.shape not in ((), (1,), (problem.n_var,)):
        raise ValueError(f"{name} has shape {bound.shape}; expected ({problem.n_var},), as n_var says.")
    if np.isnan(bound).any():
        raise ValueError(f"{name} holds NaN. Write {missing} for a variable without this bound.")
    return np.broadcast_to(bound, (problem.n_var,)).copy()


def _require_continuous(problem: Any) -> None:
    advice = "This method needs an array of continuous variables; use NSGA2 or MixedVariableGA otherwise."
    if getattr(problem, "vars", None) is not None:
        raise ValueError(f"The problem declares mixed variables (vars=...). {advice}")
    kind = getattr(problem.vtype, "__name__", str(problem.vtype)).lower()
    if any(word in kind for word in ("int", "bool", "binary", "choice")):
        raise ValueError(f"The problem has integer or binary variables (vtype={kind}). {advice}")


def _require_counts(problem: Any) -> None:
    for name, least in {"n_var": 1, "n_obj": 1, "n_ieq_constr": 0, "n_eq_constr": 0}.items():
        if getattr(problem, name) < least:
            raise ValueError(f"The problem has {name}={getattr(problem, name)}; it must be at least {least}.")
