"""A result's designs under the user's names, with the limits that bind at each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._model.shape import widths_at
from .._pymoo import variables as named
from .._pymoo.driver import Driver
from .._pymoo.multipliers import NEAR
from .._pymoo.problems import bounds
from .._table import Array, Cells, Integers, Mask, cells

Names = Sequence[str] | None

TOUCHING = 1e-8  # of a limit's range; a step aims a tenth of that inside
CLOSE = 1e-3  # the same for a limit with a multiplier; a noisy point keeps more distance


@dataclass(frozen=True)
class Sheet:
    """A row for each design, in order of the first objective."""

    rows: Integers  # in the result
    variables: dict[str, Array]  # as the model sees them
    objectives: dict[str, Array]
    constraints: dict[str, Array]  # G and then H
    status: Cells
    weights: Array  # (k, n_obj)
    X: Array  # (k, n_var) as numbers
    lower: Array
    upper: Array
    options: dict[str, list[Any]]  # of the variables whose numbers only name one
    binding_constraints: dict[str, Array]  # masks
    binding_bounds: dict[str, Array]

    @classmethod
    def of(cls, result: Any, variables: Names, objectives: Names, constraints: Names) -> Sheet:
        algorithm = getattr(result, "algorithm", None)
        if not isinstance(algorithm, Driver):
            raise ValueError(
                f"Expected a result of MOSQP, not of {type(algorithm or result).__name__}. To give another "
                "algorithm's front multipliers, use MOSQP(sampling=result.pop)."
            )
        problem, scaling = algorithm.problem, algorithm._live_journal.run.model.scaling
        shape = scaling.shape
        members = [] if result.opt is None else list(result.opt)
        rows = np.argsort([member.F[0] for member in members], kind="stable")

        def field(name: str, width: int) -> Array:
            """NaN where the members lack it, as those of release 0.1 lack `bound_multipliers`."""
            held = [np.broadcast_to(members[row].get(name), width) for row in rows]
            return np.array(held, dtype=float).reshape(len(rows), width)

        m, p, n = shape.n_obj, shape.n_ieq, problem.n_var
        keys = list(problem.vars) if named.are_named(problem) else _numbered("x", n)
        x_names = _names("variables", variables, keys)
        f_names = _names("objectives", objectives, _numbered("f", m))
        c_names = _constraint_names(constraints, p, shape.n_eq)
        designs = [members[row].X for row in rows]
        X = named.as_numbers(problem, designs).reshape(len(rows), n)
        (lower, upper) = bounds(problem)
        columns = [cells(x[key] for x in designs) for key in keys] if named.are_named(problem) else X.T
        F, G, weights = field("F", m), field("G", p), field("weights", m)

        # A multiplier counts in shares of the front's range.
        span = np.ptp(F, axis=0) if len(F) > 1 else scaling.spread[:m]
        multipliers = (
            field("multipliers", p + shape.n_eq)[:, :p] / np.maximum(weights @ span, 1e-300)[:, None]
        )
        active = binding_constraints(G - shape.inequality_tolerance, multipliers, scaling.spread[m : m + p])
        movable = np.isin(np.arange(n), shape.free[shape.is_continuous])
        at_bounds = binding_bounds(X, field("bound_multipliers", n), lower, upper) & movable
        return cls(
            rows=rows,
            variables=dict(zip(x_names, columns)),
            objectives=dict(zip(f_names, F.T)),
            constraints=dict(zip(c_names, np.hstack([G, field("H", shape.n_eq)]).T)),
            status=np.array([members[row].get("status") for row in rows], dtype=object),
            weights=weights,
            X=X,
            lower=lower,
            upper=upper,
            options={x_names[i]: options for i, options in named.options_of(problem).items()},
            binding_constraints={c_names[i]: active[:, i] for i in np.flatnonzero(active.any(0))},
            binding_bounds={
                f"{x_names[i]} at {('min', 'max')[side]}": at_bounds[side, :, i]
                for i, side in np.argwhere(at_bounds.any(1).T)
            },
        )


def binding_constraints(G: Array, multipliers: Array, sizes: Array) -> Mask:
    """Marks the inequalities that are just met, or are close and have a multiplier that exceeds their slack.

    Each G counts in its size. An exact 0 without a multiplier is what max(0, g) gives far inside.
    """
    sizes = np.where(sizes > 0, sizes, 1)
    slack = -G / sizes
    return ((slack <= TOUCHING) & (G != 0)) | ((slack <= CLOSE) & (multipliers * sizes > slack))


def binding_bounds(X: Array, multipliers: Array, lower: Array, upper: Array) -> Mask:
    """Marks, (2, k, n_var), the variables on their lower bounds, and those on their upper ones."""
    near = widths_at(X, lower, upper) * np.where([multipliers < 0, multipliers > 0], NEAR, TOUCHING)
    return np.array([X - lower, upper - X]) <= near


def names_at(limits: dict[str, Array], count: int) -> list[tuple[str, ...]]:
    """For each of `count` designs, the names whose masks hold there."""
    names = np.array(list(limits), dtype=object)
    masks = np.array(list(limits.values()), dtype=bool)
    return [tuple(names[column]) for column in masks.reshape(len(limits), count).T]


def require_distinct(names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"The name {name!r} stands for {count} things. Give each its own.")


def _numbered(letter: str, count: int) -> list[str]:
    return [f"{letter}{i}" for i in range(count)]


def _names(argument: str, given: Names, default: Sequence[Any]) -> list[str]:
    if given is not None and (isinstance(given, str) or not isinstance(given, Iterable)):
        raise ValueError(f"{argument}={given!r} must be a list of {len(default)} names.")
    names = [str(name) for name in (default if given is None else given)]
    if len(names) != len(default):
        raise ValueError(f"{argument} has {len(names)} names; the problem needs {len(default)}.")
    require_distinct(names)
    return names


def _constraint_names(given: Names, n_ieq: int, n_eq: int) -> list[str]:
    """The equalities' names may be left out."""
    of_equalities = _numbered("h", n_eq)
    if isinstance(given, (list, tuple, np.ndarray)) and len(given) == n_ieq:
        given = [*given, *of_equalities]
    return _names("constraints", given, _numbered("g", n_ieq) + of_equalities)
