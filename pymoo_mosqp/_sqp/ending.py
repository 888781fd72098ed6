"""What a member does before it stops: a smaller rho, a projection, or feasibility restoration."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._model.rounds import Task
from .._table import Cells, Mask, is_empty
from .directions import best_hessians, models_of
from .feasibility import Evaluate, project
from .measuring import HessianSource
from .members import AnyIterates, Status
from .settings import Frame
from .stopping import extends_front, step_limit


def with_smaller_rho(
    frame: Frame, source: HessianSource, minima: AnyIterates, jacobians: Cells
) -> Task[tuple[AnyIterates, Mask]]:
    """Individual minima with a smaller rho where that would extend the front, and a mask of who stops."""
    settings = frame.settings
    trial = replace(minima, rho=minima.rho * settings.rho_cut)
    local = models_of(frame, trial, jacobians)
    hessians = yield from best_hessians(frame, source, trial, local)
    direction = hessians.subproblems(local).solve(np.arange(len(trial)), local.levels)
    held_back = extends_front(settings, local, direction, np.isfinite(minima.reference))
    growth = (local.lengths / frame.scaling.floors)[:, frame.scaling.ranges.is_open].max(1, initial=1)
    goes_on = held_back & (minima.rho > settings.least_rho) & (minima.radius * growth < settings.far)
    goes_on &= minima.steps < step_limit(frame, minima)
    changed = replace(
        minima,
        held_back=held_back,
        rho=np.where(goes_on, trial.rho, minima.rho),
        least=np.full(len(minima), np.inf),
        idle=np.zeros_like(minima.idle),
    )
    return changed, ~goes_on


def projected(frame: Frame, evaluate: Evaluate, members: AnyIterates, jacobians: Cells) -> Task[AnyIterates]:
    """Members that stopped outside, moved into the feasible set if they are near it."""
    settings = frame.settings
    scaling = frame.scaling
    new = members.copy()
    new[:] = yield from project(
        scaling, evaluate, members.points, jacobians, settings.projection_reach, frame.equality_tolerance
    )
    near = np.abs((new.X - members.X) / scaling.lengths(members.X)).max(1) <= settings.rounding_reach
    new.jacobian[:] = np.where(near & is_empty(new.jacobian), jacobians, new.jacobian)
    # After a longer move, the test of convergence must be passed again.
    again = ~near & np.isin(new.status, (Status.CONVERGED, Status.NOISY))
    new.status[again] = np.where(new.steps < step_limit(frame, new), Status.MOVING, Status.STEP_LIMIT)[again]
    new.steps[again] += 1
    new.status[~frame.feasible(new.values)] = Status.INFEASIBLE
    return new


def with_restoration(frame: Frame, members: AnyIterates) -> AnyIterates:
    """Members that insist, and have stopped outside, restore feasibility and then start anew."""
    if not members.insists.any() or frame.shape.n_rows == frame.shape.n_obj:
        return members
    begins = members.insists & ~members.restores & (members.status == int(Status.INFEASIBLE))
    ends = members.restores & frame.feasible(members.values)
    members.status[begins | ends] = Status.MOVING
    members.idle[begins | ends], members.least[begins | ends] = 0, np.inf
    members.radius[begins] = frame.settings.first_radius
    members.restores[:] = (members.restores | begins) & ~ends
    members.insists[ends] = False  # so that no member goes back and forth
    return members
