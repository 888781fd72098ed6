"""From the members' models to their search directions. The model of the Hessians is chosen here alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.matrices import MAX_DENSE_VARIABLES
from .._base.table import Array, Cells, Integers, Mask, batches, joined
from .._model.requests import Task, pause
from .feasibility import relaxed_levels, restoration_steps
from .hessians.dense import DenseHessians
from .hessians.exact import ExactHessians
from .hessians.large import LargeHessians
from .hessians.remeasuring import HessianSource
from .iterates import Iterates
from .linearisation import Linearisation, linearise
from .nonsmooth.cuts import Cuts
from .qp.subproblem import Direction, Subproblems
from .settings import Frame
from .valleys import Valleys

HessianModel = DenseHessians | LargeHessians | ExactHessians

VARIABLES_BETWEEN_PAUSES = 2000  # in all the subproblems that are solved between two looks at the clock


@dataclass(frozen=True)
class Solution:
    """The directions of k members, and the subproblems that led to them."""

    direction: Direction
    local: Linearisation  # without the inequalities' margins, where those had to give way
    levels: Array  # (k, n_rows) for which the subproblems were solved; relaxed where they had to be
    subproblems: Subproblems  # which a second-order correction solves again
    valleys: Valleys | None  # which the line search may follow, if the Hessians are exact


def first_order_models(frame: Frame, members: Iterates, jacobians: Cells) -> Linearisation:
    """The members' linearisations, with cuts if they stand on kinks. Either all of them do, or none."""
    local = linearise(frame, members, jacobians)
    if members.bundle[0] is None:
        return local
    return Cuts.of(frame, local, members.X, members.bundle)


def learnt_hessians(frame: Frame, members: Iterates, local: Linearisation) -> DenseHessians | LargeHessians:
    """The Hessians that the members have learnt by quasi-Newton updates, or measured."""
    if frame.shape.n_var <= MAX_DENSE_VARIABLES:
        return DenseHessians.of(frame, members, local)
    return LargeHessians.of(frame, members, local)


def best_hessians(
    frame: Frame, source: HessianSource, members: Iterates, local: Linearisation
) -> Task[HessianModel]:
    """The exact Hessians if there are any, except at kinks, which no second derivative shows."""
    if source.has_hessian and not isinstance(local, Cuts):
        return (yield from ExactHessians.at(frame, source, members, local))
    return learnt_hessians(frame, members, local)


def solve_subproblems(
    hessians: HessianModel, subproblems: Subproblems, local: Linearisation, is_restoring: Mask
) -> Task[Solution]:
    """A direction for each member, even if its linearised constraints conflict.

    A subproblem without a solution first loses its margins, and is then relaxed. A member that is restoring
    feasibility ignores the objectives. Neither a relaxed step nor a restoration step counts as `solved`.
    """
    shape = hessians.frame.shape
    direction = yield from solve_with_pauses(hessians, subproblems, np.arange(len(local)), local.levels)
    direction.solved[is_restoring] = False

    # Inequalities without an interior have no room for margins.
    unsolved = np.flatnonzero(~direction.solved & ~is_restoring)
    if shape.n_ieq and unsolved.size:
        local = local.without_margins(unsolved, shape.columns["G"])
        direction[unsolved] = yield from solve_with_pauses(
            hessians, subproblems, unsolved, local.levels[unsolved]
        )

    # Constraints that still conflict are relaxed to what a least-squares step can meet.
    levels = local.levels
    conflicting = np.flatnonzero(~direction.solved & ~is_restoring)
    if conflicting.size:
        least_squares_steps, levels[conflicting] = relaxed_levels(shape, local[conflicting])
        relaxed = yield from solve_with_pauses(hessians, subproblems, conflicting, levels[conflicting])
        direction.step[conflicting] = np.where(relaxed.solved[:, None], relaxed.step, least_squares_steps)

    restoring = np.flatnonzero(is_restoring)
    if restoring.size:
        curvatures = hessians.violation_curvature(local, restoring)
        direction.step[restoring] = restoration_steps(shape, local[restoring], curvatures)

    # A relaxed subproblem has hardly any room, so its multipliers are huge and mean nothing.
    direction.multipliers[~direction.solved] = local.multipliers[~direction.solved]
    valleys = hessians.valleys if isinstance(hessians, ExactHessians) else None
    return Solution(direction=direction, local=local, levels=levels, subproblems=subproblems, valleys=valleys)


def solve_with_pauses(
    hessians: HessianModel, subproblems: Subproblems, rows: Integers, levels: Array
) -> Task[Direction]:
    """Solve the subproblems in `rows`. Large ones take long, so a time limit may end the run between them."""
    shape = hessians.frame.shape
    if not hessians.is_expensive or len(rows) * shape.n_var <= VARIABLES_BETWEEN_PAUSES:
        return subproblems.solve(rows, levels)

    directions = []
    for batch in batches(len(rows), shape.n_var, VARIABLES_BETWEEN_PAUSES):
        yield pause(shape)
        directions.append(subproblems.solve(rows[batch], levels[batch]))
    return joined(directions)
