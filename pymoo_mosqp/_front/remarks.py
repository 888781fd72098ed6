"""The default method's sentences for the result's message."""

from __future__ import annotations

from .._base.table import Array
from .._sqp.iterates import Status
from .front import Front
from .hints import Hints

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
