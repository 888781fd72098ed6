"""A pymoo Algorithm that feeds a `MethodRun` with evaluations, from next() or from ask() and tell()."""

from __future__ import annotations

import copy
import os
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from pymoo.constraints.adaptive import AdaptiveConstraintHandling
from pymoo.core.population import Population
from pymoo.core.result import Result
from pymoo.core.termination import NoTermination
from pymoo.util.misc import termination_from_tuple

from .._model.model import Model
from .._model.rounds import Kind, Request
from .._model.shape import Shape
from .._run import MethodRun
from .._table import Array
from . import report
from .adapter import Adapter, in_its_names
from .answering import Answering
from .crash import attach_result, save_log
from .evaluation import outputs_of
from .journal import Journal
from .limits import has_fired_for_good, limit
from .log import Log
from .problems import passes_on_stale_gradients
from .store import Store
from .tracing import refusal
from .variables import as_numbers


class Driver(Answering):
    """A generation is several rounds of evaluations; pymoo's hooks run when it closes.

    Subclasses supply `_new_run` and `_run_of`.
    """

    check_gradient: bool

    def _new_run(self, problem: Any) -> MethodRun:
        raise NotImplementedError

    def _adopt_starts(self) -> None:
        """Prepare the starts that came with their values, once the run and the log exist."""

    def _model_of(self, shape: Shape, gradient: Any, *, seeks_pattern: bool = False) -> Model:
        """With the adapter's Jacobians, if they serve; or else with that choice of `gradient`."""
        adapter = self._adapter
        model = Model.of(
            shape, "function" if adapter else gradient, self.check_gradient, seeks_pattern=seeks_pattern
        )
        return replace(model, tool=adapter.tool if adapter else "")

    def _draw_seed(self) -> int:
        return int(self.random_state.integers(2**63))

    def setup(self, problem: Any, **kwargs: Any) -> Driver:
        if kwargs.get("termination", self.termination) is None:
            kwargs["termination"] = NoTermination()  # the run ends when its work is done
        try:
            super().setup(problem, **{"verbose": self.verbose, **kwargs})
            self._open_journal(problem)  # not in pymoo's _setup, which a wrapper of the algorithm may hide
        except BaseException:
            self._close_progress()
            raise
        if isinstance(self, AdaptiveConstraintHandling):
            warnings.warn(
                f"{type(self).__name__} has no effect, as SQP handles constraints itself.", stacklevel=4
            )
        return self

    def _open_journal(self, problem: Any) -> None:
        if self.gradient == "analytic" and passes_on_stale_gradients(problem):
            raise ValueError(
                f"gradient='analytic', but {type(problem).__name__} passes on the inner problem's "
                "gradients, which are not its own. Use gradient='auto'."
            )
        if isinstance(problem, Adapter):
            problem.require_current()
        if self.store is not None:  # a simulator may change the working directory
            self.store = os.path.realpath(os.path.expanduser(self.store))
        self._seed = self._repeatable_seed()
        self.random_state: Any = np.random.default_rng(self._seed)
        journal = Journal(self._new_run(problem))
        self._log = Log.of(problem, journal.run.model.shape, self._seed, self.store)
        self._journal, self._asked, self._extras, self._store_remark = journal, None, {}, ""
        self._forget_views()
        self._adopt_starts()
        if self._evaluations_left() < 1:
            raise ValueError("The termination allows no evaluation; n_eval must be at least 1.")
        self._log.open()

    def _repeatable_seed(self) -> int:
        """A number that the log can hold: the user's, or without one the store's, or else a random one."""
        if isinstance(self.seed, Integral) and int(self.seed) < 2**63:
            return int(self.seed)
        if self.seed is None and self.store is not None:
            with closing(Store(self.store)) as store:
                if (seed := store.fact("seed")) is not None:
                    return seed
        return self._draw_seed()

    def _restart(self, termination: Any) -> None:
        """Let a run that has ended go on. Its clock starts anew, and its counts do not."""
        given = NoTermination() if termination is None else copy.deepcopy(termination)
        self.termination: Any = termination_from_tuple(given)
        self._asked, self.start_time, self._untimed = None, None, self.evaluator.n_eval
        self._forget_views()
        counted = self.evaluator.n_eval
        for unit, spent, most in (
            ("generations", self._live_journal.run.generations, limit(self.termination, "n_max_gen")),
            ("evaluations", counted, counted + self._evaluations_left()),
        ):
            if most <= spent:
                raise ValueError(
                    f"The termination allows {most:g} {unit} in all, and the run has had {spent}."
                )

    @contextmanager
    def _losing_nothing(self) -> Iterator[None]:
        """An exception leaves with the result so far, and a slow run's log is saved."""
        try:
            yield
        except BaseException as error:
            if (
                self._journal is not None
                and getattr(vars(error).get("mosqp_result"), "algorithm", None) is not self
            ):
                self._close_progress()
                self._log.close()
                attach_result(error, self)
                save_log(self._log)
            raise

    def _close_progress(self) -> None:
        """The bar's thread would go on drawing, and keep hold of stdout."""
        if getattr(self.display, "progress", None):
            self.display.progress.close()
            self.display.progress = None

    def _finalize(self) -> None:
        self._close_progress()
        self._log.finish()

    # The life cycle

    def has_next(self) -> bool:
        return not self._ended() and self._evaluations_left() >= 1

    def _ended(self) -> bool:
        run = self._live_journal.run
        if run.finished or not self.termination.has_terminated():
            return run.finished
        return run.is_built or has_fired_for_good(self.termination, lambda: self.opt.get("feas").any())

    def run(self) -> Result:
        with self._losing_nothing():
            return super().run()

    def next(self) -> None:
        """Run one generation."""
        if self._live_journal.run.finished:
            return
        self._asked = None
        with self._losing_nothing():
            if (X := self._points_to_recheck()) is not None:
                self._recheck(X)
            while isinstance(wanted := self._pending(), Request):
                if (rows := self._recall(wanted)) is None or not self._answer(wanted, rows):
                    return self._close(None)
                self._record(wanted)
            self._close(wanted)

    def infill(self) -> Population:
        """The points of the next round; the same ones until they are told."""
        if self._asked is None:
            if not self.has_next():
                warnings.warn(
                    "The run has ended, so ask() has no points. Loop while has_next().", stacklevel=3
                )
                return report.nothing_to_ask(self.problem)
            with self._losing_nothing():
                X = self._await_points()
            # A resumed run may end without another point, but has_next() has promised one.
            self._asked = self._snapshot().members.X[:1] if X is None else X, self.evaluator.n_eval
        population = Population.new(X=self._designs.at(self._asked[0]))
        population.set("n_gen", self.n_iter, "n_iter", self.n_iter)
        return population

    def advance(self, infills: Population | None = None, **kwargs: Any) -> Population | Result:
        """Take the evaluated points of the last ask(), in any order."""
        if self._asked is None and not self.has_next():
            return self.result()
        with self._losing_nothing():
            if self._asked is None or infills is None:
                raise ValueError("tell() needs the evaluated population of the last ask(), once.")
            self._take_told(*self._asked, infills)
            self._asked = self._parked = None
            return self.result() if self._await_points() is None else self.opt

    def _take_told(self, X: Array, counted: int, infills: Population) -> None:
        """`counted` is n_eval at the time of the ask. Our own evaluator may have counted the points since."""
        journal = self._live_journal
        designs = self._designs.numbers(X)
        out = outputs_of(_in_order(self.problem, infills, designs), self._shape)
        batch = self._read(Kind.VALUES_WITH_GRADIENTS, X, designs, out)
        if (unchecked := self._points_to_recheck()) is not None and np.array_equal(X, unchecked):
            self.evaluator.n_eval = counted
            return self._verify(batch.answer.points.values)
        self.evaluator.n_eval = max(self.evaluator.n_eval, counted + len(X))
        is_inherited = journal.inherits_ask and not journal.has_begun
        wanted = None if self._ended() or is_inherited or unchecked is not None else self._pending()
        if isinstance(wanted, Request) and np.array_equal(wanted.X[rows := journal.missing(wanted)], X):
            self._asked = None  # they are the journal's now, even if the store cannot take them
            self._keep(wanted, rows, self._read(wanted.kind, X, designs, out))
        else:  # they are paid for, although this release or machine wants others
            self._log.add(self.n_iter, batch)
            self._keep_outputs(X, batch.outputs)
            paid = journal.evaluated() + self._for_method(batch.answer.whole(self._shape))
            self._journal = replace(journal, paid=paid, inherits_ask=False)

    def _await_points(self) -> Array | None:
        """Go on until points are needed, so that ask() has some whenever has_next() holds."""
        while not self._ended():
            if (X := self._points_to_recheck()) is not None:
                return X
            wanted = self._pending()
            if not isinstance(wanted, Request):
                self._close(wanted)
            elif wanted.kind.is_trace:
                reason = refusal(self._shape, "ask and tell cannot carry a trace")
                self._live_journal.add(wanted, np.arange(0), reason)
                self._record(wanted)
            elif (rows := self._recall(wanted)) is None:
                self._close(None)
            elif len(rows) and not wanted.kind.is_function:
                return wanted.X[rows]
            elif self._answer(wanted, rows):
                self._record(wanted)
        return None

    def _close(self, run: MethodRun | None) -> None:
        """End the generation with a new state, or without one if a limit cut it short."""
        self._journal = self._live_journal.closed(run)
        self._views, self._parked = {}, None
        self._individuals.age()
        if self._extras:
            kept = (x.tobytes() for points in self._live_journal.shown_points() for x in points.X)
            self._extras = {key: self._extras[key] for key in kept if key in self._extras}
        if run is None or run.finished:
            self.termination.terminate()
        self.is_initialized = True
        if self.archive is not None and len(finite := self.off[self.off.get("status") != "failed"]):
            self.archive: Any = self.archive.add(finite)
        if self.display.verbose and hasattr(self.output, "filled_by_algorithm"):
            report.fill_output(self.output, self._snapshot())
        self._post_advance()
        if self._ended():
            self.finalize()
        elif self.display.progress:
            self.display.progress.set(min(0.99, self._live_journal.run.progress()))

    # The result

    def result(self) -> Result:
        """The front so far, at any time."""
        run = self._snapshot()
        self._start_clock()
        result = super().result()
        if run.finished:
            ending = "The run finished its work."
        elif self.has_next():
            ending = "The run can go on."
        else:
            ending = "The termination stopped the run before its work was done."
            if (most := self._implied_limit()) < np.inf and (
                self._is_too_dear or self.evaluator.n_eval >= most
            ):
                ending += (
                    f" Its generations allow the {most:,.0f} evaluations that NSGA-II would spend in them;"
                    " for more, pass ('n_eval', N) in its place, or no termination."
                )
        result.success, result.message = report.verdict(run, ending)
        result.message = in_its_names(self.problem, f"{result.message} {self._store_remark}".rstrip())
        result.algorithm = self
        return result


def _in_order(problem: Any, told: Population, designs: Array) -> Population:
    """The told individuals in the order of the designs that were asked for."""
    places = defaultdict(list)
    for place, x in reversed(list(enumerate(as_numbers(problem, told.get("X"))))):
        places[(x + 0.0).tobytes()].append(place)
    order = [own.pop() for x in designs if (own := places[(x + 0.0).tobytes()])]
    if not len(order) == len(told) == len(designs):
        raise ValueError(f"tell() needs the {len(designs)} points of the last ask(), unchanged.")
    return told[order]
