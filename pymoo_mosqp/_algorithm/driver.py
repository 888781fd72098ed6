"""A pymoo Algorithm that feeds a `MethodRun` with evaluations, from next() or from ask() and tell()."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from pymoo.constraints.adaptive import AdaptiveConstraintHandling
from pymoo.core.algorithm import Algorithm
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.result import Result
from pymoo.core.termination import NoTermination
from pymoo.util.misc import termination_from_tuple

from .._base.table import Array
from .._evaluation.evaluator import RequestEvaluator
from .._evaluation.function_calls import adapter_in_use
from .._evaluation.handouts import Handouts
from .._evaluation.jobs import Jobs, Outcome
from .._evaluation.replay import ReplayJournal
from .._evaluation.termination import has_fired_for_good, limit_of
from .._model.model import Model
from .._model.shape import Shape
from .._problem.adapter_base import Adapter, adapter_of, with_model_names
from .._problem.reading import passes_on_stale_gradients
from .._run import MethodRun
from .._store.database import facts_of
from . import pickling, report
from .views import PopulationViews, empty_population

SEED_LIMIT = 2**63  # seeds stay below it, so that they fit a store's signed 64-bit integers
MAX_UNFINISHED_PROGRESS = 0.99  # the progress bar is not full while the run can go on


class Driver(Algorithm):
    """pymoo's life cycle, for all methods of this package.

    A generation is several rounds of evaluations, which a `RequestEvaluator` serves. pymoo's callback,
    display and termination run when the generation closes. Subclasses supply `_new_run` and `_run_of`.
    """

    gradient: Any
    check_gradient: bool
    start_time: float | None
    # Options that not every method has
    hessian: Any = None
    repair: Any = None
    store: Any = None
    trust_store = False
    n_offsprings: int | None = None
    executor: Executor | None = None

    _jobs: Jobs | None = None  # those that the executor has

    # What the user has put in `off`. It stands in a tuple, as it may itself be None.
    _parked: tuple[Population | None] | None = None

    def __init__(self, **kwargs: Any) -> None:
        self._request_evaluator_or_none: RequestEvaluator | None = None  # until setup()
        self._views = PopulationViews()
        kwargs.setdefault("output", report.default_output())
        super().__init__(**kwargs)

    @property
    def _request_evaluator(self) -> RequestEvaluator:
        if self._request_evaluator_or_none is None:
            raise RuntimeError("Call setup(problem) first.")
        return self._request_evaluator_or_none

    @property
    def _run(self) -> MethodRun:
        """The state after the last complete generation."""
        return self._request_evaluator.journal.run

    # For subclasses

    def _new_run(self, problem: Any) -> MethodRun:
        """Check the options against the problem, draw the starts and the seed, and build the run."""
        raise NotImplementedError

    def _run_of(self, shape: Shape, **drawn: Any) -> MethodRun:
        """A run that has not begun, from the options and from what `MethodRun.drawn` returns."""
        raise NotImplementedError

    def _model_of(self, shape: Shape, gradient: Any, *, seeks_pattern: bool = False) -> Model:
        """The model, with the adapter's Jacobians if they serve, or else with that choice of `gradient`."""
        adapter = adapter_in_use(self)
        if adapter is None:
            return Model.of(shape, gradient, self.check_gradient, seeks_pattern=seeks_pattern)
        model = Model.of(shape, "function", self.check_gradient, seeks_pattern=seeks_pattern)
        return replace(model, tool=adapter.tool)

    def _draw_seed(self) -> int:
        return int(self.random_state.integers(SEED_LIMIT))

    # Starting

    def setup(self, problem: Any, **kwargs: Any) -> Driver:
        if kwargs.get("termination", self.termination) is None:
            kwargs["termination"] = NoTermination()  # the run ends when its work is done
        kwargs.setdefault("verbose", self.verbose)
        try:
            super().setup(problem, **kwargs)
            self._start(problem)  # not in pymoo's _setup, which a wrapper of the algorithm may hide
        except BaseException:
            self._close_progress_bar()
            raise
        if isinstance(self, AdaptiveConstraintHandling):
            warnings.warn(
                f"{type(self).__name__} has no effect, as SQP handles constraints itself.", stacklevel=4
            )
        return self

    def _start(self, problem: Any) -> None:
        if self.gradient == "analytic" and passes_on_stale_gradients(problem):
            raise ValueError(
                f"gradient='analytic', but {type(problem).__name__} passes on the inner problem's "
                "gradients, which are not its own. Use gradient='auto'."
            )
        if isinstance(problem, Adapter):
            problem.require_current()
        if self.store is not None:  # the path is made absolute, as a simulator may change the directory
            self.store = os.path.realpath(os.path.expanduser(self.store))

        self._stop_jobs(has_grace=False)
        seed = self._repeatable_seed()
        self.random_state: Any = np.random.default_rng(seed)
        journal = ReplayJournal(self._new_run(problem))
        self._request_evaluator_or_none = RequestEvaluator.starting(self, journal, seed)
        self._views = PopulationViews()

        if self._request_evaluator.allowance.evaluations_left() < 1:
            raise ValueError("The termination allows no evaluation; n_eval must be at least 1.")
        self._request_evaluator.open_store()

    def _repeatable_seed(self) -> int:
        """A seed that a store can hold: the user's, or without one the store's, or else a random one."""
        if isinstance(self.seed, Integral) and int(self.seed) < SEED_LIMIT:
            return int(self.seed)
        if self.seed is None and self.store is not None:
            stored_seed = facts_of(self.store).get("seed")
            if stored_seed is not None:
                return stored_seed
        return self._draw_seed()

    def _restart(self, termination: Any) -> None:
        """Let a run that has ended go on. Its clock starts anew, and its counts do not."""
        given = NoTermination() if termination is None else copy.deepcopy(termination)
        self.termination: Any = termination_from_tuple(given)

        allowance = self._request_evaluator.allowance
        n_eval = self.evaluator.n_eval
        self._request_evaluator.forget_asked()
        self.start_time = None
        allowance.untimed_evaluations = n_eval
        self._views = PopulationViews()

        _require_room(
            "generations", spent=self._run.generations, allowed=limit_of(self.termination, "n_max_gen")
        )
        _require_room("evaluations", spent=n_eval, allowed=n_eval + allowance.evaluations_left())

    # Running

    def has_next(self) -> bool:
        if self._has_ended():
            return self._request_evaluator.awaits_late_points()
        return self._request_evaluator.allowance.evaluations_left() >= 1

    def _has_ended(self) -> bool:
        run = self._run
        if run.finished:
            return True
        if not self.termination.has_terminated():
            return False
        if run.is_built:
            return True
        return has_fired_for_good(self.termination, is_feasible=lambda: self.opt.get("feas").any())

    def run(self) -> Result:
        with self._saving_on_error():
            return super().run()

    def next(self) -> None:
        """Run one generation."""
        if self._run.finished:
            return
        with self._saving_on_error():
            if self._jobs is not None and self._jobs.executor is not self.executor:
                self._stop_jobs(has_grace=True)
            if self._jobs is None:
                self._request_evaluator.forget_asked()

            if self._has_ended() and self.has_next():
                self._finish_late_points(hands_out=False)
            else:
                self._advance_generation(hands_out=False)

    def infill(self) -> Population:
        """pymoo's ask(): the points that may go out now, and the same ones again until a tell().

        After a tell() of some points, it gives only new ones, and none while the method must wait.
        """
        request_evaluator = self._request_evaluator
        self._stop_jobs(has_grace=True)
        asked = request_evaluator.asked
        if asked is None or not asked.n_latest:
            handouts = Handouts(request_evaluator)
            with self._saving_on_error(), handouts.counting_alone():
                has_next = self.has_next()
                if has_next:
                    handouts.hand_out(self._points_to_hand_out())
            if not has_next:
                warnings.warn(
                    "The run has ended, so ask() has no points. Loop while has_next().", stacklevel=3
                )
                return empty_population(self.problem)

        assert request_evaluator.asked is not None
        X = request_evaluator.asked.latest
        if not len(X):
            return empty_population(self.problem)
        population = Population.new(X=request_evaluator.designs.at(X))
        population.set("n_gen", self.n_iter, "n_iter", self.n_iter)
        return population

    def _points_to_hand_out(self) -> Array:
        X = self._advance_to_next_points()
        if X is not None:
            return X
        # A resumed run may end without another point, but has_next() has promised something to tell.
        n_promised = 1 if self._request_evaluator.asked is None else 0
        return self._request_evaluator.journal.snapshot().members.X[:n_promised]

    def advance(self, infills: Population | None = None, **kwargs: Any) -> Population | Result:
        """pymoo's tell(): take any of the points that are out, evaluated, in any order."""
        request_evaluator = self._request_evaluator
        told = _as_population(infills)
        if request_evaluator.asked is None and (told is None or not len(told)):
            if not self.has_next():
                return self.result()
            if told is not None:
                return self.opt

        with self._saving_on_error():
            if request_evaluator.asked is None or told is None or self._jobs is not None:
                raise ValueError("tell() needs the evaluated population of an ask(), and each point once.")
            had_ended = self._has_ended()
            Handouts(request_evaluator).take_told(told)
            self._parked = None

            # While other points are out, the method waits for ask(), to serve all free workers at once.
            if request_evaluator.asked is None:
                self._advance_to_next_points()
            if self.has_next():
                return self.opt
            if had_ended:
                self._end_with_late_points()
            return self.result()

    def _advance_to_next_points(self) -> Array | None:
        """Go on until points are needed, so that some are out after ask() whenever has_next() holds."""
        while not self._has_ended():
            X = self._advance_generation(hands_out=True)
            if X is not None:
                return X
        return self._finish_late_points(hands_out=True) if self.has_next() else None

    def _advance_generation(self, *, hands_out: bool) -> Array | None:
        """Go on to the generation's end, or else to the next points that must be handed out."""
        self.n_iter: int = self._request_evaluator.generation
        outcome = self._served(self._request_evaluator.advance, hands_out=hands_out)
        if isinstance(outcome, np.ndarray):
            return outcome
        self._close_generation(outcome)
        return None

    def _finish_late_points(self, *, hands_out: bool) -> Array | None:
        """The same after the last generation, for the points that it has left out."""
        outcome = self._served(self._request_evaluator.finish_late_points, hands_out=hands_out)
        if isinstance(outcome, np.ndarray):
            return outcome
        self._end_with_late_points()
        return None

    def _end_with_late_points(self) -> None:
        """No generation is left to show pymoo's archive the values that have come after the last one."""
        if self.archive is not None and self._request_evaluator.journal.late_batches:
            self._request_evaluator.close_generation(None)
            self._add_offspring_to_archive()
        self.finalize()

    def _served(self, advance: Callable[..., Outcome], *, hands_out: bool) -> Outcome:
        """Call `advance`, and let the executor take the place of ask and tell if there is one."""
        if hands_out or self.executor is None:
            return advance(hands_out=hands_out)
        if self._jobs is None:
            self._jobs = Jobs(self.executor, self._request_evaluator)
        return self._jobs.serve(advance)

    def _close_generation(self, run: MethodRun | None) -> None:
        """End the generation with a new state, or without one if a limit cut it short."""
        self._request_evaluator.close_generation(run)
        self._parked = None
        self._views.individuals.forget_unused()
        if run is None or run.finished:
            self.termination.terminate()
        self.is_initialized = True

        if self.archive is not None:
            self._add_offspring_to_archive()
        if self.display.verbose and hasattr(self.output, "filled_by_algorithm"):
            report.fill_output(self.output, self._request_evaluator.journal.snapshot())
        self._post_advance()  # pymoo's termination, display, callback and history

        if not self.has_next():
            self.finalize()
        elif self.display.progress:
            self.display.progress.set(min(MAX_UNFINISHED_PROGRESS, self._run.progress()))

    def _add_offspring_to_archive(self) -> None:
        """For pymoo's `archive=`, which is not the method's own archive."""
        succeeded = self.off[self.off.get("status") != "failed"]
        if len(succeeded):
            self.archive: Any = self.archive.add(succeeded)

    # Ending

    @contextmanager
    def _saving_on_error(self) -> Iterator[None]:
        """An exception leaves with the result so far, and a slow run's evaluations stay in a file."""
        request_evaluator = self._request_evaluator
        interruptions_before = request_evaluator.interruptions
        try:
            yield
        except BaseException as error:
            is_handled_by_inner_call = request_evaluator.interruptions != interruptions_before
            if not is_handled_by_inner_call:
                request_evaluator.interruptions += 1
                self._close_progress_bar()
                with suppress(BaseException):  # a second failure or Ctrl-C only shortens the wait
                    self._stop_jobs(has_grace=isinstance(error, Exception))
                report.attach_result(error, self)
                request_evaluator.writer.interrupt()
            raise

    def _close_progress_bar(self) -> None:
        """If it stayed open, its thread would go on drawing, and keep hold of stdout."""
        if getattr(self.display, "progress", None):
            self.display.progress.close()
            self.display.progress = None

    def _finalize(self) -> None:
        self._close_progress_bar()
        self._stop_jobs(has_grace=not self._run.finished)  # a finished run has only spare points out
        self._request_evaluator.writer.finish()

    def _stop_jobs(self, *, has_grace: bool) -> None:
        jobs = self._jobs
        if jobs is not None:
            self._jobs = None
            jobs.stop(has_grace=has_grace)

    def result(self) -> Result:
        """The front so far, at any time."""
        request_evaluator = self._request_evaluator
        request_evaluator.allowance.start_clock()
        result = super().result()

        result.success, message = report.verdict(request_evaluator.journal.snapshot(), self._ending())
        result.message = with_model_names(
            self.problem, f"{message} {request_evaluator.store_remark}".rstrip()
        )
        adapter = adapter_of(self.problem)
        if adapter is not None and adapter.remark:
            result.message += f" {adapter.remark}"
        result.algorithm = self
        return result

    def _ending(self) -> str:
        """The sentence of the message that says why the run stands where it does."""
        if self._request_evaluator.journal.snapshot().finished:
            return "The run finished its work."
        if self.has_next():
            return "The run can go on."
        return report.stopped_early(self._request_evaluator.allowance)

    # Populations

    def _view(self, name: str) -> Population | None:
        if self._request_evaluator_or_none is None:
            return None
        return self._views.get(self._request_evaluator, name)

    def _put_view(self, name: str, population: Population | None) -> None:
        if population is not None and self._request_evaluator_or_none is not None:
            self._views.put(self._request_evaluator, name, population)

    pop = property(lambda self: self._view("pop"), lambda self, value: self._put_view("pop", value))
    opt = property(lambda self: self._view("opt"), lambda self, value: self._put_view("opt", value))

    @property
    def off(self) -> Any:
        """What the last generation evaluated; or what the user has put here, until the next answer."""
        return self._view("off") if self._parked is None else self._parked[0]

    @off.setter
    def off(self, value: Population | None) -> None:
        self._parked = (value,)

    def _set_optimum(self) -> None:
        """pymoo's hook has nothing to do, as `opt` is built from the run when it is read."""

    # Copies and checkpoints

    def __getstate__(self) -> dict[str, Any]:
        return pickling.checkpoint_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickling.restore(self, state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Driver:
        return pickling.deep_copy(self, memo)


def _as_population(infills: Any) -> Population | None:
    """A queue often holds its points one by one, so an individual or a list of them is taken too."""
    if isinstance(infills, Individual):
        return Population.create(infills)
    return Population(infills) if isinstance(infills, list) else infills


def _require_room(unit: str, *, spent: int, allowed: float) -> None:
    if allowed <= spent:
        raise ValueError(f"The termination allows {allowed:g} {unit} in all, and the run has had {spent}.")
