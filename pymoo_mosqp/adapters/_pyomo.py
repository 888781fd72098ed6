"""A Pyomo model as a pymoo problem. Its expressions are translated for CasADi, which differentiates them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._model.shape import finite_box
from .._pymoo.adapter import Outputs, Variables
from ._common import tool
from ._pyomo_expressions import Translator
from ._symbolic import Symbolic

# The kinds of component that are read, or that say nothing about the problem.
KNOWN = {
    "Block", "BuildAction", "BuildCheck", "Constraint", "ContinuousSet", "Expression", "ExternalFunction",
    "Objective", "Param", "Port", "RangeSet", "Set", "SetOf", "Suffix", "Var", "BooleanVar",
}  # fmt: skip


class PyomoProblem(Symbolic):
    """The active objectives and constraints of a Pyomo model, and the free variables that they use.

    Parameters
    ----------
    model
        A ``ConcreteModel``, or an instance of an abstract one. A run leaves it unchanged.
    **kwargs
        For pymoo's `Problem`, such as `elementwise_runner`.
    """

    __module__ = "pymoo_mosqp.adapters"
    tool = "Pyomo"

    def __init__(self, model: Any, **kwargs: Any) -> None:
        pe, ca = tool("pyomo.environ", "pyomo"), tool("casadi", "pyomo")
        _require_algebraic(model)
        self._model, translator = model, Translator()
        objectives, constraints = (_active(model, kind) for kind in (pe.Objective, pe.Constraint))
        outputs = [translator.translated(one.expr, one) for one in objectives]
        outputs += [translator.translated(one.body, one) for one in constraints]
        order = {id(one): i for i, one in enumerate(model.component_data_objects(pe.Var))}
        self._variables = sorted(translator.symbols, key=lambda one: order.get(id(one), len(order)))
        x = ca.vertcat(ca.SX(0, 1), *(translator.symbols[one] for one in self._variables))
        super().__init__(
            ca.Function("outputs", [x], [ca.densify(ca.SX(ca.vertcat(*outputs)))]),
            _described(self._variables),
            Outputs(
                [one.name for one in objectives],
                [one.name for one in constraints],
                *_limits(constraints),
                are_maximised=np.array([one.sense == pe.maximize for one in objectives], bool),
                are_linear=np.array([one.body.polynomial_degree() == 1 for one in constraints], bool),
            ),
            **kwargs,
        )

    def load(self, x: Any) -> None:
        """Give the model's variables the values of a design."""
        for value, variable in zip(self._design(x).tolist(), self._variables):
            variable.set_value(round(value) if variable.is_integer() else value, skip_validation=True)

    def _settings(self) -> list[Any]:
        import pyomo.environ as pe

        model, every = self._model, self._model.component_data_objects
        parameters = [one.extract_values() for one in model.component_objects(pe.Param) if one.mutable]
        variables = [
            (one.bounds, one.is_integer(), one.value if one.fixed else None) for one in every(pe.Var)
        ]
        rows = [(id(one), id(one.expr)) for one in _active(model, (pe.Objective, pe.Constraint))]
        return [parameters, variables, rows, [one.sense for one in _active(model, pe.Objective)]]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_variables": []}


def _active(model: Any, kind: Any) -> list[Any]:
    return list(model.component_data_objects(kind, active=True))


def _require_algebraic(model: Any) -> None:
    if not (hasattr(model, "component_data_objects") and model.parent_component().is_constructed()):
        raise TypeError(
            "PyomoProblem needs a ConcreteModel, or the result of create_instance(); "
            f"got {type(model).__name__}."
        )
    for component in model.component_objects(active=True):
        if component.ctype.__name__ not in KNOWN:
            raise ValueError(
                f"MOSQP cannot take the {component.ctype.__name__} {component.name!r}. Deactivate it, or "
                "apply the transformation that turns it into variables and constraints."
            )


def _limits(components: list[Any]) -> tuple[Any, Any]:
    lower = np.array([-np.inf if one.lb is None else one.lb for one in components], float)
    return lower, np.array([np.inf if one.ub is None else one.ub for one in components], float)


def _described(variables: list[Any]) -> Variables:
    """A variable without a value starts between its bounds. If none has one, the starts are random."""
    for one in variables:
        if not (one.is_continuous() or one.is_integer()):
            raise ValueError(
                f"MOSQP cannot take the variable {one.name!r}, whose domain {one.domain} is neither an "
                "interval nor a range of integers."
            )
    lower, upper = _limits(variables)
    values = np.array([one.value for one in variables], float)
    guess = np.where(np.isnan(values), np.mean(finite_box(lower, upper), axis=0), values)
    are_integers = np.array([one.is_integer() for one in variables], bool)
    names = [one.name for one in variables]
    return Variables(names, lower, upper, None if np.isnan(values).all() else guess, are_integers)
