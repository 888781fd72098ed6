"""The default method's sentences for the result's message."""

from __future__ import annotations

from .._base.table import Array
from .._run import Snapshot
from .._sqp.iterates import Status
from .front import Front
from .hints import Hints

# How far to trust the points of each status. Other remarks advise on noise, and explain `time_limit`.
STATUS_MEANINGS = {
    Status.CONVERGED: "Converged points passed a test that no small step improves every objective.",
    Status.NOISY: "Noisy points are as good as the noise lets us measure.",
    Status.STALLED: (
        "Stalled points could be neither improved nor confirmed: see if the model has a cusp or fails there."
    ),
    Status.STEP_LIMIT: "Points at step_limit ran out of steps: start another run from result.X.",
    Status.FAILED: "Failed points have no finite gradient: narrow the bounds to where the model has one.",
    Status.MOVING: "Moving points have steps left to take.",
    Status.UNREFINED: "Unrefined points are untested, and may lie behind the true front.",
}
REFINE = "refine(result)"
ALL_FAILED = "Narrow the bounds to where the model is defined."
NOT_PROVED_GLOBAL = "A better front may still lie far away: to search longer, pass a large ('n_eval', N)."
ONLY_SURROGATE = (
    "A surrogate chose the points, and the limit left no room to test them for convergence. "
    "refine(result) goes on to do so."
)
GAVE_UP = "It gave up on some gaps, or on an end. Plot the front to see whether they matter."
LOCAL_FRONTS = "The problem has local fronts, so a better one may exist. A larger budget searches further."
OBJECTIVES_AGREE = (
    "The objectives agree: one design is the best in all of them. If they should conflict, check their signs."
)
DISCRETE = (
    "The integers and options were searched locally. Other discrete values may give a better front. "
    "Try other seeds."
)
SINGLE_PRECISION = "The gradients have single precision, which limits the accuracy. Use double precision."
NOISE = "The outputs are noisy: tighten the tolerances of any solver in the model, and return all digits."
CONSTANT = "The outputs were equal at all starts. Check that the model uses its variables."
NOTHING_FEASIBLE = (
    "Check the constraints' signs and whether they can all hold, or pass a feasible design as sampling."
)


def on_statuses(snapshot: Snapshot) -> list[str]:
    """What each status on the front means, and how to go on from unfinished points."""
    shape = snapshot.shape
    best = snapshot.members[snapshot.best]
    if not len(best):
        return [ALL_FAILED] if len(snapshot.members) else []

    is_feasible = shape.violation(best.values) == 0
    is_in_region = snapshot.region.contains(best.values[:, : shape.n_obj])
    statuses = {Status(status) for status in best.status[is_feasible & is_in_region]}
    sentences = [meaning for status, meaning in STATUS_MEANINGS.items() if status in statuses]

    has_unfinished_points = Status.MOVING in statuses or Status.UNREFINED in statuses
    is_already_advised = any(REFINE in remark for remark in snapshot.remarks)
    if has_unfinished_points and not snapshot.finished and not is_already_advised:
        sentences.append(f"{REFINE} goes on from them.")
    return sentences


def on_hints(hints: Hints, shown: Array) -> list[str]:
    """How many of the designs `shown`, (k, n_var), have values that only the user has vouched for."""
    count = int((hints.starts.rows_at(shown) >= 0).sum())
    if not count:
        return []
    return [f"Of these points, {count} came from sampling= with values that have not been checked."]


def objectives_agree(front: Front) -> bool:
    """Whether a finished front is one point, although there are several objectives, and the outputs vary."""
    count = len(front.refined_anywhere)
    is_one_point = count == 1 or (count > 1 and front.scales.flat.all())
    return bool(is_one_point and front.n_obj > 1 and front.scaling.outputs.spread.any())


def on_model(front: Front, *, has_solver_jumps: bool) -> list[str]:
    """What the model's nature means for the result."""
    sentences = []
    if not front.archive.efficient.any():
        sentences.append(NOTHING_FEASIBLE)
    if front.shape.is_mixed and len(front.rows):
        sentences.append(DISCRETE)

    has_noisy_points = (front.archive.status[front.rows] == int(Status.NOISY)).any()
    if front.scaling.derivatives.has_single_precision:
        sentences.append(SINGLE_PRECISION)
    elif has_solver_jumps or has_noisy_points:
        sentences.append(NOISE)

    if not front.scaling.outputs.spread.any():
        sentences.append(CONSTANT)
    return sentences
