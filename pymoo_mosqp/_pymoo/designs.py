"""The solver's points as the user's model sees them, and what the model says of them beyond F, G and H."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.repair import NoRepair

from .._model.shape import Shape, finite_box
from .._table import Array, cells
from .sampling import takes
from .variables import are_named, as_designs, as_numbers

GRADIENT_KEYS = "dF", "dG", "dH"
STANDARD_KEYS = {"F", "G", "H", *GRADIENT_KEYS}
OUR_FIELDS = "status", "criticality", "weights", "multipliers", "bound_multipliers", "rank", "crowding"
REPAIRED, BOUND_MULTIPLIERS = "__repaired__", "__bound_multipliers__"  # keys of ours among the extras
INWARDS = 0.01, 0.5  # shares of the way to the box's centre

Extras = dict[bytes, dict[str, Any]]  # by the bytes of the solver's point


def repairs(repair: Any) -> bool:
    return repair is not None and type(repair) is not NoRepair


@dataclass(frozen=True)
class Designs:
    """A repair may draw random numbers, so each point is repaired once, and the outcome kept in `extras`."""

    algorithm: Any
    shape: Shape
    extras: Extras

    def at(self, X: Array) -> Array:
        """New rows with the fixed variables, or dicts; repaired, if there is a repair."""
        problem = self.algorithm.problem
        if not (repairs(self.algorithm.repair) and len(X)):
            return as_designs(problem, self.shape.expand(X))
        records = [self.extras.setdefault(x.tobytes(), {}) for x in X]
        if new := [i for i, record in enumerate(records) if REPAIRED not in record]:
            for i, design in zip(new, self._sound(X[new])):
                records[i][REPAIRED] = copy.copy(design)
        designs = [record[REPAIRED] for record in records]
        return cells(map(dict, designs)) if are_named(problem) else np.array(designs)

    def _sound(self, X: Array) -> Array:
        """Repaired designs. At a corner, a repair may divide by 0; a point further inside then stands in."""
        designs = self._repaired(X)
        middle = np.mean(finite_box(self.shape.lower, self.shape.upper), axis=0)
        for share in INWARDS:
            if (failed := ~np.isfinite(as_numbers(self.algorithm.problem, designs)).all(1)).any():
                designs[failed] = self._repaired(self.shape.clip(X + share * (middle - X))[failed])
        return designs

    def _repaired(self, X: Array) -> Array:
        algorithm = self.algorithm
        designs = as_designs(self.algorithm.problem, self.shape.expand(X))
        population = Population.new(X=designs)
        offered = {"random_state": algorithm.random_state, "algorithm": algorithm}
        keywords = {name: value for name, value in offered.items() if takes(algorithm.repair, name)}
        with np.errstate(all="ignore"):
            returned = algorithm.repair.do(algorithm.problem, population, **keywords)
        repaired = (population if returned is None else returned).get("X")
        if np.shape(repaired) != designs.shape:
            raise ValueError(f"The repair turned X of shape {designs.shape} into {np.shape(repaired)}.")
        return repaired

    def keep_outputs(self, X: Array, out: Mapping[str, Any]) -> list[str]:
        """Keep the model's further outputs, and return their names."""
        names = [key for key in out.keys() - STANDARD_KEYS if np.shape(out[key])[:1] == (len(X),)]
        for i, x in enumerate(X if names else ()):
            own = {key: copy.copy(out[key][i]) for key in names}
            self.extras[x.tobytes()] = self.extras.get(x.tobytes(), {}) | own
        return names

    def outputs_at(self, x: Array) -> dict[str, Any]:
        """The model's further outputs, under the names that members give them."""
        record = self.extras.get(x.tobytes(), {})
        own = {key: value for key, value in record.items() if key not in (REPAIRED, BOUND_MULTIPLIERS)}
        return {f"model_{key}" if _is_taken(key) else key: value for key, value in own.items()}


def _is_taken(name: Any) -> bool:
    return name in OUR_FIELDS or hasattr(Individual, str(name))


def warn_of_names(names: list[str]) -> None:
    for name in sorted(filter(_is_taken, names)):
        kept = f"The model's out[{name!r}] is kept as 'model_{name}'"
        warnings.warn(f"{kept}, as members have a field {name!r} of their own.", stacklevel=2)
