"""A check by behaviour: a few of a run's designs with their values, which its problem must still give.

A fingerprint cannot see the files and programs that a model uses, nor settings such as JAX's precision.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from .._pymoo.variables import are_named, as_designs, as_numbers

Sample = dict[str, Any]  # "x", and "values" for F, G and H; both as JSON holds them
ROUNDING = 1e-11  # of an output's size; another batch may be summed in another order
NOISE = 5  # times the most by which two evaluations of any one design differ


def samples_of(problem: Problem, members: Iterable[Any] | None, count: int) -> list[Sample]:
    """So many of the members, evenly in the order of their first objective."""
    sizes = problem.n_obj, problem.n_ieq_constr, problem.n_eq_constr
    held = [one for one in (() if members is None else members) if np.size(one.F) == problem.n_obj]
    held.sort(key=lambda one: np.ravel(one.F)[0])
    chosen = [held[i] for i in np.unique(np.linspace(0, len(held) - 1, min(count, len(held))).astype(int))]
    return [
        {
            "x": np.asarray(as_numbers(problem, [one.X])[0] if are_named(problem) else one.X).tolist(),
            "values": np.hstack([np.ravel(one.get(key)) for key, size in zip("FGH", sizes) if size]).tolist(),
        }
        for one in chosen
    ]


def are_reproduced(problem: Problem, samples: Sequence[Sample]) -> bool:
    """Whether the problem gives these values again, but for rounding and for its own noise."""
    X = as_designs(problem, np.array([sample["x"] for sample in samples]))
    saved = np.array([sample["values"] for sample in samples], dtype=float)

    def evaluated() -> np.ndarray:
        return np.hstack(problem.evaluate(X.copy(), return_values_of=["F", "G", "H"])).astype(float)

    def largest(values: np.ndarray) -> np.ndarray:
        return np.abs(values).max(0, initial=0, where=np.isfinite(values))

    def agree(now: np.ndarray, allowed: np.ndarray) -> bool:
        return bool(((np.abs(now - saved) <= allowed) | (~np.isfinite(now) & ~np.isfinite(saved))).all())

    with np.errstate(all="ignore"):
        now, rounding = evaluated(), ROUNDING * largest(saved)
        return agree(now, rounding) or agree(now, rounding + NOISE * largest(evaluated() - now))
