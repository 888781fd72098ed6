"""Running the points on the user's `executor=`, one job for each.

To the `RequestEvaluator`, this is a user who asks, and tells each point as it ends. The executor does all the
scheduling.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, Executor
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from .._base.table import Array
from .._problem.backend import keeping_backend
from .._run import MethodRun
from .asked_points import Matcher
from .evaluator import RequestEvaluator
from .handouts import Handouts
from .pools import PointsInFlight, Workers, is_dask_executor
from .problem_calls import is_default_evaluator, pymoo_keys
from .runner import has_parallel_runner, quiet_numpy

Outcome = MethodRun | Array | None  # of `RequestEvaluator.advance`

CLOSED_EXECUTOR_NOTE = (
    "If the executor has closed or lost its workers, give the algorithm another, as in "
    "result.algorithm.executor = ProcessPoolExecutor(), or None to run the model here."
)


class Jobs:
    """The points that an executor has. They outlast a generation, and no copy or checkpoint holds them."""

    def __init__(self, executor: Executor, request_evaluator: RequestEvaluator) -> None:
        self.executor = executor
        self._request_evaluator = request_evaluator
        self._handouts = Handouts(request_evaluator)
        self._algorithm = request_evaluator.allowance.algorithm
        _check_usable(self._algorithm)

        # Dask does not say which jobs have begun, so all count as running.
        workers = Workers(executor, self._n_out if is_dask_executor(executor) else None)
        self._in_flight = PointsInFlight(workers, request_evaluator.caller.wait_limits, self._note_outcome)
        self._tickets = count()
        self._points: dict[int, Array] = {}  # of the jobs that have not been taken, by their tickets
        self._finished: dict[int, Mapping[str, Any]] = {}  # their outputs
        self._errors: list[BaseException] = []

    def _n_out(self) -> int:
        return len(self._points)

    def serve(self, advance: Callable[..., Outcome]) -> MethodRun | None:
        """Evaluate all that `advance` hands out, until it has a new state or a limit has ended it."""
        while True:
            outcome = advance(hands_out=True)
            if not isinstance(outcome, np.ndarray):
                break
            self._submit(outcome)
            if not self._await_any():
                outcome = None
                break
        if outcome is None:
            self.stop(has_grace=True)
        return outcome

    def _submit(self, X: Array) -> None:
        request_evaluator = self._request_evaluator
        problem = self._algorithm.problem
        keys = pymoo_keys(request_evaluator.shape, gradients=self._handouts.wants_gradients())
        keys = list(dict.fromkeys([*keys, *self._algorithm.evaluator.evaluate_values_of]))
        designs = request_evaluator.designs.at(X)

        self._handouts.hand_out(X)
        for row, x in enumerate(X):
            ticket = next(self._tickets)
            # Dask takes equal jobs for one, which would hide a model's noise. So each has a name of its own.
            job = partial(_evaluate, problem, keys, name=secrets.token_hex(8))
            self._points[ticket] = x
            try:
                self._in_flight.submit(job, designs[[row]], ticket)
            except RuntimeError as error:
                _advise_another_executor(error)
                raise

    def _await_any(self) -> bool:
        """Take the next values that arrive. Returns False if the time is over first."""
        allowance = self._request_evaluator.allowance
        self._in_flight.limits.follow(allowance)
        for _ in self._in_flight.arrivals_in_time():
            if self._finished or self._errors:
                self._take_finished()
                self._raise_first_error()
                return True
        return False

    def stop(self, *, has_grace: bool) -> None:
        """Cancel the jobs that have not begun, keep every finished value, and give up the rest.

        With `has_grace`, the running ones are awaited for a while. All that have begun count in `n_eval`.
        """
        request_evaluator = self._request_evaluator
        in_flight = self._in_flight
        try:
            if has_grace:
                in_flight.limits.follow(request_evaluator.allowance)
                for _ in in_flight.arrivals_in_grace():
                    self._take_finished()
        finally:
            n_running = in_flight.abandon() - in_flight.n_returned
            in_flight.pending.clear()
            self._take_finished()
            self._points.clear()
            self._handouts.count(n_running)
            request_evaluator.forget_asked()
        self._raise_first_error()

    def _note_outcome(self, ticket: int, outcome: Any) -> None:
        if ticket not in self._points:  # Ctrl-C has struck between two steps of taking it
            return
        if isinstance(outcome, BaseException):
            self._errors.append(outcome)
            del self._points[ticket]
            self._handouts.count(1)
        else:
            self._finished[ticket] = outcome

    def _take_finished(self) -> None:
        request_evaluator = self._request_evaluator
        while self._finished:
            ticket = next(iter(self._finished))
            out = self._finished.pop(ticket)
            x = self._points.pop(ticket)
            assert request_evaluator.asked is not None
            self._handouts.count(1)
            try:
                self._handouts.take(Matcher(request_evaluator.asked.X).take(x[None]), out)
            except Exception as error:  # raising it now, as at a full disk, would lose the other values
                self._errors.append(error)

    def _raise_first_error(self) -> None:
        errors = self._errors
        self._errors = []
        if not errors:
            return
        if isinstance(errors[0], BrokenExecutor):
            _advise_another_executor(errors[0])
        raise errors[0]


def _advise_another_executor(error: BaseException) -> None:
    vars(error).setdefault("__notes__", []).append(CLOSED_EXECUTOR_NOTE)  # add_note() needs Python 3.11


def _check_usable(algorithm: Any) -> None:
    if has_parallel_runner(algorithm.problem):
        raise ValueError("The problem has an elementwise_runner, and the algorithm an executor=. Omit one.")
    if not is_default_evaluator(algorithm.evaluator):
        raise ValueError(
            "With executor=, the workers call the problem themselves, so a custom Evaluator would never run. "
            "Omit it, or give the problem an elementwise_runner in the executor's place."
        )


def _evaluate(problem: Any, keys: list[str], design: Array, *, name: str) -> Mapping[str, Any]:
    """What a worker runs: pymoo's `out` for a batch of one design."""
    call = partial(problem.evaluate, design, return_values_of=keys, return_as_dictionary=True)
    with quiet_numpy():
        return keeping_backend(problem, call)
