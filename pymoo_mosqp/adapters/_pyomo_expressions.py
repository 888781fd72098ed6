"""Pyomo's expressions as CasADi's. Parameters and fixed variables become numbers."""

from __future__ import annotations

import operator
from functools import reduce
from typing import Any

FUNCTIONS = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh ceil floor"


class Translator:
    """Walks expressions from their leaves, and keeps a symbol for each free variable that it has met."""

    def __init__(self) -> None:
        import casadi as ca
        import pyomo.core.expr as expr
        from pyomo.common.collections import ComponentMap

        self.symbols = ComponentMap()
        self._named = ComponentMap()  # an Expression may serve many constraints
        self._walker = expr.StreamBasedExpressionVisitor(
            initializeWalker=self._leaf,
            beforeChild=lambda _, child, __: self._leaf(child),
            exitNode=self._node,
        )
        self._operations: dict[str, Any] = {  # by the name that a node gives itself
            **{name: getattr(ca, name) for name in FUNCTIONS.split()},
            "abs": ca.fabs,
            "neg": operator.neg,
            "prod": operator.mul,
            "mon": operator.mul,
            "div": operator.truediv,
            "pow": operator.pow,
            "sum": lambda *terms: reduce(operator.add, terms or [0]),
            "max": lambda *terms: reduce(ca.fmax, terms),
            "min": lambda *terms: reduce(ca.fmin, terms),
            "Expr_if": ca.if_else,
        }

    def translated(self, expression: Any, owner: Any) -> Any:
        try:
            return self._walker.walk_expression(expression)
        except NotImplementedError as error:
            raise ValueError(
                f"MOSQP cannot take {error}, which {owner.name!r} uses. Write it with Pyomo's own functions."
            ) from None

    def _leaf(self, node: Any) -> tuple[bool, Any]:
        """Whether to descend, and the translation if not."""
        import casadi as ca
        from pyomo.core.expr import is_potentially_variable, value

        if not is_potentially_variable(node) or (node.is_variable_type() and node.fixed):
            return False, float(value(node))
        if node.is_variable_type():
            if node not in self.symbols:
                self.symbols[node] = ca.SX.sym("x")
            return False, self.symbols[node]
        return (False, self._named[node]) if node in self._named else (True, None)

    def _node(self, node: Any, arguments: list[Any]) -> Any:
        import pyomo.core.expr as expr

        if node.is_named_expression_type():
            self._named[node] = arguments[0]
            return arguments[0]
        if isinstance(node, expr.EqualityExpression):
            return arguments[0] == arguments[1]
        if isinstance(
            node, (expr.InequalityExpression, expr.RangedExpression)
        ):  # the condition of an Expr_if
            strict = node.strict if isinstance(node.strict, tuple) else (node.strict,)
            pairs = zip(arguments, arguments[1:], strict)
            return reduce(operator.mul, (a < b if is_strict else a <= b for a, b, is_strict in pairs))
        if isinstance(node, expr.ExternalFunctionExpression) or node.getname() not in self._operations:
            raise NotImplementedError(f"the {type(node).__name__} {node.getname()!r}")
        return self._operations[node.getname()](*arguments)
