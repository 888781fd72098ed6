"""Starts from the problem without its constraints.

Nonlinear equalities have many solutions, and a random start mostly leads to a poor one, or to none. Where
an objective alone leads is nearer to the good ones.
"""

from __future__ import annotations

import numpy as np

from ..._matrices import stack
from ..._model.model import Model, usable
from ..._model.rounds import Points, Task
from ..._table import Array, joined
from ..box import Box
from ..launch import launched
from ..members import Purpose
from .search import Findings, Round

FIRST_STEP = 0.1  # of the box
HALVINGS = 4


def relax(task: Round) -> Task[Findings]:
    """Lower each objective from a random point, and restart from where that ends."""
    gauge = task.view.gauge
    ends = []
    box = Box.around(gauge.scaling, task.base.X[0]).either(task.rng)
    steps = task.effort / (gauge.n_obj * task.view.step_price)
    starts = yield from task.model.evaluate(box.uniform(gauge.n_obj, task.rng))
    for objective in np.flatnonzero(starts.finite).tolist():
        ends.append((yield from _descended(task.model, box, starts[[objective]], objective, int(steps))))
    return Findings(task.memory, launched(gauge, joined([starts[:0], *ends]), Purpose.RESTART), starts[:0])


def _descended(model: Model, box: Box, point: Points, objective: int, steps: int) -> Task[Points]:
    """The point after some steps of the spectral projected gradient (Birgin, Martínez and Raydan, 2000)."""
    last: tuple[Array, Array] | None = None
    for _ in range(steps):
        jacobians = yield from model.differentiate(point)
        if not usable(jacobians)[0]:
            break
        u = box.shares(point.X[0])
        gradient = stack(jacobians).first_rows(objective + 1)[0, objective] * (box.high - box.low)
        length = FIRST_STEP / np.abs(gradient).max()
        if last is not None and (bend := (u - last[0]) @ (gradient - last[1])) > 0:
            length = (u - last[0]) @ (u - last[0]) / bend
        if not np.isfinite(length):
            break
        lengths = length / 4.0 ** np.arange(HALVINGS)
        last = (u, gradient)
        trials = yield from model.evaluate(box.at((u - lengths[:, None] * gradient).clip(0, 1)))
        lower = trials.finite & (trials.values[:, objective] < point.values[0, objective])
        if not lower.any():
            break
        point = trials[[lower.argmax()]]
    return point
