"""The default method: an SQP step per generation for each moving member, then a new wave when all stop."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from .._matrices import SMALL, entries
from .._model.calibration import choose_differences, measure_lengths, measure_noise
from .._model.model import usable
from .._model.rounds import Points, Task
from .._run import nondominated
from .._sqp.members import Members, Status
from .._table import Array, batches
from .arrivals import collect
from .ends import end_remarks, find_ends
from .filling import fill, sketch
from .rescaling import rescale
from .search import glance, search, seek_pieces
from .seeds import begin, promote, take_over
from .selection import lead_over, spread_out
from .state import Front

MAX_WAVES = 150  # ends every run; most need 10 to 40
LEAST_STARTS = 50  # however small the front, the scales come from the starts
OUTLINE = 6  # members that show enough of the front to search from its middle


@dataclass
class FrontRun(Front):
    @staticmethod
    def default_starts(pop_size: int) -> int:
        return max(pop_size, LEAST_STARTS)

    def _begin(self, budget: float) -> Task[None]:
        return begin(self, budget)

    def _adopt(self, members: Members, evaluated: Points) -> None:
        take_over(self, members, evaluated)

    def _advance(self, budget: float) -> Task[None]:
        if not self.waves:
            self.waves = 1
            yield from measure_noise(self.model, self.members.points[:1], self.random())
            yield from self.model.choose_sources(self.members.points + self.spare, self.random())
            if self.scales.calibrated.any():  # the front of an adopted run
                yield from measure_lengths(
                    self.model, self.middle().points, self.scales.now, self.prices(), self.random()
                )
            choose_differences(self.model, self.scales.now, self.prices(), self.tol)
        elif (yield from self._sketch_if_short(budget)):
            return
        elif not self.members.moving.any():
            self.waves += 1
            self.finished = self.waves > MAX_WAVES or not (yield from self._plan(budget))
            # A generation that overruns the budget is lost, so near the end it does one thing only.
            if self.finished or budget < self.size * (self.model.cost + 20):
                return
        yield from self._step(self.affordable(budget))

    def _plan(self, budget: float) -> Task[bool]:
        """Start the next wave, from the first stage that has work; False if none has."""
        if not self.found:
            return (yield from search(self, budget)) or promote(self, anywhere=True)
        return (
            find_ends(self)
            or (len(self.members) == 1 and not self.fruitless and (yield from search(self, budget)))
            or (yield from rescale(self))
            or promote(self, anywhere=False)
            or (not self.searches and len(self.members) < OUTLINE and (yield from fill(self, budget, False)))
            or (yield from self._search_and_fill(budget))
            or (yield from glance(self, budget))
            or (yield from fill(self, budget, finely=True))
            or promote(self, anywhere=True)
        )

    def _search_and_fill(self, budget: float) -> Task[bool]:
        """Restarts seldom change the front, so coarse filling goes on beside them."""
        restarts = self.restarts
        searching = (yield from search(self, budget)) or (yield from seek_pieces(self, budget))
        if searching and self.restarts == restarts:
            return True
        aside, self.members = self.members[self.members.moving], self.members[~self.members.moving]
        filling = yield from fill(self, budget, finely=False)
        self.members += aside
        return searching or filling

    def _step(self, rows: Array) -> Task[None]:
        members, shape, moving = self.members, self.model.shape, self.members.moving
        members.jacobian[rows] = yield from self.model.differentiate(members.points[rows])
        members.status[rows[~usable(members.jacobian[rows])]] = Status.FAILED
        rows, stepper = rows[members.moving[rows]], self.stepper()
        F, feasible = self.scaled(members), self.feasible(members)
        behind = np.maximum(-lead_over(F[rows], F[feasible & ~members.moving], self.tilt), 0)
        self._extend_trail(members.points[rows[feasible[rows]]])
        stored = max((entries(jacobian).size for jacobian in members.jacobian[rows]), default=0)
        for part in batches(len(rows), 4 * (stored + shape.n_var * min(shape.n_var, SMALL))):
            members[rows[part]] = yield from stepper.step(members.view(rows[part]), behind[part])
        if (arrived := moving & ~members.moving).any():
            collect(self, arrived)

    def _extend_trail(self, points: Points) -> None:
        """A run that is stopped early must not have lost good points by moving on from them."""
        if len(points):
            points.jacobian[:] = None
            trail = points + self.trail
            self.trail = trail[np.flatnonzero(nondominated(self.objectives(trail)))[: 2 * self.pop_size]]

    def _sketch_if_short(self, budget: float) -> Task[bool]:
        """Before the next generation can eat the last pop_size evaluations, spend them on a full front."""
        ahead = max(4, self.members.moving.sum()) * (self.model.cost + 4) + 4 * self.model.shape.n_var
        if self.sketched or budget >= self.pop_size + ahead:
            return False
        known = Members.at(self.members.points + self.leads)
        best = known.points[self.optimum(known)]
        if not 2 <= len(best) < self.pop_size:
            return False
        self.sketched = True
        yield from sketch(self, best, budget)
        return True

    def population(self) -> Members:
        """The members, and while the run lasts the points that may yet become some."""
        members = Members(*(getattr(self.members, column.name) for column in fields(Members)))
        if self.finished and len(members):
            return members[spread_out(self.scaled(members), self.pop_size, tilt=self.tilt)]
        others = Members.at(self.leads + self.trail if self.waves else self.spare)
        others.status[:] = Status.UNREFINED
        everyone = members + others
        if len(everyone) <= self.pop_size or not self.waves:
            return everyone
        rows = super().optimum(everyone)
        surplus = rows[self.pop_size :]
        return everyone.without(surplus[surplus >= len(members)])

    def optimum(self, population: Members) -> Array:
        rows = super().optimum(population)
        return rows[spread_out(self.scaled(population)[rows], self.pop_size, tilt=self.tilt)]

    def progress(self) -> float:
        return min(1.0, float((~self.members.moving).sum() / self.size))

    def remarks(self) -> list[str]:
        flat = self.waves > 0 and not self.model.scaling.spread.any()
        unsearched = self.finished and self.waves > 0 and not self.searches
        remarks = {
            "It ran out of waves: the front may have gaps, or no end.": self.waves > MAX_WAVES,
            "The problem has local fronts, so a better one may exist.": self.local_fronts and self.found,
            "The budget left no room to search for other fronts.": unsearched,
            "The gradients have single precision, which limits the accuracy.": self.model.scaling.is_single,
            "The outputs were equal at all starts.": flat,
        }
        return end_remarks(self) + [remark for remark, holds in remarks.items() if holds]
