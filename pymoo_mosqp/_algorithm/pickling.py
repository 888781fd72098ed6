"""An algorithm's copies and checkpoints, which can be taken at any moment.

The names of the algorithm's attributes, and the keys that `checkpoint_of` adds to them, are part of the
stored format. `_checkpoint` describes its two halves, the *facts* and the *resume*.
"""

from __future__ import annotations

import copy
import copyreg
import time
from functools import partial
from typing import Any

from pymoo.core.callback import Callback
from pymoo.core.evaluator import Evaluator
from pymoo.core.termination import Termination
from pymoo.parallelization.joblib import JoblibParallelization
from pymoo.util.display.output import Output

from .._checkpoint import FORMAT, facts, resume, upgraded
from .._evaluation.asked_points import AskedPoints
from .._evaluation.evaluator import RequestEvaluator
from .._evaluation.replay import ReplayJournal
from .._evaluation.termination import time_used
from .._problem.designs import BOUND_MULTIPLIERS
from .._problem.wrappers import mend_wrappers
from .multipliers import bound_multipliers
from .views import PopulationViews

State = dict[str, Any]

SHARED_ATTRIBUTES = (
    "problem",
    "gradient",
    "hessian",
    "executor",
)  # copies share them, as they may hold a pool
RUN_ATTRIBUTES = ("_views", "_request_evaluator_or_none", "_jobs")  # never copied or pickled as they are
HOOK_TYPES = (Callback, Evaluator, Output, Termination)  # a run changes them, so each copy needs its own


def _reduce_joblib_runner(runner: Any) -> tuple[Any, ...]:
    """pymoo's runner holds the module `joblib`, which cannot be pickled. So it is built anew."""
    return partial(JoblibParallelization, runner.n_jobs, **runner.kwargs), ()


copyreg.pickle(JoblibParallelization, _reduce_joblib_runner)


def deep_copy(algorithm: Any, memo: dict[int, Any]) -> Any:
    """A copy that can go on without changing the original."""
    twin = object.__new__(type(algorithm))
    memo[id(algorithm)] = twin

    state = _plain_attributes(algorithm)
    shared = {name: state.pop(name) for name in SHARED_ATTRIBUTES if name in state}
    copies = {name: _copy_or_share(value, memo) for name, value in state.items()}
    _set_attributes(twin, copies | shared)

    request_evaluator = algorithm._request_evaluator_or_none
    if request_evaluator is not None:
        twin._request_evaluator_or_none = request_evaluator.copy_for(twin)
        twin._request_evaluator_or_none.asked = _asked_of_user(algorithm)
    return twin


def _asked_of_user(algorithm: Any) -> AskedPoints | None:
    """The points that await a tell(). An executor's never reach a copy, which evaluates them again."""
    return algorithm._request_evaluator.asked if algorithm._jobs is None else None


def _copy_or_share(value: Any, memo: dict[int, Any]) -> Any:
    """A deep copy. What cannot be copied is shared, such as an open file or a lock that a callback holds."""
    trial_memo = dict(memo)  # a copy that fails leaves half-built objects in it
    try:
        twin = copy.deepcopy(value, trial_memo)
    except Exception:
        if isinstance(value, HOOK_TYPES):
            return _copy_attribute_by_attribute(value, memo)
        return value
    memo.update(trial_memo)
    return twin


def _copy_attribute_by_attribute(value: Any, memo: dict[int, Any]) -> Any:
    twin = object.__new__(type(value))
    memo[id(value)] = twin
    vars(twin).update({name: _copy_or_share(part, memo) for name, part in vars(value).items()})
    return twin


def checkpoint_of(algorithm: Any) -> State:
    """The state that a pickle of the algorithm holds."""
    state = {**_plain_attributes(algorithm), "format": FORMAT}
    state.pop("executor", None)
    request_evaluator = algorithm._request_evaluator_or_none
    if request_evaluator is None:
        return {**state, "facts": None, "resume": None}

    allowance = request_evaluator.allowance
    asked = _asked_of_user(algorithm)
    return {
        **state,
        "facts": facts.write(_facts_of(request_evaluator, asked)),
        "resume": resume.seal((request_evaluator.journal.copy(), request_evaluator.cache.copy())),
        "elapsed": None if algorithm.start_time is None else allowance.elapsed(),
        "_seed": request_evaluator.writer.signature.seed,
        "_n_latest": 0 if asked is None else asked.n_latest,
        "_untimed": allowance.untimed_evaluations,
        "_is_too_dear": allowance.was_request_too_expensive,
        "_knows_layout": request_evaluator.caller.knows_layout,
        "_output_names": request_evaluator.designs.output_names,
        "_store_remark": request_evaluator.store_remark,
    }


def _facts_of(request_evaluator: RequestEvaluator, asked: AskedPoints | None) -> facts.Facts:
    journal = request_evaluator.journal
    extras = request_evaluator.designs.extras
    snapshot = journal.snapshot()
    return facts.Facts(
        snapshot=snapshot,
        drawn=journal.run.drawn(),
        spread=journal.run.model.scaling.outputs.spread,
        evaluated=request_evaluator.evaluated(),
        asked=None if asked is None else (asked.X, asked.n_eval),
        extras=extras,
        bound_multipliers=bound_multipliers(snapshot.shape, snapshot.members, extras),
    )


def restore(algorithm: Any, checkpoint: State) -> None:
    """Make a new object the algorithm that a checkpoint of any release holds."""
    _set_attributes(algorithm, upgraded(checkpoint))

    # The keys that `checkpoint_of` has added are popped, so that they do not stay as attributes.
    attributes = vars(algorithm)
    del attributes["format"]
    facts_record = attributes.pop("facts")
    sealed = attributes.pop("resume")
    elapsed = attributes.pop("elapsed", None)

    mend_wrappers(algorithm.problem)
    if facts_record is not None:
        _restore_run(algorithm, facts.read(facts_record), sealed)
    if algorithm.start_time is not None:  # the time that the checkpoint spent on disk does not count
        seconds_used = time_used(algorithm.termination) if elapsed is None else elapsed
        algorithm.start_time = time.time() - seconds_used


def _restore_run(algorithm: Any, past: facts.Facts, sealed: State | None) -> None:
    """Resume from the private state if this release wrote it, or else go on from the facts."""
    attributes = vars(algorithm)
    seed = attributes.pop("_seed", None) or 0
    private_state = resume.unseal(sealed)
    if private_state is None:
        request_evaluator = _successor(algorithm, past, seed)
    else:
        journal, cache = private_state
        request_evaluator = RequestEvaluator.of(algorithm, journal, cache)
    algorithm._request_evaluator_or_none = request_evaluator

    n_latest = attributes.pop("_n_latest", None)
    if past.asked is not None:
        X, n_eval = past.asked
        request_evaluator.asked = AskedPoints(X, n_eval, n_latest=len(X) if n_latest is None else n_latest)
    request_evaluator.designs.extras = past.extras
    request_evaluator.designs.output_names = attributes.pop("_output_names", ())
    request_evaluator.allowance.untimed_evaluations = attributes.pop("_untimed", 0)
    request_evaluator.allowance.was_request_too_expensive = attributes.pop("_is_too_dear", False)
    request_evaluator.caller.knows_layout = attributes.pop("_knows_layout", False)
    request_evaluator.store_remark = attributes.pop("_store_remark", "")


def _successor(algorithm: Any, past: facts.Facts, seed: int) -> RequestEvaluator:
    """The evaluator of a new run that goes on from the facts of another release's run."""
    # The facts hold no Jacobians, from which the bounds' multipliers could be computed again.
    if past.bound_multipliers is not None:
        for x, multipliers in zip(past.snapshot.members.X, past.bound_multipliers):
            key = x.tobytes()
            past.extras[key] = past.extras.get(key, {}) | {BOUND_MULTIPLIERS: multipliers}

    run = algorithm._run_of(past.snapshot.shape, **past.drawn)
    run.adopt(past.snapshot, past.spread, past.evaluated)
    journal = ReplayJournal(run, inherited_snapshot=past.snapshot, inherits_ask=past.asked is not None)

    request_evaluator = RequestEvaluator.starting(algorithm, journal, seed)
    request_evaluator.cache.inherited = past.evaluated if len(past.evaluated) else None
    request_evaluator.cache.is_successor = True
    return request_evaluator


def _plain_attributes(algorithm: Any) -> State:
    """The algorithm's attributes without the run itself, and without the progress bar's thread."""
    state = {name: value for name, value in vars(algorithm).items() if name not in RUN_ATTRIBUTES}
    if getattr(algorithm.display, "progress", None):
        state["display"] = copy.copy(algorithm.display)
        state["display"].progress = None
    return state


def _set_attributes(algorithm: Any, state: State) -> None:
    """Fill a new object, which has no run yet."""
    vars(algorithm).update(state, _views=PopulationViews(), _request_evaluator_or_none=None)
