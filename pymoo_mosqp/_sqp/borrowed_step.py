"""A step with Jacobians that are borrowed from neighbours, which costs one evaluation."""

from __future__ import annotations

import numpy as np

from .._base.table import Array, Mask
from .._model.requests import Task
from .directions import learnt_hessians, solve_with_pauses
from .feasibility import Evaluate
from .iterates import AnyIterates, Iterates
from .kkt import kkt_errors
from .linearisation import Linearisation, linearise
from .merit import decayed_penalties, merit_at, updated_penalties
from .settings import Frame


def step_with_borrowed_jacobians(
    frame: Frame, evaluate: Evaluate, members: AnyIterates, jacobians: Array
) -> Task[tuple[AnyIterates, Mask]]:
    """New members brought nearer to their reference points and constraints, and a mask of those that moved.

    Each tries the full step of its subproblem, and keeps it if the merit falls. There is no line search, no
    update of B and no test of convergence, as the Jacobians are not the members' own.
    """
    members = members.copy()
    moved = np.zeros(len(members), dtype=bool)
    local = linearise(frame, members, jacobians)

    # Solve the subproblems of the members that are off their places.
    misplaced = np.flatnonzero(_are_misplaced(frame, members, local))
    if not misplaced.size:
        return members, moved
    misplaced_local = local.view(misplaced)
    hessians = learnt_hessians(frame, members.view(misplaced), misplaced_local)
    subproblems = hessians.subproblems(misplaced_local)
    all_directions = yield from solve_with_pauses(
        hessians, subproblems, np.arange(len(misplaced)), misplaced_local.levels
    )

    # Evaluate the steps that were found.
    with_step = np.flatnonzero(all_directions.solved & all_directions.step.any(axis=1))
    if not with_step.size:
        return members, moved
    rows = misplaced[with_step]
    models = misplaced_local.view(with_step)
    direction = all_directions.view(with_step)
    trial = yield from evaluate(frame.scaling.variables.moved(members.X[rows], direction.step))

    # Keep those that lower the merit.
    last_penalties = decayed_penalties(members.view(rows), models)
    penalties = updated_penalties(frame.shape, models, direction, last_penalties)
    merit_before = merit_at(frame.shape, models, models.values, penalties)
    merit_after = merit_at(frame.shape, models, trial.values, penalties)
    is_better = merit_after < merit_before

    moved[rows] = is_better
    members[moved] = trial[is_better]
    members.multipliers[rows] = direction.multipliers / models.units
    return members, moved


def _are_misplaced(frame: Frame, members: Iterates, local: Linearisation) -> Mask:
    """Marks the members that are infeasible, or whose complementarity gap is too large to converge."""
    _, gap = kkt_errors(local, local.multipliers, frame.shape.n_obj)
    has_gap = frame.settings.gap_weight * gap > frame.settings.tol
    return has_gap | ~frame.feasible(members.values)
