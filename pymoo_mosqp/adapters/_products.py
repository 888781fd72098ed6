"""A sparse matrix from few products with it, where its pattern is not known beforehand."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base.matrices import MAX_SPARSE_DENSITY, Matrix, rows_of_entries, with_entries
from .._base.table import Array
from .._model.derivatives.colouring import Colouring, max_short_row_entries

Products = Callable[[Array], Array]  # from vectors, as rows, to their products with the matrix

MAX_ROWS_PER_CALL = 128  # while the matrix is read whole
DOUBLE_PRODUCT_ROUNDING = 1e-10  # relative to the sum of the sizes of a product's terms
SINGLE_PRODUCT_ROUNDING = 1e-5  # the same, in single precision


def rows_per_call(n_rows: int, max_rows: int = MAX_ROWS_PER_CALL) -> int:
    """The rows are shared out evenly, so that the last call needs little padding."""
    n_calls = math.ceil(n_rows / max_rows)
    return math.ceil(n_rows / n_calls)


@dataclass
class Compression:
    """Finds a sparse matrix A at one point after another, and learns its pattern meanwhile.

    Columns that share no row share one product A v (Curtis, Powell and Reid, 1974). A long row gets a product
    w' A of its own. One more product checks the pattern. If an entry has appeared, the matrix is read whole,
    and the pattern grows. So a branch of the model that no earlier point has taken is not missed.
    """

    shape: tuple[int, int]
    colouring: Colouring | None = None  # of all the entries that have been seen
    rounding: float = DOUBLE_PRODUCT_ROUNDING

    def matrix(self, right: Products, left: Products) -> Matrix:
        """A, from the functions for A v and for w' A."""
        if self._is_dense:
            return np.vstack(list(self._blocks(left)))

        found = None
        if self.colouring is not None:
            found = self._by_colour(self.colouring, right, left)
        if found is None:
            found = self.whole(left)
        assert found is not None
        return found

    def whole(self, left: Products, max_entries: float = np.inf) -> Matrix | None:
        """A, read row by row; or None as soon as it has shown more than `max_entries`."""
        blocks = []
        for rows in self._blocks(left):
            blocks.append(sparse.csr_array(rows))
            if sum(block.nnz for block in blocks) > max_entries:
                return None

        matrix = sparse.csr_array(sparse.vstack(blocks, format="csr"))
        if np.isfinite(matrix.data).all():
            self._extend_pattern(matrix)
        return matrix

    @property
    def _is_dense(self) -> bool:
        """Whether so many entries have been seen that their pattern saves nothing."""
        max_entries = MAX_SPARSE_DENSITY * math.prod(self.shape)
        return self.colouring is not None and self.colouring.pattern.nnz > max_entries

    def _blocks(self, left: Products) -> Iterator[Array]:
        """The rows of A, some at a time."""
        n_rows = self.shape[0]
        block_size = rows_per_call(n_rows)
        for start in range(0, n_rows, block_size):
            # The last call is padded with zeros, as another shape would be compiled anew.
            unit_vectors = np.eye(block_size, n_rows, k=start)
            yield left(unit_vectors)[: n_rows - start]

    def _extend_pattern(self, matrix: sparse.csr_array) -> None:
        pattern = sparse.csr_array(matrix != 0)
        if self.colouring is not None:
            pattern = pattern + self.colouring.pattern
        self.colouring = Colouring.of(pattern, longest=max_short_row_entries(self.shape[1]))

    def _by_colour(self, colouring: Colouring, right: Products, left: Products) -> Matrix | None:
        """A, on the known pattern; or None if the check finds an entry outside it."""
        colour_vectors = colouring.colours == np.arange(colouring.count)[:, None]
        check_vector = 2 + np.sin(np.arange(self.shape[1]))  # positive and irregular, so that little cancels
        products = right(np.vstack([colour_vectors, check_vector]))

        entries = colouring.expand(products[:-1]).data
        if len(colouring.long_rows):
            self._fill_long_rows(entries, colouring, left)
        matrix = with_entries(colouring.pattern, entries)

        errors = np.abs(matrix @ check_vector - products[-1])
        is_missed = errors > self.rounding * (abs(matrix) @ check_vector)
        return None if is_missed.any() else matrix

    def _fill_long_rows(self, entries: Array, colouring: Colouring, left: Products) -> None:
        """Overwrite the entries of the long rows, which the colours do not tell apart."""
        long_rows = colouring.long_rows
        unit_vectors = np.where(long_rows[:, None] == np.arange(self.shape[0]), 1.0, 0.0)
        dense_rows = left(unit_vectors)

        entry_rows = rows_of_entries(colouring.pattern)
        is_long = np.isin(entry_rows, long_rows)
        places = np.searchsorted(long_rows, entry_rows[is_long])
        entries[is_long] = dense_rows[places, colouring.pattern.indices[is_long]]
