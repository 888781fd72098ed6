"""What a run does before its first SQP step.

The first generation evaluates the starts. Under a short limit, a surrogate then chooses the points for as
long as that pays. At last the sources of derivatives are chosen, and the members take over.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.table import Array
from .._model.requests import Points, Task
from .._sqp.iterates import Members
from . import derivative_setup, spare_points, starts
from .absorbing import absorbed
from .front import BETWEEN_SHARES
from .further_starts import MIN_STARTS
from .launch import launched_at
from .members import Role
from .spending import FEW_GENERATIONS, Work
from .state import FrontState
from .surrogate.phase import is_worthwhile

# The first generation


def begin(run: FrontState, work: Work) -> Task[None]:
    """Evaluate the starts, and launch a member from the best."""
    opens_on_surrogate = run.surrogate.is_active and _suits_surrogate(run, work)
    if opens_on_surrogate:
        stored, stored_hints = run.surrogate.points_and_hints()
    else:
        stored = stored_hints = run.no_points()
    given = starts.Given(
        X=run.starts,
        are_the_users=run.are_given,
        hints=run.hints,
        stored=stored,
        stored_hints=stored_hints,
    )
    count = _count_of_starts(run, work, len(stored) + len(stored_hints), for_surrogate=opens_on_surrogate)

    task = starts.evaluated(run.front, work, given, count, for_surrogate=opens_on_surrogate)
    if opens_on_surrogate and _spare_points_would_miss(run) and len(given.guesses) > 1:
        task = spare_points.in_batches(task, work, lambda count: _between_starts(run, count, work.random()))
    _take_in(run, (yield from work.accounted(run.in_batches(task, work))))
    run.starts = run.starts[:0]

    # Only now has the problem shown whether it has gradients of its own. A trace is yet to be tried.
    if not _suits_surrogate(run, work, trusts_trace=False):
        run.surrogate.close()


def adopt(run: FrontState, members: Members, evaluated: Points) -> None:
    """In the place of `begin`: go on from the members and the points of another release's run."""
    run.surrogate.close()
    if evaluated.finite.any():
        _take_in(run, starts.taken_over(run.front, run.model, members, evaluated[evaluated.finite]))


def _count_of_starts(run: FrontState, work: Work, n_stored: int, *, for_surrogate: bool) -> int:
    """All that the user gave. But a surrogate needs only a few of those that a pymoo Sampling drew."""
    if run.are_given and (run.are_designs or not for_surrogate):
        return len(run.starts)

    count = max(MIN_STARTS - n_stored, 1)
    if for_surrogate or work.budget.generations <= FEW_GENERATIONS:
        count = max(count, work.generation_quota(run.pop_size))
    return max(1, work.in_whole_batches(count))  # even if a store's rows have used up the limit


def _spare_points_would_miss(run: FrontState) -> bool:
    """Whether batches must be filled up, and a random point cannot be feasible."""
    return bool(run.batch and run.model.shape.n_eq)


def _between_starts(run: FrontState, count: int, rng: np.random.Generator) -> Array:
    """Points between two starts. They meet a linear equality if both do, and show the slope of another."""
    pairs = np.array([rng.choice(run.starts, size=2, replace=False) for _ in range(count)])
    first, second = pairs.swapaxes(0, 1)
    shares = rng.uniform(*BETWEEN_SHARES, size=(count, 1))
    return run.model.shape.clip(first + shares * (second - first))


def _take_in(run: FrontState, first: starts.FirstPoints) -> None:
    run.scales = first.scales
    run.members = first.members
    run.first_pop = first.first_pop
    run.hints = first.hints
    run.search.keep_starts(first.archive.points)
    run.surrogate.learn_hints(run.front, first.unconfirmed)
    run.surrogate.learn(run.front, first.archive.points)
    run.archive = absorbed(run.front, first.archive)


# Later generations


def confirm_hints(run: FrontState, work: Work) -> Task[None]:
    """Evaluate again the best of the starts that came with their values."""
    task = run.hints.confirmed(run.front, work)
    if _spare_points_would_miss(run) and not _awaits_trace(run, work) and _surrogate_pays(run, work):
        task = spare_points.in_batches(
            task, work, lambda count: run.surrogate.propose(run.front, count, work.random(), work.points_out)
        )
    run.hints = yield from task
    run.absorb(work)
    if run.hints.are_refuted:
        run.surrogate.forget_hints()


def advance(run: FrontState, work: Work) -> Task[None]:
    """One generation on the surrogate; or else close it, and prepare the first step."""
    awaits_trace = _awaits_trace(run, work)
    stays_on_surrogate = not awaits_trace and _surrogate_pays(run, work)
    if not stays_on_surrogate:
        yield from derivative_setup.choose_derivatives(run.front, work)

    if awaits_trace:
        if run.model.expects_traces:  # it works
            run.surrogate.close()
        stays_on_surrogate = _surrogate_pays(run, work)

    if stays_on_surrogate:
        yield from _evaluate_proposals(run, work)
    else:
        _close_surrogate(run)
        yield from _prepare_steps(run, work)


def _suits_surrogate(run: FrontState, work: Work, *, trusts_trace: bool = True) -> bool:
    if run.wants_surrogate != "auto":  # the user has decided
        return True
    return is_worthwhile(work, run.pop_size, trusts_trace=trusts_trace)


def _awaits_trace(run: FrontState, work: Work) -> bool:
    """Whether the surrogate serves only in case the model cannot be traced, which has yet to be tried."""
    return run.surrogate.is_active and run.model.expects_traces and not _suits_surrogate(run, work)


def _surrogate_pays(run: FrontState, work: Work) -> bool:
    return run.surrogate.is_active and run.surrogate.keeps_control(run.front, work)


def _evaluate_proposals(run: FrontState, work: Work) -> Task[None]:
    """One batch of the surrogate's points, or as many as this generation must spend.

    None of them is waited for: each worker that returns gets a new one.
    """
    run.members = run.members[:0]
    quota = max(1, work.generation_quota(run.pop_size))
    end = work.spent + max(1, work.in_whole_batches(quota))
    while work.spent < end:
        wanted = work.idle_workers if work.batch else max(end - work.spent, run.surrogate.batch_size)
        X = run.surrogate.propose(run.front, work.affords(wanted), work.random(), work.points_out)
        yield from spare_points.not_awaiting_spares(work.evaluate(X), enough=0)
        run.absorb(work)


def _close_surrogate(run: FrontState) -> None:
    """A member on the real model takes over, and inherits the surrogate's Hessians from the archive."""
    if not run.surrogate.is_active:
        return
    if run.surrogate.kernels:
        run.archive = replace(run.archive, curvature=run.surrogate.curvatures(run.front))
        front = run.front
        run.members = launched_at(front, front.middle, Role.DESCENT)
    run.surrogate.close()


def _prepare_steps(run: FrontState, work: Work) -> Task[None]:
    front = run.front
    run.members = yield from derivative_setup.fit_first_scaling(front, work)
    run.scales = derivative_setup.widened_scales(front, run.model)
    yield from derivative_setup.find_separable_outputs(front, work)
    run.has_derivatives = True
