"""How far members are from meeting the Karush-Kuhn-Tucker (KKT) conditions of their problems."""

from __future__ import annotations

import numpy as np

from .._base.table import Array
from .linearisation import Linearisation

# In scaled variables. A variable this close to its bound counts towards the gap, and not the residual.
ACTIVE_BOUND_DISTANCE = 1e-4
MIN_OBJECTIVE_WEIGHT_SUM = 0.5  # beyond rho; the sum is 1 in a solved subproblem, and 0 after a failed one


def kkt_errors(
    local: Linearisation, multipliers: Array, n_obj: int, size: Array | float = 1.0
) -> tuple[Array, Array]:
    """The residual of stationarity and the complementarity gap, each (k,), for multipliers (k, n_rows).

    With the Lagrangian's gradient l = sum_i multiplier_i grad level_i:

        residual = the norm of l over the variables that no bound holds
        gap      = sum_i |multiplier_i level_i| + sum over the others of |l| times the distance to the bound

    Both are 0 at a KKT point. In the residual, each entry of l is divided by `size`, (k, 1), or by the
    objectives' own terms in that entry where those are larger. Neither error involves B, so a poor curvature
    cannot make a point look converged.
    """
    gradient = local.rows.weighted(multipliers)
    room_downhill = np.where(gradient > 0, -local.lower, local.upper)
    is_at_bound = room_downhill <= ACTIVE_BOUND_DISTANCE

    objective_slopes = np.abs(local.rows.first_rows(n_obj))
    objective_terms = (multipliers[:, None, :n_obj] @ objective_slopes)[:, 0]
    free_gradient = np.where(is_at_bound, 0, gradient)
    residual = np.linalg.norm(free_gradient / np.maximum(size, objective_terms), axis=1)

    # The share rho of an objective's weight belongs to the augmentation, and not to that objective's row.
    row_multipliers = multipliers.copy()
    row_multipliers[:, :n_obj] -= local.rho[:, None]
    levels = local.levels
    row_gaps = np.where(np.isfinite(levels), np.abs(row_multipliers * levels), 0)
    bound_gaps = np.where(is_at_bound, np.abs(gradient) * room_downhill, 0)
    gap = row_gaps.sum(axis=1) + bound_gaps.sum(axis=1)

    # Without weight on the objectives, as after a failed QP, the conditions say nothing about them.
    weighs_objectives = row_multipliers[:, :n_obj].sum(axis=1) > MIN_OBJECTIVE_WEIGHT_SUM
    return np.where(weighs_objectives, residual, np.inf), gap
