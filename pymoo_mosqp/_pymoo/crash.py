"""What is done for the user when an exception ends a run."""

from __future__ import annotations

import pickle
import warnings
from contextlib import suppress
from typing import Any

from .log import Log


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


def save_log(log: Log) -> None:
    try:
        path = log.rescue()
    except OSError as error:
        warnings.warn(f"The run's evaluations could not be saved: {error}", stacklevel=2)
        return
    if path is not None:
        advice = f"To go on from them, run the script again with MOSQP(store={path!r})."
        warnings.warn(f"The run's evaluations are saved in {path}. {advice}", stacklevel=2)
