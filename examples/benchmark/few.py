"""Small budgets, beside Optuna and BoTorch: `python examples/benchmark few`. It needs the extra "bench"."""

import time
from collections.abc import Callable, Sequence
from itertools import product

import moocore
import numpy as np
from common import SEEDS, in_parallel
from fronts import BlackBox, share_of
from page import Report, table
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from pymoo_mosqp import MOSQP

BUDGETS = 50, 100
TIE = 0.01  # of the share
MAX_BOTORCH_BYTES = 8 * 2**30  # of address space; its sets of boxes can outgrow any machine
# Each has the name and the sizes of one of pymoo's problems, or the number of one of COCO's functions.
DEVELOPED_ON = {"welded_beam": {}, "zdt3": {"n_var": 6}, "dtlz2": {"n_var": 6}, "f14": {}}
UNSEEN = {"ctp1": {}, "df4": {"n_var": 6, "time": 0.3}, "dtlz7": {"n_var": 5}, "f15": {}}

# From a problem's name, its best known front, a seed and the budgets to the front for each budget
Solver = Callable[[str, np.ndarray, int, Sequence[int]], list[np.ndarray]]


def make(name: str) -> Problem:
    if name.startswith("f"):
        import bbob

        return bbob.Biobjective(int(name[1:]), 5, 7)
    return BlackBox(get_problem(name, **(DEVELOPED_ON | UNSEEN)[name]))


def best_known(name: str, budget: int) -> np.ndarray:
    runs = (minimize(make(name), kind(200), ("n_eval", budget), seed=1) for kind in (MOSQP, NSGA2))
    return moocore.filter_dominated(np.vstack([run.F for run in runs]))


def mosqp(name: str, best: np.ndarray, seed: int, budgets: Sequence[int]) -> list[np.ndarray]:
    """It plans for its budget, so each needs a run of its own."""
    results = [minimize(make(name), MOSQP(), ("n_eval", budget), seed=seed) for budget in budgets]
    return [best[:0] if result.F is None else result.F for result in results]


def optuna(name: str, best: np.ndarray, seed: int, budgets: Sequence[int]) -> list[np.ndarray]:
    from bayesian_rivals import by_optuna

    return feasible_within(budgets, *by_optuna(make(name), max(budgets), seed))


def botorch(name: str, best: np.ndarray, seed: int, budgets: Sequence[int]) -> list[np.ndarray]:
    """It needs a reference point, and is given the one by which the fronts are scored."""
    import resource

    from bayesian_rivals import by_botorch

    resource.setrlimit(resource.RLIMIT_AS, (MAX_BOTORCH_BYTES, MAX_BOTORCH_BYTES))
    reference = best.max(axis=0) + 0.1 * np.ptp(best, axis=0)
    return feasible_within(budgets, *by_botorch(make(name), max(budgets), seed, reference))


def feasible_within(budgets: Sequence[int], F: np.ndarray, G: np.ndarray) -> list[np.ndarray]:
    """For each budget, the feasible ones among so many first points."""
    is_feasible = (G <= 0).all(axis=1)
    return [F[:budget][is_feasible[:budget]] for budget in budgets]


def trial(solver: Solver, name: str, best: np.ndarray, seed: int, budgets: Sequence[int]) -> list[float]:
    """The share of the best front for each budget, and then the CPU seconds."""
    start = time.process_time()
    fronts = solver(name, best, seed, budgets)
    seconds = time.process_time() - start
    return [*map(share_of([best]), fronts), seconds]


def trials(
    solver: Solver, best: dict[str, np.ndarray], seeds: Sequence[int], budgets: Sequence[int]
) -> np.ndarray:
    """The figures of `trial`, for each problem and seed."""
    cases = [(solver, name, best[name], seed, budgets) for name, seed in product(best, seeds)]
    return np.reshape(in_parallel(trial, cases), (len(best), len(seeds), -1))


def budget_table(budget: int, names: list[str], shares: dict[str, np.ndarray]) -> str:
    """`shares` has an array (problems, seeds) for each solver, and MOSQP's comes first."""
    means = np.array([own.mean(axis=1) for own in shares.values()]).T
    worst = np.array([own.min(axis=1) for own in shares.values()]).T

    rows = []
    for name, own_means, own_worst in zip(names, means, worst):
        label = f"{name} *" if name in DEVELOPED_ON else name
        rows.append([label, *(f"{mean:.3f} ({least:.3f})" for mean, least in zip(own_means, own_worst))])
    rows.append(["Median", *(f"{median:.3f}" for median in np.median(means, axis=0))])

    is_behind = means[:, 0] < means.max(axis=1) - TIE
    lost = ", ".join(np.array(names)[is_behind]) or "none"
    header = [f"{budget} evaluations", *shares]
    return f"{table(header, rows)}\n\nMOSQP is more than {TIE} behind a rival on: {lost}."


def measure(quick: bool) -> Report:
    if quick:  # the tests do without PyTorch
        names, seeds, effort = ["ctp1"], SEEDS[:1], 400
        plans = {"MOSQP": (mosqp, (12,))}
    else:
        names, seeds, effort = [*DEVELOPED_ON, *UNSEEN], SEEDS, 10_000
        plans = {"MOSQP": (mosqp, BUDGETS), "Optuna": (optuna, BUDGETS), "BoTorch": (botorch, BUDGETS[:1])}
    best = dict(zip(names, in_parallel(best_known, product(names, [effort]))))

    shares: dict[int, dict[str, np.ndarray]] = {}
    times = []
    for label, (solver, budgets) in plans.items():
        figures = trials(solver, best, seeds, budgets)
        for column, budget in enumerate(budgets):
            shares.setdefault(budget, {})[label] = figures[..., column]
        times.append(f"{np.median(figures[..., -1]):.0f} s for {label}")

    tables = [budget_table(budget, names, own) for budget, own in shares.items()]
    return Report({"few": "\n\n".join([*tables, f"The median CPU time is {', '.join(times)}."])})
