"""Ordinary smooth models, beside an SLSQP loop and NSGA-II: `python examples/benchmark ordinary`."""

from itertools import product
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
from common import in_parallel
from fronts import QUICK, WHOLE_FRONT, Effort, count, share_of
from ordinary_models import DEVELOPED_ON, MODELS
from page import Report, table
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from scipy import optimize
from slsqp_loop import epsilon_constraint

from pymoo_mosqp import MOSQP

CHECKED_POINTS = 11  # of each front, evenly chosen and with both ends
MAX_VIOLATION = 1e-9  # of a point that counts as beating ours


class Trial(NamedTuple):
    n_var: int
    converged: int
    evaluations: int
    jacobians_per_point: float
    error: float
    loop_share: float
    loop_evaluations: int
    nsga2_share: float


def lead_over(problem: Problem, x: np.ndarray, span: np.ndarray) -> float:
    """The most that SLSQP gains from x in both objectives at once, in shares of `span`.

    It maximises the gain t over z = (x, t).
    """
    start = problem.evaluate(x, return_values_of=["F"])

    def room(z: np.ndarray) -> np.ndarray:
        F, G = problem.evaluate(z[:-1], return_values_of=["F", "G"])
        return np.r_[(start - F) / span - z[-1], -G]

    box = optimize.Bounds(np.r_[problem.xl, -np.inf], np.r_[problem.xu, np.inf])
    limits = {"type": "ineq", "fun": room}
    found = optimize.minimize(lambda z: -z[-1], np.r_[x, 0], bounds=box, constraints=limits, tol=1e-12).x

    gains, slacks = np.split(room(np.r_[found[:-1], 0]), [problem.n_obj])
    return max(0, gains.min()) if (slacks > -MAX_VIOLATION).all() else 0


def trial(name: str, seed: int, effort: Effort) -> Trial:
    problem = MODELS[name](np.random.default_rng(seed))
    ours = minimize(problem, MOSQP(effort.points), seed=seed)
    genetic = minimize(problem, NSGA2(effort.points), ("n_eval", effort.budget), seed=seed)
    loop_front, loop_evaluations = epsilon_constraint(problem, effort.points)

    evaluations = ours.algorithm.evaluator.n_eval
    checked = np.linspace(0, len(ours.X) - 1, CHECKED_POINTS).astype(int)
    share = share_of([ours.F])
    return Trial(
        n_var=problem.n_var,
        converged=np.sum(ours.opt.get("status") == "converged"),
        evaluations=evaluations,
        jacobians_per_point=evaluations / (problem.n_var + 1) / effort.points,
        error=max(lead_over(problem, x, np.ptp(ours.F, axis=0)) for x in ours.X[checked]),
        loop_share=share(loop_front),
        loop_evaluations=loop_evaluations,
        nsga2_share=0 if genetic.F is None else share(genetic.F),
    )


def row(name: str, trials: np.ndarray) -> list[str]:
    """`trials` has a row for each seed."""
    median = Trial(*np.median(trials, axis=0))
    least = Trial(*trials.min(axis=0))
    most = Trial(*trials.max(axis=0))
    return [
        f"{name} *" if name in DEVELOPED_ON else name,
        count(median.n_var),
        count(least.converged),
        f"{most.error:.0e}",
        count(median.evaluations),
        f"{median.jacobians_per_point:.1f} ({most.jacobians_per_point:.1f})",
        f"{median.loop_share:.4f} in {count(median.loop_evaluations)}",
        f"{median.nsga2_share:.4f}",
    ]


def summary(names: list[str], trials: np.ndarray) -> str:
    """`trials` is (models, seeds, figures)."""
    medians = Trial(*np.median(trials, axis=1).T)
    ratios = medians.evaluations / medians.loop_evaluations
    is_whole = medians.loop_share >= WHOLE_FRONT
    best_rival_share = np.maximum(medians.loop_share, medians.nsga2_share)
    dearer = ", ".join(np.array(names)[ratios > 1]) or "none"
    beaten = ", ".join(np.array(names)[best_rival_share > 1]) or "none"

    text = (
        f"In the geometric mean, a point costs {geometric_mean(medians.jacobians_per_point):.1f} Jacobians."
    )
    if is_whole.any():
        text += (
            f" On the {is_whole.sum()} models where the loop reaches a share of {WHOLE_FRONT},"
            f" MOSQP needs {geometric_mean(ratios[is_whole]):.2f} of its evaluations."
        )
    return (
        f"{text}\n\n- More evaluations than the loop: {dearer}.\n- Less hypervolume than a rival: {beaten}."
    )


def measure(quick: bool) -> Report:
    names, effort = (["Power dispatch"], QUICK) if quick else (list(MODELS), Effort())
    results = in_parallel(trial, product(names, effort.seeds, [effort]))
    trials = np.reshape(results, (len(names), len(effort.seeds), -1))

    header = ["Model", "Variables", "Converged", "Error", "Evaluations", "Jacobians", "SLSQP loop", "NSGA-II"]
    return Report({"ordinary": f"{table(header, map(row, names, trials))}\n\n{summary(names, trials)}"})
