"""When to search for other fronts and pieces. The effort follows the evidence.

Every problem gets one survey and a few glances (survey.py). Only one that shows local fronts or pieces gets
restarts, and more surveys.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._sqp.members import Status
from .._table import Array
from .archive import Archive, ranked
from .choice import Choice
from .gaps import curve_through
from .gauge import Gauge
from .members import ON_CURVE, AimedMembers, Purpose, among
from .proposals import Proposals
from .selection import distance_to, farthest_first, lead_over, tilted
from .view import View

SURVEY = 128  # points around the middle of the front
GLANCE = 24  # points around each other point
GLANCED_VARIABLES = 16  # with more, glances would cost more than they find
MAX_GLANCES = 16
GLANCED_APART = 0.04  # in scales, for ends and edges; ten times as far for other points
MAX_SURVEYS = 30  # even if each one finds something
PATIENCE_LOCAL, PATIENCE_OUTSIDE = 3, 4  # fruitless surveys, with local fronts or with nothing feasible
LOCAL_GAIN = 10  # times a survey's usual gain, where there are local fronts
LEAST_YIELD = (
    0.05  # blends that fail hint at ridges between valleys, so a survey's gain is divided by their yield
)
RESTARTS = 5  # at once
RESTART_COST = 60  # evaluations a step; cheap Jacobians allow up to twice the restarts
RESTART_STEPS = 20  # beyond one for each variable
NEARLY_CRITICAL = 1e-2  # members behind the front are stopped before they converge
LOCAL = 10  # times a worthwhile lead: how far behind the front a critical point shows a local front


@dataclass(frozen=True)
class Evidence:
    """What the search has done and seen."""

    surveys: int = 0
    restarts: int = 0  # rounds of them
    owed: bool = False  # whether a fruitless survey calls for another round
    has_drawn: bool = False  # starts for that round
    used: tuple[int, ...] = ()  # digests of the starts of earlier rounds
    rugged: bool = False  # whether a survey has seen several valleys
    local_fronts: bool = False

    def after_launching(self, members: AimedMembers) -> Evidence:
        if not (restarts := members.purpose == int(Purpose.RESTART)).any():
            return self
        used = (*self.used, *members.points[restarts].digests.tolist())
        return replace(self, restarts=self.restarts + 1, owed=False, has_drawn=False, used=used)

    def after_seeing(self, gauge: Gauge, stopped: Archive | AimedMembers, front: Array) -> Evidence:
        """A seed or an end that stopped at a critical point far behind the front shows a local front."""
        critical = among(stopped.purpose, Purpose.SEED, Purpose.RESTART, Purpose.END)
        critical &= (stopped.criticality < NEARLY_CRITICAL) & (stopped.status <= int(Status.STEP_LIMIT))
        if self.local_fronts or not critical.any():
            return self
        points = stopped.points[critical]
        lead = lead_over(gauge.scaled(points)[gauge.feasible(points)], front)
        return replace(self, local_fronts=bool((lead < -LOCAL * gauge.worthwhile).any()))


def propose_search(
    view: View, evidence: Evidence, choice: Choice, random: Callable[[], np.random.Generator]
) -> Iterator[Proposals]:
    """Restarts, a survey or glances, once a member has stopped."""
    if len(view.members) and not len(view.settled) and not choice.is_hurried:
        return
    fruitless, has_pieces = view.ledger.count(Purpose.SURVEY), evidence.rugged or _has_holes(view)
    patience = PATIENCE_OUTSIDE if not len(view.front) else PATIENCE_LOCAL if evidence.local_fronts else 1
    if evidence.owed or (has_pieces and fruitless and not evidence.restarts):
        yield _restarts(view, evidence)
    elif fruitless < patience and evidence.surveys < MAX_SURVEYS:
        base = random().choice(view.settled, 1) if fruitless and len(view.settled) else view.middle
        gain = view.gauge.tuning.survey_gain / max(LEAST_YIELD, view.ledger.prediction_yield)
        gain *= LOCAL_GAIN if evidence.local_fronts else 1
        price = float(np.clip(choice.budget.evaluations / 3, GLANCE, SURVEY))
        yield view.proposals_at(Purpose.SURVEY, base, gain=gain, price=price)
    elif len(view.settled) and view.gauge.shape.n_var <= GLANCED_VARIABLES:
        yield _glances(view, everywhere=has_pieces or evidence.local_fronts)


def hopeless(view: View) -> Array:
    """Marks the restarts that have not reached the front in as many steps as a quasi-Newton method needs."""
    members = view.members
    most = RESTART_STEPS + view.gauge.shape.n_var if len(view.settled) else np.inf
    late = (members.purpose == int(Purpose.RESTART)) & (members.steps >= most)
    return late & ~view.arrived[len(view.archive) :] if late.any() else late


def _has_holes(view: View) -> bool:
    if view.axis is None or not view.ledger.count(*ON_CURVE):
        return False
    return bool(curve_through(view, view.front, view.F[view.front]).broken.any())


def _restarts(view: View, evidence: Evidence) -> Proposals:
    """A few unused starts: good ones, feasible or not, and far from each other. Or first, more starts."""
    gauge, archive, tuning = view.gauge, view.archive, view.gauge.tuning
    is_used = np.isin(archive.digests, np.array(evidence.used, np.uint64))
    unused = np.flatnonzero(archive.starts & archive.finite & ~is_used)
    if not evidence.has_drawn and (len(unused) < 4 * RESTARTS or not len(view.front)):
        return view.proposals_at(Purpose.DRAW, view.middle, gain=tuning.restart_gain, price=tuning.draws)
    count = int(np.clip(RESTART_COST // (view.jacobian_price + 1), RESTARTS, 2 * RESTARTS))
    rows = ranked(gauge, archive.points[unused])[: 2 * count]
    if not gauge.shape.n_eq:
        rows = np.union1d(rows, ranked(gauge, archive.points[unused], by_violation=False)[:count])
    X, known = (archive.X[part] / gauge.scaling.lengths for part in (unused[rows], ~archive.unrefined))
    rows = unused[rows[farthest_first(X, count, distance_to(X, known))[0]]]
    return view.proposals_at(Purpose.RESTART, rows, gain=tuning.restart_gain, price=view.launch_price)


def _glances(view: View, *, everywhere: bool) -> Proposals:
    """From the ends and the edges of holes, for other branches; `everywhere` adds a few points between."""
    gauge, F, appeal = (
        view.gauge,
        view.F[view.settled],
        np.full(len(view.archive), 0.1 if everywhere else 0.0),
    )
    appeal[view.settled[tilted(F, view.tilt).argmin(0)]] = 1
    if view.axis is not None and view.ledger.count(*ON_CURVE):
        curve = curve_through(view, view.settled, F)
        appeal[curve.rows[curve.is_end]] = 1
    searched = gauge.scales.apply(view.ledger.of(Purpose.SURVEY, Purpose.GLANCE).aim)
    count, distances = MAX_GLANCES - len(searched), distance_to(F, searched)
    rows = view.settled[farthest_first(F, count, distances, GLANCED_APART, appeal[view.settled])[0]]
    return view.proposals_at(Purpose.GLANCE, rows, gain=gauge.tuning.glance_gain, price=GLANCE)
