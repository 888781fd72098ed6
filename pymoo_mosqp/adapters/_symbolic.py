"""Values and sparse derivatives of a CasADi Function from x to the model's outputs."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._matrices import Matrix, with_entries
from .._pymoo.adapter import Adapter
from .._table import Array
from ._common import most_hessian_entries


class SparseFunction:
    """A matrix expression, as a function that returns SciPy's matrices of one pattern."""

    def __init__(self, inputs: list[Any], expression: Any) -> None:
        import casadi

        self.function = casadi.Function("matrix", inputs, [expression.T])  # CasADi stores columns
        starts, columns = (np.array(own, np.intc) for own in self.function.sparsity_out(0).get_ccs())
        self.pattern = sparse.csr_array((np.zeros(len(columns)), columns, starts), expression.shape)

    def __call__(self, *arguments: Array) -> sparse.csr_array:
        return with_entries(self.pattern, _call(self.function, *arguments))


def _call(function: Any, *arguments: Array) -> Array:
    """The nonzeros of the result, or NaN if an integrator or a root finder inside has failed.

    A buffer spares CasADi's conversions from and to NumPy, which take longer than most models do.
    """
    arrays, result = [np.array(own, dtype=float) for own in arguments], np.empty(function.nnz_out(0))
    buffer, run = function.buffer()
    for place, array in enumerate(arrays):
        buffer.set_arg(place, array.data)
    buffer.set_res(0, result.data)
    try:
        run()
    except RuntimeError:
        return np.full_like(result, np.nan)
    return np.full_like(result, np.nan) if buffer.ret() else result


class Symbolic(Adapter):
    """The recipe is that Function."""

    def _outputs(self, X: Array) -> Array:
        return np.array([_call(self._recipe, x) for x in X])

    def _jacobian(self, x: Array) -> Matrix:
        assert self._slopes is not None
        return self._slopes(x)

    def _hessian(self, x: Array, multipliers: Array) -> Matrix:
        assert self._bends is not None
        return self._bends(x, multipliers)

    @property
    def has_jacobian(self) -> bool:
        return self._slopes is not None

    @property
    def has_hessian(self) -> bool:
        return self._bends is not None

    @cached_property
    def _expressions(self) -> tuple[Any, Any]:
        """x and the outputs."""
        x = self._recipe.sx_in(0) if self._recipe.is_a("SXFunction") else self._recipe.mx_in(0)
        return x, self._recipe.call([x], True)[0]

    @cached_property
    def _slopes(self) -> SparseFunction | None:
        """None for a model with a part that CasADi cannot differentiate, such as a Callback."""
        import casadi

        x, outputs = self._expressions
        try:
            return SparseFunction([x], casadi.jacobian(outputs, x))
        except RuntimeError:
            return None

    @cached_property
    def _bends(self) -> SparseFunction | None:
        import casadi

        x, outputs = self._expressions
        multipliers = type(x).sym("multipliers", outputs.numel())
        try:
            gradient = casadi.gradient(casadi.dot(multipliers, outputs), x)
            if casadi.jacobian_sparsity(gradient, x).nnz() > most_hessian_entries(x.numel()):
                return None
            return SparseFunction([x, multipliers], casadi.jacobian(gradient, x, {"symmetric": True}))
        except RuntimeError:
            return None
