"""Calling the user's model and derivative functions for some rows of a request."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._matrices import stored, submatrix
from .._model.rounds import Answer, Kind, Request, unevaluated
from .._model.shape import Shape
from .._table import Array, Integers, cells
from .allowance import Allowance
from .backend import traces_itself
from .batch import Batch
from .designs import Designs, further_outputs
from .evaluation import run_problem, to_answer
from .functions import adapter_in_use, hessian_in_use, run_gradient, run_hessian
from .pools import Patience
from .problems import passes_on_stale_gradients
from .runner import CutShort, Progress, has_runner, takes_whole_calls
from .tracing import trace

LEAST_TIMED_CALL = 16  # points between two looks at the clock; enough to keep a pool busy
MOST_UNSAVED = 64  # points in one call of a runner that returns none before the last, if a file awaits them

Keep = Callable[[Batch], None]


@dataclass
class Caller:
    designs: Designs
    knows_layout: bool = False  # whether the problem has shown that its outputs have a row for each point
    patience: Patience = field(default_factory=Patience)

    @property
    def algorithm(self) -> Any:
        return self.designs.algorithm

    @property
    def shape(self) -> Shape:
        return self.designs.shape

    def call_size(self, kind: Kind, count: int, allowance: Allowance, *, is_stored: bool) -> int:
        """How many of `count` points the next call gets. `is_stored`: whether a file awaits each value."""
        algorithm, problem = self.algorithm, self.algorithm.problem
        is_serial = problem.elementwise and not has_runner(problem)
        if (kind.is_function and not self._has_cheap_functions()) or (is_stored and is_serial):
            return 1
        if is_stored and not algorithm.n_offsprings and takes_whole_calls(problem):
            count = min(count, MOST_UNSAVED)
        if np.isfinite(seconds := allowance.seconds_left()) and not algorithm.n_offsprings:
            # Half of what the time seems to allow, as some points take longer than others.
            least = 1 if is_serial else LEAST_TIMED_CALL
            count = int(min(count, max(least, seconds * allowance.pace() / 2)))
        if not (self.knows_layout or problem.elementwise):
            # A square output would not show whether its rows are the points.
            while count > 1 and count in self.shape.sizes:
                count -= 1
        return count

    def _has_cheap_functions(self) -> bool:
        adapter = adapter_in_use(self.algorithm)
        return adapter is not None and adapter.is_vectorised and self.algorithm.hessian is None

    def derivatives(self, wanted: Request, rows: Integers, keys: tuple[str, ...] | None) -> Batch:
        """Jacobians or Hessians from functions. Each counts as one evaluation.

        `keys` are the outputs whose Jacobians the request has had so far, if it has had any.
        """
        algorithm, shape = self.algorithm, self.shape
        adapter, X = adapter_in_use(algorithm), wanted.points(rows)
        matrices, found_keys = [], shape.keys
        for row, x in zip(rows, shape.expand(X)):
            algorithm.evaluator.n_eval += 1
            if wanted.multipliers is not None:
                hessian = run_hessian(hessian_in_use(algorithm), shape, x, wanted.multipliers[row])
                matrix = submatrix(hessian, shape.free, None)
            elif adapter is not None:
                matrix = adapter.jacobian(x)
            else:
                matrix, found_keys = run_gradient(algorithm.gradient, shape, x, keys)
            matrices.append(None if matrix is None else stored(submatrix(matrix, None, shape.free)))
        points = replace(unevaluated(shape, X), jacobian=cells(matrices))
        return Batch.of(wanted, rows, self.designs.numbers(X), Answer(points, found_keys))

    def traced(self, wanted: Request, rows: Integers) -> Batch:
        """Jacobians from autograd. A refusal comes with the points that the attempt has run."""
        evaluator = self.algorithm.evaluator
        before = evaluator.n_eval
        answer = trace(self.algorithm, self.shape, replace(wanted, X=wanted.points(rows)))
        if answer.refusal:
            rows = rows[: evaluator.n_eval - before]
            answer = replace(answer, points=unevaluated(self.shape, wanted.points(rows)))
        return Batch.of(wanted, rows, self.designs.numbers(wanted.points(rows)), answer)

    def values(
        self,
        wanted: Request,
        rows: Integers,
        keep: Keep,
        is_awaited: Callable[[], bool],
        allowance: Allowance,
    ) -> bool:
        """Run the problem. Returns whether all points have returned in time.

        Values are kept as they arrive while that `is_awaited`, and in any case if the problem raises. To
        that end they pass through the problem again, for the sake of its wrappers and hooks, and our runner
        answers in the model's place.
        """
        can_pass_on, kept = not traces_itself(self.algorithm.problem), 0

        def pass_on(progress: Progress) -> None:
            nonlocal kept
            if can_pass_on and (done := progress.rows_done(len(rows))):
                batch = self._run(wanted, rows[done], progress.repeat(done))
                progress.finished, kept = {}, kept + len(done)
                keep(batch)

        def on_arrival(progress: Progress) -> None:
            nonlocal can_pass_on
            if is_awaited():
                try:
                    pass_on(progress)
                except Exception:  # it recurs when the call ends, and must not cost the points that are out
                    can_pass_on = kept > 0

        self.patience = replace(
            self.patience, deadline=allowance.deadline(), seconds_allowed=allowance.seconds()
        )
        progress = Progress(on_arrival, self.patience)
        try:
            batch = self._run(wanted, rows, progress)
        except CutShort:
            pass_on(progress)
            return kept == len(rows)
        except BaseException:
            with suppress(Exception):
                pass_on(progress)
            raise
        self.knows_layout |= not progress.is_layout_in_doubt
        keep(batch)
        return True

    def _run(self, wanted: Request, rows: Integers, progress: Progress) -> Batch:
        designs = self.designs.at(wanted.points(rows))
        gradients = self._takes_gradients(wanted.kind)
        out = run_problem(self.algorithm, self.shape, designs, progress, gradients=gradients)
        return self.read(wanted, rows, out)

    def read(self, wanted: Request, rows: Integers, out: Mapping[str, Any]) -> Batch:
        """pymoo's outputs for these rows of the request."""
        X: Array = wanted.points(rows)
        answer = to_answer(self.shape, X, out, gradients=self._takes_gradients(wanted.kind))
        return Batch.of(wanted, rows, self.designs.numbers(X), answer, further_outputs(out, len(X)))

    def _takes_gradients(self, kind: Kind) -> bool:
        return kind.has_own_gradients and not passes_on_stale_gradients(self.algorithm.problem)
