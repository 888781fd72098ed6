"""What a run gives, and what it loses without a mechanism."""

from dataclasses import dataclass

import moocore
import numpy as np
from cases import CASES
from mechanisms import Without
from pymoo.optimize import minimize
from scipy.spatial.distance import cdist


@dataclass(frozen=True)
class Outcome:
    front: np.ndarray
    evaluations: int
    converged: int


@dataclass(frozen=True)
class Effect:
    """Of switching a mechanism off, as means over the seeds."""

    volume: float  # lost, in the unit box of all the fronts with a reference point of 1.1
    gap: float  # gained by the widest gap: the distance to the farthest point of that box's front
    cost: float  # times the evaluations
    converged: float  # points lost


def run(mechanism, case, seed):
    problem, budget = CASES[case].make(), CASES[case].budget
    result = minimize(problem, Without(mechanism), budget and ("n_eval", budget), seed=seed)
    if not result.success:
        return Outcome(np.empty((0, problem.n_obj)), result.algorithm.evaluator.n_eval, 0)
    return Outcome(
        result.F, result.algorithm.evaluator.n_eval, (result.opt.get("status") == "converged").sum()
    )


def effect(whole, without):
    """From the outcomes of the same seeds, with the mechanism and without it."""
    best = np.vstack([outcome.front for outcome in whole + without])
    best = best[moocore.is_nondominated(best)]
    low, span = best.min(0), np.ptp(best, axis=0) + 1e-12

    def figures(outcome):
        scaled = (outcome.front - low) / span
        volume = moocore.hypervolume(scaled, ref=np.full(best.shape[1], 1.1)) if len(scaled) else 0
        gap = cdist((best - low) / span, scaled).min(1, initial=1).max()
        return volume, -gap, np.log(outcome.evaluations), outcome.converged

    volume, gap, cost, converged = np.mean(
        [np.subtract(figures(a), figures(b)) for a, b in zip(whole, without)], 0
    )
    return Effect(volume, gap, np.exp(-cost), converged)
