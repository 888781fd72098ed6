"""The Armijo search of the default method, for many members at once; and the update of the trust radius."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.table import Array, Integers, Mask, Table
from .._model.requests import Points, Task, unevaluated
from .._model.shape import Shape
from .directions import Solution
from .feasibility import Evaluate
from .iterates import Iterates
from .linearisation import Linearisation
from .merit import Penalties, merit, merit_at, merit_noise
from .qp.subproblem import Direction, Subproblems
from .settings import Frame, Settings
from .valleys import Valleys

ARMIJO_NOISE_FACTOR = 4  # times the merit's noise: by how much a trial may miss Armijo's condition
MIN_BACKTRACK_FACTOR = 0.1  # the safeguards on the interpolation, so that alpha neither collapses...
MAX_BACKTRACK_FACTOR = 0.5  # ...nor stays nearly as it was
FAILURE_BACKTRACK_FACTOR = 0.4  # where the model failed, so that there is nothing to interpolate
RADIUS_PER_SHORTENED_STEP = 2  # the next trust radius is at least this multiple of a shortened step
MIN_TIMID_GAIN_SHARE = 0.7  # of the linear models' promise; a step to the minimum of a parabola gains half
RADIUS_RECOVERY = 2  # the factor by which a shrunken radius grows after such a step

# A correction is repeated only if it has cut the rise of the merit to this share.
CORRECTION_CONTRACTION = 0.5
# Where the model failed beyond an inequality, the correction is for this multiple of that inequality's
# second-order error, so that the next trial is clearly inside.
EDGE_OVERCORRECTION = 1.2
# Where the inequality has no value either, its error is taken to be this multiple of the squared step. The
# guess is doubled after each failure.
EDGE_CURVATURE_GUESS = 0.25
MAX_EDGE_CORRECTIONS = 2  # failures that are blamed on an inequality whose value is known


@dataclass(frozen=True)
class SearchStart:
    """What the line searches of k members start from."""

    rows: Integers  # where these members stand among the subproblems
    points: Points
    local: Linearisation
    levels: Array  # (k, n_rows) for which the subproblems were solved
    direction: Direction
    penalties: Penalties
    subproblems: Subproblems
    valleys: Valleys | None

    @classmethod
    def of(cls, members: Iterates, solution: Solution, penalties: Penalties) -> SearchStart:
        """The start of those members that are still moving."""
        rows = np.flatnonzero(members.moving)
        return cls(
            rows=rows,
            points=members.points[rows],
            local=solution.local.view(rows),
            levels=solution.levels[rows],
            direction=solution.direction.view(rows),
            penalties=penalties[rows],
            subproblems=solution.subproblems,
            valleys=solution.valleys,
        )


@dataclass
class Outcome(Table):
    """What the line searches of k members have found."""

    points: Points  # as they were, where no trial passed
    moved: Mask
    gain: Array  # the fall of the merit
    promised_gain: Array  # the fall that the linear models predict for the full step
    alpha: Array  # the last step length, as a share of the direction
    rejected: Points  # the last trial that did not pass; its values are NaN if there was none


@dataclass(frozen=True)
class _Paths:
    """The curves x + alpha d + alpha^2 c of k members. The arrays change as the search goes on."""

    alpha: Array  # (k,)
    correction: Array  # (k, n_var) c
    correctable_change: Array  # (k,) a trial is corrected only if its change of the merit is below this
    edge_failures: Integers  # (k,) failed trials that were blamed on an inequality
    follows_valley: Mask  # (k,) whether c is fitted to the floor of a valley before each trial

    @classmethod
    def straight(cls, d: Array) -> _Paths:
        count = len(d)
        return cls(
            alpha=np.ones(count),
            correction=np.zeros_like(d),
            correctable_change=np.full(count, np.inf),
            edge_failures=np.zeros(count, dtype=int),
            follows_valley=np.zeros(count, dtype=bool),
        )

    def steps(self, d: Array, rows: Integers) -> Array:
        """To the points at the present alpha on the paths in `rows`."""
        alpha = self.alpha[rows, None]
        return np.asarray(alpha * d[rows] + alpha**2 * self.correction[rows])


@dataclass(frozen=True)
class _Trial:
    """One trial point for each member that is still searching."""

    rows: Integers  # where those members stand in the `SearchStart`
    local: Linearisation
    step: Array  # in scaled variables
    points: Points
    merit_change: Array


def line_search(frame: Frame, evaluate: Evaluate, search: SearchStart) -> Task[Outcome]:
    """Backtrack along x + alpha d + alpha^2 c until the merit falls by Armijo's rule, within its noise:

        merit(alpha) - merit(0) <= beta alpha slope + noise

    The directions d are (k, n_var), and the slope is the change of the merit that the linear models predict
    for d. The second-order correction c is 0 until a trial shows that curvature spoils the step (Nocedal and
    Wright, section 15.6), or that the step climbs out of a narrow valley (valleys.py). Each trial is one
    round of evaluations for all members that are still searching.
    """
    shape = frame.shape
    local = search.local
    d = search.direction.step

    start_merit = merit(shape, local, np.zeros_like(local.values), search.penalties)
    slope = merit(shape, local, local.changes(d), search.penalties) - start_merit
    noise = ARMIJO_NOISE_FACTOR * merit_noise(local, search.direction.multipliers)

    paths = _Paths.straight(d)
    accepted = search.points.copy()
    rejected = unevaluated(shape, search.points.X.copy())
    gain = np.zeros(len(d))

    rows = np.flatnonzero((slope < noise) & d.any(axis=1))
    for _ in range(frame.settings.max_trials):
        if not rows.size:
            break
        yield from _follow_valleys(search, paths, rows[paths.follows_valley[rows]], slope)
        trial = yield from _evaluate_trial(frame, evaluate, search, paths, rows=rows, start_merit=start_merit)

        alpha = paths.alpha[rows]
        passed = trial.merit_change <= frame.settings.armijo_slope * alpha * slope[rows] + noise[rows]
        accepted[rows[passed]] = trial.points[passed]
        gain[rows[passed]] = -trial.merit_change[passed]
        if passed.all():
            break
        rejected[rows[~passed]] = trial.points[~passed]

        # A corrected path is tried again with the same alpha, and the others with a shorter one.
        is_corrected = _correct_paths(frame, search, paths, trial, failed=~passed)
        is_corrected |= _enter_valleys(search, paths, trial, slope, failed=~passed & ~is_corrected)
        shorter_alpha = _backtrack(alpha, trial.merit_change, slope[rows])
        paths.alpha[rows] = np.where(passed | is_corrected, alpha, shorter_alpha)

        # A search gives up when the gain that it can hope for is lost in the noise.
        predicted_gain = -paths.alpha[rows] * slope[rows]
        rows = rows[~passed & (predicted_gain > noise[rows])]

    moved = (accepted.X != search.points.X).any(axis=1)
    return Outcome(
        points=accepted, moved=moved, gain=gain, promised_gain=-slope, alpha=paths.alpha, rejected=rejected
    )


def next_radius(settings: Settings, radius: Array, d: Array, outcome: Outcome) -> Array:
    """The trust radii, (k,). One may grow after a full step, and shrinks towards a shortened step.

    A damped step stays far inside its radius, so its length alone would never undo a shrinking. The radius
    therefore also recovers after a step that stopped well short of the merit's minimum.
    """
    alpha = outcome.alpha
    step_length = alpha * np.abs(d).max(axis=1)
    shrunk = np.maximum(RADIUS_PER_SHORTENED_STEP * step_length, radius / settings.radius_growth)
    grown = np.maximum(radius, settings.radius_growth * step_length)

    was_timid = outcome.moved & (outcome.gain > MIN_TIMID_GAIN_SHARE * outcome.promised_gain)
    recovered = np.minimum(RADIUS_RECOVERY * radius, settings.first_radius)
    grown = np.where(was_timid, np.maximum(grown, recovered), grown)
    return np.where(alpha < 1, shrunk, grown)


def _evaluate_trial(
    frame: Frame,
    evaluate: Evaluate,
    search: SearchStart,
    paths: _Paths,
    *,
    rows: Integers,
    start_merit: Array,
) -> Task[_Trial]:
    """Evaluate the point at the present alpha on each path in `rows`."""
    step = paths.steps(search.direction.step, rows)
    points = yield from evaluate(frame.scaling.variables.moved(search.points.X[rows], step))

    local = search.local.view(rows)
    new_merit = merit_at(frame.shape, local, points.values, search.penalties.view(rows))
    return _Trial(
        rows=rows, local=local, step=step, points=points, merit_change=new_merit - start_merit[rows]
    )


def _backtrack(alpha: Array, merit_change: Array, slope: Array) -> Array:
    """The minimiser of the parabola through the last trial, safeguarded (Nocedal and Wright, section 3.5)."""
    interpolated = -slope * alpha / (2 * (merit_change - slope * alpha))
    safeguarded = np.clip(np.nan_to_num(interpolated), MIN_BACKTRACK_FACTOR, MAX_BACKTRACK_FACTOR)
    return alpha * np.where(np.isfinite(merit_change), safeguarded, FAILURE_BACKTRACK_FACTOR)


# Narrow valleys


def _enter_valleys(search: SearchStart, paths: _Paths, trial: _Trial, slope: Array, *, failed: Mask) -> Mask:
    """Marks, among the trial's rows, the paths that have met a valley's wall, and now follow its floor."""
    rows = trial.rows
    if search.valleys is None:
        return np.zeros(len(rows), dtype=bool)

    is_narrow = search.valleys.are_narrow(search.rows[rows], trial.local, search.direction[rows], slope[rows])
    enters = failed & trial.points.finite & is_narrow & ~paths.follows_valley[rows]
    paths.follows_valley[rows[enters]] = True
    return enters


def _follow_valleys(search: SearchStart, paths: _Paths, rows: Integers, slope: Array) -> Task[None]:
    """Bend the paths in `rows`, so that their next trials lie on the floors of their valleys."""
    if search.valleys is None or not rows.size:
        return

    alpha = paths.alpha[rows]
    steps = paths.steps(search.direction.step, rows)
    bent_steps = yield from search.valleys.onto_floor(
        search.rows[rows],
        search.points.X[rows],
        steps,
        local=search.local[rows],
        multipliers=search.direction.multipliers[rows],
        gains=-alpha * slope[rows],
    )
    paths.correction[rows] += (bent_steps - steps) / alpha[:, None] ** 2


# The second-order correction


def _correct_paths(frame: Frame, search: SearchStart, paths: _Paths, trial: _Trial, *, failed: Mask) -> Mask:
    """Bend the paths whose trials curvature has spoilt. The mask marks them among the trial's rows."""
    rows = trial.rows
    is_corrected = np.zeros(len(rows), dtype=bool)
    if not frame.settings.second_order_correction:
        return is_corrected

    multipliers = search.direction.multipliers[rows]
    level_changes = (trial.points.values - trial.local.values) / trial.local.units
    model_errors = level_changes - trial.local.changes(trial.step)

    # Where the Lagrangian fell but the merit did not, the outputs' curvature is to blame: the Maratos effect.
    lagrangian_fell = (multipliers * level_changes).sum(axis=1) < 0
    is_correctable = trial.merit_change < paths.correctable_change[rows]
    needs_correction = failed & trial.points.finite & is_correctable & lagrangian_fell

    if frame.shape.n_ieq and not trial.points.finite.all():
        is_beyond_edge, edge_errors = _errors_beyond_edge(
            frame.shape, trial, model_errors, multipliers=multipliers, failures=paths.edge_failures[rows]
        )
        needs_correction |= is_beyond_edge
        model_errors[is_beyond_edge] = edge_errors[is_beyond_edge]
        paths.edge_failures[rows[is_beyond_edge]] += 1

    needs_correction &= ~search.penalties.is_restoring[rows]
    if not needs_correction.any():
        return is_corrected

    spoilt = rows[needs_correction]
    corrections, is_usable = _corrections(search, spoilt, paths.alpha[spoilt], model_errors[needs_correction])
    paths.correction[spoilt[is_usable]] = corrections[is_usable]
    is_corrected[needs_correction] = is_usable

    # Only a usable correction may be repeated, and only if the problem has constraints.
    paths.correctable_change[spoilt] = -np.inf
    if frame.shape.n_rows > frame.shape.n_obj:
        paths.correctable_change[rows[is_corrected]] = (
            CORRECTION_CONTRACTION * trial.merit_change[is_corrected]
        )
    return is_corrected


def _corrections(
    search: SearchStart, rows: Integers, alpha: Array, model_errors: Array
) -> tuple[Array, Mask]:
    """The corrections c for the members in `rows`, and a mask of those that can be used.

    The subproblem is solved again, with levels that include the linear models' errors. Those grow with
    alpha^2, so they are scaled up to a full step. A correction must be shorter than the step itself.
    """
    d = search.direction.step[rows]
    levels = search.levels[rows] + model_errors / alpha[:, None] ** 2
    corrected = search.subproblems.solve(search.rows[rows], levels)

    corrections = corrected.step - d
    is_short = alpha * np.abs(corrections).max(axis=1) < np.abs(d).max(axis=1)
    return corrections, corrected.solved & is_short


def _errors_beyond_edge(
    shape: Shape, trial: _Trial, model_errors: Array, *, multipliers: Array, failures: Integers
) -> tuple[Mask, Array]:
    """Marks the failed trials that may lie beyond an inequality; and the errors to correct them for.

    A model may be undefined outside the feasible set. Along a curved edge, no shorter step would stay inside.
    """
    inequalities = shape.columns["G"]
    G = trial.points.values[:, inequalities]
    has_value = np.isfinite(G)

    # An inequality without a value is blamed if it is active.
    guessed_error = EDGE_CURVATURE_GUESS * 2**failures * (trial.step**2).sum(axis=1)
    guessed_errors = np.where(multipliers[:, inequalities] > 0, guessed_error[:, None], 0)
    is_suspected = guessed_errors > 0

    # One with a value is blamed if it is violated.
    measured_errors = EDGE_OVERCORRECTION * model_errors[:, inequalities]
    is_violated = (G > 0) & (failures[:, None] < MAX_EDGE_CORRECTIONS)

    errors = np.zeros_like(model_errors)
    errors[:, inequalities] = np.where(has_value, measured_errors, guessed_errors)
    is_blamed = np.where(has_value, is_violated, is_suspected)
    return ~trial.points.finite & is_blamed.any(axis=1), np.nan_to_num(errors, posinf=0, neginf=0)
