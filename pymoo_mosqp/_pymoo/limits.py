"""Limits on a run: those in the user's termination, and those on the problem's size."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pymoo.core.termination import TerminateIfAll
from pymoo.termination.cv import ConstraintViolationTermination
from pymoo.termination.default import DefaultTermination
from pymoo.termination.delta import DeltaToleranceTermination
from pymoo.termination.max_time import TimeBasedTermination
from pymoo.termination.robust import RobustTermination

from .._model.size import check_memory

PYMOO_EVALUATIONS = 100_000  # the limit that its default terminations have, without the user's asking
MAX_DENSE = 300_000_000  # entries of one Jacobian that is found or handed over entry by entry
MAX_OBJECTIVES = 100
MAX_POP_SIZE = 100_000
MAX_CONSTRAINTS = 100_000


def limit(termination: Any, name: str) -> float:
    """The "n_max_evals", "n_max_gen" or "max_time" at which the termination is sure to fire."""
    if parts := _parts(termination):
        combine = max if isinstance(termination, TerminateIfAll) else min
        return combine(limit(part, name) for part in parts)
    value = getattr(termination, name, None)
    return np.inf if value is None else value


def implied_evaluations(termination: Any, pop_size: int, n_offsprings: int) -> float:
    """What NSGA-II spends within the limit on generations, unless the user has limited evaluations too."""
    if _limits_evaluations(termination):
        return np.inf
    return pop_size + (max(1, limit(termination, "n_max_gen")) - 1) * n_offsprings


def _limits_evaluations(termination: Any) -> bool:
    if isinstance(termination, DefaultTermination):
        return limit(termination, "n_max_evals") not in (PYMOO_EVALUATIONS, np.inf)
    if parts := _parts(termination):
        return any(map(_limits_evaluations, parts))
    return limit(termination, "n_max_evals") < np.inf


def time_used(termination: Any) -> float:
    """The seconds that a limit on time had seen when it was last updated."""
    if isinstance(termination, TimeBasedTermination):
        return termination.perc * termination.max_time
    return max(map(time_used, _parts(termination)), default=0.0)


def has_fired_for_good(termination: Any, is_feasible: Callable[[], bool]) -> bool:
    """Whether it has fired, and not only because the front stood still while members were on their way."""
    if termination.force_termination:
        return True
    if isinstance(termination, RobustTermination):
        return termination.has_terminated() and has_fired_for_good(termination.termination, is_feasible)
    if parts := _parts(termination):
        combine = all if isinstance(termination, TerminateIfAll) else any
        return combine(has_fired_for_good(part, is_feasible) for part in parts)
    if isinstance(termination, ConstraintViolationTermination):  # a goal, and a tolerance until that is met
        return termination.has_terminated() and is_feasible()
    return termination.has_terminated() and not isinstance(termination, DeltaToleranceTermination)


def _parts(termination: Any) -> list[Any]:
    return [*getattr(termination, "criteria", ()), *getattr(termination, "terminations", ())]


def check_size(problem: Any, members: int, max_variables: int, *, sparse: bool, function: bool) -> None:
    """Refuse what would exhaust the memory, before anything is allocated.

    A method that keeps Jacobians `sparse` learns only from the first one how much its constraints store.
    """
    n_var = int(problem.n_var)
    n_constr = int(problem.n_ieq_constr + problem.n_eq_constr)
    dense = (problem.n_obj + n_constr) * n_var
    least = problem.n_obj * n_var + n_constr if sparse else dense
    sizes = {
        "variables (n_var)": (n_var, max_variables),
        "objectives (n_obj)": (problem.n_obj, MAX_OBJECTIVES),
        "constraints": (n_constr, MAX_CONSTRAINTS),
        "members (pop_size, or starts)": (members, MAX_POP_SIZE),
        "entries in one Jacobian, without a sparse gradient= function": (0 if function else dense, MAX_DENSE),
    }
    for name, (size, most) in sizes.items():
        if size > most:
            raise ValueError(f"The problem is too large: {size:,} {name}, where the limit is {most:,}.")
    check_memory(members, n_var, int(problem.n_obj), int(problem.n_obj) + n_constr, int(least))
