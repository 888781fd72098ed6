"""One member's subproblem as a sparse program."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._matrices import from_entries, rows_of_entries
from .._model.shape import Shape
from .._table import Array, Integers
from . import sparse_qp
from .large_curvature import Hessian
from .linearisation import Linearisation
from .sparse_qp import SparseProgram
from .subproblem import Direction, as_direction, expected_sides


@dataclass(frozen=True)
class SparseSubproblem:
    """z = (d, t / size, u), where further equalities u = V d carry the low rank of B."""

    shape: Shape
    local: Linearisation
    program: SparseProgram  # its limits on the outputs' rows are set for each solution
    sides: Array  # the limits that are expected to bind
    norms: Array  # (n_rows,) by which the rows were divided

    @classmethod
    def of(cls, shape: Shape, local: Linearisation, B: Hessian) -> SparseSubproblem:
        """The program of a single member, laid out as `subproblem.programs_of` does for dense ones."""
        n = shape.n_var
        m = shape.n_obj
        size = local.size[0]
        rank = len(B.V)
        total = n + 1 + rank
        rows = sparse.csr_array(local.rows.matrices[0])
        objectives = local.rows.first_rows(m)[0]
        norms = np.r_[np.maximum(np.linalg.norm(objectives, axis=1), size), np.ones(shape.n_rows - m)]
        owners = rows_of_entries(rows)
        lifted = shape.n_rows + np.arange(rank)
        A = from_entries(
            (shape.n_rows + rank, total),
            (owners, rows.indices, rows.data / norms[owners]),
            (np.arange(m), n, -size / norms[:m]),
            (lifted[:, None], np.arange(n), B.V / np.sqrt(size)),
            (lifted, n + 1 + np.arange(rank), -1.0),
        )
        diagonal = np.arange(total), np.arange(total), np.r_[np.full(n, B.gamma / size), 0, B.signs]
        if B.S is None:
            measured = None
            P = from_entries((total, total), diagonal)
        else:
            S = sparse.csr_array(B.S)
            measured = from_entries((total, total), (rows_of_entries(S), S.indices, S.data / size))
            P = measured + from_entries((total, total), diagonal) if B.gamma or rank else measured
        q = np.r_[local.rho[0] * objectives.sum(0) / size, 1, np.zeros(rank)]

        (lower,), (upper,) = local.box
        free = np.full(1 + rank, np.inf)
        limits = np.zeros(A.shape[0])
        program = SparseProgram(P, q, A, np.r_[lower, -free, limits], np.r_[upper, free, limits], measured)
        sides = np.r_[expected_sides(shape, local, 1 + rank)[0], np.ones(rank)]
        return cls(shape, local, program, sides, norms)

    def solve(self, members: Integers, levels: Array) -> Direction:
        shape = self.shape
        lower = self.program.lower.copy()
        upper = self.program.upper.copy()
        rows = len(self.program.q) + np.arange(shape.n_rows)
        upper[rows] = -levels[0] / self.norms
        lower[rows] = np.where(np.arange(shape.n_rows) < shape.n_obj + shape.n_ieq, -np.inf, upper[rows])
        found = sparse_qp.solve(replace(self.program, lower=lower, upper=upper), self.sides)
        return as_direction(shape, self.local, found, found.multipliers[:, rows] / self.norms)
