"""The user's names for the variables of an Opti, which may stand for scaled ones such as 3 * raw."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._table import Array, Integers
from ._common import element_names


class NamedVariables:
    """A variable has the user's name; or its symbol's; or x0, x1 and so on, in the order of declaration."""

    def __init__(self, symbols: list[Any], x: Any, given: Mapping[str, Any]) -> None:
        import casadi as ca

        self.names: list[str] = []
        for number, symbol in enumerate(symbols):
            name = f"x{number}" if re.fullmatch(r"opti\d+_x_\d+", symbol.name()) else symbol.name()
            self.names += element_names(name, symbol.shape, order="F")

        scaled: dict[int, int] = {}  # by column, the place among all the given elements of its last name
        place = 0
        for name, part in given.items():
            function = ca.Function("part", [x], [ca.vec(part)])
            columns = _columns(name, function)
            elements = element_names(str(name), part.shape, order="F")
            for column, element, is_plain in zip(columns.tolist(), elements, _are_plain(function, columns)):
                self.names[column] = element
                scaled.pop(column, None)
                if not is_plain:
                    scaled[column] = place
                place += 1
        self.scaled = list(scaled)  # the columns whose names stand for a function of them
        self.scaled_values = ca.veccat(*given.values())[list(scaled.values())] if scaled else ca.MX(0, 1)
        self._function = ca.Function("scaled", [x], [self.scaled_values])

    def scaled_at(self, x: Array) -> Array:
        return np.ravel(self._function(x).full())


def _columns(name: str, function: Any) -> Integers:
    """The variable on which each element depends."""
    starts, columns = function.jac_sparsity(0, 0).get_crs()
    if not (np.diff(starts) == 1).all():
        raise ValueError(
            f"variables[{name!r}] must be a variable that the problem uses, a part of one, or a function of "
            "one, element by element. Pass any other expression in outputs=."
        )
    return np.array(columns, dtype=int)


def _are_plain(function: Any, columns: Integers) -> list[bool]:
    """Whether each element is its variable itself. Both signs and sizes are tried, for the sake of fabs."""
    x = np.random.default_rng(0).uniform(1, 2, function.numel_in(0))
    trials = [factor * x for factor in (1e-9, 1e9, -1e-9, -1e9)]
    return np.all([function(trial).full().ravel() == trial[columns] for trial in trials], axis=0).tolist()
