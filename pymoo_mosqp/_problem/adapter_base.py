"""A pymoo Problem made of another tool's model, which carries names, senses, a guess and derivatives."""

from __future__ import annotations

import pickle
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import cloudpickle
import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.problem import Problem
from scipy import sparse

from .._base.matrices import Matrix, is_sparse, row_scaled_entries, submatrix, with_entries
from .._base.table import Array
from .._model.linear_part import AffineRows
from .designs import OUR_FIELDS, STANDARD_KEYS
from .linear_rows import ROW_ROUNDING, LinearRows, tolerances_of
from .model_changes import Baseline, trial_points
from .model_description import Outputs, Variables, effective_bounds, standard_form, variable_arguments
from .variables import as_numbers, has_named_variables
from .wrappers import layers

TABLE_COLUMNS = "status", "binding"  # of a result's table; a quantity with such a name is renamed there


class Adapter(Problem):
    """The base of the adapters. A subclass speaks of the model's outputs, and this class of F, G and H.

    Each value of F, G and H is ``sign * (output - limit)``, for one of the model's outputs. Each G also has
    its tolerance taken off, so that every algorithm sees the same feasible set.

    To add a tool, write a subclass in `adapters/`, and export it there:

    1. Set `tool` to the name that messages use, and `__module__` to "pymoo_mosqp.adapters", which pickles
       will name.
    2. In `__init__`, keep the user's model as `_model`. Then call this class's `__init__` with a *recipe*,
       which is a snapshot of the model in the tool's own objects, and with its `Variables` and `Outputs`.
       That call already uses the methods of steps 3 and 4, so set what they need before it.
    3. Implement `_outputs` and `_jacobian`, from `self._recipe`. If the tool has second derivatives,
       implement `_hessian`, and make `has_hessian` true.
    4. Implement `_settings` and `_live_outputs`, from `self._model`. They show whether the user has changed
       the model since the snapshot was made.
    5. Override `contents`, unless the recipe has the same fingerprint in every process.
    6. Leave any other attribute that holds the tool's objects out of `__getstate__`. A cached property is
       left out already.
    7. To hand a design back to the model, add a method `load`, which begins with `self._design(x)`.

    Add the tool to `TOOLS` in `tests/support/tool_models.py`, to test what all adapters promise.

    Users keep pickles of adapters, so the names of the attributes must stay. The recipe is pickled apart, and
    opened on first use. All else is plain data, so a result opens even where the recipe cannot be pickled,
    or the tool is missing.
    """

    tool: ClassVar[str]
    is_vectorised: ClassVar[bool] = True  # whether `_outputs` takes several points at once
    has_snapshot: ClassVar[bool] = True  # or else the recipe is the user's own model, and changes with it

    # These defaults also serve pickles of earlier releases, which lack some of the attributes.
    remark: str = ""  # a sentence for the result's message
    output_names: Sequence[str] = ()  # of the further outputs
    scaled_columns: Sequence[int] = ()  # of the variables that are shown as a function of themselves
    scaled_bounds: Array = np.empty((2, 0))  # those functions' values at xl and at xu
    _model: Any = None  # the user's own, which a pickle leaves behind
    _tolerances: Array | float = 0.0  # of G
    _roundings: Matrix | None = None  # (n_ieq_constr, n_var); its product with |x| adds to the tolerances

    def __init__(self, recipe: Any, variables: Variables, outputs: Outputs, **kwargs: Any) -> None:
        if not outputs.objectives:
            raise ValueError("The model has no objective.")
        if not variables.names:
            raise ValueError("The model has no free variable.")
        self._recipe = recipe
        n_outputs = len(outputs.objectives) + len(outputs.constraints)
        self._counts = len(variables.names), n_outputs
        self._set_names(variables, outputs)
        self.scaled_columns = variables.scaled

        linear = self._linear_rows(variables, outputs)
        xl, xu = effective_bounds(variables, outputs, linear)
        self.x0 = None if variables.guess is None else np.clip(variables.guess, xl, xu)

        form = standard_form(outputs, linear.are_bounds)
        self._rows = form.rows
        self._signs = form.signs
        self._limits = form.limits
        super().__init__(
            **variable_arguments(self.variable_names, xl, xu, variables.are_integers),
            n_obj=len(outputs.objectives),
            n_ieq_constr=form.n_ieq_constr,
            n_eq_constr=form.n_eq_constr,
            elementwise=not self.is_vectorised or "elementwise_runner" in kwargs,
            **kwargs,
        )

        points = trial_points(xl, xu, self.x0, variables.are_integers)
        self._baseline = Baseline.of(self._settings(), self._live_outputs, points)
        self._set_tolerances(linear, linear.sizes(xl, xu, self.x0))

    def _set_names(self, variables: Variables, outputs: Outputs) -> None:
        taken = set(TABLE_COLUMNS)
        self.objective_names = _distinct(outputs.objectives, taken, "objective")
        taken.update(self.objective_names)
        self.variable_names = _distinct(variables.names, taken, "variable")
        taken.update(self.variable_names)
        self.constraint_names = _distinct(outputs.constraints, taken, "constraint")
        taken.update(self.constraint_names)
        self.output_names = _distinct(outputs.further, taken, "output")

    def _set_tolerances(self, linear: LinearRows, linear_sizes: Array) -> None:
        """A constraint's size is the largest of its linear terms and of its values at the trial points."""
        trial_sizes = [np.abs(values[self.n_obj :]) for values in self._baseline.values if values is not None]
        sizes = np.nan_to_num([linear_sizes, *trial_sizes], posinf=0.0).max(axis=0)

        inequalities = slice(self.n_obj, self.n_obj + self.n_ieq_constr)
        rows = self._rows[inequalities] - self.n_obj
        self._tolerances = tolerances_of(self._limits[inequalities], linear.intercepts[rows], sizes[rows])
        slopes = linear.slopes[rows]
        self._roundings = ROW_ROUNDING * abs(slopes) if slopes.nnz else None

    @property
    def _n_outputs(self) -> int:
        """The number of the model's objectives and constraints, among them those that became bounds."""
        return self._counts[1]

    # What a subclass supplies

    def _outputs(self, X: Array) -> Array:
        """A row for each point of X (k, n_var), with NaN where the model fails.

        Its columns are the objectives, the constraints, the further outputs and the scaled variables.
        """
        raise NotImplementedError

    def _jacobian(self, x: Array) -> Matrix:
        """The derivatives of the objectives and constraints at one point, (n_outputs, n_var)."""
        raise NotImplementedError

    def _hessian(self, x: Array, multipliers: Array) -> Matrix:
        """The Hessian of ``multipliers @ outputs`` at one point, (n_var, n_var)."""
        raise NotImplementedError

    def _linear_rows(self, variables: Variables, outputs: Outputs) -> LinearRows:
        """The constraints that `outputs` marks as linear, from the model's derivatives at its guess."""
        if not np.any(outputs.are_linear):
            return LinearRows.none(len(outputs.constraints), len(variables.names))
        x = np.zeros(len(variables.names)) if variables.guess is None else variables.guess
        constraints = slice(len(outputs.objectives), self._n_outputs)
        slopes = sparse.csr_array(self._jacobian(x))[constraints]
        intercepts = self._outputs(x[None])[0, constraints] - slopes @ x
        return LinearRows.of(slopes, intercepts, outputs.are_linear)

    def _settings(self) -> list[Any]:
        """What a user may change in the model between two runs, such as its parameters and limits."""
        return []

    def _live_outputs(self, x: Array) -> Array | None:
        """The outputs (n_outputs,) of the user's model as it is now, by the tool's own evaluation.

        It must leave the model as it was. `__init__` calls it at two points, and so does `require_current`.
        """
        return None

    def contents(self) -> Any:
        """What determines the outputs, for a fingerprint. It is the same whenever the script is run."""
        return self._recipe

    @property
    def has_jacobian(self) -> bool:
        return True

    @property
    def has_hessian(self) -> bool:
        return False

    def linear_outputs(self) -> AffineRows | None:
        """Those of F, G and H that are linear, with no tolerance taken off; None if the tool cannot tell."""
        return None

    # From the model's form to pymoo's

    def _evaluate(self, X: Any, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        X = as_numbers(self, [X] if self.elementwise else X)
        outputs = self._outputs(X)
        # The arithmetic is done in place, as a large batch takes longer to allocate than to compute.
        values = outputs.take(self._rows, axis=1)
        values -= self._limits
        values *= self._signs
        end_of_G = self.n_obj + self.n_ieq_constr
        if self.n_ieq_constr:
            values[:, self.n_obj : end_of_G] -= self.tolerances(X)

        # pymoo's algorithms cannot rank NaN, so it becomes inf, as do all the objectives of its point.
        failed = np.isnan(values)
        if failed.any():
            failed[:, : self.n_obj] = failed.any(axis=1, keepdims=True)
            values[failed] = np.inf

        further = outputs[:, self._n_outputs :]
        if self.elementwise:
            values = values[0]
            further = further[0]
        out["F"] = values[..., : self.n_obj]
        out["G"] = values[..., self.n_obj : end_of_G]
        out["H"] = values[..., end_of_G:]
        out.update(zip(self.output_fields, further.T))

    def tolerances(self, X: Array) -> Array:
        """By how much each inequality may pass its limit at these points, (k, n_ieq_constr)."""
        fixed = np.broadcast_to(self._tolerances, (len(X), self.n_ieq_constr))
        if self._roundings is None:
            return fixed
        return fixed + (self._roundings @ np.abs(X).T).T

    def jacobian(self, x: Array) -> Matrix:
        """The derivatives of F, G and H at one point, as one matrix."""
        jacobian = submatrix(self._jacobian(x), self._rows, None)
        if is_sparse(jacobian):
            return with_entries(jacobian, row_scaled_entries(jacobian, self._signs))
        return jacobian * self._signs[:, None]

    def hessian(self, x: Array, weights: Array, multipliers: Array) -> Matrix:
        """The Hessian of ``weights @ F + multipliers @ (G, H)`` at one point."""
        signed = self._signs * np.concatenate([weights, multipliers])
        # A constraint with two limits has two multipliers, which add up.
        per_output = np.bincount(self._rows, weights=signed, minlength=self._n_outputs)
        return self._hessian(x, per_output)

    # From pymoo's form back to the model's

    @cached_property
    def output_fields(self) -> list[str]:
        """The members' fields that hold the further outputs, and then the scaled variables."""
        names = [*self.output_names, *(self.variable_names[i] for i in self.scaled_columns)]
        taken = {*STANDARD_KEYS, *OUR_FIELDS, *vars(Individual()), *dir(Individual), "n_gen", "n_iter"}
        return [f"model_{name}" if name in taken else name for name in names]

    def constraint_values(self, values: Array) -> dict[str, Array]:
        """The model's own constraints, from the columns of G with their tolerances added, and of H."""
        n_obj = self.n_obj
        unshifted = self._limits[n_obj:] + self._signs[n_obj:] * values
        names = [self.constraint_names[row - n_obj] for row in self._rows[n_obj:]]
        return dict(zip(names, unshifted.T))

    @property
    def _senses(self) -> Array:
        """-1 for each objective that the model maximises, and 1 for the others."""
        return self._signs[: self.n_obj]

    def _limit_names(self) -> list[str]:
        """Names for G and H. An inequality says which of its limits is meant, unless it reads g <= 0."""
        has_one_limit = np.bincount(self._rows)[self._rows] == 1
        is_upper = self._signs > 0
        is_plain = has_one_limit & is_upper & (self._limits == 0)
        is_equality = np.arange(len(self._rows)) >= self.n_obj + self.n_ieq_constr
        sides = np.where(is_upper, " at max", " at min")
        suffixes = np.where(is_plain | is_equality, "", sides)

        names = [self.constraint_names[row - self.n_obj] for row in self._rows[self.n_obj :]]
        return [name + suffix for name, suffix in zip(names, suffixes[self.n_obj :].tolist())]

    def _design(self, x: Any) -> Array:
        """The argument of a subclass's `load`, which is a design or a member, as a vector of numbers."""
        if self._model is None:
            raise ValueError(
                f"This problem came from a pickle, without your {self.tool} model. "
                f"Make a new {type(self).__name__} of the model, and call its load()."
            )
        numbers = as_numbers(self, [getattr(x, "X", x)])[0]
        if numbers.shape != (self.n_var,):
            raise ValueError(f"load() needs one design, of shape ({self.n_var},); got {numbers.shape}.")
        return numbers

    # A changed model

    def require_current(self) -> None:
        """Raise if the user has changed the model, as a run would silently solve the old snapshot."""
        if self._model is None:
            return
        # Without a snapshot, the run itself meets the model's failures, and reports them better.
        if not self._baseline.holds_for(self._settings(), self._live_outputs, may_fail=not self.has_snapshot):
            raise ValueError(
                f"The {self.tool} model has changed since this problem was made of it. "
                f"Make a new {type(self).__name__} after each change of a parameter or a limit."
            )

    def require_resumable(self) -> None:
        """An earlier result goes on with its snapshot. Without one, the model must be as it was."""
        if not self.has_snapshot:
            self.require_current()

    # Copies and pickles

    @cached_property
    def _recipe(self) -> Any:
        """`__init__` sets this attribute, so only an unpickled adapter comes here."""
        if isinstance(self._sealed, str):
            raise RuntimeError(
                f"This copy of the problem cannot be evaluated, as its {self.tool} model could not be "
                f"pickled ({self._sealed}). Use the original, and no pool of processes."
            )
        return pickle.loads(self._sealed)

    @cached_property
    def _sealed(self) -> bytes | str:
        """The recipe's pickle, or why it has none."""
        try:
            return cloudpickle.dumps(self._recipe)
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "_model": None, "_baseline": None}
        cached = {name for name in state if isinstance(getattr(type(self), name, None), cached_property)}
        plain = {name: value for name, value in state.items() if name not in cached}
        return {**plain, "_sealed": self._sealed}

    def __deepcopy__(self, memo: dict[int, Any]) -> Adapter:
        """Copies share the snapshot, which never changes."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin


def _distinct(names: list[str], taken: set[str], kind: str) -> list[str]:
    """One quantity may be both a variable and an objective, but a table needs a name for each."""
    return [f"{name} ({kind})" if name in taken else name for name in names]


def adapter_of(problem: Any) -> Adapter | None:
    """The problem, if it is an adapter that none of pymoo's wrappers has changed."""
    return problem if isinstance(problem, Adapter) and len(layers(problem)) == 1 else None


@dataclass(frozen=True)
class Labels:
    """The names of any problem's quantities, for tables, plots and messages."""

    variables: list[str]
    objectives: list[str]
    constraints: list[str]  # of G, and then of H
    senses: Array  # -1 for each objective that the model maximises, and 1 for the others


def labels_of(problem: Any) -> Labels:
    """An adapter has its model's names. Another problem has x0, f0, g0, h0 and so on, or its `vars`."""
    adapter = adapter_of(problem)
    if adapter is not None:
        return Labels(
            variables=adapter.variable_names,
            objectives=adapter.objective_names,
            constraints=adapter._limit_names(),
            senses=adapter._senses,
        )
    return Labels(
        variables=list(map(str, problem.vars))
        if has_named_variables(problem)
        else _numbered("x", problem.n_var),
        objectives=_numbered("f", problem.n_obj),
        constraints=_numbered("g", problem.n_ieq_constr) + _numbered("h", problem.n_eq_constr),
        senses=np.ones(problem.n_obj),
    )


def _numbered(letter: str, count: int) -> list[str]:
    return [f"{letter}{i}" for i in range(count)]


def with_model_names(problem: Any, text: str) -> str:
    """A message, with an adapter's names in the place of F[0], x[3] and the like."""
    if adapter_of(problem) is None:
        return text
    labels = labels_of(problem)
    names = {
        "x": labels.variables,
        "F": [f"-{name}" if sense < 0 else name for name, sense in zip(labels.objectives, labels.senses)],
        "G": labels.constraints,
        "H": labels.constraints[problem.n_ieq_constr :],
    }

    def name_of(match: re.Match[str]) -> str:
        letter, index = match.groups()
        return names[letter][int(index)]

    return re.sub(r"\b([xFGH])\[(\d+)\]", name_of, text)
