"""The KKT equations of a sparse quadratic program for one active set, solved by an LDL' factorisation.

    [ P   A' ] [ z           ]   [ -q                ]
    [ A   0  ] [ multipliers ] = [ the active limits ]

An active set selects a *face* of the feasible set. Its unknowns are the variables that are not on a bound,
and the multipliers of the active rows. The mask `on_face` marks those among all of (z, multipliers). The
others keep their places, with rows of the identity, so that all faces share one pattern and one ordering.

QDLDL does not pivot to avoid zeros. So the diagonal is moved away from zero, up for the variables and down
for the multipliers, and iterative refinement removes the error of that regularisation.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from ..._base.matrices import Assembly, cached_by_pattern, rows_of_entries, with_entries
from ..._base.table import Array, Mask

STABLE_REGULARISATION = 1e-8  # the root of the machine's precision (Gill, Saunders and Shinnerl, 1996)
# For a model on a fine grid, whose least singular values the stable one hides. Rounding may spoil it.
SMALL_REGULARISATION = 1e-10
REFINEMENT_STEPS = 3  # with each factorisation
# The error that may remain in A z. A fine grid has huge multipliers, which magnify it.
MAX_ROW_ERROR = 1e-12
GMRES_ITERATIONS = 20  # it needs about one for each singular value that is still hidden
GMRES_TOLERANCE = 1e-4  # relative to the residual that refinement has left


class KKTPattern:
    """What all KKT matrices of one sparsity pattern share.

    Above all, that is the solver with its ordering, which takes ten times as long as a factorisation.
    """

    def __init__(self, P: sparse.csr_array, A: sparse.csr_array) -> None:
        n_rows, n = A.shape
        size = n + n_rows
        unknowns = np.arange(size)
        multiplier_rows = n + rows_of_entries(A)

        P_block = (rows_of_entries(P), P.indices)
        A_block = (multiplier_rows, A.indices)
        transposed_A_block = (A.indices, multiplier_rows)
        diagonal_block = (unknowns, unknowns)
        self.assembly = Assembly.of((size, size), P_block, A_block, transposed_A_block, diagonal_block)

        # QDLDL takes the upper triangle by columns, which is the lower triangle by rows.
        whole = self.assembly.pattern
        entry_rows = rows_of_entries(whole)
        self.triangle = np.flatnonzero(whole.indices <= entry_rows)  # its places among the entries
        self.rows = whole.indices[self.triangle].astype(int)
        self.columns = entry_rows[self.triangle]
        identity_entries = np.where(self.rows == self.columns, 1.0, 0.0)
        self.upper = sparse.csc_matrix((identity_entries, (self.rows, self.columns)), whole.shape)

        self.diagonal = self.upper.indptr[1:].astype(int) - 1  # each column ends in its diagonal entry
        self.signs = np.where(unknowns < n, 1.0, -1.0)  # of the regularisation
        self._per_thread = threading.local()

    @property
    def solver(self) -> Any:
        """This thread's QDLDL solver, which holds the factors that it computed last."""
        if not hasattr(self._per_thread, "solver"):
            self._per_thread.solver = qdldl.Solver(self.upper, upper=True)
        return self._per_thread.solver


_cached_pattern = cached_by_pattern(KKTPattern)


class Estimate(NamedTuple):
    """An approximate solution of a face's equations."""

    unknowns: Array  # z, then the rows' multipliers
    products: Array  # P z + A'multipliers, then A z
    residual: Array  # 0 outside the face


@dataclass(frozen=True)
class KKTMatrix:
    """The matrix [[P, A'], [A, 0]], and the solution of its equations on any face."""

    n: int  # the number of variables
    matrix: sparse.csr_array
    pattern: KKTPattern

    @classmethod
    def of(cls, P: sparse.csr_array, A: sparse.csr_array) -> KKTMatrix:
        n_rows, n = A.shape
        pattern = _cached_pattern(P, A)
        matrix = pattern.assembly.filled(P.data, A.data, A.data, np.zeros(n + n_rows))
        return cls(n, matrix, pattern)

    def factors(self, on_face: Mask, shift: Array | float = 0.0) -> Any:
        """The factors on a face, valid until the next call; or None unless P + diag(shift) is convex there.

        It is convex if D has one positive entry for each variable, and one negative entry for each row
        (Nocedal and Wright, Theorem 16.3).
        """
        solver = self._factorised(on_face, shift, STABLE_REGULARISATION)
        pivots = solver.factors()[1]
        n_rows = len(on_face) - self.n
        is_convex = np.count_nonzero(pivots > 0) == self.n and np.count_nonzero(pivots < 0) == n_rows
        return solver if is_convex else None

    def solve(self, on_face: Mask, right_side: Array, start: Array) -> Estimate | None:
        """The unknowns (z, multipliers) that solve a face's equations; or None if P is not convex there.

        They are refined from `start` by many digits. Those outside the face stay as they are in `start`.
        """
        factors = self.factors(on_face)
        if factors is None:
            return None

        equations = _FaceEquations(self, on_face, right_side)
        stable = equations.refined(factors, equations.at(start))
        stable_error = equations.row_error(stable)
        if stable_error <= MAX_ROW_ERROR:
            return stable

        finer_factors = self._factorised(on_face, shift=0.0, regularisation=SMALL_REGULARISATION)
        finer = equations.refined(finer_factors, stable)
        if MAX_ROW_ERROR < equations.row_error(finer) < stable_error:
            finer = equations.after_gmres(finer_factors, finer)
        return finer if equations.row_error(finer) < stable_error else stable

    def _factorised(self, on_face: Mask, shift: Array | float, regularisation: float) -> Any:
        """The solver, with the factors of the regularised matrix on a face."""
        pattern = self.pattern
        is_kept = on_face[pattern.rows] & on_face[pattern.columns]
        data = np.where(is_kept, self.matrix.data[pattern.triangle], 0.0)

        regularised_diagonal = data[pattern.diagonal] + shift + regularisation * pattern.signs
        data[pattern.diagonal] = np.where(on_face, regularised_diagonal, pattern.signs)

        pattern.solver.update(with_entries(pattern.upper, data), upper=True)
        return pattern.solver


@dataclass(frozen=True)
class _FaceEquations:
    """The equations of one face without regularisation, and the ways of coming nearer to their solution."""

    kkt: KKTMatrix
    on_face: Mask
    right_side: Array

    def at(self, unknowns: Array) -> Estimate:
        products = self.kkt.matrix @ unknowns
        return Estimate(unknowns, products, residual=np.where(self.on_face, self.right_side - products, 0.0))

    def row_error(self, estimate: Estimate) -> float:
        """The largest error in the active rows of A z, relative to the largest entry of z."""
        n = self.kkt.n
        error = np.abs(estimate.residual[n:]).max(initial=0)
        return float(error / (np.abs(estimate.unknowns[:n]).max() + 1e-300))

    def refined(self, factors: Any, estimate: Estimate) -> Estimate:
        """The estimate after some steps of iterative refinement."""
        for _ in range(REFINEMENT_STEPS):
            estimate = self.at(estimate.unknowns + factors.solve(estimate.residual))
        return estimate

    def after_gmres(self, factors: Any, estimate: Estimate) -> Estimate:
        """The estimate after one cycle of GMRES, with the factors as its preconditioner."""

        def preconditioned_product(vector: Array) -> Array:
            return factors.solve(np.where(self.on_face, self.kkt.matrix @ vector, 0.0))

        operator = LinearOperator(self.kkt.matrix.shape, preconditioned_product, dtype=float)
        right_side = factors.solve(estimate.residual)
        correction, _ = gmres(operator, right_side, rtol=GMRES_TOLERANCE, restart=GMRES_ITERATIONS, maxiter=1)
        return self.at(estimate.unknowns + correction)
