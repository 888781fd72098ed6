"""Jacobians of a whole batch from one autograd trace."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pymoo.core.problem import Problem
from scipy import sparse

from .._base.matrices import Matrix, may_be_sparse, stored
from .._base.table import Array, Integers, batches, cells
from .._base.threads import without_warnings
from .._model.derivatives.colouring import Colouring
from .._model.requests import Answer, Kind, Points, Request, unevaluated
from .._model.shape import Shape
from .._problem.backend import on_backend
from .problem_calls import is_default_evaluator, pymoo_keys
from .runner import CallProgress, has_parallel_runner, recording_call
from .traceable import is_written_for_autograd

# What autograd and NumPy raise when code meets a traced array that it cannot handle
TRACING_ERROR_TYPES = (TypeError, AttributeError, NotImplementedError)
TRACING_ERROR_TEXT = re.compile("ArrayBox|VJP|with a sequence|object too deep|object arrays")

MIN_COLOURING_GAIN = 2  # colours must cut the number of passes by more than this factor
PATTERN_CHECK_TOLERANCE = 1e-12  # relative; a larger error in a product shows an entry outside the pattern


def trace(algorithm: Any, shape: Shape, request: Request) -> Answer:
    """Values and Jacobians at the request's points, or a refusal that says why there are none."""
    is_asked = request.kind is not Kind.TRIAL_TRACE or algorithm.gradient == "autograd"
    reason = why_not_traced(algorithm, is_asked=is_asked)
    if reason:
        return refusal(shape, reason)

    attempt = partial(_try_to_differentiate, algorithm, shape, request)
    return on_backend("autograd", partial(without_warnings, attempt, module="autograd"))


def refusal(shape: Shape, reason: str) -> Answer:
    """The answer to a request for a trace that cannot be had."""
    no_points = unevaluated(shape, np.empty((0, shape.n_var)))
    return Answer(no_points, refusal=reason)


def why_not_traced(algorithm: Any, *, is_asked: bool) -> str:
    """What rules out a trace without trying one; empty if nothing does.

    Unless a trace `is_asked` for, the model's code must show that it is written for autograd.
    """
    problem = algorithm.problem
    if has_parallel_runner(problem):
        return "a trace cannot pass through a parallel runner"
    if algorithm.executor is not None:
        return "an executor cannot carry a trace"
    if not is_default_evaluator(algorithm.evaluator):
        return "a trace would hide its points from the custom Evaluator"
    overrides_evaluate = getattr(problem.evaluate, "__func__", None) is not Problem.evaluate
    if problem.callback is not None or overrides_evaluate:
        return "a trace would bypass the problem's callback, or its own evaluate()"
    if not (is_asked or is_written_for_autograd(problem)):
        return "the model is not written for autograd"
    return ""


def _try_to_differentiate(algorithm: Any, shape: Shape, request: Request) -> Answer:
    try:
        with np.errstate(all="ignore"):
            return _differentiate(algorithm, shape, request)
    except Exception as error:
        if not (request.kind is Kind.TRIAL_TRACE or _is_caused_by_trace(error)):
            raise
        return refusal(shape, f"tracing the model raised {type(error).__name__}: {error}")


def _is_caused_by_trace(error: BaseException | None) -> bool:
    """Whether the model seems to have met a traced array that it cannot handle.

    A wrong guess hides nothing: differences take over, and the model then raises its error again.
    """
    if error is None:
        return False
    if isinstance(error, TRACING_ERROR_TYPES) or TRACING_ERROR_TEXT.search(str(error)):
        return True
    return _is_caused_by_trace(error.__context__)


def _differentiate(algorithm: Any, shape: Shape, request: Request) -> Answer:
    """Run the model once for all points, and get their Jacobians from passes through its trace."""
    import autograd
    import autograd.numpy as anp

    problem = algorithm.problem
    X = request.X
    keywords = {"algorithm": algorithm} if problem.requires_kwargs else {}
    untraced_keys: list[str] = []

    def traced_outputs(designs: Any) -> Any:
        with recording_call(problem, algorithm.evaluator, len(X), CallProgress()):
            out = problem.do(designs, pymoo_keys(shape, gradients=False), **keywords)
        untraced_keys.extend(key for key in request.keys if _has_dropped_trace(key, out[key]))
        if untraced_keys:
            return designs  # autograd needs some result, which is not used
        return anp.concatenate([out[key] for key in request.keys], axis=1)

    backward, traced_values = autograd.make_vjp(traced_outputs)(shape.expand(X))
    if untraced_keys:
        key = untraced_keys[0]
        reason = f"out['{key}'] is built by plain numpy, which drops the trace; use pymoo.gradient.toolbox"
        return refusal(shape, reason)

    rows = shape.rows_of(request.keys)
    values = np.full((len(X), shape.n_rows), np.nan)
    values[:, rows] = traced_values
    passes = _TracePasses(backward, n_points=len(X), n_rows=len(rows), shape=shape)
    jacobians = passes.jacobians(request.colouring)
    return Answer(Points(X, values, cells(jacobians)), request.keys)


def _has_dropped_trace(key: str, output: Any) -> bool:
    """A constraint may be constant, and so have no trace, but the objectives must have one."""
    from autograd.tracer import isbox

    return output.dtype == object or (key == "F" and not isbox(output))


@dataclass(frozen=True)
class _TracePasses:
    """Passes through one trace. The points do not depend on each other, so each pass serves them all.

    A backward pass gives the product w'J of each point's Jacobian with a *seed* w, and a forward pass Jv.
    """

    backward: Callable[[Array], Array]  # from seeds (n_points, n_rows) to (n_points, the user's n_var)
    n_points: int
    n_rows: int  # of the traced outputs
    shape: Shape

    def jacobians(self, colouring: Colouring | None) -> list[Matrix]:
        """(n_rows, n_var) for each point, by colours where that pays and works, or else row by row."""
        if colouring is not None and self._colours_pay(colouring):
            jacobians = self._by_colour(colouring)
            if jacobians:
                return jacobians
        return self._by_row()

    def _gradients(self, rows: Integers) -> Array:
        """(n_points, len(rows), n_var), with a backward pass for each row."""
        gradients = []
        for row in rows:
            seeds = np.zeros((self.n_points, self.n_rows))
            seeds[:, row] = 1.0
            gradients.append(self.backward(seeds)[:, self.shape.free])
        return np.stack(gradients, axis=1).astype(float)

    def _by_row(self) -> list[Matrix]:
        all_rows = np.arange(self.n_rows)
        if not may_be_sparse(self.n_rows, self.shape.n_var):
            return [jacobian.copy() for jacobian in self._gradients(all_rows)]

        # Only some rows at a time are held dense.
        blocks_by_part = []
        for part in batches(self.n_rows, self.n_points * self.shape.n_var):
            blocks_by_part.append([sparse.csr_array(block) for block in self._gradients(all_rows[part])])
        return [stored(sparse.vstack(point_blocks, format="csr")) for point_blocks in zip(*blocks_by_part)]

    def _colours_pay(self, colouring: Colouring) -> bool:
        n_passes = colouring.count + len(colouring.long_rows)
        return MIN_COLOURING_GAIN * n_passes < self.n_rows

    def _by_colour(self, colouring: Colouring) -> list[Matrix] | None:
        """A forward pass for each colour, and a backward pass for each row that the colouring leaves out.

        One more forward pass checks the sparsity pattern. Returns None if that lacks an entry, or if autograd
        cannot run forwards.
        """
        free = self.shape.free
        check_direction = 2 + np.sin(np.arange(self.shape.n_var))  # positive, with no two entries alike
        seeds = np.zeros((colouring.count + 1, len(self.shape.template)))
        seeds[colouring.colours, free] = 1
        seeds[-1, free] = check_direction

        products = self._forward_products(seeds)
        if products is None:
            return None
        jacobians = [colouring.expand(compressed) for compressed in products[:, :-1]]
        self._fill_long_rows(jacobians, colouring)

        for jacobian, check_product in zip(jacobians, products[:, -1]):
            error = np.abs(jacobian @ check_direction - check_product)
            tolerance = PATTERN_CHECK_TOLERANCE * (abs(jacobian) @ check_direction)
            if not (error <= tolerance).all():
                return None
        return [stored(jacobian) for jacobian in jacobians]

    def _forward_products(self, seeds: Array) -> Array | None:
        """Jv for each point and each row v of `seeds`, as (n_points, len(seeds), n_rows)."""
        import autograd

        try:
            # The backward pass is linear in its seed, so its own backward pass runs forwards.
            forward, _ = autograd.make_vjp(self.backward)(np.zeros((self.n_points, self.n_rows)))
            return np.stack([forward(np.tile(seed, (self.n_points, 1))) for seed in seeds], axis=1)
        except Exception:  # an operation without second derivatives; none of the user's code runs here
            return None

    def _fill_long_rows(self, jacobians: list[sparse.csr_array], colouring: Colouring) -> None:
        """Write the rows that the colouring leaves out into the Jacobians, which have its pattern."""
        pattern = colouring.pattern
        for row in colouring.long_rows:
            entries = slice(pattern.indptr[row], pattern.indptr[row + 1])
            gradients = self._gradients(np.array([row]))[:, 0]
            for jacobian, gradient in zip(jacobians, gradients):
                jacobian.data[entries] = gradient[pattern.indices[entries]]
