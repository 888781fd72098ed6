"""What a run reports: the result's message, the columns of verbose=True, and the result on an exception."""

from __future__ import annotations

import pickle
from contextlib import suppress
from typing import Any

import numpy as np
from pymoo.util.display.column import Column
from pymoo.util.display.output import Output

from .._base.table import Array
from .._evaluation.allowance import Allowance
from .._model.shape import Shape
from .._run import Snapshot
from .._sqp.iterates import Members, Status

STATUS_NAMES = [status.name.lower() for status in Status]
MAX_NAMED_CONSTRAINTS = 5  # of the violated ones, so that the message stays short

# The legend above the table of verbose=True.
COLUMN_MEANINGS = {
    "n_gen": "generations so far",
    "n_eval": "evaluations of the model so far, with those for gradients",
    "n_nds": "feasible, non-dominated points: the front so far",
    "moving": "points that will take a step in the next generation",
    "cv_min": "the least violation of the constraints, which is 0 once a point is feasible",
    "criticality": "how far the front's worst tested point is from optimal; new points may raise it",
    "converged": "points of the front that passed a test that no small step improves them",
}
LEGEND_ADVICE = "If cv_min ends above 0, or converged ends below n_nds, result.message says what to do."


def verdict(snapshot: Snapshot, ending: str) -> tuple[bool, str]:
    """The result's `success` and `message`. `ending` says why the run stands where it does."""
    shape = snapshot.shape
    best = snapshot.members[snapshot.best]
    F = best.values[:, : shape.n_obj]
    is_feasible = bool(len(best) and shape.violation(best.values)[0] == 0)
    success = is_feasible and bool(snapshot.region.contains(F[:1])[0])

    if success:
        finding = _describe_front(best)
    elif is_feasible:
        finding = _describe_missed_region(F, finished=snapshot.finished)
    elif len(best):
        finding = f"Found no feasible point. {_describe_violation(shape, best.values[:1])}"
    elif len(snapshot.members):
        finding = "Found no feasible point: the model returned NaN or inf at every start."
    else:
        finding = "Found no feasible point, as nothing has been evaluated."

    sentences = [finding, ending]
    if snapshot.source:
        sentences.append(f"Gradients: {snapshot.source}.")
    sentences += snapshot.remarks
    return success, " ".join(sentences)


def stopped_early(allowance: Allowance) -> str:
    """The ending of a run that its termination has stopped, with advice if a limit on generations did."""
    ending = "The termination stopped the run before its work was done."
    implied_limit = allowance.implied_limit()
    has_reached_it = allowance.was_request_too_expensive or allowance.spent >= implied_limit
    if implied_limit < np.inf and has_reached_it:
        ending += (
            f" Its generations allow the {implied_limit:,.0f} evaluations that NSGA-II would spend in them;"
            " for more, pass ('n_eval', N) in its place, or no termination."
        )
    return ending


def _describe_front(front: Members) -> str:
    counts = np.bincount(front.status)
    statuses = ", ".join(f"{count} {name}" for count, name in zip(counts, STATUS_NAMES) if count)
    noun = "points" if len(front) > 1 else "point"
    return f"Found {len(front)} feasible, non-dominated {noun}: {statuses}."


def _describe_missed_region(F: Array, *, finished: bool) -> str:
    ranges = [f"F[{j}] from {column.min():.6g} to {column.max():.6g}" for j, column in enumerate(F.T)]
    extent = ", ".join(ranges)
    if finished:
        return f"No part of the front lies in the region. The front has {extent}."
    return f"No point in the region has been found yet. The front so far has {extent}."


def _describe_violation(shape: Shape, values: Array) -> str:
    """Name the constraints that a point misses most, given its values (1, n_rows)."""
    violated_rows = shape.n_obj + np.flatnonzero(shape.violations(values)[0])
    amounts = np.abs(values[0, violated_rows])
    worst = np.argsort(-amounts)[:MAX_NAMED_CONSTRAINTS]

    details = []
    for row, amount in zip(violated_rows[worst], amounts[worst]):
        key, index = shape.locate(row)
        details.append(f"constraint {key}[{index}] is missed by {amount:.6g}")
    if len(violated_rows) > len(worst):
        details.append("...")
    return f"The least violation is {amounts.sum():.6g}: {', '.join(details)}."


def default_output() -> Output:
    """The columns of verbose=True, made of pymoo's own classes so that a checkpoint names none of ours."""
    output = Output()
    output.columns += [
        Column("n_nds", width=6),
        Column("moving", width=6),
        Column("cv_min"),
        Column("criticality"),
        Column("converged", width=9),
    ]
    output.filled_by_algorithm = True
    return output


def fill_output(output: Output, snapshot: Snapshot) -> None:
    """Set the columns that `default_output` has made, and print their legend before the first row."""
    if not output.is_initialized:
        print(_legend())

    shape = snapshot.shape
    best = snapshot.members[snapshot.best]
    region_excess = snapshot.region.excess(best.values[:, : shape.n_obj])
    least_violation = float((shape.violation(best.values) + region_excess).min(initial=np.inf))
    criticalities = best.criticality[np.isfinite(best.criticality)]
    has_front = least_violation == 0
    converged = int((best.status == int(Status.CONVERGED)).sum())

    values = {
        "n_nds": len(best) if has_front else 0,
        "moving": snapshot.moving,
        "cv_min": least_violation,
        "criticality": float(criticalities.max()) if len(criticalities) else None,
        "converged": converged if has_front else 0,
    }
    for column in output.columns:
        if column.name in values:
            column.set(values[column.name])


def _legend() -> str:
    width = max(map(len, COLUMN_MEANINGS))
    lines = [f"{name:<{width}}  {meaning}" for name, meaning in COLUMN_MEANINGS.items()]
    return "\n".join([*lines, LEGEND_ADVICE])


def attach_result(error: BaseException, algorithm: Any) -> None:
    """Give an exception that ends a run the result so far, as `error.mosqp_result`."""
    attributes = _ErrorAttributes(vars(error), mosqp_result=None)
    error.__dict__ = attributes
    with suppress(Exception):  # a second exception would hide the first
        attributes["mosqp_result"] = algorithm.result()


class _ErrorAttributes(dict[str, Any]):
    """The `__dict__` of an exception that carries a result.

    An exception that leaves a worker is pickled. If the result cannot be pickled, it is left behind, so that
    the exception still arrives.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        attributes = dict(self)
        try:
            pickle.dumps(self.get("mosqp_result"))
        except Exception:
            attributes["mosqp_result"] = None
        return dict, (attributes,)
