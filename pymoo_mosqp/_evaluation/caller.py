"""Calling the user's model and derivative functions for some rows of a request."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._base.matrices import Matrix, stored, submatrix
from .._base.table import Array, Integers, cells
from .._model.batch import Batch
from .._model.requests import Answer, Kind, Request, unevaluated
from .._model.shape import Shape
from .._problem.backend import traces_itself
from .._problem.designs import Designs, further_outputs
from .._problem.reading import passes_on_stale_gradients
from .allowance import Allowance
from .function_calls import adapter_in_use, hessian_in_use, run_gradient, run_hessian
from .pools import WaitLimits
from .problem_calls import run_problem, to_answer
from .runner import CallCutShort, CallProgress, has_parallel_runner, returns_values_only_at_the_end
from .tracing import trace

MIN_TIMED_CALL_POINTS = 16  # between two looks at the clock; enough to keep a pool busy
TIMED_CALL_SHARE = 0.5  # of the points that the time left seems to allow, as some take longer than others
MAX_UNSAVED_POINTS = 64  # in one call, if a store awaits them and the runner returns none before the last
MIN_ADVISED_BATCH_POINTS = 4  # in the advice to set n_offsprings; a larger batch spends more on spare points
SHAPE_ERRORS = (IndexError, TypeError, ValueError)  # what a model raises at an array of an unexpected shape

KeepBatch = Callable[[Batch], None]


@dataclass
class ModelCaller:
    """Turns rows of a request into a `Batch`, and remembers how the model has behaved in earlier calls."""

    designs: Designs
    knows_layout: bool = False  # whether the problem has shown that its outputs have a row for each point
    takes_one_row: bool = False  # whether it has answered a call of a single point
    has_run: bool = False  # whether the model has run here, and not only behind ask and tell or in the past
    keys_set: frozenset[str] = frozenset()  # the outputs to which it has given a value at any point
    wait_limits: WaitLimits = field(default_factory=WaitLimits)

    @property
    def algorithm(self) -> Any:
        return self.designs.algorithm

    @property
    def shape(self) -> Shape:
        return self.designs.shape

    def call_size(self, kind: Kind, count: int, allowance: Allowance, *, is_stored: bool) -> int:
        """How many of `count` points the next call gets.

        Calls are kept short where the clock must be watched, and where a store awaits each value
        (`is_stored`). If the user has set `n_offsprings`, neither reason cuts a parallel batch.
        """
        problem = self.algorithm.problem
        has_fixed_batches = bool(self.algorithm.n_offsprings)
        is_serial = problem.elementwise and not has_parallel_runner(problem)
        if kind.is_function and not self._has_cheap_functions():
            return 1
        if is_stored and is_serial:
            return 1

        size = count
        if is_stored and not has_fixed_batches and returns_values_only_at_the_end(problem):
            size = min(size, MAX_UNSAVED_POINTS)

        seconds_left = allowance.seconds_left()
        if np.isfinite(seconds_left) and not has_fixed_batches:
            min_size = 1 if is_serial else MIN_TIMED_CALL_POINTS
            size_in_time = seconds_left * allowance.pace() * TIMED_CALL_SHARE
            size = int(min(size, max(min_size, size_in_time)))

        if not (self.knows_layout or problem.elementwise):
            # A square output would not show whether its rows are the points.
            while size > 1 and size in self.shape.sizes:
                size -= 1
        return size

    def _has_cheap_functions(self) -> bool:
        """Whether all derivatives come from a vectorised adapter, and none from a function of the user's."""
        adapter = adapter_in_use(self.algorithm)
        return adapter is not None and adapter.is_vectorised and self.algorithm.hessian is None

    # Values

    def values(
        self,
        request: Request,
        rows: Integers,
        *,
        keep: KeepBatch,
        is_awaited: Callable[[], bool],
        allowance: Allowance,
    ) -> bool:
        """Run the problem, and `keep` its values. Returns whether all points have returned in time.

        Usually they are kept as one batch, when the call returns. The points of an elementwise problem are
        also kept as they arrive while a store awaits them (`is_awaited`), and if the call ends early.
        """
        finished_points = _FinishedPoints(
            rows=rows,
            run=partial(self._run, request),
            keep=keep,
            is_awaited=is_awaited,
            can_keep=not traces_itself(self.algorithm.problem),
        )
        self.wait_limits.follow(allowance)
        progress = CallProgress(finished_points.keep_if_awaited, self.wait_limits)
        self.has_run = True

        try:
            batch = self._run(request, rows, progress)
        except CallCutShort:
            finished_points.keep_now(progress)
            return finished_points.n_kept == len(rows)
        except BaseException as error:
            with suppress(Exception):
                finished_points.keep_now(progress)
            if len(rows) == 1 and isinstance(error, SHAPE_ERRORS):
                self._advise_on_one_row(error)
            raise
        finally:
            self.keys_set |= progress.keys_set

        if not progress.is_layout_in_doubt:
            self.knows_layout = True
        if len(rows) == 1:
            self.takes_one_row = True
        keep(batch)
        return True

    def _run(self, request: Request, rows: Integers, progress: CallProgress) -> Batch:
        designs = self.designs.at(request.points(rows))
        gradients = self._takes_gradients(request.kind)
        out = run_problem(self.algorithm, self.shape, designs, progress, gradients=gradients)
        return self.to_batch(request, rows, out)

    def to_batch(self, request: Request, rows: Integers, out: Mapping[str, Any]) -> Batch:
        """pymoo's `out`, as the answer to these rows of the request."""
        X = request.points(rows)
        answer = to_answer(self.shape, X, out, gradients=self._takes_gradients(request.kind))
        return Batch.of(request, rows, self.designs.numbers(X), answer, outputs=further_outputs(out, len(X)))

    def _takes_gradients(self, kind: Kind) -> bool:
        return kind.has_own_gradients and not passes_on_stale_gradients(self.algorithm.problem)

    # Derivatives

    def derivatives(self, request: Request, rows: Integers, expected_keys: tuple[str, ...] | None) -> Batch:
        """Jacobians or Hessians from functions. Each counts as one evaluation.

        `expected_keys` are the outputs whose Jacobians the request has had so far, if it has had any.
        """
        algorithm = self.algorithm
        shape = self.shape
        adapter = adapter_in_use(algorithm)
        X = request.points(rows)

        matrices: list[Matrix | None] = []
        keys = shape.keys
        for row, x in zip(rows, shape.expand(X)):
            algorithm.evaluator.n_eval += 1
            if request.multipliers is not None:
                hessian = run_hessian(hessian_in_use(algorithm), shape, x, request.multipliers[row])
                matrix = submatrix(hessian, shape.free, None)
            elif adapter is not None:
                matrix = adapter.jacobian(x)
            else:
                matrix, keys = run_gradient(algorithm.gradient, shape, x, expected_keys)

            if matrix is None:
                matrices.append(None)
            else:
                free_columns = submatrix(matrix, None, shape.free)
                matrices.append(stored(free_columns))

        points = replace(unevaluated(shape, X), jacobian=cells(matrices))
        return Batch.of(request, rows, self.designs.numbers(X), Answer(points, keys))

    def traced(self, request: Request, rows: Integers) -> Batch:
        """Jacobians from autograd. A refusal comes with the points that the attempt has run."""
        evaluator = self.algorithm.evaluator
        n_eval_before = evaluator.n_eval
        answer = trace(self.algorithm, self.shape, replace(request, X=request.points(rows)))
        if answer.refusal:
            n_run = evaluator.n_eval - n_eval_before
            rows = rows[:n_run]
            answer = replace(answer, points=unevaluated(self.shape, request.points(rows)))
        return Batch.of(request, rows, self.designs.numbers(request.points(rows)), answer)

    # Mistakes in the model

    def _advise_on_one_row(self, error: BaseException) -> None:
        """Add a note to the error, if a single point may be its cause.

        NSGA-II never gives a vectorised model a single point, so its author may never have tried one.
        """
        has_answered_before = bool(self.keys_set)
        if self.algorithm.problem.elementwise or self.takes_one_row or not has_answered_before:
            return

        size = MIN_ADVISED_BATCH_POINTS
        while size in self.shape.sizes:  # `call_size` would shorten a batch with a square output
            size += 1
        note = (
            "The model raised this at its first batch of a single row, and has taken larger ones. If it "
            "cannot take one row, as after a squeeze(), mend that, or have the batches filled with "
            f"MOSQP(n_offsprings={size})."
        )
        notes = vars(error).setdefault("__notes__", [])  # add_note() needs Python 3.11
        if note not in notes:
            notes.append(note)

    def require_outputs(self, values: Array, *, is_final: bool) -> None:
        """Refuse a model that leaves out an output, given its values (k, n_rows) at the starts so far.

        pymoo puts +inf in the place of such an output, but a model that fails may return +inf too. Where the
        model has run here, `keys_set` tells the two apart. Otherwise +inf is taken for a failure if F has it
        too. A model may return early where it fails, so the check waits for a start with a finite F, or for
        the end of the generation (`is_final`).
        """
        F = values[:, : self.shape.n_obj]
        has_finite_start = np.isfinite(F).all(axis=1).any()
        if not (is_final or has_finite_start):
            return

        may_have_failed = not self.has_run and (F == np.inf).any()
        if may_have_failed:
            return

        is_inf = values == np.inf
        for key, columns in self.shape.outputs.items():
            if is_inf[:, columns].all() and key not in self.keys_set:
                declared = columns.stop - columns.start
                raise ValueError(
                    f"The problem declares {declared} value(s) of {key}, but out['{key}'] "
                    "was never set. Set it in _evaluate, or correct the count."
                )


@dataclass
class _FinishedPoints:
    """Keeps the points of one call that have finished, without waiting for the others.

    The runner has only the model's raw outputs, which the problem's wrappers and hooks may yet change. So the
    problem is called again with the finished points, and the runner hands their outputs back without running
    the model (`CallProgress.repeat`).
    """

    rows: Integers  # of the request, for the whole call
    run: Callable[[Integers, CallProgress], Batch]  # calls the problem for some of those rows
    keep: KeepBatch
    is_awaited: Callable[[], bool]
    can_keep: bool  # whether the problem allows such a repeated call
    n_kept: int = 0

    def keep_now(self, progress: CallProgress) -> None:
        if not self.can_keep:
            return
        finished = progress.finished_rows(len(self.rows))
        if finished:
            batch = self.run(self.rows[finished], progress.repeat(finished))
            progress.finished = {}
            self.n_kept += len(finished)
            self.keep(batch)

    def keep_if_awaited(self, progress: CallProgress) -> None:
        if not self.is_awaited():
            return
        try:
            self.keep_now(progress)
        except Exception:
            # Raising here would lose the points that are still running, and the error will come again when
            # the call ends. If no point has been kept yet, the call can still return as a whole.
            self.can_keep = self.n_kept > 0
