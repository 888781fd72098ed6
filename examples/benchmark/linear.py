"""Linear and mixed-integer models beside a loop over HiGHS: `python examples/benchmark linear`."""

import time

import numpy as np
from common import SEEDS
from page import Report, table
from pymoo.core.variable import Binary, Real
from pymoo.optimize import minimize
from scipy.optimize import Bounds, LinearConstraint, milp

from pymoo_mosqp import MOSQP

POINTS = 20
CASES = {  # a function of linear_models, its sizes, and those of a quick run
    "Energy system, a week": ("dispatch", (168,), (24,)),
    "Energy system, ten weeks": ("dispatch", (1680,), (48,)),
    "Lot sizing": ("lot_sizing", (4, 10), (2, 4)),
    "Set covering": ("covering", (150, 80), (20, 10)),
    "Assignment": ("assignment", (5, 25), (3, 12)),
    "Network design": ("network", (8, 12), (3, 4)),
}
HEADER = "Model", "Variables", "Integers", "Seconds", "The loop's", "Ratio", "Worst seed", "Lead", "Hole"


def epsilon_constraint(problem, points):
    """The usual loop: both ends, each in two solves, and then even limits on the second objective."""
    rows = problem.linear_outputs()
    costs = rows.slopes[:2].toarray()
    lower = np.where(rows.outputs < 2 + problem.n_ieq_constr, -np.inf, -rows.intercepts)
    box, is_whole = bounds_and_integers(problem)

    def solve(weights, most):
        limits = LinearConstraint(rows.slopes, lower, np.r_[most, -rows.intercepts[2:]])
        return costs @ milp(weights @ costs, constraints=limits, integrality=is_whole, bounds=box).x

    first, second = np.eye(2)
    least = np.array([solve(weights, [np.inf, np.inf]) for weights in (first, second)])
    span = np.ptp(least, axis=0)
    ideal = least.diagonal() + 1e-6 * span
    ends = np.array([solve(second, [ideal[0], np.inf]), solve(first, [np.inf, ideal[1]])])
    weights = np.array([1, 1e-4 * span[0] / span[1]])
    between = [solve(weights, [np.inf, level]) for level in np.linspace(*ends[:, 1], points)[1:-1]]
    return np.vstack([ends, between]) + rows.intercepts[:2]


def bounds_and_integers(problem):
    if getattr(problem, "vars", None) is None:
        return Bounds(problem.xl, problem.xu), np.zeros(problem.n_var, dtype=bool)
    declared = problem.vars.values()
    lower, upper = np.array([(0, 1) if isinstance(one, Binary) else one.bounds for one in declared], float).T
    return Bounds(lower, upper), np.array([not isinstance(one, Real) for one in declared])


def timed(function, *args, **kwargs):
    start = time.process_time()
    return function(*args, **kwargs), time.process_time() - start


def row(name, model, sizes, seeds, points):
    import linear_models

    from pymoo_mosqp.adapters import PyomoProblem

    figures = []
    for seed in seeds:
        problem = PyomoProblem(getattr(linear_models, model)(np.random.default_rng(seed), *sizes))
        theirs, their_seconds = timed(epsilon_constraint, problem, points)
        result, seconds = timed(minimize, problem, MOSQP(points), seed=seed)
        margins = (result.F[:, None] - theirs) / np.ptp(theirs, axis=0)
        lead, hole = margins.min(axis=2).max(), margins.max(axis=2).min(axis=0).max()
        figures.append([seconds, their_seconds, seconds / their_seconds, max(lead, 0), hole])

    seconds, their_seconds, ratio, _, _ = np.median(figures, axis=0)
    _, _, worst, lead, hole = np.max(figures, axis=0)
    counts = f"{problem.n_var:,}", f"{bounds_and_integers(problem)[1].sum():,}"
    return [
        name,
        *counts,
        *(f"{x:.2f}" for x in (seconds, their_seconds, ratio, worst)),
        f"{lead:.5f}",
        f"{hole:.3f}",
    ]


def measure(quick):
    rows = [
        row(name, model, small, SEEDS[:1], points=4) if quick else row(name, model, sizes, SEEDS, POINTS)
        for name, (model, sizes, small) in CASES.items()
    ]
    return Report({"linear": table(HEADER, rows)})
