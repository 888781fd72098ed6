"""Which rows of a store a run may rely on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.table import Mask, is_empty
from .._model.model import usable
from .._model.noise.failure_codes import Codes
from .._model.observations import have_failed
from .rows import StoredRows


@dataclass(frozen=True)
class Trust:
    """Each row of a store is of one of three kinds.

    - A *trusted* row was written by this model, and may answer a request.
    - A *hint* was written by a model that may have been another, and only guides the method.
    - A *void* row is a failure that no longer counts, as after an outage of a licence server.
    """

    models: frozenset[str] = frozenset()  # the fingerprints of trusted rows
    codes: Codes = ()  # the values by which the model reports a failure
    recovered: int = 0  # the failures up to this id are void, as one of them has since succeeded
    last_hint: int = 0  # the id of the last row with another fingerprint
    other_bounds: int = 0  # the rows up to this id come from a run within other bounds
    last_unordered: int = 0  # the id of the last row, if this seed's run has depended on the order of arrival

    def have_failed(self, rows: StoredRows) -> Mask:
        """A design or a probe is judged by its values, and any other row by its derivatives."""
        has_values = rows.are("design", "probe")
        has_bad_derivatives = ~is_empty(rows.jacobian) & ~usable(rows.jacobian)
        return np.where(has_values, have_failed(rows.values, self.codes), has_bad_derivatives)

    def are_void(self, rows: StoredRows) -> Mask:
        if not self.recovered:
            return np.zeros(len(rows), dtype=bool)
        return (rows.ids <= self.recovered) & self.have_failed(rows)

    def are_of_this_model(self, rows: StoredRows) -> Mask:
        return np.array([model in self.models for model in rows.models], dtype=bool)

    def are_trusted(self, rows: StoredRows) -> Mask:
        return self.are_of_this_model(rows) & ~self.are_void(rows)

    def are_hints(self, rows: StoredRows) -> Mask:
        return ~self.are_of_this_model(rows) & ~self.are_void(rows)

    @property
    def last_counted_id(self) -> int:
        """The id up to which the rows of this run's seed count against its limit, even if it never uses them.

        A run cannot be replayed past a hint or a void failure, so it would not come to count them itself.
        One that took its values as they arrived may well leave its old path, and must get no fresh budget.
        """
        return max(self.last_hint, self.recovered, self.last_unordered)
