"""From a front to one design."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.result import Result

from .._pymoo.adapter import labels_of
from .._region import by_objective
from .refining import twin_of

TIE = 1e-6  # of the other objectives: their weight in the choice of an end
ROUNDING = 1e-6  # of an objective's range: how far beyond an end a value may lie


def design_at(result: Result, values: Mapping[Any, float]) -> Individual:
    """The best design whose objectives have these values. It costs a few more steps; `result` stays as it is.

    Parameters
    ----------
    result
        Of a run of `MOSQP()`.
    values
        For all but one of the objectives, by name or index, in the model's own sense.

    Raises
    ------
    ValueError
        If the values lie outside the front, or in a gap of it.

    Examples
    --------
    >>> from pymoo.optimize import minimize
    >>> from pymoo.problems import get_problem
    >>> from pymoo_mosqp import MOSQP
    >>> result = minimize(get_problem("bnh"), MOSQP(pop_size=10), seed=1)
    >>> design_at(result, {0: 32}).X.round(4).tolist()
    [2.0, 2.0]
    """
    algorithm = twin_of(result, "design_at")
    labels = labels_of(algorithm.problem)
    names, held = labels.objectives, np.full(len(labels.objectives), np.nan)
    if not (isinstance(values, Mapping) and len(values) == len(names) - 1):
        raise ValueError(
            f"design_at() needs a dict with values for {len(names) - 1} of the objectives "
            f"{', '.join(names)}; got {values!r}."
        )
    for j, value in by_objective("design_at()", values, names).items():
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise ValueError(f"design_at() needs a finite number for {names[j]}; got {value!r}.")
        held[j] = value
    if not result.success:
        raise ValueError(f"The result has no front to choose from. {result.message}")

    F = labels.senses * np.atleast_2d(result.F)
    wanted = ", ".join(f"{name} = {value:g}" for name, value in zip(names, held) if not np.isnan(value))
    extent = ", ".join(f"{name} from {own.min():.6g} to {own.max():.6g}" for name, own in zip(names, F.T))
    inside = held.clip(F.min(0), F.max(0))
    if (np.abs(held - inside) > ROUNDING * np.ptp(F, axis=0)).any():
        raise ValueError(f"{wanted} lies outside the front, which has {extent}.")
    if not len(found := algorithm._hold(labels.senses * inside)):
        raise ValueError(f"{wanted} lies in a gap of the front, or beyond its edge. The front has {extent}.")
    return found[0]


def knee(result: Result) -> int:
    """The row of ``result.X`` whose scaled objectives lie farthest inside the plane through the front's ends.

    The definition is that of Das ("On characterizing the knee of the Pareto curve", 1999). On a front that
    bulges the other way, it gives an end. The result may be any algorithm's.

    Examples
    --------
    >>> from pymoo.optimize import minimize
    >>> from pymoo.problems import get_problem
    >>> from pymoo_mosqp import MOSQP
    >>> result = minimize(get_problem("zdt1"), MOSQP(pop_size=21), seed=1)
    >>> result.F[knee(result)].round(1).tolist()
    [0.2, 0.5]
    """
    if getattr(result, "F", None) is None:
        raise ValueError(f"The result has no front to choose from. {getattr(result, 'message', None) or ''}")
    F = np.atleast_2d(result.F)
    span = np.ptp(F, axis=0)
    F = (F - F.min(0))[:, span > 0] / span[span > 0]
    ends = F[(F + TIE * F.sum(1, keepdims=True)).argmin(0)]
    normal = np.linalg.lstsq(ends, np.ones(len(ends)), rcond=None)[0]
    # Ends that coincide, or whose plane slopes the wrong way, leave the plane of equal weights.
    is_sound = len(np.unique(ends, axis=0)) == len(ends) and (normal > 0).all()
    return int((F @ normal if is_sound else F.sum(1)).argmin())
