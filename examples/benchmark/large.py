"""Large models beside IPOPT: `python examples/benchmark large`. It needs the extra "bench"."""

import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from typing import Any

import numpy as np
from common import SEEDS
from page import Report, table
from pymoo.optimize import minimize
from scale import peak_memory

from pymoo_mosqp import MOSQP

CHECKED = 5  # of our points, which IPOPT then tries to improve
QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0, "ipopt.bound_relax_factor": 0}


@dataclass(frozen=True)
class Case:
    name: str
    model: str  # a function of large_models
    sizes: tuple[int, ...]
    points: int
    black_box: bool = False


CASES = [
    Case("Car", "car", (666,), 100),
    Case("Car", "car", (6666,), 20),
    Case("Car, as a black box", "car", (166,), 20, black_box=True),
    Case("Heated plate", "heated_plate", (30,), 20),
    Case("Power flow, 14 buses", "power_flow", (14,), 100),
    Case("Power flow, 118 buses", "power_flow", (118,), 100),
    Case("Mean-variance", "mean_variance", (500,), 30),
    Case("Ridge regression", "ridge", (300,), 30),
    Case("Value at risk", "value_at_risk", (200, 500), 20),
]
UNSEEN_CASES = [
    Case("Power flow, 39 buses", "power_flow", (39,), 100),
    Case("Power flow, 57 buses", "power_flow", (57,), 100),
    Case("Pendulum", "pendulum", (500,), 30),
    Case("Stepped beam", "stepped_beam", (500,), 30),
    Case("Logistic regression", "logistic", (200,), 30),
]


def ipopt(model: Any) -> Callable[[Any, float, np.ndarray], np.ndarray]:
    """A function of weights, a limit on f1 and a start, which returns IPOPT's x. It has exact Hessians."""
    import casadi as ca

    F, G, H, weights = model.F, model.G, model.H, type(model.x).sym("weights", 2)
    program = {"x": model.x, "p": weights, "f": ca.dot(weights, F), "g": ca.vertcat(F[0], G, H)}
    solver = ca.nlpsol("solver", "ipopt", program, QUIET)
    floor = np.r_[np.full(1 + G.shape[0], -np.inf), np.zeros(H.shape[0])]

    def solve(weights: Any, limit: float, start: np.ndarray) -> np.ndarray:
        ceiling = np.r_[limit, np.zeros(len(floor) - 1)]
        found = solver(x0=start, p=weights, lbx=model.xl, ubx=model.xu, lbg=floor, ubg=ceiling)
        return found["x"].full().ravel()

    return solve


def row(case: Case) -> list[str]:
    import large_models

    model = getattr(large_models, case.model)(*case.sizes)
    problem, gradient = model.problem(), "forward" if case.black_box else "auto"
    start = time.process_time()
    result = minimize(problem, MOSQP(case.points, gradient=gradient), seed=SEEDS[0])
    ours, memory = time.process_time() - start, peak_memory()

    def objectives(x: np.ndarray) -> np.ndarray:
        return problem.evaluate(x, return_values_of=["F"])

    solve, start = ipopt(model), time.process_time()
    ends = [solve(weights, np.inf, problem.x0) for weights in ([1, 1e-8], [1e-8, 1])]
    (left, right), x = map(objectives, ends), ends[1]
    for limit in np.linspace(right[0], left[0], case.points)[1:-1]:
        x = solve([0, 1], limit, x)
    theirs = time.process_time() - start

    span, order = np.ptp(result.F, axis=0), np.argsort(result.F[:, 0])
    inner = order[np.linspace(0, len(order) - 1, CHECKED + 2).astype(int)[1:-1]]
    above = [result.F[i, 1] - objectives(solve([0, 1], result.F[i, 0], result.X[i]))[1] for i in inner]
    error = max(0, max(above) / span[1], *((result.F.min(0) - np.minimum(left, right)) / span))
    print(f"{case.name}: {ours:.1f} s", file=sys.stderr)
    return [
        case.name,
        f"{problem.n_var:,}",
        f"{problem.n_constr:,}",
        f"{(result.opt.get('status') == 'converged').sum()} of {case.points}",
        f"{error:.0e}",
        f"{result.algorithm.evaluator.n_eval:,}",
        f"{memory:.0f}",
        f"{ours:.2f}",
        f"{theirs:.2f}",
        f"{ours / theirs:.2f}",
    ]


def row_afresh(case: Case) -> list[str]:
    """A new process for each case, since a peak of memory never falls."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(row, case).result()


def measure(quick: bool) -> Report:
    if quick:
        rows = {name: [row(Case("Car", "car", (40,), 10))] for name in ("large", "large_unseen")}
    else:
        rows = {"large": list(map(row_afresh, CASES)), "large_unseen": list(map(row_afresh, UNSEEN_CASES))}
    header = ["Case", "Variables", "Constraints", "Converged", "Error", "Evaluations", "Peak MB", "Seconds"]
    header += ["IPOPT loop", "Ratio"]
    return Report({name: table(header, own) for name, own in rows.items()})
