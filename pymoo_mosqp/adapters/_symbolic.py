"""Values and sparse derivatives of a CasADi Function from x to the model's outputs."""

from __future__ import annotations

import threading
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._base.matrices import MAX_SPARSE_DENSITY, Matrix, with_entries
from .._base.table import Array, Mask
from .._model.derivatives.colouring import max_short_row_entries
from .._model.linear_part import AffineRows
from .._problem.adapter_base import Adapter
from .._problem.linear_rows import LinearRows
from .._problem.model_description import Outputs, Variables
from ._common import max_hessian_entries
from ._linear import linear_part


class BufferedFunction:
    """A CasADi Function that reads and writes NumPy's arrays in place.

    That spares CasADi's conversions from and to NumPy, which take longer than most models do.
    """

    def __init__(self, function: Any) -> None:
        self.function = function
        self._per_thread = threading.local()

    def __call__(self, *arguments: Array) -> Array:
        """The nonzeros of all results; NaN if an integrator or a root finder fails.

        The next call overwrites the vector, so the caller must copy it.
        """
        if not hasattr(self._per_thread, "workspace"):
            self._per_thread.workspace = _Workspace(self.function)
        workspace = self._per_thread.workspace

        for place, argument in zip(workspace.arguments, arguments):
            place[:] = argument
        try:
            workspace.run()
            has_failed = workspace.buffer.ret()
        except RuntimeError:
            has_failed = True
        if has_failed:
            workspace.results[:] = np.nan
        return workspace.results


class _Workspace:
    """The arrays to which a Function's buffer points."""

    def __init__(self, function: Any) -> None:
        self.buffer, self.run = function.buffer()
        self.arguments = [np.empty(function.nnz_in(i)) for i in range(function.n_in())]
        for i, argument in enumerate(self.arguments):
            self.buffer.set_arg(i, argument.data)

        ends = np.cumsum([function.nnz_out(i) for i in range(function.n_out())])
        self.results = np.empty(ends[-1])
        for i, result in enumerate(np.split(self.results, ends[:-1])):
            self.buffer.set_res(i, result.data)


class MatrixFunction:
    """A matrix expression, as a function that returns arrays, or SciPy's matrices of one pattern."""

    def __init__(self, inputs: list[Any], expression: Any) -> None:
        import casadi

        self.shape = expression.shape
        self.pattern = None
        if _is_dense(expression):
            expression = casadi.densify(expression)
        else:
            self.pattern = _pattern_of(expression)
        # CasADi stores a matrix by columns, so the transpose gives its entries by rows.
        self.function = BufferedFunction(casadi.Function("matrix", inputs, [expression.T]))

    def __call__(self, *arguments: Array) -> Matrix:
        entries = self.function(*arguments).copy()
        return entries.reshape(self.shape) if self.pattern is None else with_entries(self.pattern, entries)


def _pattern_of(expression: Any) -> sparse.csr_array:
    starts, columns = expression.sparsity().get_crs()
    parts = np.zeros(len(columns)), np.array(columns, np.intc), np.array(starts, np.intc)
    pattern = sparse.csr_array(parts, shape=expression.shape)
    pattern.sum_duplicates()  # there are none, but this marks the matrix as canonical for SciPy
    return pattern


def jacobian_of(outputs: Any, x: Any) -> Any:
    """The symbolic Jacobian, with its long rows differentiated apart from the others.

    A long row beside a dense column would cost one sweep of automatic differentiation for each variable.
    """
    import casadi

    row_starts, _ = casadi.jacobian_sparsity(outputs, x).get_crs()
    is_long = np.diff(row_starts) > max_short_row_entries(x.numel())
    groups = [rows for rows in (np.flatnonzero(is_long), np.flatnonzero(~is_long)) if len(rows)]
    stacked = casadi.vertcat(*(casadi.jacobian(outputs[rows.tolist()], x) for rows in groups))
    original_order = np.argsort(np.concatenate(groups))
    return stacked[original_order.tolist(), :]


def _is_dense(matrix: Any) -> bool:
    return bool(matrix.nnz() > MAX_SPARSE_DENSITY * matrix.size1() * matrix.size2())


def _inlined(function: Any, x: Any) -> list[Any]:
    """The function's results as expressions of x, and not as a call of the function."""
    always_inline = True  # CasADi takes no keywords
    return list(function.call([x], always_inline))


class Symbolic(Adapter):
    """An adapter whose recipe is a CasADi Function of x: the base of those for CasADi and for Pyomo.

    The Function's first result holds the objectives and constraints. A second one, if there is any, holds
    what is only reported.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Build the derivatives now, so that their time does not count against a run's limit.
        _ = self._jacobian_function, self._hessian_function

    def _outputs(self, X: Array) -> Array:
        outputs = np.empty((len(X), self._recipe.nnz_out()))
        for row, x in zip(outputs, X):
            row[:] = self._output_function(x)
        return outputs

    def _linear_rows(self, variables: Variables, outputs: Outputs) -> LinearRows:
        rows, are_linear = self._linear_part
        n_obj = len(outputs.objectives)
        return LinearRows.of(rows.slopes[n_obj:], rows.intercepts[n_obj:], are_linear[n_obj:])

    def linear_outputs(self) -> AffineRows:
        rows, are_linear = self._linear_part
        signed = AffineRows(
            slopes=sparse.csr_array(sparse.diags_array(self._signs) @ rows.slopes[self._rows]),
            intercepts=self._signs * (rows.intercepts[self._rows] - self._limits),
            outputs=np.arange(len(self._rows)),
        )
        are_finite = np.isfinite(abs(signed.slopes).sum(axis=1) + signed.intercepts)
        return signed[are_linear[self._rows] & are_finite]

    def _jacobian(self, x: Array) -> Matrix:
        assert self._jacobian_function is not None
        return self._jacobian_function(x)

    def _hessian(self, x: Array, multipliers: Array) -> Matrix:
        assert self._hessian_function is not None
        return self._hessian_function(x, multipliers)

    def contents(self) -> Any:
        """The expressions, rewritten in a symbol of ours.

        The names of the user's symbols depend on how many others the process has made before them.
        """
        import casadi

        kind: Any = casadi.SX if self._recipe.is_a("SXFunction") else casadi.MX
        x = kind.sym("x", self.n_var)
        try:
            return casadi.Function("outputs", [x], _inlined(self._recipe, x)).serialize()
        except RuntimeError:  # it has a Callback, so only its values can show a change
            return None

    @property
    def has_jacobian(self) -> bool:
        return self._jacobian_function is not None

    @property
    def has_hessian(self) -> bool:
        return self._hessian_function is not None

    @cached_property
    def _output_function(self) -> BufferedFunction:
        return BufferedFunction(self._recipe)

    @cached_property
    def _expressions(self) -> tuple[Any, Any]:
        """The symbol x, and the objectives and constraints as expressions of it."""
        x = self._recipe.sx_in(0) if self._recipe.is_a("SXFunction") else self._recipe.mx_in(0)
        return x, _inlined(self._recipe, x)[0]

    @cached_property
    def _linear_part(self) -> tuple[AffineRows, Mask]:
        """The objectives and constraints, with zeros for the nonlinear ones; and a mask of the others.

        They are read at x = 0, where the intercepts are exact. The nonlinear ones may be undefined there.
        """
        import casadi

        x, expressions = self._expressions
        linear, are_linear = linear_part(x, expressions)
        coefficients = casadi.Function("linear", [x], [jacobian_of(linear, x), linear])
        jacobian, values = coefficients(0)
        slopes = sparse.csr_array(jacobian.sparse())
        return AffineRows(slopes, values.full().ravel(), np.arange(len(are_linear))), are_linear

    @cached_property
    def _jacobian_function(self) -> MatrixFunction | None:
        """None for a model with a part that CasADi cannot differentiate, such as a Callback."""
        x, outputs = self._expressions
        try:
            return MatrixFunction([x], jacobian_of(outputs, x))
        except RuntimeError:
            return None

    @cached_property
    def _hessian_function(self) -> MatrixFunction | None:
        """None if CasADi cannot differentiate the model twice, or if the Hessian has too many entries."""
        import casadi

        x, outputs = self._expressions
        multipliers = type(x).sym("multipliers", outputs.numel())
        try:
            gradient = casadi.gradient(casadi.dot(multipliers, outputs), x)
            pattern = casadi.jacobian_sparsity(gradient, x)
            if pattern.nnz() > max_hessian_entries(x.numel()):
                return None
            # The colouring that exploits symmetry takes minutes on a dense pattern.
            options = {"symmetric": not _is_dense(pattern)}
            return MatrixFunction([x, multipliers], casadi.jacobian(gradient, x, options))
        except RuntimeError:
            return None
