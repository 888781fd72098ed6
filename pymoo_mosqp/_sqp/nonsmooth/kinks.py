"""What a step does about kinks: it renews the bundles before, updates them after, and checks convergence."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._base.matrices import MAX_DENSE_VARIABLES
from ..._base.table import Array, Cells, Integers, Mask, is_empty
from ..._model.requests import Points, Task
from ..hessians.dense import DenseCurvature
from ..iterates import AnyIterates, Iterates, Status
from ..line_search import Outcome, SearchStart
from ..linearisation import Linearisation
from ..settings import Frame
from ..stopping import Verdict, step_limit
from .bundle import Sampler, bundle_across, pruned, with_sample
from .bundle_renewal import renewed
from .cuts import Cuts
from .kink_detection import crossed_kinks, straddled_kinks

# Only B can cause a larger residual of scaled gradients, once it has taken their jumps for curvature.
MAX_PLAUSIBLE_RESIDUAL = 10


def follows_kinks(frame: Frame) -> bool:
    """Whether members get bundles. That needs few variables, and differences that do not blur a kink."""
    settings = frame.settings
    has_fine_differences = frame.scaling.derivatives.step < settings.max_difference_step_at_kinks
    return frame.shape.n_var <= MAX_DENSE_VARIABLES and settings.max_pieces > 0 and has_fine_differences


# Before a step


def with_renewed_bundles(frame: Frame, sample: Sampler, members: AnyIterates) -> Task[AnyIterates]:
    """Members on kinks, with fresh bundles, and with the mean of each bundle in the place of a Jacobian."""
    members = members.copy()
    members.bundle[:], secants = yield from renewed(frame, sample, members.points, members.bundle)

    for i, secant in enumerate(secants):
        if secant is None:
            members.jacobian[i] = None
            continue
        members.jacobian[i] = secant.after

        # The next quasi-Newton update then uses this secant, across which no gradient jumps.
        curvature = members.curvature[i]
        if curvature is not None:
            members.curvature[i] = replace(curvature, x=members.X[i] - secant.step, jacobian=secant.before)
    return members


# After a line search


def update_bundles(
    frame: Frame,
    sample: Sampler,
    members: Iterates,
    *,
    search: SearchStart,
    outcome: Outcome,
    verdict: Verdict,
) -> Task[Mask]:
    """Add the kinks that the line searches met to the members' bundles, and drop those that they have left.

    The mask marks the members whose next subproblem will differ even if they have not moved. They have a new
    piece, or a sample that is yet to come near.
    """
    has_new_piece = np.zeros(len(members), dtype=bool)
    if follows_kinks(frame):
        has_new_piece |= yield from _add_rejecting_kinks(
            frame, sample, members, search=search, outcome=outcome
        )
        has_new_piece |= yield from _add_zigzag_kinks(frame, sample, members, search=search, outcome=outcome)

    for i in np.flatnonzero(~is_empty(members.bundle)):
        step_length = np.abs(search.direction.step[i]).max()
        members.bundle[i] = pruned(frame, members.bundle[i], outcome.points[i : i + 1], step_length)
        if members.bundle[i] is None:
            members.curvature[i] = _without_jacobian(members.curvature[i])

    has_bundle = ~is_empty(members.bundle)
    has_new_piece &= has_bundle
    members.curvature[has_bundle & (verdict.residual > MAX_PLAUSIBLE_RESIDUAL)] = None

    # No better model helps a member whose trust region is narrower than a step of differences.
    has_room = members.radius > frame.scaling.derivatives.step
    members.idle_steps[has_new_piece & has_room] = 0
    has_distant_sample = verdict.kink_offset > frame.settings.tol**2
    return has_room & (has_new_piece | has_distant_sample)


def _without_jacobian(curvature: DenseCurvature | None) -> DenseCurvature | None:
    """For a member that leaves its kinks: a secant from their mean Jacobian would cross a jump."""
    if curvature is None:
        return None
    return replace(curvature, jacobian=np.full_like(curvature.jacobian, np.nan))


def _add_rejecting_kinks(
    frame: Frame, sample: Sampler, members: Iterates, *, search: SearchStart, outcome: Outcome
) -> Task[Mask]:
    """Sample the trials that a kink has made the line searches reject. The mask marks their members."""
    has_met_kink = np.zeros(len(members), dtype=bool)
    rows = np.flatnonzero(outcome.rejected.finite)
    if not rows.size:
        return has_met_kink

    points = search.points[rows]
    their_outcome = outcome.view(rows)
    kinked = yield from crossed_kinks(
        frame,
        points,
        search.local.view(rows),
        multipliers=search.direction.multipliers[rows],
        outcome=their_outcome,
    )
    members.bundle[rows] = yield from _with_samples_beyond(
        sample, members.bundle[rows], points, beyond=their_outcome.rejected.X, kinked=kinked
    )
    has_met_kink[rows] = kinked.any(axis=1)
    return has_met_kink


def _add_zigzag_kinks(
    frame: Frame, sample: Sampler, members: Iterates, *, search: SearchStart, outcome: Outcome
) -> Task[Mask]:
    """Compare the gradients at both ends of each idle step, as it may have stepped over a kink.

    The next step needs the new Jacobian anyway, so it is kept in `outcome`. The mask marks who was compared.
    """
    is_suspect = is_empty(members.bundle) & outcome.moved & (members.idle_steps > 0)
    rows = np.flatnonzero(is_suspect)
    if not rows.size:
        return is_suspect

    ends = yield from sample(outcome.points.X[rows])
    for i in np.flatnonzero(ends.finite):
        row = rows[i]
        outcome.points.jacobian[row] = ends.jacobian[i]
        has_weight = search.direction.multipliers[row] > 0
        members.bundle[row] = bundle_across(frame, search.points[row : row + 1], ends[i : i + 1], has_weight)
    return is_suspect


def _with_samples_beyond(
    sample: Sampler, bundles: Cells, points: Points, *, beyond: Array, kinked: Mask
) -> Task[Cells]:
    """The bundles, each with a sample at its row of `beyond` if `kinked`, (k, n_rows), marks any output."""
    bundles = bundles.copy()
    rows = np.flatnonzero(kinked.any(axis=1))
    if not rows.size:
        return bundles

    samples = yield from sample(beyond[rows])
    for i in np.flatnonzero(samples.finite):
        row = rows[i]
        bundles[row] = with_sample(
            bundles[row], here=points[row : row + 1], beyond=samples[i : i + 1], kinked=kinked[row]
        )
    return bundles


# On convergence


def rows_to_check(frame: Frame, members: Iterates, local: Linearisation) -> Integers:
    """The members that have converged by differences, which may have straddled a kink.

    A member with refined parents is spared the probe if it has converged without taking a step.
    """
    if isinstance(local, Cuts) or not frame.scaling.derivatives.differenced.any():
        return np.empty(0, dtype=int)
    is_converged = members.status == int(Status.CONVERGED)
    return np.flatnonzero(is_converged & (~members.has_refined_parents | (members.steps > 0)))


def check_converged(
    frame: Frame, sample: Sampler, members: AnyIterates, *, local: Linearisation, rng: np.random.Generator
) -> Task[AnyIterates]:
    """Converged members, of which those lose that status whose differences straddle a kink.

    Such a member goes on with a bundle if it can, and has stalled otherwise.
    """
    members = members.copy()
    multipliers = members.multipliers * local.units
    kinked, beside = yield from straddled_kinks(
        frame, members.points, local, multipliers=multipliers, rng=rng
    )
    is_on_kink = kinked.any(axis=1)
    members.status[is_on_kink] = Status.STALLED

    if follows_kinks(frame):
        members.bundle[:] = yield from _with_samples_beyond(
            sample, members.bundle, members.points, beyond=beside, kinked=kinked
        )
        members.steps[is_on_kink] += 1

    goes_on = ~is_empty(members.bundle) & (members.steps < step_limit(frame, members))
    members.status[goes_on] = Status.MOVING
    return members
