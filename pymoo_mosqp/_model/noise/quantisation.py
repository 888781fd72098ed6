"""Finding quantised outputs, which are piecewise constant, as with a rounded input or a tree model.

Such an output has a slope of 0 almost everywhere, although it changes over longer distances.
"""

from __future__ import annotations

import numpy as np

from ..._base.matrices import Matrix, dense
from ..._base.table import EPSILON, Array, Mask
from ..requests import Points, Task, values_at
from ..scales.scaling import JacobianBlock, Scaling

MAX_TESTED_OUTPUTS = 32  # limits the probes; the objectives come first
PROBE_DISTANCES = (0.4, 0.15)  # as shares of the box: where an output is evaluated again
FLATNESS_STEP = 1e-8  # as a share of the box; finer quantisation shows as noise to any differences
MIN_CHANGE_TO_NOISE = 100  # a change is real if it is this many times the noise
# As a share of the value. Where a smooth output changes by less, rounding hides its slope over FLATNESS_STEP.
MIN_RELATIVE_CHANGE = 4 * EPSILON / FLATNESS_STEP


def find_quantisation(
    scaling: Scaling, point: Points, jacobian: Matrix, outputs: Array, rng: np.random.Generator
) -> Task[JacobianBlock]:
    """Those of the given outputs that are quantised, and the variables in which they are.

    An output's *flat* variables are those in which the Jacobian at the point is exactly 0. They are moved
    far away, twice. The output is quantised if it has three different values, and is flat at all three
    places. So neither a flag passes, nor an output that is only flat in a region, such as max(0, g).
    """
    shape = scaling.shape
    x = point.X[0]
    tested = outputs[:MAX_TESTED_OUTPUTS]
    is_flat = (dense(jacobian[tested]) == 0) & shape.is_continuous  # (len(tested), n_var)
    noise = scaling.outputs.noise_or_rounding(point.values[0])[tested]
    sizes = np.abs(point.values[0, tested])
    min_change = np.maximum(MIN_CHANGE_TO_NOISE * noise, MIN_RELATIVE_CHANGE * sizes)

    # Outputs with the same flat variables form a group, which shares its probes.
    is_flat_in_group, group_of_output = np.unique(is_flat, axis=0, return_inverse=True)
    widths_by_group = np.where(is_flat_in_group, scaling.variables.widths(x), 0.0)
    direction = shape.inward_signs(x) * rng.uniform(0.5, 1, len(x))

    def values_at_distance(distance: float, is_wanted: Mask) -> Task[Array]:
        """Each wanted output's value after its flat variables have moved, and NaN for the others."""
        values_by_group = np.full((len(widths_by_group), shape.n_rows), np.nan)
        groups = np.unique(group_of_output[is_wanted])
        if len(groups):
            moves = distance * widths_by_group[groups] * direction
            values_by_group[groups] = yield from values_at(shape.clip(x + moves))
        return np.where(is_wanted, values_by_group[group_of_output, tested], np.nan)

    is_candidate = is_flat.any(axis=1)
    earlier_values = [point.values[0, tested]]
    for distance in PROBE_DISTANCES:
        values = yield from values_at_distance(distance, is_candidate)
        is_new_value = (np.abs(values - earlier_values) > min_change).all(axis=0)
        is_candidate &= is_new_value

        nearby_values = yield from values_at_distance(distance + FLATNESS_STEP, is_candidate)
        is_candidate &= values == nearby_values
        earlier_values.append(values)

    return JacobianBlock(
        rows=np.isin(np.arange(shape.n_rows), tested[is_candidate]),
        variables=is_flat[is_candidate].any(axis=0),
    )
