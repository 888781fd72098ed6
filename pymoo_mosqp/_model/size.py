"""The limit on what the Jacobians may store."""

from __future__ import annotations

from .shape import Shape

MAX_ENTRIES = 500_000_000  # of all members together: 4 GB of floats


def check_entries(shape: Shape, entries: int) -> None:
    """Refuse a Jacobian of which the members could not each hold one."""
    if (total := shape.members * entries) > MAX_ENTRIES:
        raise ValueError(
            f"The problem is too large: {total:,} stored Jacobian entries ({entries:,} or more for each of "
            f"{shape.members:,} members), where the limit is {MAX_ENTRIES:,}. Lower pop_size."
        )
