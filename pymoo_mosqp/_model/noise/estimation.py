"""The noise in a model's outputs, from samples along a short line.

After Moré and Wild, "Estimating computational noise", SIAM J. Sci. Comput. 33(3), 2011.
"""

from __future__ import annotations

import numpy as np

from ..._base.table import EPSILON, Array, Integers, Mask
from ..requests import Task, values_at
from ..shape import Shape

SAMPLES_PER_LINE = 8  # twice the coefficients of a cubic
# The samples' places, in spacings. They are uneven, because even samples of a staircase can lie on a line.
SAMPLE_PLACES = np.arange(SAMPLES_PER_LINE) + 0.4 * np.sin(np.arange(SAMPLES_PER_LINE) ** 2)
FIT_DEGREE = 3  # a cubic absorbs the smooth part at these spacings
NOISE_SPACINGS = (1e-6, 1e-4, 3e-3)  # in scaled variables; an output of few digits moves only at wide ones
QUANTISATION_SPACINGS = (1e-5, 1e-4, 1e-3, 1e-2, 4e-2, 0.1)  # wider, until the line crosses enough steps
LINE_OFFSET = 1e-2  # the line starts this far from x, which may lie on a kink or at a root's singular end
MIN_TIES = SAMPLES_PER_LINE // 3  # so many pairs of equal neighbours show that the spacing is too fine
MAX_SHARE_BEYOND_KINK = 1e-3  # of the noise on one stretch of a line; true noise is alike on the next
NEAR_BOUND_DISTANCE = 0.25  # in scaled variables; a direction leads away from a bound that is nearer


def inward_direction(shape: Shape, x: Array, scale_factors: Array, rng: np.random.Generator) -> Array:
    """A random direction of half to one scale factor in each variable, which leads away from near bounds."""
    signs = rng.choice([-1.0, 1.0], len(x))
    near = NEAR_BOUND_DISTANCE * scale_factors
    signs[x - shape.lower < near] = 1
    signs[shape.upper - x < near] = -1
    return signs * scale_factors * rng.uniform(0.5, 1, len(x))


def deviation(places: Array, samples: Array) -> Array:
    """The standard deviation of each output about its least-squares cubic.

    The samples, (k, n_rows), were taken at the places, (k,), which rise from 0. Those with NaN have failed,
    and are left out. The result, (n_rows,), is 0 if too few remain.
    """
    succeeded = np.isfinite(samples).all(axis=1)
    degrees_of_freedom = succeeded.sum() - FIT_DEGREE - 1
    if degrees_of_freedom < 1:
        return np.zeros(samples.shape[1])

    abscissae = 2 * places / places[-1] - 1  # in [-1, 1]
    powers = np.vander(abscissae[succeeded], FIT_DEGREE + 1)
    values = samples[succeeded]
    changes = values - values[0]
    coefficients = np.linalg.lstsq(powers, changes, rcond=None)[0]

    residuals = changes - powers @ coefficients
    residual_norms = np.hypot.reduce(residuals, axis=0)  # squares could overflow
    return residual_norms / np.sqrt(degrees_of_freedom)


def estimate_noise(
    shape: Shape,
    x: Array,
    direction: Array,
    varies: Mask,
    ceiling: Array | float = np.inf,
    spacings: tuple[float, ...] = NOISE_SPACINGS,
) -> Task[Array]:
    """The noise of each output, (n_rows,), on a line that leads from near x in the given direction.

    `varies` marks the outputs that are known not to be constant. While one of those hardly changes along the
    line, it is sampled again at the next spacing. A sample with an output above `ceiling` counts as failed.
    """

    def on_stretch(distances: Array) -> Task[tuple[Array, Integers]]:
        """Each output's noise there, and its pairs of equal neighbours."""
        samples = yield from values_at(shape.clip(x + distances[:, None] * direction))
        is_too_large = (np.abs(samples) > ceiling).any(axis=1)
        samples[is_too_large] = np.nan

        sizes = np.nan_to_num(np.fmax.reduce(np.abs(samples), axis=0))
        rounding_errors = EPSILON * sizes / 2
        estimates = np.maximum(deviation(SAMPLE_PLACES, samples), rounding_errors)
        return estimates, (np.diff(samples, axis=0) == 0).sum(axis=0)

    noise = np.zeros(shape.n_rows)
    is_pending = np.ones(shape.n_rows, dtype=bool)
    has_left_plateau = np.zeros(shape.n_rows, dtype=bool)
    for spacing in spacings:
        distances = LINE_OFFSET + spacing * SAMPLE_PLACES
        estimates, n_ties = yield from on_stretch(distances)
        noise[is_pending] = estimates[is_pending]
        if spacing != spacings[0]:
            has_left_plateau |= is_pending & (n_ties < SAMPLES_PER_LINE - 1)

        is_pending &= varies & (n_ties >= MIN_TIES)
        if not is_pending.any():
            break

    # A plateau may end in a kink, as that of max(0, g) does. Beyond it, the output is then smooth.
    if has_left_plateau.any():
        beyond, n_ties = yield from on_stretch(distances[-1] + spacing * SAMPLE_PLACES)
        was_kink = has_left_plateau & (n_ties == 0) & (beyond > 0) & (beyond < MAX_SHARE_BEYOND_KINK * noise)
        noise[was_kink] = beyond[was_kink]
    return noise
