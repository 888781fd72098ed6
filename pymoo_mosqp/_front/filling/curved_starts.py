"""Starts on a spline through the refined points, in the place of the chord between their parents.

A chord misses a curved Pareto set by O(h^2), where h is the spacing of the points, and a spline by a higher
power. So once the points are close, a new member often passes the test of convergence where it starts.

The splines give x as a function of the place on the front. They are polyharmonic, which serves curves and
surfaces alike (Fasshauer, Meshfree Approximation Methods with MATLAB, 2007, chapter 8).
"""

from __future__ import annotations

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.linalg import null_space

from ..._base.table import Array
from ..front import Front
from ..launch import Starts

KERNELS = ("cubic", "quintic")  # of the splines, in the order in which they are tried
MAX_DIMENSION = 2  # of the front; with more, the points stay too far apart for a spline to help
NODES_PER_DIMENSION = 12  # the nearest points, through which a start's spline passes; others hardly count
MAX_FIRST_CHANGE = 0.5  # of the distance between its parents: the most that the first spline may move a start


def on_pareto_set(front: Front, starts: Starts) -> Array:
    """The starts' x, (k, n_var). Those with an unrefined parent stay on their chords.

    Each spline must move a start by less than the one before did. Where it does not, the Pareto set has a
    corner or a jump nearby, and the start stays where it is.
    """
    X = starts.interpolated(front)
    rows = np.flatnonzero(front.archive.refined[starts.parents].all(axis=1))
    axes = _axes(front)
    if not len(rows) or not 0 < axes.shape[1] <= MAX_DIMENSION:
        return X

    variables = front.scaling.variables
    parents = front.archive.X[starts.parents]  # (k, p, n_var)
    chords = variables.steps_between(parents[:, :1], parents)
    max_changes = MAX_FIRST_CHANGE * np.linalg.norm(chords, axis=2).max(axis=1)
    # A variable in which the parents agree is most likely on a bound, and stays there.
    may_move = chords.any(axis=1) & front.shape.is_continuous

    for kernel in KERNELS:
        try:
            on_spline = _spline_at(front, starts.places[rows], axes, kernel)
        except ValueError:  # the points are too few for this spline, or lie on one line
            break
        proposed = np.where(may_move[rows], on_spline, X[rows])
        changes = np.linalg.norm(variables.steps_between(X[rows], proposed), axis=1)

        converges = changes <= max_changes[rows]
        rows = rows[converges]
        X[rows] = proposed[converges]
        max_changes[rows] = changes[converges]
        if not len(rows):
            break
    return X


def _axes(front: Front) -> Array:
    """(n_obj, dimension): coordinates on the front, which a move along the diagonal leaves as they are."""
    if front.axis is not None:
        return front.axis[:, None]
    varying = np.eye(front.n_obj)[:, ~front.scales.flat]
    return np.asarray(varying @ null_space(np.ones((1, varying.shape[1]))))


def _spline_at(front: Front, places: Array, axes: Array, kernel: str) -> Array:
    """x at the scaled places, (k, n_obj), on a spline through the refined points."""
    variables = front.scaling.variables
    spline = RBFInterpolator(
        front.F[front.refined] @ axes,
        variables.to_log_coordinates(front.archive.X[front.refined]),
        neighbors=NODES_PER_DIMENSION * axes.shape[1],
        kernel=kernel,
    )
    return front.shape.clip(variables.from_log_coordinates(spline(places @ axes)))
