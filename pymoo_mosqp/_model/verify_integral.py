"""The check of a noisy model's Jacobian: along a long line, its slopes must add up to the values' changes.

Noise hides a slope from differences at one point, but not the change that it causes across much of the box.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from .._table import Array

SAMPLES = 12
# From -1 to 1, and uneven, lest ripples or stairs look smooth.
PLACES = np.linspace(-1, 1, SAMPLES) + 0.06 * np.sin(np.pi * np.arange(SAMPLES) ** 2 / (SAMPLES - 1))
LEAST_SAMPLES = 10  # that have not failed; fewer may lie on a polynomial by chance
SLOPE_DEGREE = 5
DRIFT_DEGREE = 3


@dataclass(frozen=True)
class Drift:
    """How the values of each output depart from the integral of its given slopes. All are (n_outputs,)."""

    size: Array  # the range of that departure along the line
    error: Array  # what noise, ripples, kinks and jumps leave unexplained
    place: Array  # the sample at which the slopes differ most
    slope: Array  # of the values there


def drift_of(values: Array, slopes: Array) -> Drift | None:
    """From the values and the given slopes at PLACES, both (SAMPLES, n_outputs). None if too many failed.

    A wrong formula departs smoothly. Whatever polynomials cannot follow counts as error, and accuses nobody.
    """
    good = np.flatnonzero(np.isfinite(values).all(1) & np.isfinite(slopes).all(1))
    if len(good) < LEAST_SAMPLES:
        return None
    places, values, slopes = PLACES[good], values[good], slopes[good]
    given, slope_error = _fitted(places, slopes, SLOPE_DEGREE)
    departures = values - values[0] - legendre.legval(places, legendre.legint(given)).T
    drift, value_error = _fitted(places, departures, DRIFT_DEGREE)

    missing = legendre.legval(places, legendre.legder(drift)).T
    worst = np.abs(missing).argmax(0)
    return Drift(
        size=np.ptp(legendre.legval(places, drift), axis=1),
        error=value_error + slope_error * np.ptp(places),
        place=good[worst],
        slope=(slopes + missing)[worst, np.arange(len(worst))],
    )


def _fitted(places: Array, samples: Array, degree: int) -> tuple[Array, Array]:
    """The Legendre coefficients of each column's polynomial, and the standard deviation about it."""
    basis = legendre.legvander(places, degree)
    coefficients = np.linalg.lstsq(basis, samples, rcond=None)[0]
    freedom = len(places) - degree - 1
    return coefficients, np.hypot.reduce(samples - basis @ coefficients) / np.sqrt(freedom)
