"""Problem B and others, spoilt and disguised as users' models are."""

import numpy as np
import pytest
from formulas import Formula, b, chance, columns, count, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from models import assert_b_front
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.indicators.hv import HV
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from seeds import assert_on_most_seeds

# Constraints


@pytest.mark.parametrize("factor", [1, 3.7])
def test_repeated_and_empty_equalities(factor):
    def function(X):
        x0, x1, x2 = X.T
        zero = 0 * x0 if factor == 1 else np.sin(x0) ** 2 + np.cos(x0) ** 2 - 1
        F = (x0 - 1) ** 2 + x1**2 + x2**2, x0**2 + (x1 - 1) ** 2 + x2**2
        return columns(*F, x0 - x2, factor * (x0 - x2), zero)

    def run(seed):
        result = solve(Formula(function, 3, n_eq=3), seed=seed)
        assert np.abs(result.H).max() <= 1e-6
        return columns(result.X[:, 1], 2 * result.X[:, 0] + result.X[:, 1] - 1)

    # Where the empty equality has rounding errors, a rare seed leaves many `noisy` points off the set.
    assert_on_most_seeds(run, assert_b_front)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_a_nonlinear_equality_in_any_unit(unit):
    def miss(X):
        return X[:, 2] - np.sin(X[:, 0]) - X[:, 1] ** 2

    result = solve(Formula(lambda X: columns(b(X[:, :2]), unit * miss(X)), 3, n_eq=1))
    assert_b_front(result.X[:, :2])
    assert np.abs(miss(result.X)).max() * max(1, unit) <= 1e-6


def test_a_power_flow_from_random_starts():
    """Cost against emissions on a ring of 12 buses: 24 nonlinear balances with many false minima."""
    n, plants = 12, [0, 4, 8]
    ring = np.roll(np.eye(n), 1, axis=0)
    admittance = (2 * np.eye(n) - ring - ring.T) / (0.02 + 0.1j)

    def function(X):
        V, P, Q = X[:, :n] * np.exp(1j * columns(0 * X[:, 0], X[:, n:-6])), X[:, -6:-3], X[:, -3:]
        balance = V * np.conj(V @ admittance) + 0.2 + 0.05j
        balance[:, plants] -= P + 1j * Q
        return columns(P**2 @ [1, 2, 4], P**2 @ [4, 2, 1], balance.real, balance.imag)

    xl, xu = (np.repeat(ends, [n, n - 1, 3, 3]) for ends in ([0.94, -np.pi, 0, -1], [1.06, np.pi, 2, 1]))
    result = solve(Formula(function, len(xl), n_eq=2 * n, xl=xl, xu=xu), pop_size=20)
    assert count(result, "converged") >= 18
    assert np.abs(result.H).max() <= 1e-6
    lossless = 2.4**2 / (1 + 1 / 2 + 1 / 4)
    assert (lossless < result.F.min(0)).all()
    assert (result.F.min(0) < 1.06 * lossless).all()


def test_a_thin_band_from_infeasible_starts():
    def level(X):
        return (X**2).sum(1) + X[:, 1]

    starts = np.random.default_rng(0).uniform(-2, 2, (30, 2))
    assert (np.abs(level(starts) - 1) > 0.001).all()
    problem = Formula(lambda X: columns(b(X), 0.999 - level(X), level(X) - 1.001), n_ieq=2)
    result = solve(problem, sampling=starts)
    assert count(result, "converged") >= 95
    assert np.abs(level(result.X) - 1).max() <= 0.001 + 1e-15


def test_an_impossible_constraint_is_named():
    problem = Formula(lambda X: columns(b(X), X[:, 1] - 5, 1 + X[:, 0] ** 2), n_ieq=2)
    result = solve(problem)
    assert result.X is None
    assert result.success is False
    assert "no feasible point. The least violation is 1: constraint G[1]" in result.message
    assert abs(solve(problem, return_least_infeasible=True).X[0, 0]) < 1e-3


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_an_inequality_in_any_unit(unit):
    assert_b_front(solve(Formula(lambda X: columns(b(X), unit * (X[:, 0] - 0.7)), n_ieq=1)).X, end=0.7)


# Spoilt values


@pytest.mark.parametrize("n_var", [2, 6])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e12])
def test_a_region_of_failures(value, n_var):
    result = solve(Formula(lambda X: np.where(X[:, :1] > 0.7, value, b(X)), n_var))
    assert_b_front(result.X, 1e-2, end=0.7)
    assert count(result, "converged") >= 80


@pytest.mark.parametrize("inside", [0, -1])
def test_a_region_flagged_by_a_constraint(inside):
    problem = Formula(lambda X: columns(b(X), np.where(X[:, 0] > 0.7, 1, inside)), n_ieq=1)
    assert_b_front(solve(problem).X, 1e-2, end=0.7)


@pytest.mark.parametrize("value", [np.nan, 1e12])
def test_failures_at_random(value):
    assert_b_front(solve(Formula(lambda X: np.where(chance(X)[:, :1] < 0.15, value, b(X)))).X, 1e-2)


def test_a_single_start_that_fails():
    problem = Formula(lambda X: np.where(X[:, :1] > 0.7, np.inf, b(X)))
    assert_b_front(solve(problem, sampling=[1, 1]).X, 1e-2, end=0.7)


BLURRED = {
    "noise 1e-6": lambda X: b(X) + 3e-6 * chance(X),
    "noise 1e-3": lambda X: b(X) + 3e-3 * chance(X),
    "relative noise": lambda X: b(X) * (1 + 1e-3 * chance(X)),
    "3 decimals": lambda X: b(X).round(3),
    "6 decimals": lambda X: b(X).round(6),
}


@pytest.mark.parametrize("kind", BLURRED)
def test_noise_gives_a_front_that_does_not_claim_convergence(kind):
    def run(seed):
        result = solve(Formula(BLURRED[kind]), seed=seed, tol=1e-5)
        assert_b_front(result.X, 0.06, points=40)  # so far off, a point loses about the largest noise
        assert count(result, "converged") == 0
        assert count(result, "noisy") >= 80
        return result.X

    near = 3e-2 if kind == "noise 1e-3" else 1e-2  # there, the worst point is typically 0.007 off
    assert_on_most_seeds(run, lambda X: assert_b_front(X, near), 5)


def test_an_unbounded_problem_is_not_called_converged():
    result = solve(Formula(lambda X: X[:, :1] + X[:, 1:], n_obj=1, xl=None, xu=None), ("n_gen", 200))
    assert -np.inf < result.F[0] < -1e6
    assert count(result, "converged") == 0


# ObjectiveScales and shapes


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(-15, 15), min_size=4, max_size=4), st.sampled_from([0, -1e3, 1e6]))
def test_units_and_origins_do_not_matter(exponents, origin):
    x_unit, f_unit = np.reshape(10.0 ** np.array(exponents), (2, 2))
    box = {"xl": (origin - 2) * x_unit, "xu": (origin + 2) * x_unit}
    result = solve(Formula(lambda X: (b(X / x_unit - origin) + origin) * f_unit, **box), pop_size=25)
    assert_b_front(result.X / x_unit - origin, points=20)


@pytest.mark.parametrize("factors", [[1e6, 1e-6], 1e-15], ids=str)
def test_scaled_objectives(factors):
    assert_b_front(solve(Formula(lambda X: b(X) * factors)).X)


BOUNDS = [
    (-1e6, 1e6),
    (-1e30, 1e30),
    (np.array([-2, -1e6]), 2.0),
    (None, None),
    (-np.inf, np.inf),
    (-2.0, None),
]


@pytest.mark.parametrize(("xl", "xu"), BOUNDS, ids=str)
def test_wide_or_missing_bounds(xl, xu):
    assert_b_front(solve(Formula(b, xl=xl, xu=xu)).X)


def test_objectives_that_explode_away_from_the_front():
    assert_b_front(solve(Formula(lambda X: np.exp(b(X)), xl=-20.0, xu=20.0), tol=1e-5).X)


@pytest.mark.parametrize("stretch", [1e-2, 1e3])
def test_a_stretched_variable(stretch):
    X = solve(Formula(lambda X: b(X * [1, stretch])), tol=1e-5).X
    assert_b_front(X * [1, min(stretch, 1)])  # a variable that hardly matters is found less exactly


def test_poor_conditioning_across_the_axes():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    assert_b_front(solve(Formula(lambda X: b(X @ rotation * np.logspace(0, 2, 6)), 6)).X @ rotation)


def test_fixed_variables_keep_their_value():
    result = solve(Formula(lambda X: b(X[:, ::2]), 3, xl=np.array([-2, 0.3, -2]), xu=np.array([2, 0.3, 2])))
    assert (result.X[:, 1] == 0.3).all()
    assert_b_front(result.X[:, ::2])


def test_all_variables_fixed():
    result = solve(Formula(b, xl=0.3, xu=0.3))
    assert result.X.tolist() == [[0.3, 0.3]]
    assert result.algorithm.evaluator.n_eval == 1


@pytest.mark.parametrize("width", [2.0, 1e6])
def test_one_objective(width):
    result = solve(Formula(lambda X: b(X)[:, 1:] + 5, n_obj=1, xl=-width, xu=width))
    np.testing.assert_allclose(result.X, [1, 0], atol=1e-5)
    assert count(result, "converged") == 1


def test_ten_objectives():
    X = solve(Formula(lambda X: ((X[:, None] - np.eye(10)) ** 2).sum(2), 10, 10), pop_size=40).X
    assert len(X) == 40
    np.testing.assert_allclose(X.sum(1), 1, atol=1e-4)  # the Pareto set is the simplex
    assert X.min() > -1e-4
    assert X.max(0).min() > 0.99


def test_objectives_that_agree_give_one_point():
    np.testing.assert_allclose(solve(Formula(lambda X: b(X)[:, 1:] * [1, 2] + [0, 1])).X, [[1, 0]], atol=1e-6)


@pytest.mark.parametrize("third", [lambda X: 0 * X[:, 0], lambda X: X[:, 1] ** 2, lambda X: b(X)[:, 0]])
def test_a_third_objective_that_adds_nothing(third):
    assert_b_front(solve(Formula(lambda X: columns(b(X), third(X)), n_obj=3)).X)


def test_a_start_where_a_gradient_vanishes():
    assert_b_front(solve(Formula(b), sampling=[0, 0]).X)


@pytest.mark.parametrize(("pop_size", "expected"), [(1, [0.5]), (2, [0, 1])])
def test_tiny_fronts(pop_size, expected):
    np.testing.assert_allclose(np.sort(solve(Formula(b), pop_size=pop_size).X[:, 0]), expected, atol=0.06)


def test_polishing_keeps_every_piece_and_gains_hypervolume():
    problem = get_problem("zdt3", n_var=5)
    rough = minimize(problem, NSGA2(60), ("n_gen", 40), seed=1)
    polished = solve(problem, sampling=rough.pop, pop_size=60, gradient="forward")
    assert (np.diff(np.sort(polished.F[:, 0])) > 0.08).sum() == 4
    assert HV(np.array([1, 1]))(polished.F) > HV(np.array([1, 1]))(rough.F)


# Budgets


@pytest.mark.parametrize(("n_var", "budget"), [(10, 700), (30, 1500)])
def test_a_small_budget_still_gives_a_whole_front(n_var, budget):
    def run(seed):
        problem = Formula(b, n_var)
        result = solve(problem, ("n_eval", budget), seed=seed, surrogate=False)
        assert problem.count <= budget
        return result.X

    # Typically 100 points, and 65 to 80 on one seed in six. Without predictor steps there are 12.
    assert_on_most_seeds(run, lambda X: assert_b_front(X, 1e-2), 15)


def test_a_budget_that_covers_the_whole_run_changes_nothing_but_its_predictions():
    whole = solve(Formula(b))
    result = solve(Formula(b), ("n_eval", int(1.3 * whole.algorithm.evaluator.n_eval)), surrogate=False)
    assert result.message.split("The search")[0] == whole.message.split("The search")[0]
    # Typically 1.03 times as many, though predicted points may save a few steps.
    assert result.algorithm.evaluator.n_eval > 0.9 * whole.algorithm.evaluator.n_eval
