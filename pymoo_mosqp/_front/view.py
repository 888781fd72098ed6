"""All that a proposer may read."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._table import Array, Integers, Mask
from .archive import Archive
from .gauge import Gauge
from .ledger import Ledger
from .members import GAP_FILLERS, AimedMembers, Purpose, among
from .proposals import Proposals
from .selection import axis_of, lead_over, middle_of, tilted

Size = TypeVar("Size", Array, float)


@dataclass(frozen=True)
class View:
    gauge: Gauge
    archive: Archive
    members: AimedMembers  # all moving
    ledger: Ledger
    jacobian_price: int

    @cached_property
    def points(self) -> Archive:
        """The archive and then the members. Rows refer to this table."""
        return self.archive + Archive.of_members(self.members) if len(self.members) else self.archive

    @cached_property
    def F(self) -> Array:
        """The points' scaled objectives."""
        gauge = self.gauge
        return gauge.scales.apply(
            np.concatenate([gauge.objectives(self.archive), gauge.objectives(self.members)])
        )

    @cached_property
    def front(self) -> Integers:
        return np.flatnonzero(self.archive.on_front)

    @cached_property
    def settled(self) -> Integers:
        return np.flatnonzero(self.archive.settled)

    @cached_property
    def whole(self) -> Integers:
        """The settled points of the whole front, inside the region or not."""
        return np.flatnonzero(self.archive.efficient & ~self.archive.unrefined)

    @cached_property
    def candidates(self) -> Integers:
        return np.flatnonzero(self.archive.candidates)

    @cached_property
    def middle(self) -> Integers:
        """The row of the most even compromise, settled if possible; or else that of the least violation."""
        if not len(self.front):
            return np.lexsort([self.archive.unrefined, self.gauge.violation(self.archive)])[:1]
        rows = self.settled if len(self.settled) else self.front
        return rows[[middle_of(self.F[rows])]]

    @cached_property
    def lengths(self) -> Array:
        """At the front's middle, for distances between points."""
        return self.gauge.scaling.lengths(self.archive.X[self.middle[0]])

    @cached_property
    def ends(self) -> Integers:
        """For each objective, the row of the settled point that is best in it."""
        return self.settled[tilted(self.F[self.settled], self.tilt).argmin(0)]

    @cached_property
    def tilt(self) -> float:
        """The least rho of any point."""
        return float(
            min(part.tilt.min(initial=self.gauge.settings.tilt) for part in (self.archive, self.members))
        )

    def are_trusted(self, parents: Integers) -> Mask:
        """Marks the blends whose parents are all settled or trusted."""
        return np.asarray((self.points.settled | self.points.trusted)[parents].all(1))

    def proposals_at(
        self, purpose: Purpose, rows: Integers, *, gain: Array | float, price: Array | float
    ) -> Proposals:
        """Proposals that start from points of the archive, and aim at where those stand."""
        return Proposals.of(purpose, self.gauge.objectives(self.archive)[rows], rows, gain=gain, price=price)

    def is_moving(self, *purposes: Purpose) -> bool:
        return bool(among(self.members.purpose, *purposes).any())

    @property
    def seeks_ends(self) -> bool:
        return self.is_moving(Purpose.END, Purpose.EDGE)

    @cached_property
    def axis(self) -> Array | None:
        """The signs that give the position along the front, or None if it is not known to be a curve."""
        if self.gauge.n_obj == 2:
            return axis_of(self.F[self.front])
        ends = len(self.archive) + np.flatnonzero(self.members.purpose == int(Purpose.END))
        if len(ends) >= self.gauge.n_obj:
            return None
        return axis_of(self.F[np.concatenate([self.whole, ends])])

    @cached_property
    def arrived(self) -> Mask:
        """Marks the points that are on the front, or are feasible members that nothing clearly beats."""
        if not len(self.members):
            return self.archive.on_front
        F = self.F[len(self.archive) :]
        unbeaten = lead_over(F, self.F[self.front]) >= -self.gauge.worthwhile
        return np.concatenate([self.archive.on_front, unbeaten & self.gauge.admits(self.members)])

    @cached_property
    def aims(self) -> Array:
        """The members' aims, scaled. An objective without one stays where it is."""
        aims = self.members.aim
        return self.gauge.scales.apply(np.where(np.isfinite(aims), aims, self.gauge.objectives(self.members)))

    @cached_property
    def anchors(self) -> tuple[Integers, Array]:
        """The rows and scaled places of the points that the final front has, or can expect.

        These are the settled points, the members that fill gaps, at their aims, and other members that
        have arrived. While an end is sought, the best point for it stands in.
        """
        members = self.members
        rows = len(self.archive) + np.arange(len(self.members))
        fills = among(members.purpose, *GAP_FILLERS)
        others = rows[~fills & self.arrived[rows]]
        best = self.front[tilted(self.F[self.front]).argmin(0)] if self.seeks_ends else rows[:0]
        fixed = np.concatenate([self.settled, others, best])
        return np.concatenate([fixed, rows[fills]]), np.vstack([self.F[fixed], self.aims[fills]])

    @property
    def step_price(self) -> float:
        """A Jacobian and a trial or two."""
        return self.jacobian_price + 1.5

    @property
    def launch_price(self) -> float:
        return self.step_price * self.gauge.tuning.steps

    def fill_price(self, parents: Integers) -> Array:
        """A member from between settled points needs few steps. Otherwise it has as far to go as they."""
        tuning = self.gauge.tuning
        return self.step_price * np.where(self.are_trusted(parents), tuning.steps, tuning.early_steps)

    @property
    def has_given_up(self) -> bool:
        """Whether too many members have stopped without making the front any larger."""
        return self.ledger.wasted > self.gauge.tuning.wasted * self.gauge.size

    @property
    def has_gaps(self) -> bool:
        """Whether there is a front to fill: one of several points, whose ends have been sought."""
        sought = (
            self.is_moving(Purpose.END) or self.ledger.count(Purpose.END) or self.gauge.scales.calibrations
        )
        return bool(
            sought and len(self.front) > 1 and not self.gauge.scales.flat.all() and not self.has_given_up
        )

    def fill_gain(self, width: Size) -> Size:
        """What a member gains over a blend. That lies behind the front by the square of its gap's width.

        Where blends fail, so will many members that start from them.
        """
        return self.gauge.tuning.blend_error * self.ledger.prediction_yield * width**3

    def prediction_gain(self, area: Size) -> Size:
        """A point halfway along a gap's diagonal wins a quarter of its area, if it comes out as hoped."""
        return self.ledger.prediction_yield * area / 4
