"""The ends of the front, and constraints that leave no room."""

import numpy as np
import pytest
from formulas import Formula, b, columns, count, solve
from models import assert_b_front, b_with
from pymoo.optimize import minimize

from pymoo_mosqp import MOSQP

STEEP = {
    "power": lambda x: columns(x**2, x**-5),
    "in other units": lambda x: columns(1e-9 * x**2, 1e12 * x**-5),
    "with an offset": lambda x: columns(x**2 - 50, x**-5 + 1000),
    "exponential": lambda x: columns(x, np.exp(-60 * x)),
    "at both ends": lambda x: columns((1.05 - x) ** -6, x**-5),
}


@pytest.mark.parametrize("name", STEEP)
@pytest.mark.parametrize("gradient", ["auto", "forward"])
def test_an_objective_that_spans_decades_keeps_its_whole_front(name, gradient):
    """Every x is efficient."""
    problem = b_with(lambda x, out: out.update(F=STEEP[name](x[:, 0])), n_var=1, xl=0.05, xu=1.0)
    result = minimize(problem, MOSQP(30, gradient=gradient), seed=1)
    assert result.X.min() < 0.0501
    assert result.X.max() > 0.999
    assert len(result.X) == 30
    assert count(result, "converged") >= 27
    assert "least" not in result.message


@pytest.mark.parametrize("seed", [2, 4, 5])
def test_the_steep_objective_at_an_end_is_not_taken_for_a_kink(seed):
    problem = Formula(lambda X: STEEP["at both ends"](X[:, 0]), 1, xl=0.05, xu=1.0)
    assert solve(problem, seed=seed, pop_size=10, explore=False).X.min() < 0.0501


def test_a_steep_end_with_further_variables_and_an_equality():
    def function(X):
        x, twin, rest = X.T
        return columns(x**2 + (rest - 0.3) ** 2, twin**-5, x - twin)

    result = solve(Formula(function, 3, n_eq=1, xl=0.05, xu=1.0), pop_size=20, tol=1e-5)
    assert np.ptp(result.X[:, 0]) > 0.949
    np.testing.assert_allclose(result.X[:, 2], 0.3, atol=1e-3)


def test_among_the_minima_of_one_objective_the_end_is_the_best_for_the_other():
    result = solve(Formula(lambda X: columns(X[:, 0] ** 2, ((X - 1) ** 2).sum(1)), 3), pop_size=10)
    np.testing.assert_allclose(result.X[result.F[:, 0].argmin()], [0, 1, 1], atol=2e-3)


@pytest.mark.parametrize("gradient", ["auto", "forward"])
@pytest.mark.parametrize("falling", [0, 1])
def test_an_unbounded_objective_is_named(gradient, falling):
    def outputs(x, out):
        out["F"] = [x[:, 0], (x**2).sum(axis=1)][:: -1 if falling else 1]

    result = minimize(b_with(outputs, xl=None, xu=None), MOSQP(10, gradient=gradient), seed=1)
    assert f"F[{falling}] seems unbounded" in result.message
    assert f"F[{1 - falling}]" not in result.message
    assert result.algorithm.n_gen < 500


def test_an_end_that_runs_out_of_steps_in_a_winding_valley_goes_on():
    def function(X):
        x, y = X.T
        valley = 100 * (y - np.sin(6 * x)) ** 2
        return columns((x - 1.8) ** 2 + valley, (x + 1.8) ** 2 + valley)

    result = solve(Formula(function), pop_size=5, explore=False, sampling=np.array([[-1.5, np.sin(-9)]]))
    assert result.F.min(0).max() < 1e-4


@pytest.mark.slow
def test_an_endless_winding_valley_ends_the_run():
    def function(X):
        x, y = X.T
        return columns(x, -x) + 10 * (y - np.sin(x))[:, None] ** 2

    result = solve(Formula(function, xl=None, xu=None), ("n_gen", 4000), pop_size=5, explore=False)
    assert "finished its work" in result.message
    assert "The least F[0] was not reached" in result.message


def test_an_end_behind_a_wall_is_named():
    message = solve(Formula(lambda X: np.where(X[:, :1] > 0.7, np.nan, b(X))), pop_size=10).message
    assert "The least F[1] was not reached" in message
    assert "F[0]" not in message


@pytest.mark.parametrize("gradient", ["auto", "forward"])
def test_inequalities_without_an_interior_converge(gradient):
    """x1 <= 0 meets the bound x1 >= 0, and two opposite inequalities hold x2."""

    def outputs(x, out):
        x0, x1, x2 = x.T
        rest = x1**2 + x2**2 - x1
        out["F"], out["G"] = [x0**2 + rest, (x0 - 1) ** 2 + rest], [x1, x2 - 0.5, 0.5 - x2]

    problem = b_with(outputs, n_var=3, n_ieq_constr=3, xl=np.array([-2, 0, -2]))
    result = minimize(problem, MOSQP(30, gradient=gradient), seed=1)
    assert count(result, "converged") == 30
    assert_b_front(result.X - [0, 0, 0.5], points=30)


@pytest.mark.parametrize("level", [lambda X: X @ [0.3, 0.7, 1.1] - 0.4, lambda X: X[:, 2] - X[:, 0] ** 2])
def test_an_equality_written_as_two_inequalities_converges(level):
    result = solve(Formula(lambda X: columns(b(X[:, :2]), level(X), -level(X)), 3, n_ieq=2), pop_size=30)
    assert count(result, "converged") >= 27
    assert_b_front(result.X[:, :2], points=27)
