"""Running points on a `multiprocessing` pool or a Dask client, and taking each value as it arrives.

pymoo's runners for these return nothing until the whole batch is done, and cannot be stopped. So their
workers are reached through an `Executor` instead, with a future for each point.
"""

from __future__ import annotations

import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.pool import Pool, ThreadPool
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from pymoo.parallelization.dask import DaskParallelization
from pymoo.parallelization.starmap import StarmapParallelization

from .allowance import Allowance

# The grace period is how long running points are awaited after a limit on time has passed.
GRACE_FACTOR = 2  # times the duration of the slowest point so far
MIN_GRACE_SECONDS = 1.0  # for a value's way back from its worker
MIN_FIRST_GRACE_SECONDS = 5.0  # before any point has finished, as the workers may still be starting
POLL_SECONDS = 1.0  # an endless wait would not see a dead worker, or Ctrl-C on Windows
MAX_ATTEMPTS = (
    3  # of a job whose workers die, after which it is taken for the cause; Dask allows about as many
)

# In a worker: the last function that it was sent, under the key of the executor that sent it
_function_in_worker: dict[str, Callable[..., Any]] = {}


@dataclass(eq=False)
class _PoolJob:
    """A call that has been submitted to a `PoolExecutor`."""

    future: Future[Any]
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    attempts: int = 1


class PoolExecutor(Executor):
    """A `multiprocessing` pool as an executor, for many calls of one function.

    A pool cannot cancel a job, so it gets each one only when a worker is free. The function holds the user's
    problem, which may be large. So it is sent with the first jobs alone, and the workers keep it.
    """

    def __init__(self, pool: Any) -> None:
        self._pool = pool
        self._n_workers: int = pool._processes
        self._running: set[_PoolJob] = set()
        self._processes: set[Any] = set()  # the workers that have been seen alive
        self._n_deaths = 0  # among those, since the last restart of lost jobs
        self._jobs_started = 0
        self._key = secrets.token_hex(8)  # under which the workers keep the function
        self._waiting: deque[_PoolJob] = deque()
        self._lock = threading.RLock()  # the pool's own thread starts jobs too

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]:  # type: ignore[override]
        job = _PoolJob(Future(), function, arguments)
        with self._lock:
            self._waiting.append(job)
            self._start_jobs()
        return job.future

    def _start_jobs(self) -> None:
        while len(self._running) < self._n_workers and self._waiting:
            job = self._waiting.popleft()
            if job.future.set_running_or_notify_cancel():
                self._running.add(job)
                self._jobs_started += 1
                self._send(job, with_function=self._jobs_started <= self._n_workers)

    def _send(self, job: _PoolJob, *, with_function: bool) -> None:
        if isinstance(self._pool, ThreadPool):  # threads share the function
            call = partial(job.function, *job.arguments)
        else:
            function = job.function if with_function else None
            call = partial(_call_in_worker, self._key, function, job.arguments)

        self._note_processes()
        on_error = partial(self._finish, job, job.future.set_exception)
        try:
            self._pool.apply_async(call, callback=partial(self._receive, job), error_callback=on_error)
        except ValueError as error:  # the pool is closed
            self._fail_waiting_jobs(error)
            on_error(error)

    def _fail_waiting_jobs(self, error: Exception) -> None:
        with self._lock:
            waiting = self._waiting
            self._waiting = deque()
        for job in waiting:
            if job.future.set_running_or_notify_cancel():
                job.future.set_exception(error)

    def _receive(self, job: _PoolJob, outcome: Any) -> None:
        if outcome is NotImplemented:  # the job went to a worker that lacks the function
            self._send(job, with_function=True)
        else:
            self._finish(job, job.future.set_result, outcome)

    def _finish(self, job: _PoolJob, set_outcome: Callable[[Any], None], outcome: Any) -> None:
        """Complete a job's future, and give its worker the next job."""
        with self._lock:
            if job in self._running:  # or else it was taken for lost, and has run twice
                self._running.remove(job)
                set_outcome(outcome)
                self._start_jobs()

    # A pool replaces a worker that has died, but never reports its job.

    def _note_processes(self) -> None:
        with self._lock:
            self._processes.update(worker for worker in list(self._pool._pool) if worker.exitcode is None)

    def restart_lost_jobs(self) -> None:
        """Send the jobs of dead workers again. Which those are shows once all others have finished."""
        with self._lock:
            ended = {worker for worker in self._processes if worker.exitcode is not None}
            self._processes -= ended
            self._note_processes()
            workers_retire = self._pool._maxtasksperchild is not None
            self._n_deaths += sum(worker.exitcode != 0 or not workers_retire for worker in ended)
            if len(self._running) > self._n_deaths:
                return

            self._n_deaths = 0
            for job in list(self._running):
                if job.attempts < MAX_ATTEMPTS:
                    job.attempts += 1
                    self._send(job, with_function=True)
                else:
                    error = BrokenProcessPool(
                        f"{MAX_ATTEMPTS} workers of the pool have died at x = {job.arguments[0]}. If the "
                        "model can crash, run it as a subprocess, and return NaN where that fails."
                    )
                    self._finish(job, job.future.set_exception, error)


def _call_in_worker(key: str, function: Callable[..., Any] | None, arguments: tuple[Any, ...]) -> Any:
    """Run one job, with the function that this worker has kept. Returns NotImplemented if it has none."""
    if function is not None:
        _function_in_worker.clear()
        _function_in_worker[key] = function
    if key not in _function_in_worker:
        return NotImplemented
    return _function_in_worker[key](*arguments)


@dataclass(frozen=True)
class Workers:
    """The workers behind one of pymoo's runners."""

    executor: Executor
    # For Dask alone. It cannot say which jobs have begun, so they are estimated from its number of threads.
    count_dask_threads: Callable[[], int] | None = None


def workers_of(runner: Any) -> Workers | None:
    """The workers of pymoo's runner for a pool or for Dask; None for any other runner."""
    pool = _pool_of(runner)
    if pool is not None:
        return Workers(PoolExecutor(pool))
    client = _dask_client_of(runner)
    if client is not None:
        # A pure job would be answered from Dask's memory, which hides a model's noise.
        executor = client.get_executor(pure=False)
        return Workers(executor, count_dask_threads=lambda: sum(client.nthreads().values()))
    return None


def is_dask_executor(executor: Executor) -> bool:
    return any(kind.__module__.startswith("distributed.") for kind in type(executor).__mro__)


def returns_each_value(runner: Any) -> bool:
    """Whether the runner has workers whose values can be taken as they arrive."""
    return _pool_of(runner) is not None or _dask_client_of(runner) is not None


def has_lost_its_workers(runner: Any) -> bool:
    """Whether the runner's pool or cluster has closed, or was dropped by a copy or a pickle."""
    pool = _pool_of(runner)
    if pool is not None:
        return bool(pool._state != "RUN")
    client = _dask_client_of(runner)
    if client is not None:
        return client.status in ("closing", "closed")
    return type(runner) in (StarmapParallelization, DaskParallelization) and not vars(runner)


def _pool_of(runner: Any) -> Any:
    if type(runner) is not StarmapParallelization:
        return None
    starmap: Any = getattr(runner, "starmap", None)
    is_method_of_pool = getattr(starmap, "__func__", None) is Pool.starmap
    return starmap.__self__ if is_method_of_pool else None


def _dask_client_of(runner: Any) -> Any:
    if type(runner) is not DaskParallelization:
        return None
    client = getattr(runner, "client", None)
    return client if hasattr(client, "get_executor") else None


@dataclass
class WaitLimits:
    """How long to wait for the points that the workers have."""

    slowest_seconds: float | None = None  # of any finished point
    deadline: float = np.inf  # of the limit on time
    seconds_allowed: float = np.inf  # by that limit, in all

    def follow(self, allowance: Allowance) -> None:
        self.deadline = allowance.deadline()
        self.seconds_allowed = allowance.seconds_allowed()

    def grace_seconds(self) -> float:
        """How long running points are awaited after the deadline."""
        if self.slowest_seconds is None:
            return max(self.seconds_allowed, MIN_FIRST_GRACE_SECONDS)
        return max(GRACE_FACTOR * self.slowest_seconds, MIN_GRACE_SECONDS)


@dataclass
class PointsInFlight:
    """Points, from their submission until their outcomes have been taken."""

    workers: Workers
    limits: WaitLimits
    on_outcome: Callable[[int, Any], None]  # gets each ticket with its outcome, which may be an error
    pending: dict[Future[Any], int] = field(default_factory=dict)  # the ticket of each future not yet taken
    n_returned: int = 0
    _done: SimpleQueue[Future[Any]] = field(default_factory=SimpleQueue)

    def submit(self, function: Callable[[Any], Any], x: Any, ticket: int) -> None:
        future = self.workers.executor.submit(partial(_timed, function), x)
        self.pending[future] = ticket
        future.add_done_callback(self._done.put)

    def arrivals_in_time(self) -> Iterator[None]:
        """Take the outcomes until all are in or the time is over, and yield whenever some may have come."""
        for _ in self._arrivals_within(lambda: self.limits.deadline - time.time()):
            yield
            executor = self.workers.executor
            if isinstance(executor, PoolExecutor) and time.time() < self.limits.deadline:
                executor.restart_lost_jobs()

    def arrivals_in_grace(self) -> Iterator[None]:
        """The same for the grace period, in which no further point begins."""
        limits = self.limits
        # Dask would cancel the running jobs too, and drop their values.
        if self.workers.count_dask_threads is None:
            self._cancel_waiting()

        grace_start = time.monotonic()
        yield from self._arrivals_within(lambda: grace_start + limits.grace_seconds() - time.monotonic())

    def _arrivals_within(self, seconds_left: Callable[[], float]) -> Iterator[None]:
        seconds = seconds_left()
        while self.pending and seconds > 0:
            self._await_outcomes(seconds)
            yield
            seconds = seconds_left()

    def abandon(self) -> int:
        """Take what has finished, and give up the rest. Returns how many points have begun in all."""
        finished = [future for future in self.pending if future.done()]
        for future in finished:
            self._take_outcome(future)

        n_unfinished = len(self.pending)
        self._cancel_waiting()
        count_dask_threads = self.workers.count_dask_threads
        if count_dask_threads is None or not n_unfinished:
            return self.n_returned + len(self.pending)  # a job that could not be cancelled is running

        n_running = n_unfinished
        with suppress(Exception):  # the cluster may be what has failed
            n_running = min(n_unfinished, count_dask_threads())
        return self.n_returned + n_running

    def _await_outcomes(self, seconds: float) -> None:
        """Wait for one outcome, and take any others that are ready too."""
        with suppress(Empty):
            self._take_outcome(self._done.get(timeout=min(seconds, POLL_SECONDS)))
            while True:
                self._take_outcome(self._done.get_nowait())

    def _take_outcome(self, future: Future[Any]) -> None:
        if future not in self.pending:
            return
        # The job may have raised, its worker may have died, or it could not be sent.
        outcome = CancelledError() if future.cancelled() else future.exception()
        if outcome is None:
            outcome, seconds = future.result()
            self.limits.slowest_seconds = max(seconds, self.limits.slowest_seconds or 0)

        # The point stays pending until its outcome has been passed on, so that Ctrl-C cannot lose it.
        self.on_outcome(self.pending[future], outcome)
        del self.pending[future]
        self.n_returned += 1

    def _cancel_waiting(self) -> None:
        self.pending = {future: ticket for future, ticket in self.pending.items() if not future.cancel()}


def _timed(function: Callable[[Any], Any], x: Any) -> tuple[Any, float]:
    """The function's outcome, and the seconds that it took."""
    started = time.perf_counter()
    outcome = function(x)
    return outcome, time.perf_counter() - started
