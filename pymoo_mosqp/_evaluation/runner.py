"""Following one call of the problem point by point, so that no finished point is lost or miscounted.

pymoo hands an elementwise problem's points to its `elementwise_runner`, and sees no value until all have
returned. For the length of a call, `recording_call` puts a `RecordingRunner` in that runner's place. It runs
the points on the same workers, and notes each one's outputs in a `CallProgress`.
"""

from __future__ import annotations

import copy
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
from pymoo.core.problem import LoopedElementwiseEvaluation

from .._base.table import Array
from .._problem.designs import GRADIENT_KEYS
from .._problem.wrappers import layers
from .output_checks import refuse_sparse, replacing_attribute, sparse_advice
from .pools import PointsInFlight, WaitLimits, Workers, has_lost_its_workers, returns_each_value, workers_of

Outputs = dict[str, Any]  # pymoo's `out`

IMMUTABLE_NUMBER_TYPES = {float, int, np.float64}
NO_WORKERS_MESSAGE = (
    "The problem's pool or cluster has closed, or was dropped by a copy or a pickle. Give it another, as in "
    "result.problem.elementwise_runner = StarmapParallelization(pool.starmap), or pymoo's "
    "LoopedElementwiseEvaluation() to run the model here."
)

# Runs in several threads may share a problem, so its hooks find their call here and not on the problem.
_current_call: ContextVar[CallProgress] = ContextVar("progress")


class CallCutShort(BaseException):
    """Ends a call that cannot return all its points: the time is over, or some have been kept already.

    It is no `Exception`, so that an `except Exception` in the user's code lets it pass.
    """


@dataclass
class _WorkerFailure:
    """An exception that one point has raised in a worker."""

    error: BaseException
    traceback_text: str = ""  # a pickle drops the error's own traceback

    def raise_again(self) -> None:
        if self.error.__traceback__ is None and self.traceback_text:
            raise self.error from RuntimeError(f"In the worker:\n{self.traceback_text}")
        raise self.error


@dataclass
class CallProgress:
    """How far one call of the problem has come."""

    on_arrival: Callable[[CallProgress], None] = lambda _: None  # called while more values are to come
    wait_limits: WaitLimits = field(default_factory=WaitLimits)
    n_started: int | None = None  # points; None where only the end of the call shows how many
    keys_set: set[str] = field(default_factory=set)  # the outputs to which the model has given a value
    points: Array | None = None  # as the runner got them
    finished: dict[int, Outputs] = field(default_factory=dict)  # by their rows in `points`, until kept
    failures: dict[int, _WorkerFailure] = field(default_factory=dict)  # by the same rows
    is_repeat: bool = False  # whether the call only hands back what another one has finished
    is_layout_in_doubt: bool = False  # whether an output's shape would also fit its transpose

    def note_started(self, count: int) -> None:
        self.n_started = (self.n_started or 0) + count

    def note_outcome(self, row: int, outcome: Outputs | _WorkerFailure | BaseException) -> None:
        if isinstance(outcome, BaseException):
            self.failures[row] = _WorkerFailure(outcome)
        elif isinstance(outcome, _WorkerFailure):
            self.failures[row] = outcome
        else:
            self.finished[row] = outcome
            self.note_keys(outcome)

    def note_keys(self, out: Any) -> None:
        if isinstance(out, dict):
            self.keys_set.update(key for key in "FGH" if out.get(key) is not None)

    def finished_rows(self, count: int) -> list[int]:
        """Which of the call's `count` points have finished; none if a wrapper has changed their number."""
        if self.points is None or len(self.points) != count:
            return []
        return sorted(self.finished)

    def repeat(self, rows: list[int]) -> CallProgress:
        """For a second call with these finished points, in which the model does not run."""
        assert self.points is not None
        finished = {place: self.finished[row] for place, row in enumerate(rows)}
        return CallProgress(points=self.points[rows], finished=finished, is_repeat=True)

    def hand_back(self, X: Array) -> list[Outputs]:
        """The outputs of a repeat. They serve only once, as a wrapper may run each point several times."""
        points = self.points
        self.points = None
        if points is None or not np.array_equal(X, points):
            raise LookupError("These are not the points that had finished.")
        return list(self.finished.values())


@contextmanager
def recording_call(problem: Any, evaluator: Any, count: int, progress: CallProgress) -> Iterator[None]:
    """The context of one call of the problem with `count` points.

    It fills in `progress`, and adds the points that have run to `evaluator.n_eval`, even if the call raises.
    """
    n_eval_before = evaluator.n_eval
    n_run = count

    with ExitStack() as stack:
        token = _current_call.set(progress)
        stack.callback(_current_call.reset, token)
        for layer in layers(problem):
            if layer.elementwise:
                runner = RecordingRunner(layer.elementwise_runner)
                stack.enter_context(replacing_attribute(layer, "elementwise_runner", runner))

        try:
            with quiet_numpy():
                yield
        except BaseException as error:
            if progress.n_started is not None:
                n_run = min(count, progress.n_started)
            if _is_pymoo_shape_error(error):
                raise _explained_shape_error(error.args[0]) from error
            raise
        finally:
            if progress.is_repeat:
                evaluator.n_eval = n_eval_before
            else:  # a custom evaluator may have counted the points already
                evaluator.n_eval = max(evaluator.n_eval, n_eval_before + n_run)


def quiet_numpy() -> np.errstate:
    """The methods visit bounds on purpose and handle what is not finite, so NumPy need not warn."""
    no_warnings: dict[str, Any] = {kind: "ignore" for kind, mode in np.geterr().items() if mode == "warn"}
    return np.errstate(**no_warnings)


def _is_pymoo_shape_error(error: BaseException) -> bool:
    """pymoo raises a bare Exception at an output that it cannot reshape."""
    return type(error) is Exception and bool(error.args) and str(error.args[0]).startswith("Problem Error")


def _explained_shape_error(pymoo_message: str) -> ValueError:
    key = pymoo_message.split()[2]  # it begins as in "Problem Error: dF"
    advice = f" If {sparse_advice(key)}" if key in GRADIENT_KEYS else ""
    return ValueError(f"An output has the wrong shape. {pymoo_message}.{advice}")


def note_vectorised_outputs(out: Outputs, *, is_layout_in_doubt: bool) -> None:
    """Note in the current call's progress what a vectorised problem has returned."""
    progress = _current_call.get(None)
    if progress is not None:
        progress.note_keys(out)
        progress.is_layout_in_doubt |= is_layout_in_doubt


def has_parallel_runner(problem: Any) -> bool:
    """Whether the problem is elementwise, with any other runner than pymoo's plain loop."""
    runner = problem.elementwise_runner
    if isinstance(runner, RecordingRunner):
        runner = runner.original
    return bool(problem.elementwise) and not _is_serial(runner)


def returns_values_only_at_the_end(problem: Any) -> bool:
    """Whether the problem has a parallel runner that returns no value before the last."""
    return has_parallel_runner(problem) and not returns_each_value(problem.elementwise_runner)


def _is_serial(runner: Any) -> bool:
    return type(runner) is LoopedElementwiseEvaluation


class RecordingRunner:
    """Stands in for a problem's `elementwise_runner`, and notes each point in the current call's progress."""

    def __init__(self, original: Any) -> None:
        self.original = original

    def __call__(self, function: Callable[[Any], Outputs], X: Array) -> list[Outputs]:
        progress = _current_call.get(None) or CallProgress()
        if progress.is_repeat:
            return progress.hand_back(X)

        progress.points = np.array(X) if isinstance(X, np.ndarray) else None
        progress.finished = {}
        progress.failures = {}
        self._run(function, X, progress)

        if progress.failures:
            first_failed_row = min(progress.failures)
            progress.failures[first_failed_row].raise_again()
        if len(progress.finished) < len(X):
            raise CallCutShort
        return [progress.finished[row] for row in range(len(X))]

    def _run(self, function: Callable[[Any], Outputs], X: Array, progress: CallProgress) -> None:
        if has_lost_its_workers(self.original):
            progress.note_started(0)
            raise ValueError(NO_WORKERS_MESSAGE)
        if _is_serial(self.original):
            _run_in_turn(function, X, progress)
            return
        workers = workers_of(self.original)
        if workers is None:
            _run_on_runner(self.original, function, X, progress)
        else:
            _run_on_workers(workers, function, X, progress)

    def __reduce__(self) -> tuple[Any, ...]:
        """A problem that is pickled while it runs gets its own runner back."""
        return copy.copy, (self.original,)


def _run_in_turn(function: Callable[[Any], Outputs], X: Array, progress: CallProgress) -> None:
    for row, x in enumerate(X):
        if row > 0:
            progress.on_arrival(progress)
        progress.note_started(1)
        out = _copied(function(x))
        refuse_sparse(out)
        progress.note_outcome(row, out)


def _run_on_workers(
    workers: Workers, function: Callable[[Any], Outputs], X: Array, progress: CallProgress
) -> None:
    """Run the points on a pool or a cluster, and note each one as it arrives."""
    in_flight = PointsInFlight(workers, progress.wait_limits, on_outcome=progress.note_outcome)
    try:
        point_function = _PointFunction(function, returns_errors=True)
        for row, x in enumerate(X):
            in_flight.submit(point_function, x, ticket=row)
        for _ in chain(in_flight.arrivals_in_time(), in_flight.arrivals_in_grace()):
            if in_flight.pending:
                progress.on_arrival(progress)
    finally:
        progress.note_started(in_flight.abandon())


def _run_on_runner(runner: Any, function: Callable[[Any], Outputs], X: Array, progress: CallProgress) -> None:
    """Run the points through a runner whose workers are out of reach, and note them all at its end."""
    # A runner of the user's own may want to see an exception, as to try again.
    is_from_pymoo = type(runner).__module__.startswith("pymoo.")
    outcomes = list(runner(_PointFunction(function, returns_errors=is_from_pymoo), X))
    if len(outcomes) != len(X):
        raise ValueError(
            f"The runner's result has the wrong shape: {len(outcomes)} outputs for {len(X)} points."
        )
    for row, outcome in enumerate(outcomes):
        progress.note_outcome(row, outcome)


class _PointFunction:
    """What a worker runs for one point.

    With `returns_errors`, an exception is returned, as raising it would lose the rest of the batch.
    """

    def __init__(self, function: Callable[[Any], Outputs], *, returns_errors: bool) -> None:
        self.function = function
        self.returns_errors = returns_errors
        self.problem = getattr(function, "problem", None)  # pymoo's function has it, so a runner may read it

    def __call__(self, x: Any) -> Outputs | _WorkerFailure:
        try:
            return _copied(self.function(x))
        except Exception as error:
            if not self.returns_errors:
                raise
            return _WorkerFailure(error, traceback.format_exc())


def _copied(value: Any) -> Any:
    """A copy of a point's outputs.

    The model may fill the same arrays at its next point, and pymoo reads them only after the last.
    """
    if type(value) in IMMUTABLE_NUMBER_TYPES:
        return value
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return copy.copy(value)
