"""Before the first step: choosing the sources of derivatives, the scale factors and the differences."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base.matrices import MAX_DENSE_VARIABLES
from .._base.table import Cells
from .._model.derivatives.separability import probe_count, separable_outputs
from .._model.model import Model, usable
from .._model.requests import Points, Task
from .._model.scales.calibration import choose_differences, measure_noise, measure_scale_factors
from .._model.scales.far_probes import with_far_factors
from .._model.scales.initial_factors import equilibrated
from .._sqp.iterates import Members
from .front import Front
from .members import FrontMembers
from .objective_scales import ObjectiveScales
from .rescaling import STALE_STEP_FACTOR, constraint_multipliers, fit_differences
from .spending import Work

MAX_EQUILIBRATIONS = 3  # each costs the Jacobians anew, if those come from differences
MAX_SEPARABILITY_SHARE = 0.05  # of the evaluations that are left: the most that this test may cost


def choose_derivatives(front: Front, work: Work) -> Task[None]:
    """Measure the noise at the first member, choose the sources of derivatives, and check them."""
    best = _best(front).points
    yield from measure_noise(work.model, best[:1], work.random())

    points = best + front.archive.points
    rng = work.random()
    yield from work.model.choose_sources(points, rng)
    yield from work.model.check_hessian(points, rng)


def fit_first_scaling(front: Front, work: Work) -> Task[FrontMembers]:
    """Fit the scale factors and the steps of differences at the first member.

    Returns the members. The first keeps any Jacobian that this took, and that is still valid.
    """
    model = work.model
    scales = front.scales
    members = front.members.copy()
    multipliers = constraint_multipliers(_best(front).multipliers[0], scales)

    if scales.is_calibrated:  # another release has found this front, and its measurements were not stored
        middle = front.archive.points[front.middle]
        yield from measure_scale_factors(model, middle, scales.current, multipliers, work.random())

    if model.scaling.variables.ranges.is_open.any() and len(members):
        choose_differences(model, scales.current, multipliers, front.settings.tol)
        members.jacobian[:1] = yield from _fit_unbounded_variables(front, work, members.points[:1])
        scales = widened_scales(front, model)

    members.jacobian[:1] = yield from fit_differences(front, work, members.points[:1], scales, multipliers)
    return members


def find_separable_outputs(front: Front, work: Work) -> Task[None]:
    """Test the outputs at the first member, if the members will have to learn dense Hessians."""
    model = work.model
    shape = model.shape
    learns_dense_hessians = not model.has_hessian and shape.n_var <= MAX_DENSE_VARIABLES
    is_affordable = probe_count(shape.n_var) <= MAX_SEPARABILITY_SHARE * work.budget.evaluations
    if learns_dense_hessians and shape.n_continuous > 1 and is_affordable:
        separable = yield from separable_outputs(model.scaling, _best(front).points[:1], work.random())
        model.scaling = model.scaling.with_outputs(separable=separable)


def widened_scales(front: Front, model: Model) -> ObjectiveScales:
    """The front's scales, or wider ones if far probes have since shown its objectives to vary more."""
    old_spread = front.scaling.outputs.spread[: front.n_obj]
    new_spread = model.scaling.outputs.spread[: front.n_obj]
    return front.scales.covering(np.where(new_spread > old_spread, new_spread, 0))


def _best(front: Front) -> Members:
    return front.members if len(front.members) else front.archive[front.middle]


def _fit_unbounded_variables(front: Front, work: Work, first: Points) -> Task[Cells]:
    """Their scale factors, from the Jacobians at two starts, as a slope may vanish at one point.

    Returns the Jacobian at `first`, unless it came from differences whose steps have proved far too short.
    """
    model = work.model
    starts = front.archive.points
    others = starts[starts.finite & (starts.X != first.X).all(axis=1)]
    by_violation = np.argsort(model.shape.violation(others.values))
    points = first + others[by_violation[:1]]
    differentiated = yield from _equilibrate(model, points)

    old_scaling = model.scaling
    with_jacobians = differentiated[usable(differentiated.jacobian)]
    model.scaling = yield from with_far_factors(
        old_scaling, with_jacobians, front.scales.current, work.random()
    )
    if model.scaling is not old_scaling:  # variables that constraints tie to the widened ones must follow
        differentiated = yield from _equilibrate(model, differentiated if model.is_exact else points)
    return differentiated.jacobian[:1]


def _equilibrate(model: Model, points: Points) -> Task[Points]:
    """Equilibrate the Jacobians at these points, until the steps of their differences suit the result.

    Returns the points with their Jacobians, or as they came if the scale factors have not settled.
    """
    for _ in range(MAX_EQUILIBRATIONS):
        old_factors = model.scaling.variables.least_factors
        jacobians = yield from model.differentiate(points)
        differentiated = replace(points, jacobian=jacobians)
        model.scaling = equilibrated(model.scaling, differentiated[usable(jacobians)])

        have_settled = (model.scaling.variables.least_factors < STALE_STEP_FACTOR * old_factors).all()
        if model.is_exact or have_settled:
            return differentiated
    return points
