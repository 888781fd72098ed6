"""Jacobians, dense or sparse: how one is stored, and arithmetic on those of many points at once."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ._table import Array, Integers

Matrix = Any  # an array or a sparse.csr_array
SMALL = 100  # variables; up to here, dense algebra on a whole batch beats sparse algebra on each member
FEW_ROWS = 10  # about as many as the objectives' rows, which are dense anyway
DENSE_SHARE = 1 / 3  # of the entries; with more, the indices cost more than the zeros


def is_sparse(matrix: Matrix) -> bool:
    return not isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix


def entries(matrix: Matrix) -> Array:
    """The stored numbers."""
    return matrix.data if is_sparse(matrix) else matrix


def may_be_sparse(n_rows: int, n_var: int) -> bool:
    return n_var > SMALL and n_rows > FEW_ROWS


def stored(matrix: Matrix) -> Matrix:
    """The matrix in the form that suits its size and its share of zeros, whichever form it came in."""
    n_rows, n_var = matrix.shape
    if may_be_sparse(n_rows, n_var) and np.count_nonzero(entries(matrix)) <= DENSE_SHARE * n_rows * n_var:
        return matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)
    return dense(matrix)


def on_top(blocks: Sequence[Matrix]) -> Matrix:
    """The blocks' rows as one stored matrix."""
    if len(blocks) == 1:
        return stored(blocks[0])
    if not any(map(is_sparse, blocks)):
        return stored(np.vstack(blocks))
    return stored(sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr"))


def submatrix(matrix: Matrix, rows: Integers | None, columns: Integers) -> Matrix:
    """Those rows, or all for None, and those columns. Both are in rising order."""
    if not is_sparse(matrix):
        return (matrix if rows is None else matrix[rows])[:, columns]
    if len(columns) == matrix.shape[1]:
        return matrix if rows is None or len(rows) == matrix.shape[0] else matrix[rows]
    # SciPy's own indexing takes several times as long.
    numbers = np.full(matrix.shape[1], -1, matrix.indices.dtype)
    numbers[columns] = np.arange(len(columns))
    indices = numbers[matrix.indices]
    kept = indices >= 0
    if rows is not None:
        wanted = np.zeros(matrix.shape[0], bool)
        wanted[rows] = True
        kept &= np.repeat(wanted, np.diff(matrix.indptr))
    ends = np.concatenate([[0], kept.cumsum()])[
        matrix.indptr[1:] if rows is None else matrix.indptr[rows + 1]
    ]
    starts = np.concatenate([[0], ends]).astype(indices.dtype)
    return sparse.csr_array((matrix.data[kept], indices[kept], starts), (len(ends), len(columns)))


def rows_of_entries(matrix: sparse.csr_array) -> Integers:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def from_entries(
    shape: tuple[int, int], *blocks: tuple[Array, Array | int, Array | float]
) -> sparse.csr_array:
    """The sum of blocks, each given by rows, columns and values that broadcast together."""
    parts = zip(*(np.broadcast_arrays(*block) for block in blocks))
    rows, columns, values = (np.concatenate([piece.ravel() for piece in part]) for part in parts)
    return sparse.csr_array((values, (rows.astype(np.intc), columns.astype(np.intc))), shape)


def with_entries(matrix: sparse.csr_array, data: Array) -> sparse.csr_array:
    """A matrix that shares the pattern. This skips SciPy's checks, which take longer than the arithmetic."""
    twin = copy.copy(matrix)
    twin.data = data
    return twin


@dataclass(frozen=True)
class DenseStack:
    """k matrices of r rows and n columns. Vectors come as one row for each matrix."""

    matrices: Array

    def __getitem__(self, members: Any) -> DenseStack:
        return DenseStack(self.matrices[members])

    def times(self, vectors: Array) -> Array:
        """A d, from (k, n) to (k, r)."""
        return (self.matrices @ vectors[..., None])[..., 0]

    def weighted(self, weights: Array) -> Array:
        """A' w, from (k, r) to (k, n)."""
        return (weights[:, None] @ self.matrices)[:, 0]

    def row_norms(self) -> Array:
        return np.sqrt(np.einsum("krn,krn->kr", self.matrices, self.matrices))

    def row_counts(self) -> Integers:
        """How many entries of each row are set."""
        return np.count_nonzero(self.matrices, axis=2)

    def first_rows(self, count: int) -> Array:
        """(k, count, n), dense."""
        return self.matrices[:, :count]

    def scaled_rows(self, factors: Array) -> DenseStack:
        return DenseStack(self.matrices * factors[:, :, None])

    def scaled_columns(self, factors: Array) -> DenseStack:
        return DenseStack(self.matrices * factors[:, None])

    def absolute(self) -> DenseStack:
        return DenseStack(np.abs(self.matrices))


@dataclass(frozen=True)
class SparseStack:
    """The same for sparse matrices, whose patterns may differ."""

    matrices: list[sparse.csr_array]

    def __getitem__(self, members: Any) -> SparseStack:
        return SparseStack([self.matrices[i] for i in np.arange(len(self.matrices))[members]])

    def times(self, vectors: Array) -> Array:
        return np.array([A @ d for A, d in zip(self.matrices, vectors)])

    def weighted(self, weights: Array) -> Array:
        return np.array([A.T @ w for A, w in zip(self.matrices, weights)])

    def row_norms(self) -> Array:
        return np.sqrt([np.bincount(rows_of_entries(A), A.data**2, A.shape[0]) for A in self.matrices])

    def row_counts(self) -> Integers:
        return np.array([np.diff(A.indptr) for A in self.matrices])

    def first_rows(self, count: int) -> Array:
        return np.array([_first_rows(A, count) for A in self.matrices])

    def scaled_rows(self, factors: Array) -> SparseStack:
        return self._with(A.data * np.repeat(f, np.diff(A.indptr)) for A, f in zip(self.matrices, factors))

    def scaled_columns(self, factors: Array) -> SparseStack:
        return self._with(A.data * f[A.indices] for A, f in zip(self.matrices, factors))

    def absolute(self) -> SparseStack:
        return self._with(np.abs(A.data) for A in self.matrices)

    def _with(self, data: Iterable[Array]) -> SparseStack:
        return SparseStack(list(map(with_entries, self.matrices, data)))


def _first_rows(matrix: sparse.csr_array, count: int) -> Array:
    rows = np.zeros((count, matrix.shape[1]))
    starts = matrix.indptr[: count + 1]
    rows[np.repeat(np.arange(count), np.diff(starts)), matrix.indices[: starts[-1]]] = matrix.data[
        : starts[-1]
    ]
    return rows


Stack = DenseStack | SparseStack


def stack(matrices: Iterable[Matrix]) -> Stack:
    listed = list(matrices)
    if any(map(is_sparse, listed)):
        return SparseStack([matrix if is_sparse(matrix) else sparse.csr_array(matrix) for matrix in listed])
    return DenseStack(np.array(listed))
