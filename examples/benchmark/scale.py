"""How time and memory grow with size: `python examples/benchmark scale`."""

import re
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pymoo.gradient.toolbox as anp
from common import SEEDS
from page import Report, table
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems.multi.zdt import ZDT1
from scipy.optimize import nnls

from pymoo_mosqp import MOSQP

TIME_LIMIT = 90  # seconds, so that one bad case cannot hold up the rest
NEAR = 1e-5
MAX_ACTIVE_SLACK = 1e-3
TRACED = partial(MOSQP, gradient="autograd")


class LongZDT1(ZDT1):
    def distance(self, X: np.ndarray) -> np.ndarray:
        """The height of f2 above the true front, which is at least the distance to it."""
        F = self.evaluate(X)
        return F[:, 1] - (1 - np.sqrt(F[:, 0]))


class Bowls(Problem):
    """f_j = |z - c_j|^2 subject to A z <= 0.1, where z is x with unequal weights.

    The Pareto set is the projection of the centres' convex hull on the feasible set, and no bound is active.
    """

    def __init__(self, n_var: int = 30, n_obj: int = 2, n_constr: int = 0) -> None:
        super().__init__(n_var=n_var, n_obj=n_obj, n_ieq_constr=n_constr, xl=-2.0, xu=2.0)
        rng, curvatures = np.random.default_rng(0), np.linspace(1, 10, n_var)
        self.stretch = np.sqrt(curvatures / curvatures.sum())
        self.centres = rng.uniform(-1, 1, (n_obj, n_var)) * self.stretch
        self.normals = rng.normal(size=(n_constr, n_var)) / np.sqrt(n_var)

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        Z = X * self.stretch
        out["F"] = anp.column_stack([anp.sum((Z - centre) ** 2, axis=1) for centre in self.centres])
        if self.n_ieq_constr:
            out["G"] = anp.dot(Z, self.normals.T) - 0.1

    def distance(self, X: np.ndarray) -> np.ndarray:
        """How far each z lies from a point of the Pareto set: the optimum for the weights that fit z best."""
        Z = X * self.stretch
        optima = [self._nearest_feasible(self._weights_at(z) @ self.centres) for z in Z]
        return np.linalg.norm(Z - optima, axis=1)

    def _weights_at(self, z: np.ndarray) -> np.ndarray:
        """The objectives' weights with the least residual of the optimality conditions."""
        is_active = self.normals @ z > 0.1 - MAX_ACTIVE_SLACK
        columns = np.vstack([z - self.centres, self.normals[is_active]]).T
        is_objective = np.arange(columns.shape[1]) < self.n_obj
        multipliers = nnls(np.vstack([columns, is_objective]), np.r_[np.zeros(self.n_var), 1])[0]
        return multipliers[is_objective] / multipliers[is_objective].sum()

    def _nearest_feasible(self, z: np.ndarray) -> np.ndarray:
        """The shortest move that meets the constraints comes from the residual of its dual problem."""
        if not self.n_ieq_constr:
            return z
        dual = np.vstack([-self.normals.T, self.normals @ z - 0.1])
        last_axis = np.r_[np.zeros(self.n_var), 1]
        residual = dual @ nnls(dual, last_axis)[0] - last_axis
        return z - residual[:-1] / residual[-1]


@dataclass(frozen=True)
class Case:
    name: str
    problem: Callable[[], Any]
    algorithm: Callable[[], Any] = TRACED
    termination: tuple[str, float] = ("time", TIME_LIMIT)


@dataclass(frozen=True)
class Outcome:
    distances: np.ndarray
    evaluations: int
    seconds: float
    peak: float  # MB
    added: float  # MB above the peak before the run, which the imports set


def pairs() -> list[tuple[Case, Case]]:
    zdt1 = [Case(f"ZDT1, {n:,} variables", partial(LongZDT1, n)) for n in (1_000, 10_000)]
    variables = [Case(f"Bowls, {n:,} variables", partial(Bowls, n)) for n in (1_000, 10_000)]
    members = [Case(f"Bowls, pop_size {n:,}", Bowls, partial(TRACED, n)) for n in (100, 1_000)]
    surfaces = [
        Case(f"Bowls in 3 variables and objectives, pop_size {n:,}", partial(Bowls, 3, 3), partial(TRACED, n))
        for n in (1_000, 10_000)
    ]
    objectives = [Case(f"Bowls, {n} objectives", partial(Bowls, n_obj=n)) for n in (3, 10)]
    # With more outputs than variables, the default is differences: a trace needs a pass for each output.
    constraints = [Case(f"Bowls, {n} constraints", partial(Bowls, n_constr=n), MOSQP) for n in (30, 300)]
    return [(small, large) for small, large in (zdt1, variables, members, surfaces, objectives, constraints)]


def peak_memory() -> float:
    """This process's peak resident memory in MB."""
    if sys.platform == "win32":
        return np.nan
    if sys.platform == "linux":  # where getrusage starts from the parent's peak
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def solve(case: Case) -> Outcome:
    problem, algorithm, before = case.problem(), case.algorithm(), peak_memory()
    start = time.perf_counter()
    result = minimize(problem, algorithm, case.termination, seed=SEEDS[0])
    seconds, peak = time.perf_counter() - start, peak_memory()
    distances = np.empty(0) if result.X is None else problem.distance(result.X)
    return Outcome(distances, result.algorithm.evaluator.n_eval, seconds, peak, peak - before)


def solve_afresh(case: Case) -> Outcome:
    """A new process for each run, since a peak of memory never falls."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        outcome = pool.submit(solve, case).result()
    print(f"{case.name}: {outcome.seconds:.1f} s", file=sys.stderr)
    return outcome


def row(case: Case, outcome: Outcome, base: Outcome | None = None) -> list[str]:
    stopped = case.termination[0] == "time" and outcome.seconds >= case.termination[1]
    return [
        case.name,
        f"{len(outcome.distances):,}",
        f"{(outcome.distances <= NEAR).sum():,}",
        f"{outcome.distances.max():.0e}" if len(outcome.distances) else "",
        f"{outcome.evaluations:,}",
        f"{outcome.seconds:.2f}" + " (stopped)" * stopped,
        f"{outcome.peak:.0f} (+{outcome.added:.0f})",
        f"{outcome.seconds / base.seconds:.1f}" if base else "",
        f"{outcome.added / max(base.added, 1):.1f}" if base else "",
    ]


def measure(quick: bool) -> Report:
    rival = Case("NSGA-II on ZDT1, 1,000 variables", partial(LongZDT1, 1_000), NSGA2, ("n_eval", 25_000))
    cases, run = pairs(), solve_afresh
    if quick:
        small, run = partial(TRACED, 10), solve  # new processes would take most of the time
        cases = [
            (
                Case("ZDT1, 10 variables", partial(LongZDT1, 10), small),
                Case("Bowls, 5 variables and 3 constraints", partial(Bowls, 5, 2, 3), small),
            )
        ]
        rival = replace(cases[0][0], name="NSGA-II on ZDT1", algorithm=NSGA2, termination=("n_eval", 200))

    rows = []
    for index, (small_case, large_case) in enumerate(cases):
        base = run(small_case)
        rows += [row(small_case, base), row(large_case, run(large_case), base)]
        if index == 0:
            rows.append(row(rival, solve_afresh(rival), base))
    header = ["Case", "Points", "Within 1e-5", "Farthest", "Evaluations", "Seconds", "Peak MB (added)"]
    return Report({"scale": table([*header, "Time ratio", "Memory ratio"], rows)})
