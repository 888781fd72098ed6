"""What users see of a run: individuals, the message, and the columns of verbose=True."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.util.display.column import Column
from pymoo.util.display.output import Output

from .._model.rounds import Points
from .._model.shape import Shape
from .._run import Snapshot
from .._sqp.members import Members, Status
from .._table import Array, cells

STATUS_NAMES = [status.name.lower() for status in Status]


class Individuals:
    """Turns members into pymoo's individuals. Those are slow to build, so unchanged ones are reused."""

    def __init__(self) -> None:
        self._known: dict[bytes, Individual] = {}
        self._earlier: dict[bytes, Individual] = {}

    def age(self) -> None:
        """Forget those that have not been asked for since the last call."""
        if self._known:
            self._earlier, self._known = self._known, {}

    def of(self, shape: Shape, members: Members, extras: dict[bytes, dict[str, Any]]) -> Population:
        rows = np.column_stack(
            [members.X, members.values, members.status, members.criticality, members.multipliers]
        )
        keys = [row.tobytes() for row in rows]
        population = cells(self._known.get(key) or self._earlier.get(key) for key in keys)
        new = np.flatnonzero([individual is None for individual in population])
        if len(new):
            population[new] = cells(_build(shape, members[new], extras))
        self._known.update(zip(keys, population))
        return population.view(Population)


def _build(shape: Shape, members: Members, extras: dict[bytes, dict[str, Any]]) -> list[Individual]:
    m, X, violation = shape.n_obj, shape.expand(members.X), shape.violation(members.values)
    total = members.multipliers[:, :m].sum(1, keepdims=True)
    multipliers = members.multipliers / np.where(total > 0, total, 1)
    F, G, H = (members.values[:, where].copy() for where in shape.columns.values())
    individuals = []
    for i in range(len(members)):
        individual = Individual(X=X[i].copy(), F=F[i], G=G[i], H=H[i], CV=violation[i : i + 1])
        individual.evaluated.update("FGH")
        if extras:
            individual.data.update(extras.get(members.X[i].tobytes(), {}))
        individual.data.update(
            status=STATUS_NAMES[members.status[i]],
            criticality=float(members.criticality[i]),
            weights=multipliers[i, :m],
            multipliers=multipliers[i, m:],
        )
        individuals.append(individual)
    return individuals


def as_offspring(points: Points, population: Members) -> Members:
    """Newly evaluated points: as they stand in the population, or else unrefined."""
    offspring, rows = Members.at(points), population.rows_at(points.X)
    offspring.status[offspring.moving] = Status.UNREFINED
    offspring[rows >= 0] = population[rows[rows >= 0]]
    return offspring


def verdict(run: Snapshot, ending: str) -> tuple[bool, str]:
    """res.success and res.message."""
    shape, best = run.shape, run.members[run.best]
    success = bool(len(best) and shape.violation(best.values)[0] == 0)
    if success:
        counts = np.bincount(best.status)
        statuses = ", ".join(f"{count} {name}" for count, name in zip(counts, STATUS_NAMES) if count)
        found = f"Found {len(best)} feasible, non-dominated point{'s' * (len(best) > 1)}: {statuses}."
    elif len(best):
        found = f"Found no feasible point. {_least_violation(shape, best.values[:1])}"
    elif len(run.members):
        found = "Found no feasible point: the model returned NaN or inf at every start."
    else:
        found = "Found no feasible point, as nothing has been evaluated."
    source = [f"Gradients: {run.source}."] if run.source else []
    return success, " ".join([found, ending, *source, *run.remarks])


def _least_violation(shape: Shape, values: Array) -> str:
    missed = np.flatnonzero(shape.violations(values)[0])
    amounts = np.abs(values[0, shape.n_obj + missed])
    worst = np.argsort(-amounts)[:5]
    names = ["{}[{}]".format(*shape.locate(shape.n_obj + row)) for row in missed[worst]]
    details = ", ".join(
        f"constraint {name} is missed by {amount:.6g}" for name, amount in zip(names, amounts[worst])
    )
    return f"The least violation is {amounts.sum():.6g}: {details}{', ...' * (len(missed) > len(worst))}."


def default_output() -> Output:
    """Made of pymoo's own classes, so that a checkpoint names none of ours."""
    output = Output()
    output.columns += [Column("n_nds", 6), Column("moving", 6), Column("cv_min"), Column("criticality")]
    output.filled_by_algorithm = True
    return output


def fill_output(output: Output, run: Snapshot) -> None:
    shape, best = run.shape, run.members[run.best]
    violation = float(shape.violation(best.values).min(initial=np.inf))
    measured = best.criticality[np.isfinite(best.criticality)]
    values = {
        "n_nds": len(best) if violation == 0 else 0,
        "moving": run.moving,
        "cv_min": violation,
        "criticality": float(measured.max()) if len(measured) else None,
    }
    for column in output.columns:
        if column.name in values:
            column.set(values[column.name])
