"""Slow models on pools of workers: `python examples/benchmark parallel`."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from multiprocessing.pool import Pool, ThreadPool
from typing import Any, NamedTuple

import moocore
import numpy as np
from common import SEEDS, in_parallel
from page import Report, table
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize
from pymoo.parallelization import StarmapParallelization

from pymoo_mosqp import MOSQP, compare

METHODS = ("`executor=`", "Whole batches", "NSGA-II")
GOOD_SHARE = 0.99  # of the front's hypervolume
REFERENCE_POINT = 1.1  # in the front's range
WEIGHTS = np.geomspace(0.3, 3, 6)  # they bend the Pareto set


class Sleeper(ElementwiseProblem):
    """Two bowls in ten variables. It sleeps, so the result does not depend on the number of cores."""

    def __init__(self, delay: float, **kwargs: Any) -> None:
        super().__init__(n_var=10, n_obj=2, xl=-2.0, xu=2.0, **kwargs)
        self.delay = delay

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        time.sleep(self.delay)
        rest = x[1:] @ x[1:]
        out["F"] = [x[0] ** 2 + rest, (x[0] - 1) ** 2 + rest]


def _equal_durations(quick: bool) -> str:
    delay, workers, size = (0.0, 2, 10) if quick else (0.02, 8, 100)
    with Pool(workers) as pool:
        pool.map(time.sleep, [delay] * workers)  # their start-up is not the solver's time
        problems = {
            "Serial": Sleeper(delay),
            f"{workers} workers": Sleeper(delay, elementwise_runner=StarmapParallelization(pool.starmap)),
        }
        runs = compare(problems, MOSQP(size, gradient="forward"), seeds=1, progress=True).runs
    if failed := [run for run in runs if run.error]:
        raise RuntimeError(failed[0].traceback)

    serial = runs[0]
    rows = [
        [
            run.problem,
            str(len(run.X)),
            "yes" if np.array_equal(run.X, serial.X) else "no",
            f"{run.evaluations:,}",
            f"{run.seconds:.1f}",
            f"{serial.seconds / run.seconds:.1f}",
        ]
        for run in runs
    ]
    header = ["Run", "Points", "Same as serial", "Evaluations", "Seconds", "Speed-up"]
    return table(header, rows)


class Job(NamedTuple):
    began: float
    ended: float
    F: list[float]


class Simulator(ElementwiseProblem):
    """Two smooth objectives of six variables. Each point sleeps for a log-normal time, and is logged."""

    def __init__(self, median_seconds: float, seed: int, **kwargs: Any) -> None:
        super().__init__(n_var=len(WEIGHTS), n_obj=2, xl=-1.0, xu=2.0, **kwargs)
        self.median_seconds = median_seconds
        self.rng = np.random.default_rng(seed)
        self.jobs: list[Job] = []

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        began = time.perf_counter()
        time.sleep(self.median_seconds * self.rng.lognormal(0, 1))
        out["F"] = [np.log1p(x @ x), np.log1p(WEIGHTS @ (x - 1) ** 2)]
        self.jobs.append(Job(began, time.perf_counter(), out["F"]))


@dataclass(frozen=True)
class Plan:
    workers: int
    budget: int | None  # of MOSQP
    nsga2_budget: int
    nsga2_size: int
    median_seconds: float
    pop_size: int = 100


PLANS = (
    Plan(workers=8, budget=160, nsga2_budget=160, nsga2_size=16, median_seconds=0.5),
    Plan(workers=32, budget=320, nsga2_budget=320, nsga2_size=32, median_seconds=0.5),
    Plan(workers=8, budget=None, nsga2_budget=4000, nsga2_size=100, median_seconds=0.05),
    Plan(workers=32, budget=None, nsga2_budget=4000, nsga2_size=100, median_seconds=0.05),
)
QUICK_PLAN = Plan(workers=2, budget=12, nsga2_budget=12, nsga2_size=4, median_seconds=0.001, pop_size=10)


def _run(method: str, plan: Plan, seed: int) -> tuple[list[Job], float, float]:
    """The jobs of one run, with the times at which it began and returned."""
    problem = Simulator(plan.median_seconds, seed)
    termination = None if plan.budget is None else ("n_eval", plan.budget)
    with ThreadPoolExecutor(plan.workers) as executor, ThreadPool(plan.workers) as pool:
        if method == "`executor=`":
            algorithm = MOSQP(plan.pop_size, n_offsprings=plan.workers, executor=executor)
        else:
            problem.elementwise_runner = StarmapParallelization(pool.starmap)
            algorithm = MOSQP(plan.pop_size, n_offsprings=plan.workers)
        if method == "NSGA-II":
            algorithm = NSGA2(plan.nsga2_size)
            termination = ("n_eval", plan.nsga2_budget)

        began = time.perf_counter()
        minimize(problem, algorithm, termination, seed=seed)
        returned = time.perf_counter()
    return sorted(problem.jobs, key=lambda job: job.ended), began, returned


def _busy_share(jobs: list[Job], workers: int, start: float, end: float) -> float:
    busy_seconds = sum(max(0, min(job.ended, end) - job.began) for job in jobs)
    return busy_seconds / (workers * (end - start))


def _hypervolume(F: np.ndarray, front: np.ndarray) -> float:
    scaled = (F - front.min(axis=0)) / np.ptp(front, axis=0)
    return moocore.hypervolume(scaled, ref=[REFERENCE_POINT] * 2)


def _figures(plan: Plan, method: str, seed: int, front: np.ndarray) -> list[float]:
    jobs, began, returned = _run(method, plan, seed)
    F = np.array([job.F for job in jobs])
    shares = np.array([_hypervolume(F[: i + 1], front) for i in range(len(F))]) / _hypervolume(front, front)
    good_at = [job.ended - began for job, share in zip(jobs, shares) if share >= GOOD_SHARE]
    last_start = max(job.began for job in jobs)
    return [
        len(jobs),
        returned - began,
        _busy_share(jobs, plan.workers, began, returned),
        _busy_share(jobs, plan.workers, began, last_start),
        min(good_at, default=np.inf),
        shares[-1],
    ]


def _varying_durations(quick: bool) -> str:
    plans, seeds, front_size = ([QUICK_PLAN], [1], 10) if quick else (PLANS, SEEDS, 1000)
    front = minimize(Simulator(median_seconds=0, seed=0), MOSQP(front_size), seed=0).F

    results = in_parallel(_figures, product(plans, METHODS, seeds, [front]))
    medians = np.median(np.reshape(results, (-1, len(seeds), len(results[0]))), axis=1)

    rows = []
    for (plan, method), figures in zip(product(plans, METHODS), medians):
        limit = "no limit" if plan.budget is None else f"{plan.budget} evaluations"
        evaluations, seconds, busy, busy_before_end, good_at, share = figures
        rows.append(
            [
                f"{plan.workers} workers, {limit}",
                method,
                f"{evaluations:,.0f}",
                f"{seconds:.1f}",
                f"{busy:.0%}",
                f"{busy_before_end:.0%}",
                f"{good_at:.1f}" if np.isfinite(good_at) else "never",
                f"{share:.3f}",
            ]
        )
    header = ["Run", "Method", "Evaluations", "Seconds", "Busy", "Until the last start", "To 99%", "Share"]
    return table(header, rows)


def measure(quick: bool) -> Report:
    return Report({"parallel": _equal_durations(quick), "pools": _varying_durations(quick)})
