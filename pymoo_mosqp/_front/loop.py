"""The default method's loop: the only code that changes its state.

A generation chooses among proposals and carries them out, gives every member one SQP step, lets the
archive absorb what was evaluated, and fits the scales to the front. `_generation` does just that.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._budget import Budget
from .._model.roughness import PRICE, Roughness
from .._model.rounds import Points, Task
from .._region import Region
from .._run import MethodRun
from .._sqp.members import Members, Status
from .._sqp.settings import Settings
from .._table import Array, Integers, empty_cells, joined
from . import outcomes, rescaling, starts
from .archive import Archive, absorbed, of_use
from .choice import Choice
from .edges import propose_edges
from .ends import confirmed_minima, propose_ends
from .explore.explorer import Explorer, hopeless
from .explore.policy import propose_search
from .explore.rivals import propose_rivals
from .explore.swaps import propose_swaps
from .focus import Focus
from .gaps import overtaken, propose_on_curve
from .gauge import Gauge
from .launch import as_candidates, launched, propose_landings, started
from .ledger import Attempts, Ledger
from .members import ON_CURVE, SEARCH_ROUNDS, SEARCHES, AimedMembers, Purpose, among
from .meter import Meter
from .population import first_population, population, remarks
from .proposals import Proposals
from .scales import Scales
from .settings import Tuning
from .stepping import stepped
from .surface import propose_on_surface
from .view import View


@dataclass
class FrontRun(MethodRun):
    are_given: bool = True  # whether `starts` are the user's; if not, the run draws as many as it needs
    told: Array | None = None  # the values that came with the starts, or NaN
    explore: bool = True
    tuning: Tuning = field(default_factory=Tuning)
    settings: Settings = field(default_factory=Settings)

    members: AimedMembers = field(init=False)  # those that are moving
    archive: Archive = field(init=False)
    ledger: Ledger = field(init=False)
    scales: Scales = field(init=False)
    explorer: Explorer = field(init=False)
    unverified: Points = field(init=False)  # starts with told values, which this run has not evaluated
    first_pop: Points = field(init=False)  # the user's starts, for as long as they are `pop`
    minima: Array = field(init=False)  # of each objective, as far as an end has confirmed one
    spent: int = field(init=False, default=0)  # evaluations
    roughness: Roughness = field(init=False, default=Roughness())
    has_derivatives: bool = field(init=False, default=False)  # whether their sources have been chosen
    is_built: bool = field(init=False, default=False)  # whether nothing but the search is left
    focus: Focus = field(init=False, default=Focus.WHOLE)
    kept: tuple[int, ...] = field(init=False, default=())  # digests of the designs that `refine` keeps

    def __post_init__(self) -> None:
        none = self.no_points()
        m = self.model.shape.n_obj
        self.settings = replace(self.settings, tol=self.tol, qp_solver=self.qp_solver)
        if not self.explore:
            self.tuning = replace(self.tuning, searches=())
        self.scales = Scales.from_starts(np.ones(m), np.ones((1, m)))
        self.minima = np.full(m, np.inf)
        self.members = launched(self.gauge, none, Purpose.SEED)
        self.archive = Archive.of_points(none, Purpose.DRAW)
        self.ledger = Ledger(Attempts.none(m))
        self.unverified = self.first_pop = none
        self.explorer = Explorer.new(none)

    @property
    def gauge(self) -> Gauge:
        return Gauge(
            self.model.scaling,
            self.scales,
            self.pop_size,
            self.settings,
            self.tuning,
            self.region,
            self.focus.is_on_region,
            self.kept,
        )

    def view(self) -> View:
        return View(self.gauge, self.archive, self.members, self.ledger, self.model.cost)

    # The beginning

    def _begin(self, budget: Budget) -> Task[None]:
        """The first generation evaluates the starts, and launches a member from the best."""
        meter = Meter(self.model.shape, budget)
        gauge = self.gauge
        given = starts.given_points(self.starts, self.told, gauge)
        opening = starts.opening(gauge, self.model, given, meter, self.random(), are_given=self.are_given)
        self._open((yield from meter.watch(opening)))
        self.spent, self.starts, self.told = meter.spent, self.starts[:0], None

    def _adopt(self, members: Members, evaluated: Points) -> None:
        if evaluated.finite.any():
            self._open(starts.taken_over(self.gauge, self.model, members, evaluated[evaluated.finite]))

    def _open(self, opening: starts.Opening) -> None:
        self.scales, self.members = opening.scales, opening.members
        self.unverified, self.first_pop = opening.unverified, opening.first_pop
        self.archive = absorbed(self.gauge, self.archive, opening.points)

    # Every later generation

    def _advance(self, budget: Budget) -> Task[None]:
        meter = Meter(self.model.shape, budget, self.spent)
        yield from meter.watch(self.model.screened(self._generation(meter)))
        self.spent, self.first_pop = meter.spent, self.no_points()

    def _generation(self, meter: Meter) -> Task[None]:
        """Choose among the proposals, carry them out, step every member, absorb, and rescale."""
        if not self.has_derivatives:
            self.members = yield from rescaling.prepare_derivatives(self.view(), self.model, self.random)
            self.has_derivatives = True

        view, chosen = self._choose(meter)
        if (chosen.purpose == int(Purpose.CALIBRATE)).any():  # this changes what everything else is worth
            yield from self._calibrate(view)
            view, chosen = self._choose(meter)
        if self.finished:
            return
        known = yield from self._carry_out(view, chosen, meter)
        members = yield from self._step(view, meter)
        yield from self._check_roughness(members, meter)
        self._absorb(members, known, [self.model.codes.masked(points) for points in meter.take()])

        view = self.view()
        self.members = self.members[~(overtaken(view) | hopeless(view))]
        self.scales = rescaling.rescaled(view)

    def _choose(self, meter: Meter) -> tuple[View, Proposals]:
        """The proposals for this generation. The run has finished when there are none, and no members."""
        view = self.view()
        choice = Choice(view, meter.budget, meter.spent)
        offers = joined([Proposals.none(view.gauge.n_obj), *self._proposals(view, choice)])
        if self.region and self._turns(meter, is_done=not (len(offers) or len(self.members))):
            return self._choose(meter)
        if not self.tuning.predicts:
            offers = offers[offers.purpose != int(Purpose.PREDICT)]
        self.is_built = all(among(work.purpose, *SEARCHES).all() for work in (offers, self.members))
        self.is_built &= self.focus.knows_the_whole or not self.region
        self.finished = not (len(offers) or len(self.members)) or self.generations >= self.tuning.generations
        return view, choice.among(offers)

    def _proposals(self, view: View, choice: Choice) -> Iterator[Proposals]:
        """All that is worth doing now. A new kind of proposal is added here."""
        yield from (edges := list(propose_edges(view)))
        if not len(view.front) and self.archive.beyond.any():
            return
        yield from starts.propose_recalls(view, self.unverified)
        yield from propose_ends(view)
        yield from propose_landings(view)
        yield from rescaling.propose_calibration(view)
        awaits_edges = bool(edges) or view.is_moving(Purpose.EDGE)  # they decide where the even places are
        if awaits_edges and not (choice.is_hurried or choice.is_closing):
            return
        yield from propose_search(view, self.explorer, choice)
        yield from propose_swaps(view)
        yield from propose_rivals(view)
        if not view.has_gaps:
            return
        if view.axis is not None:
            yield from propose_on_curve(view, choice)
        else:
            yield from propose_on_surface(view, choice, self.random())

    def _turns(self, meter: Meter, *, is_done: bool) -> bool:
        """Whether the focus changes now. A region without points is evidence of a missing piece."""
        before = self.focus
        front = self.gauge.objectives(self.archive)[self.archive.efficient]
        has_points = bool(self.region.holds(front).any())
        focus = before.within(meter.budget, meter.spent, self.generations)
        if is_done:
            focus = before.when_done(has_points=has_points)
        if focus is before or not len(front):
            return False
        if focus is Focus.AGAIN and not has_points:
            self.explorer = self.explorer.knowing(rugged=True)
        self._refocus(focus)
        return True

    def _refocus(self, focus: Focus) -> None:
        """Sort the archive anew, and forget the attempts that were made for another part of the front."""
        if self.focus.is_on_region:
            self.scales = rescaling.unzoomed(self.gauge, self.archive)
        self.focus = focus
        self.archive = absorbed(self.gauge, self.archive, self.archive[:0])
        self.members = self.members[self.members.purpose != int(Purpose.EDGE)]
        self.ledger = self.ledger.only(Purpose.END, *ON_CURVE, *SEARCHES)

    def _calibrate(self, view: View) -> Task[None]:
        """Measure the noise and the lengths. After a large change, each settled point must converge anew."""
        self.scales, jacobians_hold = yield from rescaling.calibrate(view, self.model, self.random)
        if not jacobians_hold:
            self.archive = replace(self.archive, jacobian=empty_cells(len(self.archive)))
            self.members = replace(self.members, jacobian=empty_cells(len(self.members)))
        if self.scales.calibrations > view.gauge.scales.calibrations:
            self.ledger = self.ledger.only(*SEARCHES)
            self.members += rescaling.retried(self.view())
            self.archive = self.archive.unsettled()

    def _carry_out(self, view: View, chosen: Proposals, meter: Meter) -> Task[list[Archive]]:
        """Launch members, predict, recall and search. Returns the points that have more than values."""
        known = []
        if len(wanted := chosen.with_starts()):
            new = yield from started(view, wanted, self.model, self.random, meter.budget)
            self.members += new[wanted.purpose != int(Purpose.PREDICT)]
            self.ledger = outcomes.of_starts(view, wanted, new)
            known.append(as_candidates(view, wanted, new))
        if (rows := chosen.parents[chosen.purpose == int(Purpose.RECALL), 0]).size:
            recalled = yield from self.model.evaluate(self.unverified.X[rows])
            self.unverified = self.unverified.without(rows)
            known.append(Archive.of_points(recalled, Purpose.DRAW))
        for row in np.flatnonzero(among(chosen.purpose, *SEARCH_ROUNDS)):
            task = self.explorer.search(view, chosen[row : row + 1], self.model, self.random(), meter)
            self.explorer, findings, attempt = yield from task
            self.ledger = self.ledger.with_attempts(attempt)
            self.members += findings.members
            known.append(Archive.of_points(findings.starts, Purpose.DRAW))
        return known

    def _step(self, view: View, meter: Meter) -> Task[AimedMembers]:
        """All members take a step, unless the budget ends first. A generation never does nothing."""
        count = max(meter.budget.pays_for(len(self.members), view.step_price), 0 if meter.count else 1)
        return stepped(view, self.members, count, self.model, self.random)

    def _check_roughness(self, members: AimedMembers, meter: Meter) -> Task[None]:
        """A member may falter at one of the many small jumps that an adaptive solver leaves."""
        faltering = members.X[(members.idle > 1) | (members.status == int(Status.STALLED))]
        is_open = self.scales.calibrations and not self.roughness.is_settled  # lines need measured lengths
        if is_open and len(faltering) and meter.budget.evaluations > 10 * PRICE:
            task = self.roughness.after_line(self.model.scaling, faltering[0], self.scales.now, self.seed)
            self.roughness = yield from task

    def _absorb(self, members: AimedMembers, known: list[Archive], evaluated: list[Points]) -> None:
        """Put the new points in the archive, and the outcomes of the members that stopped in the ledger."""
        gauge = self.gauge
        before = self.archive
        stopped = members[~members.moving]
        others = joined([self.no_points(), *(of_use(gauge, before, points) for points in evaluated)])
        new = joined([Archive.of_members(members), *known, Archive.of_points(others, Purpose.NONE)])
        self.archive = absorbed(gauge, before, new)
        self.members = members[members.moving]

        front = gauge.scaled(self.archive)[self.archive.efficient]
        self.ledger = self.ledger.lapsed(gauge, front)
        if len(front) and not before.efficient.any():
            self.explorer = self.explorer.with_new_accounts()
        self.explorer = self.explorer.after_seeing(gauge, before, front).after_ends(gauge, self.minima, front)
        if len(stopped):
            self.ledger = outcomes.of_members(self.view(), stopped, before)
            self.explorer = self.explorer.after_stopping(gauge, stopped, front)
            self.minima = np.minimum(self.minima, confirmed_minima(gauge, stopped))

    def refined(self, pop_size: int, region: Region, kept: Points) -> FrontRun:
        """A state that goes on from this one, towards another size or region."""
        run = self.copy()
        run.pop_size = pop_size
        run.region = region
        run.kept = tuple(kept.digests.tolist())
        if self.model.shape.n_var and self.archive.efficient.any():
            run.finished = run.is_built = False
            run.ledger = self.ledger.only(Purpose.END, Purpose.EDGE, *ON_CURVE, *SEARCHES)
            if region != self.region:
                is_known = self.finished or self.focus.knows_the_whole
                run._refocus(Focus.REGION if region and is_known else Focus.WHOLE)
        return run

    # What checkpoints and users see

    def drawn(self) -> dict[str, Any]:
        return {**super().drawn(), "are_given": self.are_given, "told": self.told}

    def held_points(self) -> Points:
        return self.members.points + self.archive.points

    def with_points(self, points: Points) -> FrontRun:
        run = self.copy()
        if not self.generations:
            run.model.codes = run.model.codes.sized_by(points.values[points.finite])
        run.model.codes = run.model.codes.presuming(points)
        points = run.model.codes.masked(points)
        if not self.generations and points.finite.any():
            run.scales = starts.first_scales(run.gauge, run.model, points)
        run.archive = absorbed(run.gauge, run.archive, Archive.of_points(points, Purpose.NONE))
        run.first_pop = self.no_points()
        return run

    def population(self) -> tuple[Members, Integers]:
        if len(self.first_pop):
            return first_population(self.model.shape, self.first_pop, self.unverified)
        members, best = population(self.view(), finished=self.finished)
        converged = members.status == int(Status.CONVERGED)
        if not (
            self.finished
            or self.scales.have_fitted(self.gauge.objectives(self.archive)[self.archive.efficient])
        ):
            members.status[converged] = Status.UNREFINED
        elif self.roughness.is_noise:  # critical only between two jumps
            members.status[converged] = Status.NOISY
        return members, best

    def progress(self) -> float:
        return min(1.0, float(self.archive.settled.sum() / self.gauge.size))

    def remarks(self) -> list[str]:
        if not self.has_derivatives:
            return self.model.codes.remarks()
        gave_up = self.generations > self.tuning.generations
        return self.model.codes.remarks() + remarks(
            self.view(),
            self.explorer.evidence,
            self.minima,
            finished=self.finished,
            gave_up=gave_up,
            is_rough=self.roughness.is_noise,
        )
