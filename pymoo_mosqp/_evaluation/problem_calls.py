"""Running the user's problem through pymoo, and converting what it returns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from scipy import sparse

from .._base.matrices import may_be_sparse, stored
from .._base.table import Array, Cells, cells, empty_cells
from .._model.requests import Answer, Points
from .._model.shape import Shape
from .._problem.backend import keeping_backend
from .._problem.designs import STANDARD_KEYS
from .output_checks import checking_shapes, sparse_advice
from .runner import CallProgress, note_vectorised_outputs, recording_call


def is_default_evaluator(evaluator: Any) -> bool:
    """Whether it is pymoo's own, unchanged. The problem may then be called directly, which is far cheaper."""
    return type(evaluator) is Evaluator and evaluator.callback is None and "eval" not in vars(evaluator)


def pymoo_keys(shape: Shape, *, gradients: bool) -> list[str]:
    """The keys of pymoo's `out` to ask for."""
    keys = ["F", "G", "H"]
    if gradients:
        keys += [f"d{key}" for key in shape.outputs]
    return keys


def run_problem(
    algorithm: Any, shape: Shape, designs: Array, progress: CallProgress, *, gradients: bool
) -> Mapping[str, Any]:
    """One call of the problem, through the algorithm's evaluator if that is the user's own. Returns `out`."""
    problem = algorithm.problem
    evaluator = algorithm.evaluator
    # An elementwise problem never learns what was asked for, and pymoo fills what it omits with a dense inf.
    needed_keys = pymoo_keys(shape, gradients=gradients and not problem.elementwise)
    keys = list(dict.fromkeys([*needed_keys, *evaluator.evaluate_values_of]))

    def call_directly() -> Mapping[str, Any]:
        with checking_shapes(problem, note_vectorised_outputs):
            return problem.evaluate(
                designs, return_values_of=keys, return_as_dictionary=True, algorithm=algorithm
            )

    def call_through_evaluator() -> Mapping[str, Any]:
        population = Population.new(X=designs)
        with checking_shapes(problem, note_vectorised_outputs, fills_gradients=True):
            evaluator.eval(problem, population, algorithm=algorithm, evaluate_values_of=keys)
        return outputs_of(population, shape)

    call = call_directly if is_default_evaluator(evaluator) else call_through_evaluator
    with recording_call(problem, evaluator, len(designs), progress):
        return keeping_backend(problem, call)


def outputs_of(population: Population, shape: Shape) -> dict[str, Any]:
    """What has been set on evaluated individuals, in the form of pymoo's `out`."""
    further_keys = sorted(set(population[0].evaluated) - STANDARD_KEYS)
    keys = pymoo_keys(shape, gradients=True) + further_keys
    return {key: _column(population, key) for key in keys}


def _column(population: Population, key: str) -> Any:
    try:
        return population.get(key)
    except ValueError as error:
        raise ValueError(
            f"{key} is missing at some of the points, or differs in shape between them. Evaluate each point "
            "from ask() before you tell it, or tell them one by one."
        ) from error


def to_answer(shape: Shape, X: Array, out: Mapping[str, Any], *, gradients: bool) -> Answer:
    """pymoo's `out` at k points, as values (k, n_rows) and any Jacobians that the problem has set."""
    count = len(X)
    values = np.empty((count, shape.n_rows))
    for key, columns in shape.outputs.items():
        values[:, columns] = _as_floats(out, key, (count, columns.stop - columns.start))

    keys = tuple(key for key in shape.outputs if gradients and _is_set(out.get(f"d{key}")))
    if not keys:
        return Answer(Points(X, values, empty_cells(count)))
    return Answer(Points(X, values, _jacobians(shape, out, keys, count)), keys)


def _jacobians(shape: Shape, out: Mapping[str, Any], keys: tuple[str, ...], count: int) -> Cells:
    """For each point, the Jacobian of the outputs `keys` with respect to the variables that are not fixed."""
    blocks = []
    for key in keys:
        n_rows = len(shape.rows_of((key,)))
        blocks.append(_as_floats(out, f"d{key}", (count, n_rows, len(shape.template))))

    total_rows = sum(block.shape[1] for block in blocks)
    if may_be_sparse(total_rows, shape.n_var):
        return cells(stored(np.vstack(point_blocks)[:, shape.free]) for point_blocks in zip(*blocks))
    return cells(jacobian[:, shape.free] for jacobian in np.concatenate(blocks, axis=1))


def _is_set(gradient: Any) -> bool:
    """Whether the model has set a gradient. In the place of one that it omits, pymoo may put None or +inf."""
    if gradient is None or not np.size(gradient):
        return False
    if getattr(gradient, "dtype", None) == np.dtype(object):
        return any(item is not None for item in gradient.flat)
    return not np.all(gradient == np.inf)


def _as_floats(out: Mapping[str, Any], key: str, expected_shape: tuple[int, ...]) -> Array:
    try:
        given = np.asarray(out[key], dtype=float)
    except (TypeError, ValueError) as error:
        if key.startswith("d") and any(map(sparse.issparse, np.ravel(out[key]))):
            raise ValueError(sparse_advice(key)) from error
        raise ValueError(
            f"{key} does not hold plain numbers. If the problem is wrapped in AutomaticDifferentiation, "
            "autograd cannot trace it: pass the problem itself."
        ) from error

    if not given.size:
        raise ValueError(f"{key} was never set. Evaluate the points from ask() before you tell them.")
    if given.size != math.prod(expected_shape):
        raise ValueError(f"{key} has shape {given.shape}; expected {expected_shape}.")
    return given.reshape(expected_shape)
