"""When a member of the default method stops, and with which status.

`converged` is decided in `status_on_stopping`, from the KKT errors that `judge` measures. Three things can
still take that status away: a kink that differences have hidden (`nonsmooth.kinks.check_converged`), a
projection that is long or fails (`ending.project_stopped`), and what the front learns later about its scales
and its solver's jumps (_front/state.py).

A member stops when it has nothing more to gain, after some idle steps in a row, or at its limit of steps
(`stop_if_done`). It also stops when its line search fails.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._base.table import Array, Integers, Mask, Table
from .iterates import Iterates, Status
from .kkt import kkt_errors
from .line_search import Outcome, SearchStart
from .linearisation import Linearisation, infeasibility
from .merit import Penalties, merit_noise, penalty_term
from .settings import DEFAULT_TOL, Frame, Settings

GAP_NOISE_FACTOR = 4  # times the merit's noise: the part of the gap that noise excuses
NOISY_ERROR_FACTOR = 3  # times the error of its measurement: the largest criticality of a noisy point
MAX_EXCUSED_ERROR = 0.1  # a larger error of the gradients would excuse any point, so such a member steps on
PROJECTABLE_SHARE = 0.25  # of the longest negligible move: the infeasibility that a point may pass with
GAIN_NOISE_FACTOR = 2  # times the merit's noise: a gain is a difference of two noisy merits
SHORTENED_STEP_COUNT = 2  # what an idle step counts for if the line search had to shorten it

BASE_STEP_LIMIT = 50  # steps that any member may take
STEPS_PER_VARIABLE = 5  # further ones, as a quasi-Newton method needs more steps for more variables
MAX_COUNTED_VARIABLES = 100  # beyond these, the limit grows no more
# Further limits' worth of steps for a restoration. It needs some limit because the weights of the violations
# change from step to step, which could make it cycle.
RESTORATION_STEP_LIMITS = 4


@dataclass(frozen=True)
class Optimality:
    """How far k members are from KKT points, and how exactly that is known. All fields are (k,)."""

    is_feasible: Mask  # or so nearly that a negligible move will make it so
    residual: Array  # of stationarity
    criticality: Array  # the larger of the residual and the weighted complementarity gap
    gradient_error: Array  # of the Lagrangian, in the residual's units
    noise: Array  # of the merit


@dataclass
class Verdict(Table):
    """The result of the test of convergence for k members."""

    criticality: Array
    residual: Array
    kink_offset: Array  # what the gap has gained because gradients come from beside a kink
    status: Integers  # which the member gets if it stops here
    passes: Mask  # whether it has nothing more to gain


# The test of convergence


def status_on_stopping(frame: Frame, members: Iterates, optimality: Optimality) -> Integers:
    """The status of each member if it stops where it is. This is where `converged` is decided.

    A member has converged if it is feasible, its criticality is at most `tol`, and its gradients are accurate
    enough to show that. An infeasible member gets its final status in `ending.project_stopped`.
    """
    tol = frame.settings.tol
    is_converged = (
        optimality.is_feasible & (optimality.criticality <= tol) & (optimality.gradient_error <= tol)
    )

    # Below the square root of the noise, the gain of a step no longer shows in the values.
    resolution = np.maximum(optimality.gradient_error, np.sqrt(optimality.noise))
    noisy_tolerance = np.maximum(tol, NOISY_ERROR_FACTOR * resolution)
    is_noisy = optimality.is_feasible & (optimality.criticality <= noisy_tolerance)

    is_out_of_steps = members.steps >= step_limit(frame, members)
    status = np.where(is_out_of_steps, int(Status.STEP_LIMIT), int(Status.STALLED))
    status[is_noisy] = Status.NOISY
    if not _objectives_are_noisy(frame):
        status[is_converged] = Status.CONVERGED
    return status


def judge(
    frame: Frame,
    members: Iterates,
    local: Linearisation,
    multipliers: Array,
    *,
    kink_offset: Array | None = None,
    changes: Array | None = None,
) -> Verdict:
    """The test of convergence. It holds for any multipliers of the right signs, wherever they came from.

    At a kink, the gradients come from points nearby, and `kink_offset`, (k,), is what that adds to the gap.
    `changes`, (k, n_rows), are those of the levels that the next step promises, or NaN. They help to decide
    whether a member goes on, and never its status.
    """
    if kink_offset is None:
        kink_offset = np.zeros(len(local))
        is_feasible = _are_all_but_feasible(frame, local)
    else:
        is_feasible = frame.feasible(local.values)  # a projection would know only one side of the kink

    if changes is None:
        changes = np.full(multipliers.shape, np.nan)

    # However narrow a region is, "converged" means the same there as on the whole front.
    n_obj = frame.shape.n_obj
    front_size = 1 + multipliers[:, :n_obj] @ (_zoom(frame) - 1)

    residual, gap = kkt_errors(local, multipliers, n_obj, size=front_size[:, None])
    noise = merit_noise(local, multipliers)
    gap_beyond_noise = gap + kink_offset - GAP_NOISE_FACTOR * noise
    optimality = Optimality(
        is_feasible=is_feasible,
        residual=residual,
        criticality=np.maximum(residual, frame.settings.gap_weight * gap_beyond_noise),
        gradient_error=local.gradient_error(multipliers) / front_size,
        noise=noise,
    )

    return Verdict(
        criticality=optimality.criticality,
        residual=residual,
        kink_offset=kink_offset,
        status=status_on_stopping(frame, members, optimality),
        passes=_have_nothing_to_gain(frame, members, multipliers, optimality, changes),
    )


def _have_nothing_to_gain(
    frame: Frame, members: Iterates, multipliers: Array, optimality: Optimality, changes: Array
) -> Mask:
    """Marks the members that may stop now.

    This asks more than `converged` does where an objective has a small weight or is fixed, and where the next
    step promises much. It asks less where the gradients' error hides whatever is left to gain.
    """
    settings = frame.settings
    excused_error = np.minimum(optimality.gradient_error, MAX_EXCUSED_ERROR)
    is_critical = optimality.criticality <= np.maximum(settings.tol, excused_error)

    lightest_weight = np.maximum(multipliers[:, : frame.shape.n_obj].min(axis=1), members.rho)
    residual_tolerance = _residual_tolerance(settings, members, lightest_weight)
    is_stationary = optimality.residual <= np.maximum(residual_tolerance, excused_error)
    is_stationary |= _are_at_rest_on_rim(frame, members, lightest_weight, changes)

    # On the floor of a flat valley, a small residual may hide a gain. Like the gap, that is an error in F.
    promised_gain = -(multipliers * changes).sum(axis=1)
    is_promising = (settings.gap_weight * promised_gain > settings.tol) & (excused_error <= settings.tol)

    is_misplaced = _miss_fixed_objectives(frame, members)
    return optimality.is_feasible & is_critical & is_stationary & ~is_promising & ~is_misplaced


def _residual_tolerance(settings: Settings, members: Iterates, lightest_weight: Array) -> Array:
    """(k,): `tol`, or less where an objective is so light that it hardly shows in the residual.

    A member without refined parents may be far from its best in that one, so a looser `tol` does not count.
    """
    tol = np.where(members.has_refined_parents, settings.tol, min(settings.tol, DEFAULT_TOL))
    return np.minimum(settings.tol, tol * lightest_weight / settings.small_objective_weight)


def _are_at_rest_on_rim(frame: Frame, members: Iterates, lightest_weight: Array, changes: Array) -> Mask:
    """Marks the members on the rim of a surface whose next step would lower no objective by more than `tol`.

    An objective has the weight rho alone there. Refined parents have explored the directions that only it
    feels, so the next step of their child shows what is left.
    """
    n_obj = frame.shape.n_obj
    is_on_rim = (n_obj > 2) & (lightest_weight <= members.rho)
    largest_fall = -changes[:, :n_obj].min(axis=1)
    return is_on_rim & members.has_refined_parents & (largest_fall <= frame.settings.tol)


def _miss_fixed_objectives(frame: Frame, members: Iterates) -> Mask:
    errors = np.abs(members.values[:, : frame.shape.n_obj] - members.fixed_objectives)  # NaN if not fixed
    return np.asarray((errors > frame.fixed_objective_tolerances).any(axis=1))


def _are_all_but_feasible(frame: Frame, local: Linearisation) -> Mask:
    """Marks the feasible points, and those that a last move can project with the same derivatives."""
    is_feasible = frame.feasible(local.values)
    if is_feasible.all():
        return is_feasible

    levels = local.levels
    max_infeasibility = PROJECTABLE_SHARE * frame.settings.max_negligible_move
    is_near = infeasibility(frame.shape, levels) <= max_infeasibility

    # No small move mends a violated constraint that has no slope, such as a flag.
    is_violated_flag = (local.rows.row_norms() == 0) & (levels > 0)
    violates_flag = is_violated_flag[:, frame.shape.n_obj :].any(axis=1)
    return is_feasible | (is_near & ~violates_flag)


def _objectives_are_noisy(frame: Frame) -> bool:
    """Whether quantisation, or noise that differences amplify, rules out `converged` for every point."""
    outputs = frame.scaling.outputs
    derivatives = frame.scaling.derivatives
    n_obj = frame.shape.n_obj
    if outputs.quantised is not None and outputs.quantised.rows[:n_obj].any():
        return True

    amplified_noise = np.sqrt(frame.shape.n_var) / derivatives.row_steps * outputs.noise
    gradient_errors = np.where(derivatives.differenced, amplified_noise, 0)[:n_obj]
    return bool((gradient_errors / frame.objective_scales / _zoom(frame)).max() > frame.settings.tol)


def _zoom(frame: Frame) -> Array:
    """The whole front's range over each objective's scale, (n_obj,). It is 1 without a region."""
    return np.ones(frame.shape.n_obj) if frame.region_zoom is None else frame.region_zoom


# Stopping without convergence


@dataclass
class Lag(Table):
    """How far k members have still to go. The farther that is, the more a step must gain not to be idle."""

    distance: Array  # behind the front, in the objectives' scales, with a share of the violation
    violation: Array  # the merit's penalty term

    @classmethod
    def of(cls, frame: Frame, local: Linearisation, penalties: Penalties, behind: Array) -> Lag:
        # A member that creeps towards the feasible set is as hopeless as one that creeps towards the front.
        violation = penalty_term(frame.shape, local.levels, penalties)
        return cls(distance=behind + frame.settings.gain_per_distance * violation, violation=violation)


def stop_if_done(frame: Frame, members: Iterates, verdict: Verdict, lag: Lag) -> None:
    """Stop the members that pass the test, have been idle for too long, or are out of steps."""
    settings = frame.settings

    # On the front, a new low in criticality is progress, however little the merit has fallen.
    has_new_low = verdict.criticality < settings.progress_ratio * members.least_criticality
    is_on_front = lag.distance < settings.on_front_distance
    members.idle_steps[has_new_low & is_on_front] = 0
    members.least_criticality[:] = np.minimum(members.least_criticality, verdict.criticality)

    is_idle = members.idle_steps >= settings.max_idle_steps
    is_out_of_steps = members.steps >= step_limit(frame, members)
    stops = verdict.passes | is_idle | is_out_of_steps
    members.status[stops] = verdict.status[stops]


def step_limit(frame: Frame, members: Iterates) -> Array:
    """The most steps for each member. Each reduction of rho grants as many again, and a restoration more."""
    settings = frame.settings
    plain_limit = BASE_STEP_LIMIT + STEPS_PER_VARIABLE * min(frame.shape.n_var, MAX_COUNTED_VARIABLES)
    rho_reductions = np.log(members.rho / settings.rho) / math.log(settings.rho_reduction)
    for_restoration = np.where(members.is_restoring, RESTORATION_STEP_LIMITS, 0)
    return plain_limit * (1 + rho_reductions + for_restoration)


def count_idle_steps(
    frame: Frame, members: Iterates, search: SearchStart, outcome: Outcome, *, residual: Array, lag: Lag
) -> None:
    """Count each member's step as idle if it gained too little, and otherwise clear the count.

    The members are those that have searched, and have their new trust radii.
    """
    is_idle = outcome.gain < _required_gain(frame, search, residual, lag)

    # A restoration step that widens its trust region is on its way, however little it has gained.
    has_widened = outcome.moved & (members.radius > search.local.radius)
    is_idle &= ~(members.is_restoring & has_widened)

    increment = np.where(outcome.alpha < 1, SHORTENED_STEP_COUNT, 1)
    members.idle_steps[:] = np.where(is_idle, members.idle_steps + increment, 0)


def _required_gain(frame: Frame, search: SearchStart, residual: Array, lag: Lag) -> Array:
    """The least fall of the merit, (k,), for which a step is not idle."""
    settings = frame.settings
    local = search.local

    for_smooth_model = np.minimum(
        settings.gain_per_squared_residual * residual**2, settings.max_gain_for_residual
    )
    for_distance = settings.gain_per_distance * lag.distance
    for_noise = GAIN_NOISE_FACTOR * merit_noise(local, search.direction.multipliers)
    negligible = local.rho * settings.tol**2  # less would not matter even to the lightest objective
    for_sqp_step = for_smooth_model + (for_distance + for_noise + negligible)

    for_restoration_step = settings.gain_per_violation * lag.violation
    return np.where(search.penalties.is_restoring, for_restoration_step, for_sqp_step)
