"""The search for a first point at which the model works, when it has failed at every start."""

from __future__ import annotations

import numpy as np

from .._budget import Budget
from .._model.model import Model
from .._model.rounds import Points, Task
from .box import Box
from .explore.cma import MOST_VARIABLES, Distribution

BATCH, BATCHES = 50, 50
FIRST_WIDTH = 0.25  # of the box
LARGE = 900  # a smaller constant at every start is more likely a plateau than a penalty


def foothold(model: Model, known: Points, budget: Budget, rng: np.random.Generator) -> Task[Points]:
    """The last batch of random points. They follow the violation, if the model still computes that."""
    shape = model.shape
    box = Box.around(model.scaling, known.X[0])
    new = known[:0]
    guide = (
        Distribution.around(box.shares(known.X[0]), FIRST_WIDTH) if shape.n_var <= MOST_VARIABLES else None
    )
    for _ in range(BATCHES):
        if not (have_all_failed(known + new, shape.n_obj) and (count := budget.pays_for(BATCH))):
            break
        violation = shape.violations((new or known).values).sum(1)
        is_guided = guide is not None and len(np.unique(violation[np.isfinite(violation)])) > 2
        shares = guide.sample(count, rng) if guide and is_guided else box.shares(box.first_starts(count, rng))
        new = yield from model.evaluate(box.at(shares))
        budget = budget.less(count)
        if guide and is_guided and count == BATCH:
            guide = guide.updated(shares[np.argsort(shape.violations(new.values).sum(1))])
    return new


def have_all_failed(points: Points, n_obj: int) -> bool:
    """Whether each point has NaN or inf, or else some objective has one and the same large value at all."""
    F = points.values[points.finite, :n_obj]
    return not len(F) or bool(len(F) > 1 and ((np.ptp(F, axis=0) == 0) & (np.abs(F[0]) > LARGE)).any())
