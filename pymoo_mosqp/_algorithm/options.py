"""Checks of options, so that a mistake is an error that names it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Collection, Mapping
from concurrent.futures import Executor
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np
from pymoo.core.operator import Operator

from .._base.region import checked_limits
from .._problem.sampling import given_starts
from .._problem.size_limits import MAX_POP_SIZE

# What every algorithm of pymoo's takes
PYMOO_KEYWORDS = (
    "termination", "output", "display", "callback", "archive", "return_least_infeasible",
    "save_history", "verbose", "seed", "evaluator",
)  # fmt: skip
# Options of pymoo's genetic algorithms. MOSQP accepts them, with a warning where they have no effect.
IGNORED_KEYWORDS = (
    "n_offsprings", "selection", "crossover", "mutation", "survival", "mating", "eliminate_duplicates",
    "advance_after_initial_infill", "ref_dirs", "pf",
)  # fmt: skip
# Another method raises at these, as it must not seem to take them.
DEFAULT_METHOD_ONLY = (
    "explore",
    "region",
    "repair",
    "store",
    "trust_store",
    "surrogate",
    "hessian",
    "executor",
)

ALLOWED_VALUES = {
    "gradient": ("auto", "analytic", "autograd", "forward", "central"),
    "qp_solver": ("auto", "daqp", "osqp", "piqp"),
    "check_gradient": (True, False),
    "explore": (True, False),
    "trust_store": (True, False),
    "surrogate": ("auto", True, False),
}
UPPER_LIMITS = {"tol": np.inf, "sigma0": np.inf, "r": 1, "beta": 1}  # of the options that must be above 0


def check_names(given: Collection[str], known: Collection[str], ignored: Collection[str] = ()) -> None:
    """Raise at a name that is neither known nor ignored."""
    for name in given:
        if name not in known and name not in ignored:
            raise TypeError(f"Unknown option {name!r}. {_advice(name, known, ignored)}")


def check_minimize_keywords(
    given: Collection[str], options: Collection[str], ignored: Collection[str] = ()
) -> None:
    """Check the names of minimize()'s keywords.

    pymoo's algorithms ignore unknown ones, so scripts that work have such leftovers. They get only a warning.
    """
    known = (*options, *PYMOO_KEYWORDS, "progress")
    check_names([name for name in given if name in DEFAULT_METHOD_ONLY], known)
    for name in given:
        if name not in known and name not in ignored:
            advice = _advice(name, known, ignored)
            warnings.warn(f"The keyword {name!r} has no effect. {advice}", stacklevel=4)


def _advice(name: str, known: Collection[str], ignored: Collection[str]) -> str:
    close_matches = get_close_matches(name, [*known, *ignored], n=1)
    if close_matches:
        return f"Did you mean {close_matches[0]!r}?"
    return f"The options are: {', '.join(known)}."


def check_values(options: Mapping[str, Any]) -> None:
    """Raise at the first option with a wrong value. Names that have no check here pass."""
    for name, value in options.items():
        if name in ALLOWED_VALUES:
            _check_choice(name, value)
        elif name in UPPER_LIMITS:
            _check_positive_number(name, value)
        elif name in ("pop_size", "max_steps"):
            _check_count(name, value)
        elif name == "n_offsprings":
            _check_n_offsprings(value)
        elif name == "sampling":
            given_starts(value)
        elif name == "region":
            checked_limits(value)
        elif name == "store":
            _check_store(value)
        elif name == "repair":
            _check_repair(value)
        elif name == "executor":
            _check_executor(value)


def _check_choice(name: str, value: Any) -> None:
    takes_function = name == "gradient"
    if takes_function and callable(value):
        return
    if not (np.isscalar(value) and value in ALLOWED_VALUES[name]):
        choices = ", ".join(map(repr, ALLOWED_VALUES[name]))
        or_function = ", or a function" if takes_function else ""
        raise ValueError(f"{name}={value!r} is not one of {choices}{or_function}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _check_positive_number(name: str, value: Any) -> None:
    if not (_is_number(value) and 0 < value < UPPER_LIMITS[name]):
        raise ValueError(f"{name}={value!r} must be a number above 0 and below {UPPER_LIMITS[name]}.")


def _check_count(name: str, value: Any) -> None:
    if not (_is_number(value) and isinstance(value, Integral) and int(value) >= 1):
        raise ValueError(f"{name}={value!r} must be a whole number, at least 1.")


def _check_n_offsprings(value: Any) -> None:
    if value is None:
        return
    _check_count("n_offsprings", value)
    if value > MAX_POP_SIZE:
        raise ValueError(
            f"n_offsprings={value!r} is too large; the limit is {MAX_POP_SIZE:,}. "
            "Set it to the number of workers."
        )


def _check_store(value: Any) -> None:
    is_path = isinstance(value, (str, os.PathLike)) and value != ""
    if value is not None and not is_path:
        raise ValueError(f"store={value!r} must be the path of a file, or None.")


def _check_executor(value: Any) -> None:
    if value is not None and not isinstance(value, Executor):
        raise ValueError(
            f"executor={value!r} must be a concurrent.futures.Executor, such as a ProcessPoolExecutor or "
            "Dask's client.get_executor(), or None."
        )


def _check_repair(value: Any) -> None:
    if value is not None and not isinstance(value, Operator):
        raise ValueError(f"repair={value!r} must be an instance of pymoo's Repair, or None.")
