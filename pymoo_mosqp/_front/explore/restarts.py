"""Restarts: members from good and diverse starts. Only they can reach another solution of equalities."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._model.rounds import Task
from ..archive import ranked
from ..box import Box
from ..launch import launched
from ..members import Purpose
from ..selection import distance_to, farthest_first
from .search import Findings, Round

RESTARTS = 5  # at once
STEP_COST = 60  # evaluations; cheap Jacobians allow up to twice the restarts


def restart(task: Round) -> Task[Findings]:
    """Launch a few unused starts: good ones, feasible or not, and far from each other."""
    view, gauge, archive = task.view, task.view.gauge, task.view.archive
    is_used = np.isin(archive.digests, np.array(task.memory.used, np.uint64))
    starts = archive.points[archive.starts & ~is_used]
    new = archive.points[:0]
    if len(starts) < 4 * RESTARTS or not len(view.front):
        count = max(1, task.budget.pays_for(gauge.tuning.draws))
        new = yield from task.model.evaluate(
            Box.around(gauge.scaling, task.base.X[0]).uniform(count, task.rng)
        )
    starts = (starts + new)[(starts + new).finite]

    count = int(np.clip(STEP_COST // (view.jacobian_price + 1), RESTARTS, 2 * RESTARTS))
    rows = ranked(gauge, starts)[: 2 * count]
    if not gauge.shape.n_eq:
        rows = np.union1d(rows, ranked(gauge, starts, by_violation=False)[:count])
    X = starts.X[rows] / view.lengths
    known = archive.X[~archive.unrefined] / view.lengths
    chosen = starts[rows[farthest_first(X, count, distance_to(X, known))[0]]]
    memory = replace(task.memory, used=(*task.memory.used, *chosen.digests.tolist()))
    return Findings(memory, launched(gauge, chosen, Purpose.RESTART), new)
