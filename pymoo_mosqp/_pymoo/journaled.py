"""A pymoo Algorithm whose state is a journal: its `pop`, `opt` and `off`, its copies and its checkpoints."""

from __future__ import annotations

import copy
import copyreg
import time
from functools import partial
from typing import Any

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population
from pymoo.parallelization.joblib import JoblibParallelization

from .._checkpoint import FORMAT, facts, resume, upgraded
from .._model.shape import Shape
from .._run import MethodRun, Snapshot
from .._table import Array
from . import report
from .designs import BOUND_MULTIPLIERS, Designs, Extras
from .journal import Journal
from .limits import time_used
from .log import Log
from .multipliers import bound_multipliers
from .wrappers import mend_wrappers


def _joblib_anew(runner: Any) -> tuple[Any, ...]:
    """pymoo's runner holds the module `joblib`, which cannot be pickled."""
    return partial(JoblibParallelization, runner.n_jobs, **runner.kwargs), ()


copyreg.pickle(JoblibParallelization, _joblib_anew)


class Journaled(Algorithm):
    """What can be read or stored at any moment. `Answering` and `Driver` add the life cycle."""

    _views: dict[str, Any]
    _log: Log
    _parked: tuple[Population | None] | None = None  # what the user has put in `off`
    _seed: int | None = None  # that of the log, which is the user's if that is a number
    start_time: float | None
    store: Any = None

    def __init__(self, **kwargs: Any) -> None:
        self._journal: Journal | None = None
        self._asked: tuple[Array, int] | None = None  # the points handed out, and n_eval at that time
        self._extras: Extras = {}
        self._forget_views()
        super().__init__(**{"output": report.default_output(), **kwargs})

    def _run_of(self, shape: Shape, **drawn: Any) -> MethodRun:
        """A run that has not begun, from the options and from what `MethodRun.drawn` returns."""
        raise NotImplementedError

    @property
    def _live_journal(self) -> Journal:
        if self._journal is None:
            raise RuntimeError("Call setup(problem) first.")
        return self._journal

    @property
    def _shape(self) -> Shape:
        return self._live_journal.run.model.shape

    @property
    def _designs(self) -> Designs:
        return Designs(self, self._shape, self._extras)

    # Populations. Individuals are built only when someone looks at them.

    def _forget_views(self) -> None:
        self._views = {}
        self._individuals = report.Individuals()

    def _snapshot(self) -> Snapshot:
        if "snapshot" not in self._views:
            self._views["snapshot"] = self._live_journal.snapshot()
        return self._views["snapshot"]

    def _view(self, name: str) -> Population | None:
        if self._journal is None:
            return None
        if name not in self._views and len((run := self._snapshot()).members):
            members = run.members[run.best] if name == "opt" else run.members
            if name == "off" and self._live_journal.offspring is not None:
                members = report.as_offspring(self._live_journal.offspring.new(), members)
            self._views[name] = self._individuals.of(self._designs, members, run.region)
            if name != "off":
                report.set_ranks(
                    self._views[name], run, run.best if name == "opt" else np.arange(len(members))
                )
        return self._views.get(name)

    def _replace_view(self, name: str, value: Population | None) -> None:
        if value is not None:
            self._views[name] = value

    pop = property(lambda self: self._view("pop"), lambda self, value: self._replace_view("pop", value))
    opt = property(lambda self: self._view("opt"), lambda self, value: self._replace_view("opt", value))

    @property
    def off(self) -> Any:
        """What the last generation evaluated; or what the user has put here, until the next answer."""
        return self._view("off") if self._parked is None else self._parked[0]

    @off.setter
    def off(self, value: Population | None) -> None:
        self._parked = (value,)

    def _set_optimum(self) -> None:
        """`opt` follows the run by itself."""

    # Copies and checkpoints

    def _state(self) -> dict[str, Any]:
        """The attributes, without caches and without the progress bar's thread."""
        state = {name: value for name, value in vars(self).items() if name not in ("_views", "_individuals")}
        if getattr(self.display, "progress", None):
            state["display"] = copy.copy(self.display)
            state["display"].progress = None
        if self._journal is not None:
            state.update(_journal=self._journal.copy(), _log=self._log.copy())
        return state

    def __getstate__(self) -> dict[str, Any]:
        state = self._state()
        journal, asked, extras = (state.pop(name) for name in ("_journal", "_asked", "_extras"))
        if journal is None:
            return {**state, "format": FORMAT, "facts": None, "resume": None}
        run, log = journal.run, state.pop("_log")
        shown = self._snapshot()
        of_bounds = bound_multipliers(shown.shape, shown.members, extras)
        known = facts.Facts(
            shown, run.drawn(), run.model.scaling.spread, journal.evaluated(), asked, extras, of_bounds
        )
        elapsed = None if self.start_time is None else time.time() - self.start_time
        ours = {"facts": facts.write(known), "resume": resume.seal((journal, log)), "elapsed": elapsed}
        return {**state, "format": FORMAT, **ours}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(upgraded(state))
        _, record, sealed = (state.pop(name) for name in ("format", "facts", "resume"))
        elapsed = state.pop("elapsed", None)
        self.__dict__.update(state, _journal=None, _asked=None, _extras={})
        self._forget_views()
        mend_wrappers(self.problem)
        if record is not None:
            known = facts.read(record)
            self._asked, self._extras = known.asked, known.extras
            self._journal, self._log = resume.unseal(sealed) or self._successor(known)
        if self.start_time is not None:  # the clock stands still on disk
            self.start_time = time.time() - (time_used(self.termination) if elapsed is None else elapsed)

    def _successor(self, known: facts.Facts) -> tuple[Journal, Log]:
        """A journal and a log that go on from the facts of another release's run."""
        if known.bound_multipliers is not None:  # the Jacobians that they come from are not among the facts
            for x, own in zip(known.snapshot.members.X, known.bound_multipliers):
                self._extras[x.tobytes()] = self._extras.get(x.tobytes(), {}) | {BOUND_MULTIPLIERS: own}
        run = self._run_of(known.snapshot.shape, **known.drawn)
        run.adopt(known.snapshot, known.spread, known.evaluated)
        paid = known.evaluated if len(known.evaluated) else None
        journal = Journal(run, paid=paid, inherited=known.snapshot, inherits_ask=known.asked is not None)
        return journal, Log.of(self.problem, run.model.shape, self._seed or 0, self.store)

    def __deepcopy__(self, memo: dict[int, Any]) -> Journaled:
        """Copies share the problem and the user's functions, which may hold a pool, and the fixed states."""
        twin = memo[id(self)] = type(self).__new__(type(self))
        state = self._state()
        shared = {
            name: state.pop(name)
            for name in ("problem", "gradient", "hessian", "_journal", "_log")
            if name in state
        }
        twin.__dict__.update(copy.deepcopy(state, memo), **shared)
        twin._forget_views()
        return twin
