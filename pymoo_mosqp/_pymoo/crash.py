"""What is done for the user when an exception ends a run."""

from __future__ import annotations

import pickle
from contextlib import suppress
from typing import Any


class _Attributes(dict[str, Any]):
    """An exception's. One that leaves a worker is pickled, and a result must not stand in its way."""

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            pickle.dumps(self.get("mosqp_result"))
        except Exception:
            return dict, ({**self, "mosqp_result": None},)
        return dict, (dict(self),)


def attach_result(error: BaseException, algorithm: Any) -> None:
    attributes = _Attributes(vars(error), mosqp_result=None)
    error.__dict__ = attributes
    with suppress(Exception):  # which would hide the first
        attributes["mosqp_result"] = algorithm.result()
