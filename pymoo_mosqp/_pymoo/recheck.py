"""Running a few of a store's rows again, to see that the model is still the same."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._model.shape import Shape
from .._table import Array
from .store import Store

MOST = 3  # evaluations
OF_RANGE, OF_VALUE = 1e-6, 1e-9  # what another machine, or an inner solver's warm start, may change
DEVIATIONS = 10  # of the noise; it is measured from few samples, and two evaluations differ by 1.4
REPEATS = 100  # times the change between two runs of one point; noise exceeds it in about 1% of tries


@dataclass(frozen=True)
class Recheck:
    path: str
    shape: Shape
    designs: Array  # (k, the user's n_var)
    values: Array  # (k, n_rows) as stored
    allowed: Array  # the same: how far each may differ
    repeats: bool  # whether the last design is the first again

    @classmethod
    def of(cls, store: Store) -> Recheck | None:
        """The latest design and the ends of the front, or None if the run could use no row.

        Where the noise has not been measured yet, one design is run twice to show it.
        """
        shape = store.shape
        rows = [row for row in store.designs(0, store.last_id(), set()) if shape.contains(row.design)]
        if not rows:
            return None
        rows = [row for row in rows if np.isfinite(row.values).all()] or rows
        designs, values = np.array([row.design for row in rows]), np.array([row.values for row in rows])
        ends = [np.lexsort([column, shape.violation(values)])[0] for column in values[:, : shape.n_obj].T]
        chosen = list(dict.fromkeys([*ends[: MOST - 1], len(rows) - 1, 0]))[:MOST]
        if (noise := store.fact("noise")) is None:
            chosen = [*chosen[: MOST - 1], chosen[0]]
        with np.errstate(all="ignore"):
            low, high = np.quantile(values, [0.1, 0.9], axis=0)
            allowed = OF_RANGE * (high - low) + OF_VALUE * np.abs(values[chosen])
            allowed += DEVIATIONS * np.array(noise or 0) * _growth(values[chosen], np.median(abs(values), 0))
        return cls(store.path, shape, designs[chosen], values[chosen], np.nan_to_num(allowed), noise is None)

    def verify(self, values: Array) -> None:
        with np.errstate(all="ignore"):
            noise = (
                self.repeats * np.nan_to_num(np.abs(values[-1] - values[0])) * _growth(self.values, values[0])
            )
            same = np.abs(values - self.values) <= self.allowed + REPEATS * noise
        same |= ~np.isfinite(values) & ~np.isfinite(self.values)
        for point, row in np.argwhere(~same):
            x = np.array2string(self.designs[point], precision=6, threshold=12, max_line_width=1000)
            raise ValueError(
                "The store {!r} belongs to another model: at x = {} it holds {}[{}] = {:.9g}, and this model "
                "gives {:.9g}. The file is unchanged; give store= another one.".format(
                    self.path, x, *self.shape.locate(row), self.values[point, row], values[point, row]
                )
            )


def _growth(values: Array, seen_at: Array) -> Array:
    """Noise may be in proportion to the value, and so larger than where it was seen."""
    return np.fmax(1, np.nan_to_num(np.abs(values / seen_at), posinf=1))
