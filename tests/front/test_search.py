"""What the search may spend, and when."""

import numpy as np
import pymoo.gradient.toolbox as anp
import pytest
from formulas import Formula, b, columns, count, solve
from models import B
from pymoo.problems import get_problem
from runs import n_eval
from seeds import median_over_seeds

from pymoo_mosqp import MOSQP
from pymoo_mosqp._base.budget import Budget
from pymoo_mosqp._front.search.evidence import mostly_unconverged
from pymoo_mosqp._front.spending import Work

AN_HOUR = ("time", 3600)


def ripples(X):
    """Local fronts, whose valleys do not lie along the axes."""
    return b(X) + (1 - np.cos(25 * (X[:, 1:] @ [[1, 1], [-1, 1]] - 0.3))).sum(1, keepdims=True)


def distant_ripples(X):
    """The same front as b's, and valleys in x1 that are all far behind it."""
    distance = np.maximum(np.abs(X[:, 1:]) - 1, 0)
    return b(X) + np.sin(10 * distance) ** 2


def wavy_constraint(X):
    return columns(b(X), np.sin(6 * X[:, 1]) - 2)


# A limit on time


@pytest.mark.parametrize(
    "problem",
    [Formula(b, 4), Formula(distant_ripples), Formula(wavy_constraint, n_ieq=1)],
    ids=["one valley", "distant ripples", "a wavy constraint"],
)
def test_a_limit_on_time_buys_no_search_that_finds_nothing(problem):
    free, timed = (solve(problem, termination, pop_size=20) for termination in (None, AN_HOUR))
    assert n_eval(timed) < 1.5 * n_eval(free)  # typically 1.01, and over 8 if the hour counts as a budget


def test_a_limit_on_time_buys_more_search_once_a_turn_has_gained():
    def ratio(seed):
        free, timed = (solve(Formula(ripples, 3), limit, seed, pop_size=10) for limit in (None, AN_HOUR))
        return n_eval(timed) / n_eval(free)

    assert any(ratio(seed) > 3 for seed in range(1, 16))  # a turn gains on about four seeds in ten


def test_a_limit_on_time_is_not_spent_on_a_problem_without_a_feasible_point():
    problem = Formula(lambda X: columns(b(X), 1 + (X**2).sum(1)), n_ieq=1)
    result = solve(problem, ("time", 60), pop_size=10)
    assert n_eval(result) < 20_000


def test_a_store_repeats_a_run_with_a_limit_on_time(tmp_path):
    first, again = Formula(b), Formula(b)
    for problem in first, again:
        solve(problem, AN_HOUR, pop_size=10, store=tmp_path / "runs")
    assert again.count == 3  # the checks of the store


# Evidence


def test_valleys_far_behind_the_front_are_no_local_fronts():
    result = solve(Formula(distant_ripples), pop_size=20, sampling=np.array([[0.5, 0.3]]))
    assert "local fronts" not in result.message


@pytest.mark.parametrize(("spent", "is_overdue"), [(400, False), (600, True)])
def test_a_front_without_a_stopped_member_is_unconverged_after_half_of_the_limit(spent, is_overdue):
    run = solve(Formula(b), ("n_gen", 1), surrogate=False).algorithm._run
    work = Work(run.model, run.random, Budget(evaluations=1000 - spent), spent)
    assert mostly_unconverged(run.front, work) == is_overdue


# The search and the fine front share a budget


class TracedWithWavyConstraint(B):
    def outputs(self, X, out):
        super().outputs(X, out)
        out["G"] = anp.sin(6 * X[:, 1:]) - 2


def test_with_exact_derivatives_the_fine_front_comes_before_further_turns():
    algorithm = MOSQP(30).setup(
        TracedWithWavyConstraint(n_ieq_constr=1), termination=("n_eval", 10_000), seed=1
    )
    algorithm.next()
    while count(algorithm, "converged") < 30:
        algorithm.next()
    assert algorithm.evaluator.n_eval < 2000  # typically 500, and 9,000 if the turns come first


def test_among_local_fronts_a_small_budget_goes_to_the_search():
    problem = get_problem("wfg4", n_var=6, n_obj=2)

    def distance_from_front(seed):
        F = solve(problem, ("n_eval", 2400), seed, gradient="forward").F
        return np.median(np.linalg.norm(F / [2, 4], axis=1)) - 1

    assert median_over_seeds(distance_from_front, 5) < 0.012  # typically 0.007, and 0.017 if members get most
