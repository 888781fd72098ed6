"""Jacobians, dense or sparse: how one is stored, and arithmetic on those of many points at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from .table import Array, Integers

Matrix = Any  # an array or a sparse.csr_array
T = TypeVar("T")

MAX_CACHED_PATTERNS = 6  # results that a function under `cached_by_pattern` keeps
# Up to so many variables, dense algebra on a whole batch beats sparse algebra on each member.
MAX_DENSE_VARIABLES = 100
MAX_ALWAYS_DENSE_ROWS = 10  # about as many as the objectives' rows, which are dense anyway
MAX_SPARSE_DENSITY = 1 / 3  # with a larger share of nonzero entries, the indices cost more than the zeros


def is_sparse(matrix: Matrix) -> bool:
    return not isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix


def as_sparse(matrix: Matrix) -> sparse.csr_array:
    return matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)


def entries(matrix: Matrix) -> Array:
    """The stored numbers."""
    return matrix.data if is_sparse(matrix) else matrix


def may_be_sparse(n_rows: int, n_var: int) -> bool:
    """Whether a Jacobian of this shape is large enough for sparse storage to pay."""
    return n_var > MAX_DENSE_VARIABLES and n_rows > MAX_ALWAYS_DENSE_ROWS


def stored(matrix: Matrix) -> Matrix:
    """The matrix in the form that suits its size and its share of zeros, whichever form it came in."""
    n_rows, n_var = matrix.shape
    if may_be_sparse(n_rows, n_var):
        n_nonzero = np.count_nonzero(entries(matrix))
        if n_nonzero <= MAX_SPARSE_DENSITY * n_rows * n_var:
            return as_sparse(matrix)
    return dense(matrix)


def stack_rows(blocks: Sequence[Matrix]) -> Matrix:
    """The blocks stacked vertically, in the form that `stored` chooses."""
    if len(blocks) == 1:
        return stored(blocks[0])
    if not any(map(is_sparse, blocks)):
        return stored(np.vstack(blocks))
    sparse_blocks = [sparse.csr_array(block) for block in blocks]
    return stored(sparse.vstack(sparse_blocks, format="csr"))


def _entries_per_row(matrix: sparse.csr_array) -> Integers:
    return matrix.indptr[1:] - matrix.indptr[:-1]


def rows_of_entries(matrix: sparse.csr_array) -> Integers:
    """The row of each stored entry, as `matrix.indices` is its column."""
    return np.arange(matrix.shape[0]).repeat(_entries_per_row(matrix))


def row_scaled_entries(matrix: sparse.csr_array, factors: Array) -> Array:
    """Each stored entry times the factor of its row."""
    return matrix.data * factors.repeat(_entries_per_row(matrix))


def with_entries(matrix: sparse.csr_array, data: Array) -> sparse.csr_array:
    """A matrix that shares the sparsity pattern, and has other entries.

    This skips the checks of SciPy's constructor, which take longer than the arithmetic.
    """
    twin = object.__new__(type(matrix))
    twin.__dict__ = {**matrix.__dict__, "data": data}
    return twin


def cached_by_pattern(layout: Callable[..., T]) -> Callable[..., T]:
    """Cache a function that depends only on the patterns of its sparse arguments, and on integers.

    A run's matrices mostly share a few patterns, and arranging one takes far longer than filling it.
    """
    cache: dict[tuple[Any, ...], T] = {}

    @wraps(layout)
    def cached(*arguments: Any) -> T:
        key = tuple(map(_cache_key, arguments))
        result = cache.get(key)
        if result is None:
            if len(cache) >= MAX_CACHED_PATTERNS:
                cache.clear()
            result = layout(*arguments)
            cache[key] = result
        return result

    return cached


def _cache_key(argument: Any) -> Any:
    if isinstance(argument, sparse.csr_array):
        return argument.shape, argument.indptr.tobytes(), argument.indices.tobytes()
    if isinstance(argument, np.ndarray):
        return argument.tobytes()
    return argument


def submatrix(matrix: Matrix, rows: Integers | None, columns: Integers | None) -> Matrix:
    """The given rows and columns, where None means all. The columns must be in rising order."""
    if not is_sparse(matrix):
        return _indexed(matrix, rows, columns)
    positions = _submatrix_positions(matrix, rows, columns)
    return with_entries(positions, matrix.data[positions.data])


def _indexed(matrix: Matrix, rows: Integers | None, columns: Integers | None) -> Matrix:
    chosen_rows = matrix if rows is None else matrix[rows]
    if columns is None or len(columns) == matrix.shape[1]:
        return chosen_rows
    return chosen_rows[:, columns]


@cached_by_pattern
def _submatrix_positions(
    matrix: sparse.csr_array, rows: Integers | None, columns: Integers | None
) -> sparse.csr_array:
    """The submatrix, with each entry replaced by its position in `matrix.data`."""
    numbered = with_entries(matrix, np.arange(len(matrix.data))).copy()
    return _indexed(numbered, rows, columns)


@dataclass(frozen=True)
class Assembly:
    """The layout of a sparse matrix that is a sum of blocks. It is found once, and filled many times."""

    pattern: sparse.csr_array
    slots: Integers  # for each entry of each block, its position in `pattern.data`

    @classmethod
    def of(cls, shape: tuple[int, int], *blocks: tuple[Array, Array | int]) -> Assembly:
        """Each block is given by the rows and the columns of its entries, which must broadcast together."""
        n_rows, n_columns = shape

        # Numbering the entries row by row makes their sorted order that of the CSR format.
        by_block = [np.ravel(np.multiply(rows, n_columns, dtype=int) + columns) for rows, columns in blocks]
        flat_indices, slots = np.unique(np.concatenate(by_block), return_inverse=True)

        indices = (flat_indices % n_columns).astype(np.intc)
        indptr = np.searchsorted(flat_indices, n_columns * np.arange(n_rows + 1)).astype(np.intc)
        pattern = sparse.csr_array((np.zeros(len(flat_indices)), indices, indptr), shape)
        return cls(pattern, slots)

    def filled(self, *values: Array) -> sparse.csr_array:
        """The matrix, from a vector of values for each block. Values in the same place are added."""
        data = np.bincount(self.slots, weights=np.concatenate(values), minlength=len(self.pattern.data))
        return with_entries(self.pattern, data)


@dataclass(frozen=True)
class DenseStack:
    """k dense matrices A, each of r rows and n columns. An argument has one row for each matrix."""

    matrices: Array  # (k, r, n)

    def __getitem__(self, members: Any) -> DenseStack:
        return DenseStack(self.matrices[members])

    def times(self, vectors: Array) -> Array:
        """A d, from (k, n) to (k, r)."""
        return (self.matrices @ vectors[..., None])[..., 0]

    def weighted(self, weights: Array) -> Array:
        """A' w, from (k, r) to (k, n)."""
        return (weights[:, None] @ self.matrices)[:, 0]

    def row_norms(self) -> Array:
        """The Euclidean norm of each row, (k, r)."""
        return np.sqrt(np.einsum("krn,krn->kr", self.matrices, self.matrices))

    def row_counts(self) -> Integers:
        """How many entries of each row are set, (k, r)."""
        return np.count_nonzero(self.matrices, axis=2)

    def first_rows(self, count: int) -> Array:
        """The first rows of each matrix, as a dense array (k, count, n)."""
        return self.matrices[:, :count]

    def scaled_rows(self, factors: Array) -> DenseStack:
        """diag(f) A, for factors (k, r)."""
        return DenseStack(self.matrices * factors[:, :, None])

    def scaled_columns(self, factors: Array) -> DenseStack:
        """A diag(f), for factors (k, n)."""
        return DenseStack(self.matrices * factors[:, None])

    def absolute(self) -> DenseStack:
        return DenseStack(np.abs(self.matrices))


@dataclass(frozen=True)
class SparseStack:
    """The operations of `DenseStack` for sparse matrices, whose patterns may differ."""

    matrices: list[sparse.csr_array]

    def __getitem__(self, members: Any) -> SparseStack:
        if isinstance(members, slice):
            return SparseStack(self.matrices[members])
        indices = np.arange(len(self.matrices))[members]
        return SparseStack([self.matrices[i] for i in indices])

    def times(self, vectors: Array) -> Array:
        return np.array([A @ d for A, d in zip(self.matrices, vectors)])

    def weighted(self, weights: Array) -> Array:
        return np.array([_transposed_times(A, w) for A, w in zip(self.matrices, weights)])

    def row_norms(self) -> Array:
        return np.sqrt([_squared_row_norms(A) for A in self.matrices])

    def row_counts(self) -> Integers:
        return np.array([_entries_per_row(A) for A in self.matrices])

    def first_rows(self, count: int) -> Array:
        return np.array([_first_rows(A, count) for A in self.matrices])

    def scaled_rows(self, factors: Array) -> SparseStack:
        return self._with_entries(row_scaled_entries(A, f) for A, f in zip(self.matrices, factors))

    def scaled_columns(self, factors: Array) -> SparseStack:
        return self._with_entries(A.data * f[A.indices] for A, f in zip(self.matrices, factors))

    def absolute(self) -> SparseStack:
        return self._with_entries(np.abs(A.data) for A in self.matrices)

    def _with_entries(self, data: Iterable[Array]) -> SparseStack:
        return SparseStack(list(map(with_entries, self.matrices, data)))


def _transposed_times(matrix: sparse.csr_array, weights: Array) -> Array:
    terms = row_scaled_entries(matrix, weights)
    return np.bincount(matrix.indices, weights=terms, minlength=matrix.shape[1])


def _squared_row_norms(matrix: sparse.csr_array) -> Array:
    return np.bincount(rows_of_entries(matrix), weights=matrix.data**2, minlength=matrix.shape[0])


def _first_rows(matrix: sparse.csr_array, count: int) -> Array:
    indptr = matrix.indptr[: count + 1]
    n_entries = indptr[-1]
    rows = np.arange(count).repeat(indptr[1:] - indptr[:-1])
    columns = matrix.indices[:n_entries]

    block = np.zeros((count, matrix.shape[1]))
    block[rows, columns] = matrix.data[:n_entries]
    return block


Stack = DenseStack | SparseStack


def stack(matrices: Iterable[Matrix]) -> Stack:
    """The matrices as one stack, which is sparse if any of them is."""
    listed = list(matrices)
    if any(map(is_sparse, listed)):
        return SparseStack(list(map(as_sparse, listed)))
    return DenseStack(np.array(listed))
