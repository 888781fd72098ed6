"""The Lagrangian's Hessians from the user's `hessian=` function, which make each step Newton's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._base.matrices import (
    MAX_DENSE_VARIABLES,
    DenseStack,
    Matrix,
    entries,
    is_sparse,
    rows_of_entries,
    with_entries,
)
from ..._base.table import Array, Integers
from ..._model.requests import Task
from ..._model.shape import Shape
from ..iterates import Iterates
from ..linearisation import Linearisation, constraint_residuals
from ..qp.active_set import RANK_TOLERANCE, active_bounds, active_rows
from ..qp.large_subproblem import LargeSubproblems
from ..qp.sparse_subproblem import StructuredHessian
from ..qp.subproblem import DenseSubproblems, Subproblems
from ..settings import Frame
from ..valleys import Valleys
from .dense import convex_part, initial_curvature
from .remeasuring import HessianSource


@dataclass(frozen=True)
class ExactHessians:
    """The Hessian model that asks for one matrix for each member, and learns nothing.

    That matrix is the Lagrangian's Hessian. For a member that is restoring feasibility, it is sum_i r_i H_i
    instead, where r holds the constraints' violations.
    """

    frame: Frame
    source: HessianSource
    matrices: list[Matrix]  # each (n_var, n_var), in scaled variables

    @classmethod
    def at(
        cls,
        frame: Frame,
        source: HessianSource,
        members: Iterates,
        local: Linearisation,
    ) -> Task[ExactHessians]:
        """Request the matrices at the members' points."""
        violations = constraint_residuals(frame.shape, local.levels)
        multipliers = _least_squares_multipliers(frame.shape, local)
        weights = np.where(members.is_restoring[:, None], violations, multipliers) / local.units
        supplied = yield from source.hessians_at(members.X, weights)

        matrices = []
        for i, hessian in enumerate(supplied):
            matrix = _in_scaled_variables(hessian, local.scale_factors[i])
            if not np.isfinite(entries(matrix)).all():
                matrix = _made_finite(matrix, prior=initial_curvature(frame, local)[i])
            matrices.append(matrix)
        return cls(frame, source, matrices)

    @property
    def is_expensive(self) -> bool:
        """Whether the subproblem takes long, as it does with many variables."""
        return self.frame.shape.n_var > MAX_DENSE_VARIABLES

    @property
    def valleys(self) -> Valleys | None:
        """None if Jacobians come from differences, which makes them too dear for following a valley."""
        if self.frame.scaling.derivatives.differenced.any():
            return None
        return Valleys(self.frame, self.source.jacobians_at, self.matrices)

    def subproblems(self, local: Linearisation) -> Subproblems:
        shape = self.frame.shape
        if not self.is_expensive:
            return DenseSubproblems.of(shape, local, np.array(self.matrices), self.frame.settings.qp_solver)

        no_vectors = np.empty((0, shape.n_var))
        hessians = [StructuredHessian(S, gamma=0.0, V=no_vectors, signs=np.empty(0)) for S in self.matrices]
        return LargeSubproblems.of(self.frame, local, hessians)

    def violation_curvature(self, local: Linearisation, rows: Integers) -> Array | None:
        """The convex part of the matrices of these restoring members; or None with many variables."""
        if self.is_expensive:
            return None
        return convex_part(np.array(self.matrices)[rows])


def _least_squares_multipliers(shape: Shape, local: Linearisation) -> Array:
    """(k, n_rows): the objectives' guessed weights, and least-squares multipliers of the active constraints.

    With the objectives' weighted gradient g and the active constraints' rows A, these minimise
    |g + A' multipliers| over the variables that are not on a bound (Nocedal and Wright, equation 18.21).

    The multipliers of the last subproblem would not do. Those of a convexified subproblem grow with its B,
    which would then grow with them. Sparse subproblems keep B wherever they can, so their multipliers stay.
    """
    has_constraints = shape.n_rows > shape.n_obj
    if not isinstance(local.rows, DenseStack) or shape.n_var > MAX_DENSE_VARIABLES or not has_constraints:
        return local.multipliers

    is_objective = np.arange(shape.n_rows) < shape.n_obj
    objective_weights = np.where(is_objective, local.multipliers, 0.0)
    gradient = local.rows.weighted(objective_weights)

    is_active_constraint = active_rows(shape, local) & ~is_objective
    is_free = ~active_bounds(local)
    A = np.where(is_active_constraint[..., None] & is_free[:, None], local.rows.matrices, 0.0)

    # With the regularisation e, (A A' + e I)^-1 A g = A (A'A + e I)^-1 g.
    normal_matrix = A.swapaxes(1, 2) @ A + RANK_TOLERANCE * np.eye(shape.n_var)
    multipliers = objective_weights - (A @ np.linalg.solve(normal_matrix, gradient[..., None]))[..., 0]

    inequalities = shape.columns["G"]
    multipliers[:, inequalities] = multipliers[:, inequalities].clip(min=0)
    return multipliers


def _in_scaled_variables(hessian: Matrix, scale_factors: Array) -> Matrix:
    """D H D, where D is the diagonal matrix of the scale factors."""
    if is_sparse(hessian):
        row_factors = scale_factors[rows_of_entries(hessian)]
        column_factors = scale_factors[hessian.indices]
        return with_entries(hessian, hessian.data * row_factors * column_factors)
    return hessian * scale_factors[:, None] * scale_factors


def _made_finite(matrix: Matrix, prior: float) -> Matrix:
    """The matrix with 0 for the entries that are not finite, and `prior` added to their rows' diagonal.

    A square root on its bound has such second derivatives.
    """
    row_sums = matrix @ np.ones(matrix.shape[0])
    added_diagonal = np.where(np.isfinite(row_sums), 0.0, prior)
    finite_entries = np.nan_to_num(entries(matrix), posinf=0, neginf=0)
    if is_sparse(matrix):
        return sparse.csr_array(with_entries(matrix, finite_entries) + sparse.diags(added_diagonal))
    return finite_entries + np.diag(added_diagonal)
