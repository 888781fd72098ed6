"""Small budgets, beside Optuna's GPSampler: `python examples/benchmark few`. It needs the extra "bench"."""

import time
import warnings
from itertools import product

import numpy as np
from coco import in_parallel
from fronts import BlackBox, share_of
from page import Report, table
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from pymoo_mosqp import MOSQP

BUDGETS = 50, 100, 200
SEEDS = 201, 202
TIE = 0.01  # of the share
# Each has the name and the sizes of one of pymoo's problems, or the number of one of COCO's functions.
DEVELOPED_ON = {"welded_beam": {}, "zdt3": {"n_var": 6}}
UNSEEN = {"ctp1": {}, "df4": {"n_var": 6, "time": 0.3}, "dtlz7": {"n_var": 5}, "f15": {}}


def make(name: str) -> Problem:
    if name.startswith("f"):
        import bbob

        return bbob.Biobjective(int(name[1:]), 5, 7)
    return BlackBox(get_problem(name, **(DEVELOPED_ON | UNSEEN)[name]))


def front_of(result: object, problem: Problem) -> np.ndarray:
    return np.empty((0, problem.n_obj)) if result.F is None else result.F


def by_mosqp(name: str, seed: int, budgets: tuple[int, ...]) -> tuple[list[np.ndarray], float]:
    """The front for each budget, and the CPU seconds of the last run."""
    problem, fronts = make(name), []
    for budget in budgets:
        start = time.process_time()
        fronts.append(front_of(minimize(problem, MOSQP(), ("n_eval", budget), seed=seed), problem))
    return fronts, time.process_time() - start


def by_optuna(name: str, seed: int, budgets: tuple[int, ...]) -> tuple[list[np.ndarray], float]:
    """The same. It does not plan for a budget, so one run serves for all."""
    import optuna
    import torch

    torch.set_num_threads(1)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore")
    problem, values, start = make(name), [], time.process_time()

    def objective(trial: optuna.Trial) -> list[float]:
        x = [trial.suggest_float(f"x{i}", *bounds) for i, bounds in enumerate(zip(*problem.bounds()))]
        values.append(problem.evaluate(np.array(x), return_values_of=["F", "G"]))
        return values[-1][0].tolist()

    constraints = (lambda trial: values[trial.number][1].tolist()) if problem.n_ieq_constr else None
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True, constraints_func=constraints)
    optuna.create_study(directions=["minimize"] * problem.n_obj, sampler=sampler).optimize(
        objective, budgets[-1]
    )
    F, G = map(np.array, zip(*values))
    return [F[:budget][(G[:budget] <= 0).all(1)] for budget in budgets], time.process_time() - start


def best_known(name: str, budget: int) -> np.ndarray:
    runs = (minimize(make(name), kind(200), ("n_eval", budget), seed=1) for kind in (MOSQP, NSGA2))
    return np.vstack([run.F for run in runs])


def means(solver: object, names: list[str], best: list[np.ndarray], *effort: tuple[int, ...]) -> np.ndarray:
    """For each problem, the share at each budget and then the seconds, as means over the seeds."""
    seeds, budgets = effort
    runs = iter(in_parallel(solver, product(names, seeds, [budgets])))
    shares = (share_of([F]) for F in best)
    figures = [
        [[*map(share, fronts), seconds] for _, (fronts, seconds) in zip(seeds, runs)] for share in shares
    ]
    return np.mean(figures, axis=1)


def measure(quick: bool) -> Report:
    names, effort = (["ctp1"], (SEEDS[:1], (12,))) if quick else ([*DEVELOPED_ON, *UNSEEN], (SEEDS, BUDGETS))
    best = in_parallel(best_known, product(names, [400 if quick else 10_000]))
    ours = means(by_mosqp, names, best, *effort)
    theirs = ours if quick else means(by_optuna, names, best, *effort)  # the tests do without PyTorch
    budgets = effort[1]

    def row(label: str, a: np.ndarray, b: np.ndarray) -> list[str]:
        return [label, *(f"{x:.3f} / {y:.3f}" for x, y in zip(a[:-1], b)), f"{a[-1]:.0f} / {b[-1]:.0f}"]

    rows = [row(name + " *" * (name in DEVELOPED_ON), a, b) for name, a, b in zip(names, ours, theirs)]
    rows.append(row("Median", np.median(ours, axis=0), np.median(theirs, axis=0)))
    lost = [f"{names[i]} at {budgets[j]}" for i, j in np.argwhere(ours[:, :-1] < theirs[:, :-1] - TIE)]
    header = ["MOSQP / Optuna", *(f"{budget} evaluations" for budget in budgets), "Seconds"]
    losses = f"MOSQP is more than {TIE} behind on: {', '.join(lost) or 'none'}."
    return Report({"few": "\n\n".join([table(header, rows), losses])})
