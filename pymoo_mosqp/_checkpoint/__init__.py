"""The part of a pickled algorithm that is ours.

It has two halves. The *facts* are plain data in a format that every later release reads. The *resume* is the
solver's private state, which only the very same solver opens. docs/reference.md describes both.
"""

from __future__ import annotations

from typing import Any

from . import v1

FORMAT = 2


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled state of any released format, in today's."""
    found = state.get("format")
    if found == 1:
        return v1.to_format_2(state)
    if found != FORMAT:
        raise ValueError(
            f"This checkpoint has format {found}, and this release reads 1 to {FORMAT}. Upgrade pymoo-mosqp."
        )
    return state
