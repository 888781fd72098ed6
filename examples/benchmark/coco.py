"""COCO's suite beside its public record: `python examples/benchmark coco`. It needs the extra "bench"."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from common import SEEDS, in_parallel
from page import Report, table
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize

from pymoo_mosqp import MOSQP

ONE_VALLEY = [1, 2, 3, 4, 5, 6, 11, 12, 13, 14, 15, 20, 21, 22, 23, 28, 29, 30, 35, 36, 41]
SCHWEFEL = [9, 18, 26, 33, 39, 44, 53]  # no instance of these was used in development
MANY_VALLEYS = [function for function in range(1, 56) if function not in ONE_VALLEY + SCHWEFEL]
BUDGET = 2500  # evaluations for each variable
TIE = 0.003  # of hypervolume
UNSEEN = 6, 7, 8, 9, 10  # instances; the method was developed on the first


@dataclass(frozen=True)
class Group:
    name: str
    functions: Sequence[int]
    n_var: int
    instances: Sequence[int]
    upper: float = 5.0  # of the box
    budget: int = BUDGET


@dataclass(frozen=True)
class Trial:
    to_targets: list[float]  # evaluations; inf where a target was missed
    loss: float  # of the final front
    record: np.ndarray


RECORD_GROUPS = [
    *(Group("[-5, 5]", ONE_VALLEY, n_var, UNSEEN) for n_var in (5, 10, 20)),
    Group("[-5, 15]", ONE_VALLEY, 10, UNSEEN, upper=15.0),
]
VALLEY_GROUPS = [
    Group("Unseen instances", MANY_VALLEYS, 10, UNSEEN[-3:]),
    Group("Unseen functions", SCHWEFEL, 10, UNSEEN[-3:]),
]


def trial(kind: type, group: Group, function: int, instance: int) -> Trial:
    import bbob

    problem = bbob.Biobjective(function, group.n_var, instance, group.upper)
    result = minimize(problem, kind(), ("n_eval", group.budget * group.n_var), seed=SEEDS[0] + instance)
    to_targets = [problem.evaluations_to(target) for target in bbob.TARGETS]
    return Trial(to_targets, problem.loss(result.F), problem.record)


def trials(kind: type, group: Group) -> list[list[Trial]]:
    """For each function, a trial on each instance."""
    done = iter(in_parallel(trial, product([kind], [group], group.functions, group.instances)))
    return [[next(done) for _ in group.instances] for _ in group.functions]


def expected_evaluations(to_targets: np.ndarray, budget: int) -> np.ndarray:
    """COCO's expected running time, from trials (rows): all their evaluations over the number that succeed.

    A miss costs the whole budget. Where all miss, half a success is assumed.
    """
    return np.minimum(to_targets, budget).sum(0) / np.maximum(np.isfinite(to_targets).sum(0), 0.5)


def over_the_record(group: Group, by_function: list[list[Trial]]) -> tuple[np.ndarray, np.ndarray]:
    """Ratios (functions, targets), and a mask of the targets that each trial reached."""
    counts = np.array([[one.to_targets for one in own] for own in by_function])
    expected = np.array([expected_evaluations(own, group.budget * group.n_var) for own in counts])
    return expected / [own[0].record for own in by_function], np.isfinite(counts)


def record_row(group: Group) -> list[str]:
    ratios, reached = over_the_record(group, trials(MOSQP, group))
    worst = np.argsort(-ratios[:, -1])[:3]
    return [
        group.name,
        str(group.n_var),
        *(f"{mean:.2f}" for mean in np.exp(np.log(ratios).mean(0))),
        f"{(ratios[:, -1] <= 1).sum()} of {len(ratios)}",
        f"{(~reached[..., -1]).sum()} of {reached[..., -1].size}",
        ", ".join(f"f{group.functions[row]} {ratios[row, -1]:.1f}" for row in worst),
    ]


def valley_row(group: Group) -> list[str]:
    runs = [trials(kind, group) for kind in (MOSQP, NSGA2)]
    ours, theirs = (np.array([[one.loss for one in own] for own in by_function]) for by_function in runs)
    lost = ours > theirs + TIE
    reached = over_the_record(group, runs[0])[1]
    in_budget = np.array([own[0].record <= group.budget * group.n_var for own in runs[0]])
    return [
        group.name,
        f"{np.median(ours):.3f}",
        f"{np.median(theirs):.3f}",
        f"{(~lost).sum()} of {lost.size}",
        f"{reached.mean():.0%}",
        f"{in_budget.mean():.0%}",
        ", ".join(f"f{function}" for function, own in zip(group.functions, lost) if own.any()) or "none",
    ]


def measure(quick: bool) -> Report:
    records = [Group("Quick", [1], 5, [1, 2], budget=200)] if quick else RECORD_GROUPS
    valleys = [Group("Quick", [7], 5, [1], budget=100)] if quick else VALLEY_GROUPS
    record_header = ["Box", "Variables", "Loss 0.1", "Loss 0.04", "Loss 0.01"]
    record_header += ["At or below the record", "Runs that missed", "The worst functions"]
    valley_header = ["Problems", "Median loss", "NSGA-II's", "No worse than NSGA-II", "Targets reached"]
    valley_header += ["By the record", "Lost to NSGA-II on"]
    sections = {
        "record": table(record_header, map(record_row, records)),
        "valleys": table(valley_header, map(valley_row, valleys)),
    }
    return Report(sections)
