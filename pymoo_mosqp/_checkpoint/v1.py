"""The frozen reader of format 1.

That format holds the solver's private fields, and neither `pop` nor `opt`. So this module repeats the way in
which version 0.1.0 chose them. It imports nothing from the solver, and must not follow its changes.
"""

from __future__ import annotations

from typing import Any

import moocore
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

Array = NDArray[Any]
Record = dict[str, Any]

STATUSES = ("moving", "converged", "noisy", "stalled", "step_limit", "infeasible", "failed", "unrefined")
COLUMNS = ("X", "values", "jacobian", "status", "criticality", "multipliers", "penalty", "steps")


def to_format_2(state: Record) -> Record:
    """The same state with facts, and with nothing to resume from."""
    private = ("_journal", "_asked", "_extras")
    common = {name: value for name, value in state.items() if name not in private}
    facts = None if state["_journal"] is None else _facts(*(state[name] for name in private))
    return {**common, "format": 2, "facts": facts, "resume": None}


def _facts(journal: Record, asked: tuple[Array, int] | None, extras: dict[bytes, Record]) -> Record:
    run = journal["run"]
    model = run["model"]
    population = _population(run)
    held = [run[name] for name in ("members", "leads", "spare", "trail") if name in run]
    answers = [answer for answer in journal["answers"] if not isinstance(answer, str)]
    return {
        "shape": {name: value for name, value in model["shape"].items() if name != "@record"},
        "drawn": {name: run[name] for name in ("starts", "seed", "weights") if name in run},
        "generations": run["generations"],
        "finished": run["finished"],
        "source": model["source"],
        "remarks": _remarks(run),
        "spread": model["spread"],
        "pop": {**population, "status": [STATUSES[number] for number in population["status"]]},
        "opt": _optimum(run, population),
        "evaluated": _joined(held + answers, ("X", "values", "jacobian")),
        "asked": None if asked is None else {"X": asked[0], "n_eval": asked[1]},
        "extras": extras,
    }


def _joined(tables: list[Record], columns: tuple[str, ...]) -> Record:
    return {name: np.concatenate([table[name] for table in tables]) for name in columns}


def _rows(table: Record, rows: Array) -> Record:
    return {name: table[name][rows] for name in COLUMNS}


def _unrefined(points: Record) -> Record:
    count = len(points["X"])
    return {
        **points,
        "status": np.full(count, STATUSES.index("unrefined")),
        "criticality": np.full(count, np.nan),
        "multipliers": np.full(points["values"].shape, np.nan),
        "penalty": np.zeros(count),
        "steps": np.zeros(count, dtype=int),
    }


def _population(run: Record) -> Record:
    members = {name: run["members"][name] for name in COLUMNS}
    if run["@record"] != "default run":
        return members
    count, size = len(members["X"]), run["pop_size"]
    if run["finished"] and count:
        return _rows(members, _spread_out(_scaled(run, members), size))
    others = [run["leads"], run["trail"]] if run["waves"] else [run["spare"]]
    everyone = _joined([members, *map(_unrefined, others)], COLUMNS)
    if len(everyone["X"]) <= size or not run["waves"]:
        return everyone
    surplus = _front(run, everyone)[size:]
    return _rows(everyone, np.delete(np.arange(len(everyone["X"])), surplus[surplus >= count]))


def _optimum(run: Record, population: Record) -> Array:
    rows = _front(run, population)
    if run["@record"] != "default run":
        return rows
    return rows[_spread_out(_scaled(run, population)[rows], run["pop_size"])]


def _front(run: Record, population: Record) -> Array:
    """The rows of the feasible front, or else the one with the least violation."""
    shape, values = run["model"]["shape"], population["values"]
    F, G, H = np.split(values, [shape["n_obj"], shape["n_obj"] + shape["n_ieq"]], axis=1)
    missed = np.maximum(np.hstack([G, np.abs(H) - 1e-4]), 0).sum(1)
    violation = np.where(np.isfinite(values).all(1), missed, np.inf)
    rows = np.flatnonzero(violation == 0)
    if not len(rows):
        return np.argsort(violation, kind="stable")[: int(np.isfinite(violation).any())]
    if len(rows) < 2 or shape["n_obj"] == 1:
        return rows[[F[rows, 0].argmin()]]
    return rows[moocore.is_nondominated(F[rows])]


def _scaled(run: Record, population: Record) -> Array:
    F = population["values"][:, : run["model"]["shape"]["n_obj"]]
    return np.clip((F - run["scales"]["zero"]) / run["scales"]["now"], -1e100, 1e100)


def _spread_out(F: Array, count: int) -> Array:
    if len(F) <= count:
        return np.arange(len(F))
    if count == 1:
        return np.argsort((F - F.min(0)).max(1), kind="stable")[:1]
    ends = np.unique((F + 1e-4 / 2 * np.minimum(F, 1e3).sum(1, keepdims=True)).argmin(0))
    ends = ends[_farthest_first(F[ends], count, np.full(len(ends), np.inf))]
    return np.sort(np.r_[ends, _farthest_first(F, count - len(ends), cdist(F, F[ends]).min(1))])


def _farthest_first(F: Array, count: int, distances: Array) -> Array:
    chosen: list[int] = []
    distances = np.minimum(distances, 1e30)
    while len(chosen) < min(count, len(F)) and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, cdist(F[chosen[-1:]], F)[0])
    return np.array(chosen, dtype=int)


def _remarks(run: Record) -> list[str]:
    if run["@record"] == "paper run" and run["model"]["shape"]["n_eq"]:
        return [
            "Algorithm 1 treats an equality as two inequalities, so each start stops at the first feasible "
            "point that it meets; MOSQP() treats equality constraints properly."
        ]
    if run["@record"] != "default run":
        return []
    begun, rugged = run["waves"] > 0, run["local_fronts"] and _has_feasible_member(run)
    unsearched = begun and run["finished"] and not run["searches"]
    remarks = {
        "It ran out of waves: the front may have gaps, or no end.": run["waves"] > 150,
        "The problem has local fronts, so a better one may exist.": rugged,
        "The budget left no room to search for other fronts.": unsearched,
        "The outputs were equal at all starts.": begun and not run["model"]["spread"].any(),
    }
    return [remark for remark, holds in remarks.items() if holds]


def _has_feasible_member(run: Record) -> bool:
    model, values = run["model"], run["members"]["values"]
    first, last = model["shape"]["n_obj"], model["shape"]["n_obj"] + model["shape"]["n_ieq"]
    spread, noise = model["spread"][last:], model["noise"][last:]
    strict = 1e-7 * np.where(spread > 1e3 * noise, np.minimum(1, spread / 10), 1)
    balanced = np.abs(values[:, last:]) <= np.minimum(1e-4, np.maximum(strict, 4 * noise))
    return bool((np.isfinite(values).all(1) & (values[:, first:last] <= 0).all(1) & balanced.all(1)).any())
