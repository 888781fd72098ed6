"""Finding the outputs that are *separable*: sums of one term for each variable, as a mass or a cost often is.

Such an output has a diagonal Hessian, which a single step shows whole (_sqp/hessians/diagonal.py).
"""

from __future__ import annotations

import numpy as np

from ..._base.table import EPSILON, Array, Mask
from ..noise.estimation import inward_direction
from ..requests import Points, Task, values_at
from ..scales.scaling import Scaling

PROBE_DISTANCE = 0.2  # in scale factors; far enough for a coupling to show that is absent at the point itself
MAX_COUPLING = 1e3 * EPSILON  # as a share of the values: what the rounding of a formula explains


def probe_count(n_var: int) -> int:
    """The evaluations that `separable_outputs` takes."""
    return 1 + 2 * len(_halves(n_var))


def separable_outputs(scaling: Scaling, point: Points, rng: np.random.Generator) -> Task[Mask]:
    """Marks, (n_rows,), the outputs that are separable in the continuous variables near one point x.

    If a move m is cut into two parts a and b without a common variable, then a separable f has

        f(x + a) + f(x + b) = f(x + m) + f(x)

    That is tested for cuts that part every pair of variables. An output that fails or is constant on these
    probes has shown nothing, and is not marked.
    """
    shape = scaling.shape
    x = point.X[0]
    direction = inward_direction(shape, x, scaling.variables.reach(x), rng)
    far = np.where(shape.is_continuous, shape.clip(x + PROBE_DISTANCE * direction), x)

    halves = _halves(shape.n_var)
    values = yield from values_at(np.vstack([far, np.where(halves, far, x), np.where(halves, x, far)]))
    at_x = point.values[0]
    at_far = values[0]
    at_first_parts, at_second_parts = np.split(values[1:], 2)

    couplings = np.abs(at_first_parts + at_second_parts - at_far - at_x).max(axis=0)
    rounding = MAX_COUPLING * np.maximum(np.abs(values).max(axis=0), np.abs(at_x))
    return np.asarray((couplings <= rounding) & (np.abs(at_far - at_x) > rounding))


def _halves(n_var: int) -> Array:
    """(k, n_var): for each binary digit, a mask of the variables whose indices have a 1 there."""
    digits = np.arange((n_var - 1).bit_length())
    return (np.arange(n_var) >> digits[:, None]) % 2 == 1
