"""From starts between known points to new members, with what those points have learnt."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._base.table import Array, Integers, Table, cells, is_empty
from .._model.derivatives.active_bounds import jacobians_at_active_bounds
from .._model.requests import Points, Task
from .._sqp.borrowed_step import step_with_borrowed_jacobians
from .._sqp.feasibility import project
from .._sqp.hessians.dense import DenseCurvature
from .._sqp.nonsmooth.bundle import shifted_bundle
from .front import Front
from .members import FrontMembers, Role
from .spending import Work

BORROWED_STEPS = 2  # steps with the parents' Jacobians; each costs one evaluation
PROJECTION_COST = 3  # the evaluations that a projection onto the constraints is expected to take
PROJECTION_REACH = 1.0  # in scaled variables: the farthest that it moves a point

# An individual minimum may lie on a root's bound, where slopes, multipliers and curvature are wild.
# With so small a weight, such a parent counts only if there is no other.
EXTREME_PARENT_WEIGHT = 1e-9


@dataclass
class Starts(Table):
    """Weighted means in x of points of the archive, the *parents*, of which the first is the nearest."""

    places: Array  # (k, n_obj) the scaled objectives that each is meant to reach
    parents: Integers  # (k, p)
    weights: Array  # (k, p)

    @classmethod
    def at(cls, places: Array, rows: Integers) -> Starts:
        """Starts with one parent each."""
        return cls(places, parents=rows[:, None], weights=np.ones((len(rows), 1)))

    def mean_of(self, known: Array) -> Array:
        """Of an array with a row for each point of the archive.

        It is taken as v_0 + sum_i w_i (v_i - v_0), which is exact wherever the parents agree.
        """
        nearest = known[self.parents[:, 0]]
        weights = self.weights.reshape(self.weights.shape + (1,) * (known.ndim - 1))
        others = range(1, self.parents.shape[1])
        return nearest + sum(weights[:, i] * (known[self.parents[:, i]] - nearest) for i in others)

    def interpolated(self, front: Front) -> Array:
        """Their x. Categories have nothing between them, so they come from the nearest parent."""
        variables = front.scaling.variables
        known = variables.to_log_coordinates(front.archive.X)
        X = variables.from_log_coordinates(self.mean_of(known))

        categories = list(front.shape.categories)
        if categories:
            X[:, categories] = front.archive.X[self.parents[:, :1], categories]
        return front.shape.clip(X)


# New members


def launched_at(front: Front, rows: Integers, role: Role, reference: Array | None = None) -> FrontMembers:
    """Members at points of the archive. By default, those are their reference points too."""
    points = front.archive.points[rows]
    if reference is None:
        reference = front.objectives(points)
    return launched(front, Starts.at(reference, rows), points, reference, role)


def launched(front: Front, starts: Starts, points: Points, reference: Array, role: Role) -> FrontMembers:
    """Members at the starts' points, with their parents' multipliers and least rho, and one's curvature."""
    archive = front.archive
    trust = np.where(archive.is_extreme[starts.parents], EXTREME_PARENT_WEIGHT, 1)
    donors = _donors(front, starts.parents, trust)

    new = FrontMembers.towards(points, reference, role)
    new.rho[:] = archive.rho[starts.parents].min(axis=1)
    new.multipliers[:] = _mean_multipliers(front, starts, trust)
    new.curvature[:] = archive.curvature[donors]
    new.bundle[:] = archive.bundle[donors]

    has_left_donor = (points.X != archive.X[donors]).any(axis=1)
    for i in np.flatnonzero(has_left_donor & ~is_empty(new.bundle)):
        new.bundle[i] = shifted_bundle(front.frame, new.bundle[i], archive.X[donors[i]], points[i : i + 1])
    return new


def _donors(front: Front, parents: Integers, trust: Array) -> Integers:
    """For each row of parents, (k, p), the nearest of the most trusted ones that have a curvature."""
    lacks_curvature = is_empty(front.archive.curvature[parents.ravel()]).reshape(parents.shape)
    best = np.where(lacks_curvature, 0, trust).argmax(axis=1)
    return parents[np.arange(len(parents)), best]


def _mean_multipliers(front: Front, starts: Starts, trust: Array) -> Array:
    """(k, n_rows), over the parents that have multipliers; NaN if none has."""
    multipliers = front.archive.multipliers[starts.parents]
    has_multipliers = np.isfinite(multipliers[:, :, 0])
    weights = np.where(has_multipliers, np.maximum(starts.weights, 0) * trust, 0)

    counted = np.where(weights[..., None] > 0, multipliers, 0)
    return np.einsum("kp,kpr->kr", weights, counted) / weights.sum(axis=1, keepdims=True)


# Moves with the parents' Jacobians, which cost no differences


def predicted(front: Front, work: Work, starts: Starts, X: Array) -> Task[Points]:
    """The starts' points at X. Infeasible ones are projected onto the constraints with borrowed Jacobians."""
    points = yield from work.evaluate(X)

    infeasible = np.flatnonzero(points.finite & ~front.feasible(points))
    paid_for = infeasible[: work.budget.pays_for(len(infeasible), PROJECTION_COST)]
    if not len(paid_for):
        return points

    jacobians, available = _borrowed_jacobians(front, starts[paid_for], points.X[paid_for])
    if len(available):
        rows = paid_for[available]
        points[rows] = yield from projected(front, work, points[rows], jacobians[available])
    return points


def projected(front: Front, work: Work, points: Points, jacobians: Array) -> Task[Points]:
    """The points, moved onto the constraints by means of dense Jacobians, (k, n_rows, n_var)."""
    return project(
        front.scaling, work.evaluate, points, cells(jacobians), PROJECTION_REACH, front.equality_tolerance
    )


def corrected(front: Front, work: Work, starts: Starts, new: FrontMembers) -> Task[FrontMembers]:
    """New members after a few steps with their parents' Jacobians, which save them some of their own."""
    model = work.model
    if model.is_exact:  # a Jacobian of their own costs no more
        return new
    jacobians, available = _borrowed_jacobians(front, starts, new.X)
    smooth = available[is_empty(new.bundle[available])]

    moving = smooth
    for _ in range(BORROWED_STEPS):
        rows = moving[: work.budget.pays_for(len(moving))]
        if not len(rows):
            break
        new[rows], has_moved = yield from step_with_borrowed_jacobians(
            front.frame, work.evaluate, new.view(rows), jacobians[rows]
        )
        moving = rows[has_moved]

    takes_one_probe_per_variable = model.uses_forward_differences and model.cost == front.shape.n_continuous
    if takes_one_probe_per_variable:
        # Only Jacobians that were measured at the parents can vouch for the variables on their bounds.
        has_refined_parents = front.archive.refined[starts.parents[smooth]].all(axis=1)
        yield from _differentiate_cheaply(front, work, new, smooth[has_refined_parents], jacobians)
    return new


def _differentiate_cheaply(
    front: Front, work: Work, members: FrontMembers, rows: Integers, borrowed: Array
) -> Task[None]:
    """Give these members Jacobians in which the variables on active bounds share one probe."""
    rows = rows[: work.budget.pays_for(len(rows), work.step_cost)]
    if not len(rows):
        return
    multipliers = np.nan_to_num(members.multipliers[rows])
    members.jacobian[rows] = yield from jacobians_at_active_bounds(
        front.scaling, members.points[rows], borrowed[rows], multipliers, work.random()
    )


def _borrowed_jacobians(front: Front, starts: Starts, X: Array) -> tuple[Array, Integers]:
    """Means (k, n_rows, n_var) of the parents' dense Jacobians, and the rows of those that could be had."""
    shape = front.shape
    archive = front.archive
    variables = front.scaling.variables

    used, places_in_used = np.unique(starts.parents, return_inverse=True)
    estimates = [jacobian_near(archive.X[row], archive.jacobian[row], archive.curvature[row]) for row in used]
    if all(estimate is None for estimate in estimates):
        return np.empty((0, shape.n_rows, shape.n_var)), used[:0]
    unknown = np.full((shape.n_rows, shape.n_var), np.nan)
    of_parents = np.array([unknown if estimate is None else estimate for estimate in estimates])

    # The starts are means in log coordinates, so their slopes are averaged in those too.
    logarithmic = variables.logarithmic
    if len(logarithmic):
        of_parents[..., logarithmic] *= variables.scale_factors(archive.X[used])[:, None, logarithmic]
    jacobians = replace(starts, parents=places_in_used.reshape(starts.parents.shape)).mean_of(of_parents)
    if len(logarithmic):
        jacobians[..., logarithmic] /= variables.scale_factors(X)[:, None, logarithmic]

    return jacobians, np.flatnonzero(np.isfinite(jacobians).all(axis=(1, 2)))


def jacobian_near(x: Array, jacobian: object, curvature: object) -> Array | None:
    """A point's dense Jacobian, or else its curvature's estimate of it."""
    if isinstance(jacobian, np.ndarray):
        return jacobian
    if isinstance(curvature, DenseCurvature):
        return curvature.jacobian_at(x)
    return None
