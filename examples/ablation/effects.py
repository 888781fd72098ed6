"""What a run gives, and what it loses without a mechanism."""

from dataclasses import dataclass

import moocore
import numpy as np
from cases import CASES
from mechanisms import SWITCHES
from pymoo.optimize import minimize
from scipy import stats
from scipy.spatial.distance import cdist

from pymoo_mosqp import MOSQP

# Hypervolume lost, in the unit box of all the fronts with a reference point of 1.1; growth of the distance
# to the farthest point of that box's front; the logarithm of the evaluations' ratio; converged points lost.
MEASURES = VOLUME, GAP, COST, CONVERGED = range(4)


@dataclass(frozen=True)
class Outcome:
    front: np.ndarray
    evaluations: int
    converged: int


def run(mechanism, case, seed):
    problem, budget = CASES[case].make(), CASES[case].budget
    with SWITCHES[mechanism]():
        algorithm = MOSQP(surrogate=CASES[case].surrogate and mechanism != "Surrogate")
        result = minimize(problem, algorithm, budget and ("n_eval", budget), seed=seed)
    spent = result.algorithm.evaluator.n_eval
    if not result.success:
        return Outcome(np.empty((0, problem.n_obj)), spent, 0)
    return Outcome(result.F, spent, (result.opt.get("status") == "converged").sum())


def losses(whole, without):
    """(seeds, measures), from the outcomes of the same seeds with the mechanism and without it."""
    best = np.vstack([outcome.front for outcome in whole + without])
    best = best[moocore.is_nondominated(best)]
    low, span = best.min(0), np.ptp(best, axis=0) + 1e-12

    def figures(outcome):
        scaled = (outcome.front - low) / span
        volume = moocore.hypervolume(scaled, ref=np.full(best.shape[1], 1.1)) if len(scaled) else 0
        gap = cdist((best - low) / span, scaled).min(1, initial=1).max()
        return volume, -gap, -np.log(outcome.evaluations), outcome.converged

    return np.array([np.subtract(figures(a), figures(b)) for a, b in zip(whole, without)])


def interval(samples):
    """The mean over the seeds, which are the first axis, and half the width of its 95% interval."""
    return samples.mean(0), stats.t.ppf(0.975, len(samples) - 1) * stats.sem(samples)
