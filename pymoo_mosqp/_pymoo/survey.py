"""Choosing the rows of a store that are to be evaluated again."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain

import moocore
import numpy as np

from .._front.archive import first_copies
from .._front.selection import distance_to, spread_out
from .._model.agreement import FIRST_CHECKS
from .._model.shape import Shape
from .._table import Array, Integers, empty_cells, joined
from .rows import Rows
from .store import Store
from .trust import Trust

INSIDE = 0.1  # of the front's range, from its ends, which many changes leave as they are


def all_values(store: Store, designs: Rows) -> Rows:
    """The rows that the problem itself has answered, in order, without their designs and derivatives."""
    others = store.rows(0, store.last_id, ["probe", "trace"])
    rows = joined([_bare(part) for part in chain([designs], others)])
    return rows[np.argsort(rows.ids)]


def _bare(rows: Rows) -> Rows:
    nothing = empty_cells(len(rows))
    return replace(rows, X=np.empty((len(rows), 0)), jacobian=nothing, outputs=nothing)


def latest_failure(store: Store, rows: Rows, trust: Trust) -> Rows:
    """Inside the bounds; or none. One that has failed at an earlier start gives way to the others."""
    failed = rows.ids[rows.are("design", "probe") & trust.have_failed(rows) & ~trust.are_void(rows)][::-1]
    were_tried = np.isin(failed, store.facts.get("failed_again", []))
    for one in [*failed[~were_tried].tolist(), *failed[were_tried].tolist()]:
        (row,) = store.rows(one - 1, one)
        if store.shape.contains(row.X)[0]:
            return row
    return store.designs(0, 0)


def _best(shape: Shape, rows: Rows) -> Integers:
    """The rows of the feasible front, in order of the first objective."""
    feasible = np.flatnonzero(shape.violation(shape.less_tolerance(rows.values)) == 0)
    F = rows.values[feasible, : shape.n_obj]
    is_best = moocore.is_nondominated(F) if len(F) else np.zeros(0, dtype=bool)
    return feasible[is_best][np.argsort(F[is_best, 0], kind="stable")]


def trusted_samples(shape: Shape, rows: Rows, turn: int) -> Rows:
    """Three designs: from inside the front, from one of its ends, and from anywhere. Each turn has others."""
    front = _best(shape, rows)
    F = _in_unit_box(rows.values[front, : shape.n_obj])
    minima = np.unique(F.argmin(0)) if len(front) else front
    inside, ends = front[distance_to(F, F[minima]) > INSIDE], front[minima]
    others = np.setdiff1d(np.arange(len(rows)), np.concatenate([inside, ends]))
    rng = np.random.default_rng(0)
    groups = [np.roll(rng.permutation(group), -turn) for group in (inside, ends, others)]
    order = np.concatenate([*(group[:1] for group in groups), *groups[::-1]])
    return rows[first_copies(rows, order)[:FIRST_CHECKS]]


def front_of_hints(shape: Shape, hints: Rows, most: int, least: int) -> Rows:
    """An even choice from their front, with its ends and middle first; then the least violations, if few."""
    hints = hints[first_copies(hints, np.arange(len(hints))[::-1])]  # the latest value of each design
    front = _best(shape, hints)
    F = _in_unit_box(hints.values[front, : shape.n_obj])
    chosen = spread_out(F, most)
    first = chosen[spread_out(F[chosen], FIRST_CHECKS)]
    by_violation = np.argsort(shape.violation(hints.values), kind="stable")
    order = first_copies(hints, np.concatenate([front[first], front[chosen], by_violation]))
    return hints[order[: max(len(chosen), least, 1)]]


def _in_unit_box(F: Array) -> Array:
    if not len(F):
        return F
    span = np.ptp(F, axis=0)
    return (F - F.min(0)) / np.where(span > 0, span, 1)
