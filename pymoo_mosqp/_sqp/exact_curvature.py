"""The Lagrangian's Hessians from the user's `hessian=` function, which make each step Newton's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._matrices import SMALL, Matrix, entries, is_sparse, rows_of_entries, with_entries
from .._model.rounds import Task
from .._table import Array, Cells, Integers
from .curvature import convex_part, dense_subproblems, first_curvature
from .large_curvature import Hessian
from .large_subproblem import LargeSubproblems
from .linearisation import Linearisation, constraint_residuals
from .members import Iterates
from .settings import Frame
from .subproblem import Subproblems


@dataclass(frozen=True)
class ExactHessians:
    """The Hessian model that learns nothing. For a member that restores, the matrix is the violation's."""

    frame: Frame
    matrices: list[Matrix]  # with the variables in lengths

    @classmethod
    def at(
        cls,
        frame: Frame,
        hessians_at: Callable[[Array, Array], Task[Cells]],
        members: Iterates,
        local: Linearisation,
    ) -> Task[ExactHessians]:
        residuals = constraint_residuals(frame.shape, local.levels)
        weights = np.where(members.restores[:, None], residuals, local.multipliers) / local.units
        found = yield from hessians_at(members.X, weights)
        matrices = [_in_lengths(matrix, lengths) for matrix, lengths in zip(found, local.lengths)]
        for i, matrix in enumerate(matrices):
            if not np.isfinite(entries(matrix)).all():
                matrices[i] = _mended(matrix, first_curvature(frame, local)[i])
        return cls(frame, matrices)

    @property
    def is_dear(self) -> bool:
        return self.frame.shape.n_var > SMALL

    def subproblems(self, local: Linearisation) -> Subproblems:
        if not self.is_dear:
            return dense_subproblems(self.frame, local, np.array(self.matrices))
        no_pairs = np.empty((0, self.frame.shape.n_var)), np.empty(0)
        return LargeSubproblems.of(self.frame, local, [Hessian(S, 0.0, *no_pairs) for S in self.matrices])

    def of_violation(self, local: Linearisation, rows: Integers) -> Array | None:
        return None if self.is_dear else convex_part(np.array(self.matrices)[rows])


def _in_lengths(matrix: Matrix, lengths: Array) -> Matrix:
    if is_sparse(matrix):
        return with_entries(matrix, matrix.data * lengths[rows_of_entries(matrix)] * lengths[matrix.indices])
    return matrix * lengths[:, None] * lengths


def _mended(matrix: Matrix, prior: float) -> Matrix:
    """Variables whose second derivatives are not finite, as a root's on its bound, get the prior instead."""
    failed = ~np.isfinite(matrix @ np.ones(matrix.shape[0]))
    finite = np.nan_to_num(entries(matrix), posinf=0, neginf=0)
    if is_sparse(matrix):
        return sparse.csr_array(with_entries(matrix, finite) + sparse.diags(prior * failed))
    return finite + np.diag(prior * failed)
