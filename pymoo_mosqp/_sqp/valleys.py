"""Following a narrow, curved valley of the Lagrangian, where Hessians are exact.

Near the least value of a square r(x)^2, such as a mismatch, the other objectives have tiny weights. The
valley r = 0 then has steep walls and a nearly level floor. Where it curves, a straight step climbs a wall,
and backtracking leaves a thousandth of the gain. Each point on a wall also has a misleading Hessian.

The walls dominate the gradient there. So a few Cauchy steps (Nocedal and Wright, section 4.1) lead back to
the floor, for a Jacobian each and no further Hessian.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._base.matrices import Matrix, stack
from .._base.table import Array, Integers, Mask, is_empty
from .._model.derivatives.differences import JacobiansAt
from .._model.requests import Task
from .linearisation import Linearisation
from .qp.active_set import active_rows
from .qp.subproblem import Direction
from .settings import Frame

MIN_WALL_CURVATURE = 1e3  # times the curvature along the step; in a wider valley, backtracking costs less
MAX_CAUCHY_STEPS = 6  # from one trial point
MIN_CAUCHY_CONTRACTION = 0.5  # a step must promise at most this share of the last one's gain
FLOOR_HEIGHT = 0.01  # of the gain along the valley: after a Cauchy step that gains less, the floor is reached


@dataclass(frozen=True)
class Valleys:
    """The Lagrangians of k members, whose valleys a line search may follow."""

    frame: Frame
    jacobians_at: JacobiansAt
    hessians: list[Matrix]  # each (n_var, n_var), in scaled variables

    def are_narrow(self, rows: Integers, local: Linearisation, direction: Direction, slopes: Array) -> Mask:
        """Marks those of the members in `rows` whose directions run along a narrow valley.

        A Cauchy step would leave an active constraint, or upset the balance of two active objectives. So only
        members with a single active row count.
        """
        is_active = active_rows(self.frame.shape, replace(local, multipliers=direction.multipliers))
        along_step = -slopes / (direction.step**2).sum(axis=1)  # as d'Bd is about -slope
        of_walls = np.array([self.hessians[row].diagonal().max() for row in rows])
        return direction.solved & (is_active.sum(axis=1) == 1) & (of_walls > MIN_WALL_CURVATURE * along_step)

    def onto_floor(
        self,
        rows: Integers,
        X: Array,
        steps: Array,
        *,
        local: Linearisation,
        multipliers: Array,
        gains: Array,
    ) -> Task[Array]:
        """The steps from X, (len(rows), n_var), changed so that they end on the valleys' floors.

        `gains` are what the steps are predicted to gain along the floors.
        """
        steps = steps.copy()
        last_gains = np.full(len(rows), np.inf)

        pending = np.arange(len(rows))
        for _ in range(MAX_CAUCHY_STEPS):
            gradients = yield from self._free_gradients(
                X[pending], steps[pending], local[pending], multipliers[pending]
            )
            squared_norms = (gradients**2).sum(axis=1)
            curvatures = np.array([g @ (self.hessians[row] @ g) for row, g in zip(rows[pending], gradients)])
            lengths = squared_norms / curvatures
            cauchy_gains = lengths * squared_norms / 2

            # A comparison with NaN is false, so a failure ends the descent.
            is_taken = (curvatures > 0) & (cauchy_gains < MIN_CAUCHY_CONTRACTION * last_gains[pending])
            steps[pending[is_taken]] -= (lengths[:, None] * gradients)[is_taken]
            last_gains[pending] = cauchy_gains
            pending = pending[is_taken & (cauchy_gains > FLOOR_HEIGHT * gains[pending])]
            if not pending.size:
                break
        return steps

    def _free_gradients(
        self, X: Array, steps: Array, local: Linearisation, multipliers: Array
    ) -> Task[Array]:
        """The Lagrangians' gradients at the steps' ends; 0 on the bounds, and NaN where the model fails."""
        variables = self.frame.scaling.variables
        ends = variables.moved(X, steps)
        jacobians = yield from self.jacobians_at(ends)

        gradients = np.full(X.shape, np.nan)
        is_known = ~is_empty(jacobians)
        if is_known.any():
            gradients[is_known] = stack(jacobians[is_known]).weighted((multipliers / local.units)[is_known])
        is_free = (steps > local.lower) & (steps < local.upper)
        return np.where(is_free, gradients * variables.factors_since(ends, X), 0)
