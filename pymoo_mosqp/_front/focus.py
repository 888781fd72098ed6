"""When a run turns from the whole front to its region. Only the whole front shows what is efficient there."""

from __future__ import annotations

from enum import Enum, auto

from .._budget import Budget


class Focus(Enum):
    WHOLE = auto()  # a coarse front
    EARLY = auto()  # the region, before that is complete
    REGION = auto()  # the same, afterwards
    AGAIN = auto()  # the whole front, as it was incomplete or had nothing in the region
    LAST = auto()  # the region, whatever it holds

    @property
    def is_on_region(self) -> bool:
        return self in (Focus.EARLY, Focus.REGION, Focus.LAST)

    @property
    def knows_the_whole(self) -> bool:
        return self in (Focus.REGION, Focus.LAST)

    def when_done(self, *, has_points: bool) -> Focus:
        """The next focus, or the same if the run has finished. The region may not have any points."""
        if self is Focus.EARLY or (self is Focus.REGION and not has_points):
            return Focus.AGAIN
        return {Focus.WHOLE: Focus.REGION, Focus.AGAIN: Focus.LAST}.get(self, self)

    def within(self, budget: Budget, spent: int, generations: int) -> Focus:
        """The region gets at least half of a limit."""
        is_half_gone = spent >= budget.evaluations or generations >= budget.generations
        return Focus.EARLY if self is Focus.WHOLE and is_half_gone else self
