"""CasADi's Opti as a pymoo problem."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._matrices import Matrix
from .._pymoo.adapter import Outputs, Variables
from .._table import Array, Mask
from ._common import element_names, tool
from ._symbolic import Symbolic

LARGE_MATRIX = 1000  # entries; expanding a product with more into scalars would make it slower


class CasadiProblem(Symbolic):
    """The variables, constraints, parameters and initial values of an `Opti`, with several objectives.

    Parameters
    ----------
    opti
        A ``casadi.Opti``. What it was told to minimise is not used.
    objectives
        The expressions to minimise: a list, or a dict of them by name.
    variables
        Names for the table and the plot: a dict of variables, or of parts of them such as ``X[1, :]``.
    **kwargs
        For pymoo's `Problem`, such as `elementwise_runner`.
    """

    __module__ = "pymoo_mosqp.adapters"
    tool = "CasADi"

    def __init__(
        self,
        opti: Any,
        objectives: Sequence[Any] | Mapping[str, Any],
        variables: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        ca = tool("casadi", "casadi")
        if not isinstance(opti, ca.Opti):
            raise TypeError(f"CasadiProblem needs a casadi.Opti; got a {type(opti).__name__}.")
        self._model, details = opti, opti.advanced
        for constraint in details.constraints():
            if details.get_meta_con(constraint).type == ca.OPTI_PSD:
                raise ValueError(
                    f"MOSQP cannot take the semidefinite constraint {constraint}. "
                    "For limits on a matrix's elements, write casadi.vec(A) >= 0."
                )
        goals = _by_name(objectives)
        outputs = ca.densify(ca.vertcat(*goals.values(), opti.g))
        self._symbols = details.symvar(outputs, ca.OPTI_VAR)
        parameters = details.symvar(outputs, ca.OPTI_PAR)
        outputs = ca.graph_substitute(outputs, parameters, [ca.MX(ca.DM(opti.value(p))) for p in parameters])
        x = ca.vertcat(ca.MX(0, 1), *map(ca.vec, self._symbols))
        function = _fastest(ca.Function("outputs", [x], [outputs]))

        sizes = [symbol.numel() for symbol in self._symbols]
        domains = [details.get_meta(symbol).domain for symbol in self._symbols]
        free = Variables(
            _variable_names(self._symbols, x, variables or {}),
            lower=np.full(x.numel(), -np.inf),
            upper=np.full(x.numel(), np.inf),
            guess=_numbers(opti, x),
            are_integers=np.repeat(domains, sizes) == ca.OPTI_DOMAIN_INTEGER,
        )
        names = [f"g[{row}]" for row in range(opti.g.numel())]
        limits = _numbers(opti, opti.lbg), _numbers(opti, opti.ubg)
        try:
            self._plain, are_linear = function, _may_be_bounds(function)
        except RuntimeError:
            self._plain = _differentiable(x, outputs)
            are_linear = _may_be_bounds(self._plain)
        super().__init__(
            function,
            free,
            Outputs(list(goals), names, *limits, are_linear=are_linear[len(goals) :]),
            **kwargs,
        )

    def load(self, x: Any) -> None:
        """Make a design the Opti's initial values. ``opti.value(e, opti.initial())`` then evaluates `e`."""
        design, ends = self._design(x), np.cumsum([symbol.numel() for symbol in self._symbols])
        for symbol, values in zip(self._symbols, np.split(design, ends)):
            self._model.set_initial(symbol, values.reshape(symbol.shape, order="F"))

    def _linearised(self, x: Array) -> tuple[Matrix, Array]:
        if self.has_jacobian:
            return super()._linearised(x)
        jacobian, values = self._plain.factory("linear", ["i0"], ["jac:o0:i0", "o0"])(x)
        return jacobian.sparse(), values.full().ravel()

    def _settings(self) -> list[Any]:
        return [self._model.g.numel(), *_numbers(self._model, self._model.p).tolist()]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_symbols": [], "_plain": None}


def _numbers(opti: Any, expression: Any) -> Array:
    """Its values at the initial point, as a vector."""
    import casadi as ca

    return (
        np.ravel(opti.value(ca.densify(expression), opti.initial())).astype(float)
        if expression.numel()
        else np.empty(0)
    )


def _by_name(objectives: Any) -> dict[str, Any]:
    import casadi as ca

    if not isinstance(objectives, Mapping):
        listed = ca.vertsplit(ca.vec(objectives)) if isinstance(objectives, ca.MX) else objectives
        objectives = {f"f{j}": goal for j, goal in enumerate(listed)}
    for name, goal in objectives.items():
        if not (isinstance(goal, ca.MX) and goal.is_scalar()):
            raise ValueError(
                f"The objective {name!r} is {goal!r:.80}; expected one scalar expression of the Opti."
            )
    return {str(name): goal for name, goal in objectives.items()}


def _variable_names(symbols: list[Any], x: Any, given: Mapping[str, Any]) -> list[str]:
    """The user's names; or a symbol's own; or x0, x1 and so on, in the order of their declaration."""
    import casadi as ca

    names = []
    for number, symbol in enumerate(symbols):
        name = f"x{number}" if re.fullmatch(r"opti\d+_x_\d+", symbol.name()) else symbol.name()
        names += element_names(name, symbol.shape, order="F")
    codes = np.pi * (1 + np.arange(x.numel()))  # which no sum or multiple of variables hits by chance
    for name, part in given.items():
        found = np.full(1, np.nan)
        with suppress(RuntimeError):
            found = ca.Function("part", [x], [ca.vec(part)])(np.sqrt(codes)).full().ravel()
        columns = np.searchsorted(np.sqrt(codes), found).clip(max=len(codes) - 1)
        if not np.array_equal(np.sqrt(codes)[columns], found):
            raise ValueError(
                f"variables[{name!r}] must be a variable that the problem uses, or a part of one."
            )
        for column, element in zip(columns, element_names(name, part.shape, order="F")):
            names[column] = element
    return names


def _fastest(function: Any) -> Any:
    """Expanded into scalar operations, unless it multiplies large matrices or cannot be expanded."""
    import casadi as ca

    for k in range(function.n_instructions()):
        if function.instruction_id(k) in (ca.OP_MTIMES, ca.OP_BILIN):
            product = function.instruction_MX(k)
            if any(
                product.dep(i).is_dense() and product.dep(i).nnz() > LARGE_MATRIX
                for i in range(product.n_dep())
            ):
                return function
    with suppress(RuntimeError):
        return function.expand()
    return function


def _differentiable(x: Any, outputs: Any) -> Any:
    """A Function of the outputs, with NaN for those that hold a Callback or the like without derivatives."""
    import casadi as ca

    def kept(part: Any) -> Any:
        with suppress(RuntimeError):
            ca.which_depends(part, x, 2, True)
            return part
        return (
            ca.vertcat(*map(kept, parts)) if len(parts := part.primitives()) > 1 else ca.DM.nan(*part.shape)
        )

    return ca.Function("plain", [x], [ca.densify(kept(outputs))])


def _may_be_bounds(function: Any) -> Mask:
    """Marks the outputs that are linear, and depend on one variable in any way, even through a condition."""
    counts = np.bincount(np.array(function.jac_sparsity(0, 0).row(), int), minlength=function.numel_out(0))
    return (counts == 1) & ~np.array(function.which_depends("i0", ["o0"], 2, True))
