"""Standing in for an elementwise problem's runner, so that each point's outputs are its own and are kept."""

from __future__ import annotations

import copy
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pymoo.core.problem import LoopedElementwiseEvaluation

from .._table import Array
from .designs import GRADIENT_KEYS
from .watching import refuse_sparse, replaced, sparse_advice
from .wrappers import layers

Outputs = dict[str, Any]
NUMBERS = {float, int, np.float64}


@dataclass
class Progress:
    """How far one call of the problem has come."""

    started: int = 0  # points
    points: Array | None = None  # as the runner got them
    finished: dict[int, Outputs] = field(default_factory=dict)  # by their rows in `points`
    is_repeat: bool = False  # whether the call only hands on what an interrupted one had finished

    def rows_done(self, count: int) -> list[int]:
        """Which of the call's points have finished, if the runner got just those."""
        return list(self.finished) if self.points is not None and len(self.points) == count else []

    def repeat(self) -> Progress:
        assert self.points is not None
        finished = dict(enumerate(self.finished.values()))
        return replace(self, points=self.points[list(self.finished)], finished=finished, is_repeat=True)


PROGRESS: ContextVar[Progress] = ContextVar("progress")  # threads may share a problem


class Runner:
    def __init__(self, runner: Any) -> None:
        self.runner = runner

    @property
    def is_serial(self) -> bool:
        return type(self.runner) is LoopedElementwiseEvaluation

    def __call__(self, function: Callable[[Any], Outputs], X: Array) -> list[Outputs]:
        progress = PROGRESS.get(Progress())
        if progress.is_repeat:
            if progress.points is None or not np.array_equal(X, progress.points):
                raise LookupError("These are not the points that had finished.")
            return list(progress.finished.values())
        progress.points, progress.finished = np.array(X) if isinstance(X, np.ndarray) else None, {}
        if self.is_serial:
            for row, x in enumerate(X):
                progress.started += 1
                refuse_sparse(out := _copied(function(x)))
                progress.finished[row] = out
            return list(progress.finished.values())
        # The user's own runner may want to see an exception, as to try again.
        job = _Job(function, catches=type(self.runner).__module__.startswith("pymoo."))
        results = list(self.runner(job, X))
        progress.finished = {row: out for row, out in enumerate(results) if not isinstance(out, _Failure)}
        for out in results:
            if isinstance(out, _Failure):
                out.raise_again()
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        return copy.copy, (self.runner,)  # for a problem that is pickled while it runs


def has_runner(problem: Any) -> bool:
    runner = problem.elementwise_runner
    hook = runner if isinstance(runner, Runner) else Runner(runner)
    return bool(problem.elementwise) and not hook.is_serial


@contextmanager
def counted(problem: Any, evaluator: Any, count: int, progress: Progress) -> Iterator[None]:
    """Count the points that a call of the problem runs, even if it raises."""
    before = evaluator.n_eval
    # The methods visit bounds on purpose and handle what is not finite, so numpy need not warn.
    quiet: dict[str, Any] = {kind: "ignore" for kind, mode in np.geterr().items() if mode == "warn"}
    with ExitStack() as stack:
        stack.callback(PROGRESS.reset, PROGRESS.set(progress))
        for layer in layers(problem):
            if layer.elementwise:
                stack.enter_context(replaced(layer, "elementwise_runner", Runner(layer.elementwise_runner)))
        try:
            with np.errstate(**quiet):
                yield
        except BaseException as error:
            count = min(count, progress.started or count)
            if type(error) is Exception and error.args and str(error.args[0]).startswith("Problem Error"):
                key = error.args[0].split()[2]
                advice = f" If {sparse_advice(key)}" if key in GRADIENT_KEYS else ""
                raise ValueError(f"An output has the wrong shape. {error.args[0]}.{advice}") from error
            raise
        finally:  # a custom evaluator counts too
            evaluator.n_eval = before if progress.is_repeat else max(evaluator.n_eval, before + count)


@dataclass
class _Failure:
    error: Exception
    trace: str  # a pickle drops the error's own

    def raise_again(self) -> None:
        if self.error.__traceback__ is None:
            raise self.error from RuntimeError(f"In the worker:\n{self.trace}")
        raise self.error


class _Job:
    """One point in a worker. An exception is returned, as raising it would lose the rest of the batch."""

    def __init__(self, function: Callable[[Any], Outputs], *, catches: bool) -> None:
        self.function, self.catches = function, catches
        self.problem = getattr(function, "problem", None)  # as on pymoo's own

    def __call__(self, x: Any) -> Outputs | _Failure:
        try:
            return _copied(self.function(x))
        except Exception as error:
            if not self.catches:
                raise
            return _Failure(error, traceback.format_exc())


def _copied(value: Any) -> Any:
    """The model may fill the same arrays at its next point, and pymoo reads them only after the last."""
    if type(value) in NUMBERS:
        return value
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return copy.copy(value)
