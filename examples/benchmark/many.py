"""Four and six objectives, beside NSGA-III: `python examples/benchmark many`."""

from itertools import product

import moocore
import numpy as np
from common import in_parallel
from fronts import QUICK, BlackBox, Effort, count
from page import Report, table
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

from pymoo_mosqp import MOSQP

DEVELOPED_ON = ["dtlz2", "wfg4", "wfg6"]
UNSEEN = ["dtlz1", "dtlz4", "dtlz7", "wfg5", "wfg9"]  # with so many objectives
PARTITIONS = {4: 7, 6: 4}  # for each number of objectives; they give 120 and 126 directions
TIE = 0.01  # of the share


def make(name: str, n_obj: int) -> Problem:
    if name.startswith("wfg"):
        return BlackBox(get_problem(name, n_var=2 * n_obj + 4, n_obj=n_obj, k=2 * n_obj - 2))
    return BlackBox(get_problem(name, n_var=n_obj + 6, n_obj=n_obj))


def trial(name: str, n_obj: int, partitions: int, seed: int, budget: int) -> tuple[float, int]:
    """MOSQP's hypervolume over NSGA-III's, in the box of both fronts together; and MOSQP's evaluations."""
    directions = get_reference_directions("das-dennis", n_obj, n_partitions=partitions)
    ours, theirs = (
        minimize(make(name, n_obj), algorithm, ("n_eval", budget), seed=seed)
        for algorithm in (MOSQP(len(directions)), NSGA3(directions))
    )
    # NSGA-III's result has only the points that are nearest to a direction, so its whole population counts.
    fronts = ours.F, theirs.pop.get("F")
    best = moocore.filter_dominated(np.vstack(fronts))
    low, span = best.min(axis=0), np.ptp(best, axis=0)
    our_volume, their_volume = (moocore.hypervolume((F - low) / span, ref=[1.1] * n_obj) for F in fronts)
    return our_volume / their_volume, ours.algorithm.evaluator.n_eval


def measure(quick: bool) -> Report:
    if quick:
        names, partitions, effort = ["dtlz2"], {4: 2}, QUICK
    else:
        names, partitions, effort = DEVELOPED_ON + UNSEEN, PARTITIONS, Effort()
    cases = product(names, partitions.items(), effort.seeds)
    results = in_parallel(trial, [(name, *sizes, seed, effort.budget) for name, sizes, seed in cases])
    figures = np.reshape(results, (len(names), len(partitions), len(effort.seeds), 2))
    shares, evaluations = np.moveaxis(np.median(figures, axis=2), -1, 0)
    worst_shares = figures[..., 0].min(axis=2)

    header = ["Problem"]
    for n_obj in partitions:
        header += [f"Share with {n_obj} objectives", "Evaluations"]
    rows = []
    for i, name in enumerate(names):
        row = [f"{name} *" if name in DEVELOPED_ON else name]
        for share, worst, spent in zip(shares[i], worst_shares[i], evaluations[i]):
            row += [f"{share:.3f} ({worst:.3f})", count(spent)]
        rows.append(row)

    lost = [f"{names[i]} with {list(partitions)[j]}" for i, j in np.argwhere(shares < 1 - TIE)]
    losses = f"MOSQP is more than {TIE} behind on: {', '.join(lost) or 'none'}."
    return Report({"many": f"{table(header, rows)}\n\n{losses}"})
