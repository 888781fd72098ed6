"""Models without bounds, in any units: the same front at about the same cost, and no false `converged`."""

import numpy as np
import pytest
import scipy.optimize
from formulas import Formula, b, columns, count, solve
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from models import B, assert_b_front, b_jacobian
from pymoo.problems import get_problem
from runs import n_eval
from scipy.integrate import solve_ivp
from seeds import assert_on_most_seeds, median_over_seeds
from tasks import for_random_cases, run, unit_scaling

from pymoo_mosqp._model.noise.solver_jumps import FIRST_PLACES, SolverJumps, jumps_along

OPEN = {"xl": -np.inf, "xu": np.inf}


# Missing and huge bounds


@pytest.mark.parametrize(("far", "guess"), [(np.inf, None), (1e20, None), (1e30, None), (1e9, [1.5, -0.5])])
def test_missing_and_huge_bounds_cost_what_tight_ones_do(far, guess):
    result = solve(Formula(b, xl=-far, xu=far), pop_size=20, sampling=guess)
    assert_b_front(result.X, points=20)
    assert count(result, "converged") == 20
    assert n_eval(result) < 1.3 * n_eval(solve(Formula(b), pop_size=20, sampling=guess))
    assert "local fronts" not in result.message


def test_bounds_that_are_both_huge_are_a_range():
    result = solve(Formula(lambda X: b(X / 1e20 - [0.5, 1]), xl=1e19, xu=3e20), pop_size=10)
    assert_b_front(result.X / 1e20 - [0.5, 1], points=10)


@pytest.mark.parametrize("has_guess", [True, False])
@pytest.mark.parametrize("name", ["bnh", "welded_beam"])
def test_bounds_may_be_written_as_constraints_in_wild_units(name, has_guess):
    inner = get_problem(name)
    units = np.array([1e4, 1e-4, 1e-2, 1e3])[: inner.n_var]

    def function(X):
        return columns(*inner.evaluate(X / units), inner.xl * units - X, X - inner.xu * units)

    problem = Formula(function, inner.n_var, n_ieq=inner.n_ieq_constr + 2 * inner.n_var, **OPEN)
    result = solve(problem, pop_size=20, sampling=(inner.xl + inner.xu) / 3 * units if has_guess else None)
    bounded = solve(inner, pop_size=20, gradient="forward")
    assert count(result, "converged") == 20
    np.testing.assert_allclose(result.F.min(0), bounded.F.min(0), rtol=1e-4, atol=1e-4)
    assert n_eval(result) < 1.6 * n_eval(bounded)


def test_a_state_without_a_guess_takes_its_scale_from_its_equation():
    def function(X):
        rate, concentration, profit = X.T
        balances = concentration * (rate + 1e-3) - 2, profit - 1e6 * rate * concentration
        return columns(-profit, rate, rate - 9e-3, *balances)

    problem = Formula(function, 3, n_ieq=1, n_eq=2, xl=np.array([0, 0, -np.inf]), xu=np.inf)
    result = solve(problem, pop_size=10, sampling=[1e-3, 500, 0])
    assert count(result, "converged") == 10
    np.testing.assert_allclose(result.F.min(0), [-1.8e6, 0], rtol=1e-6, atol=1e-8)


def with_cost(X, cost):
    return b(X[:, :2]) + cost[:, None]


# Each is a function of the points and of their miss, x[2] / size - 1; and its further variables and outputs.
FAINT = {
    "alone": (lambda X, miss: with_cost(X, miss**2), {}),
    "beside a constant": (lambda X, miss: with_cost(X, 1e3 + miss**2), {}),
    "in a constraint": (lambda X, miss: columns(b(X[:, :2]), miss**2 - X[:, 1] - 1e-6), {"n_ieq": 1}),
    "with a bound as a constraint": (lambda X, miss: columns(with_cost(X, miss**2), -X[:, 2]), {"n_ieq": 1}),
    "in a bent constraint": (
        lambda X, miss: columns(with_cost(X, miss**2), 1 - X[:, 2] * (3 + X[:, 0])),
        {"n_ieq": 1},
    ),
    "tied to another": (
        lambda X, miss: columns(with_cost(X, miss**2), (X[:, 2] - 2 * X[:, 3]) / 1e3),
        {"n_eq": 1},
    ),
}


@pytest.mark.parametrize("size", [1e9, 2e11])
@pytest.mark.parametrize("name", FAINT)
def test_an_open_variable_of_a_large_natural_size_reaches_its_optimum(name, size):
    function, counts = FAINT[name]
    bounds = {"xl": np.array([-2, -2, 0, 0]), "xu": np.array([2, 2, np.inf, np.inf])}
    problem = Formula(lambda X: function(X, X[:, 2] / size - 1), 4, **counts, **bounds)
    result = solve(problem, pop_size=6, explore=False)
    is_converged = result.opt.get("status") == "converged"
    assert is_converged.sum() >= 4
    assert result.X[is_converged, 2] == pytest.approx(size, rel=0.05)


@pytest.mark.parametrize("size", [-1e9, 2e11, 1e16])
def test_every_variable_may_have_a_large_natural_size(size):
    result = solve(Formula(lambda X: 10 + b(X / size - 1), **OPEN), pop_size=10, explore=False)
    assert count(result, "converged") == 10
    assert_b_front(result.X / size - 1, points=10)


def test_a_steep_state_is_never_probed_far_away():
    def function(X):
        assert np.abs(X).max() < 700  # beyond it, math.exp would raise an error
        return columns(b(X[:, :2]), np.exp(X[:, 2]) - 3 - X[:, 0], np.exp(X[:, 3]) - 3 - X[:, 1])

    problem = Formula(function, 4, n_ieq=1, n_eq=1, **OPEN)
    assert count(solve(problem, pop_size=6, sampling=np.ones(4), explore=False), "converged") == 6


class Random(Formula):
    """Convex objectives of z = x / units, in their own units, on a ball and a plane."""

    def __init__(self, rng, is_bounded):
        n = int(rng.integers(2, 6))
        self.units, self.sizes = 10 ** rng.uniform(-4, 4, n), 10 ** (rng.uniform(-4, 4, 4) * [1, 1, 1, 0])
        self.roots, self.centres = rng.normal(size=(2, n, n)), rng.normal(size=(2, n))
        self.normal, self.guess = rng.normal(size=n) * (n > 2), rng.normal(size=n) * (rng.random(n) < 0.7)
        box = 5 * self.units if is_bounded else np.inf
        super().__init__(lambda X: self.at(X / self.units) * self.sizes, n, n_ieq=1, n_eq=1, xl=-box, xu=box)

    def at(self, Z):
        squares = (((Z[None] - self.centres[:, None]) @ self.roots) ** 2).sum(2)
        return columns(squares[0], np.sqrt(1 + squares[1]), (Z**2).sum(1) - 2, Z @ self.normal)

    def gain_from(self, z, scale):
        """The most by which SLSQP lowers both objectives, in `scale`."""
        start = self.at(z[None])[0]

        def slacks(u):
            values = self.at(u[None, 1:])[0]
            return np.r_[(start - values)[:2] / scale - u[0], -values[2]]

        rules = [{"type": "ineq", "fun": slacks}]
        rules += [{"type": "eq", "fun": lambda u: u[1:] @ self.normal}] * bool(self.normal.any())
        u = scipy.optimize.minimize(lambda u: -u[0], np.r_[0, z], constraints=rules, tol=1e-12).x
        return u[0] if slacks(u).min() > -1e-8 else 0


@settings(max_examples=16, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32 - 1), is_bounded=st.booleans(), most=st.sampled_from([150, 300, 5000]))
def test_slsqp_cannot_improve_a_converged_point(seed, is_bounded, most):
    problem = Random(np.random.default_rng(seed), is_bounded)
    guess = problem.guess * problem.units
    result = solve(problem, ("n_eval", most), seed, pop_size=6, sampling=guess, surrogate=False)
    assert most < 5000 or count(result, "converged") >= len(result.X) - 1
    Z = np.atleast_2d(result.X) / problem.units
    scale = np.maximum(np.ptp(problem.at(Z)[:, :2], axis=0), 0.01)
    for z in Z[result.opt.get("status") == "converged"]:
        assert problem.gain_from(z, scale) < 1e-4


@pytest.mark.parametrize("most", [40, 60, 90, 130])
def test_a_run_that_is_cut_short_in_a_vast_box_calls_nothing_converged_that_is_not(most):
    problem = Formula(lambda X: b(X) + X[:, 1:] ** 4, xl=-1e5, xu=1e5)
    result = solve(problem, ("n_eval", most), pop_size=10, surrogate=False)
    assert (np.abs(result.X[result.opt.get("status") == "converged"] - [0.5, 0]) < [0.501, 1e-3]).all()


def test_slsqp_improves_a_point_that_is_not_efficient():
    problem = Random(np.random.default_rng(1), is_bounded=False)
    assert problem.gain_from(np.zeros(problem.n_var), np.ones(2)) > 1e-2


# Feasibility. The problems are from CUTEst: Hock and Schittkowski (1981), and R. Byrd's two spheres.

CUTEST = {
    "HS10": (lambda x, y: [x - y, 3 * x**2 - 2 * x * y + y**2 - 1], {"n_ieq": 1}, [-10, 10], -1),
    "HS27": (
        lambda x, y, z: [(x - 1) ** 2 / 100 + (y - x**2) ** 2, x + z**2 + 1],
        {"n_eq": 1},
        [2, 2, 2],
        0.04,
    ),
    "HS64": (
        lambda x, y, z: [
            5 * x + 50_000 / x + 20 * y + 72_000 / y + 10 * z + 144_000 / z,
            4 / x + 32 / y + 120 / z - 1,
        ],
        {"n_ieq": 1, "xl": 1e-5},
        [1, 1, 1],
        6299.842428,
    ),
    "BYRDSPHR": (
        lambda x, y, z: [-x - y - z, x**2 + y**2 + z**2 - 9, (x - 1) ** 2 + y**2 + z**2 - 9],
        {"n_eq": 2},
        [5, 1e-4, -1e-4],
        -0.5 - 17.5**0.5,
    ),
}


@pytest.mark.parametrize("name", CUTEST)
def test_one_valley_needs_no_search(name):
    formulas, options, guess, least = CUTEST[name]

    def function(X):
        objective, *constraints = formulas(*X.T)
        return columns(objective, ((X - guess) ** 2).sum(1), *constraints)

    def run(seed):
        problem = Formula(function, len(guess), **OPEN | options)
        result = solve(problem, seed=seed, pop_size=5, sampling=guess, explore=False)
        assert result.success
        return result

    def check(result):
        assert result.F[:, 0].min() == pytest.approx(least, rel=1e-5)
        assert "local fronts" not in result.message
        assert n_eval(result) < 2000  # BYRDSPHR typically takes 1,100, and the others 500 or fewer

    assert_on_most_seeds(run, check, 5)


def test_the_feasible_set_may_be_very_far_away():
    problem = Formula(
        lambda X: columns(b(X), 1e7 - X[:, 1] - X[:, 0] ** 2 / (1 + X[:, 0] ** 2)), n_ieq=1, **OPEN
    )
    result = solve(problem, pop_size=5, sampling=[0.0, 1.0], explore=False)
    assert result.X[:, 1] == pytest.approx(1e7, rel=1e-6)


def test_a_run_without_a_feasible_point_ends_where_the_violation_is_stationary():
    problem = Formula(lambda X: columns(b(X), 1 + (X - [30, -40]) ** 2 @ [1, 100]), n_ieq=1, **OPEN)
    result = solve(problem, sampling=[0.0, 0.0], explore=False, return_least_infeasible=True)
    np.testing.assert_allclose(result.X, [[30, -40]], atol=0.01)


def test_an_end_that_a_constraint_sets_is_not_doubted():
    def function(X):
        y = X[:, 0] + X[:, 1] ** 2 + 3 * np.sin(X[:, 2])
        return columns(((X + 1) ** 2).sum(1), -y, y - 3)

    result = solve(Formula(function, 3, n_ieq=1), pop_size=10, explore=False, sampling=[1.5, 1.5, -0.5])
    assert result.F[:, 1].min() == pytest.approx(-3, abs=1e-6)
    assert "F[1]" not in result.message


# Decades


@pytest.mark.parametrize("seed", [1, 2])
def test_bounds_that_span_decades_do_as_well_as_their_logarithms(seed):
    def bowls(Z):
        return ((Z[:, None] - [[-3, 1, -2], [1, -2, -2]]) ** 2).sum(2)

    low, high = np.array([-6.0, -4, -5]), np.array([2.0, 3, 1])
    options = {"seed": seed, "pop_size": 20, "tol": 1e-5}
    plain = solve(Formula(lambda X: bowls(np.log10(X)), 3, xl=10**low, xu=10**high), **options)
    logarithms = solve(Formula(bowls, 3, xl=low, xu=high), **options)
    assert count(plain, "converged") == 20
    np.testing.assert_allclose(np.sqrt(plain.F).sum(1), 5, rtol=1e-6)
    assert n_eval(plain) < 2 * n_eval(logarithms)


def test_a_bound_that_only_guards_a_division_changes_nothing():
    def function(X):
        return columns(X**2 @ [1, 2, 3, 5], -X @ [1, 1.5, 1.8, 2.5], X.sum(1) - 1)

    def ratio_of_costs(seed):
        guarded, plain = (
            solve(Formula(function, 4, n_eq=1, xl=low, xu=1.0), seed=seed, pop_size=20) for low in (1e-9, 0.0)
        )
        assert count(guarded, "converged") == 20
        np.testing.assert_allclose(guarded.F.min(0), plain.F.min(0), rtol=1e-6)
        return n_eval(guarded) / n_eval(plain)

    assert median_over_seeds(ratio_of_costs) < 1.6  # typically 1.15, and 2.8 with steps in the logarithm


# Solvers inside the model


@pytest.mark.parametrize("rtol", [1e-2, 1e-10])
def test_a_loose_ode_solver_is_noticed(rtol):
    def errors(p):
        def rate(t, y):
            return -p[0] * y / (p[1] + abs(y))

        y = solve_ivp(rate, (0, 3), [2.0], "LSODA", t_eval=[1, 2, 3], rtol=rtol, atol=rtol / 1e3).y[0]
        return ((y - [[1.2, 0.5, 0.1], [1.4, 0.9, 0.6]]) ** 2).sum(1)

    def is_noticed(seed):
        problem = Formula(lambda X: np.array([errors(p) for p in X]), xl=0.3, xu=2.0)
        result = solve(problem, seed=seed, pop_size=10, explore=False)
        has_remark = "tighten the tolerances" in result.message
        assert has_remark == (count(result, "converged") == 0)
        return has_remark

    if rtol > 1e-3:
        assert is_noticed(seed=1)
        assert sum(is_noticed(seed) for seed in range(2, 10)) >= 7  # one run in 70 meets too few jumps
    else:
        assert not is_noticed(seed=1)


def test_a_run_in_which_no_member_falters_still_searches_one_line_for_jumps():
    def lines(problem):
        return solve(problem, pop_size=10, explore=False).algorithm._run.solver_jumps.lines

    assert lines(Formula(b)) == 1
    assert lines(B()) == 0  # its gradients are exact


@for_random_cases
def test_the_walls_of_the_box_are_no_jumps(seed):
    """A line through the middle of a narrow box would meet many of them, at one place after another."""
    rng = np.random.default_rng(seed)
    slopes, x = rng.normal(size=(30, 2)), rng.uniform(0.25, 0.4, 30)
    task = SolverJumps().after_line(unit_scaling(30), x, x[None], np.ones(2), seed)
    roughness, spent = run(task, lambda X: X @ slopes)
    assert roughness.jumps == ()
    assert spent == len(FIRST_PLACES)


def jumps_of(function):
    def objectives(places):
        yield from ()
        return columns(*function(places))

    return run(jumps_along(objectives, np.full(2, 3e-5)), None)[0]


def test_small_jumps_are_found_beside_a_sharp_bend():
    jumps = jumps_of(lambda t: (np.log(t + 0.1), t**2 + 2e-3 * (t > 0.43) - 5e-4 * (t > 0.81)))
    assert jumps == pytest.approx([2e-3, 5e-4], rel=0.01)


@pytest.mark.parametrize("place", [0, 0.2, 0.37, 0.5, 0.93])
def test_kinks_and_roots_are_no_jumps(place):
    assert jumps_of(lambda t: (np.abs(t - place), 0.1 * t**0.1)) == []


def test_one_cliff_is_no_noise():
    result = solve(Formula(lambda X: b(X) + 0.02 * (X[:, :1] + X[:, 1:] > 0.5)), pop_size=20)
    assert "noisy" not in result.message
    assert count(result, "converged") >= 10


def test_a_gradient_function_may_fail():
    def gradient(x):
        return {"dF": b_jacobian(x) * (np.nan if 0.3 < x[0] < 0.6 else 1)}

    result = solve(B(), pop_size=20, gradient=gradient)
    assert_b_front(result.X, points=20)
    assert count(result, "converged") == 20


def test_a_pole_behind_a_near_bound_does_not_inflate_the_lengths():
    """A beam of fixed volume, whose thicknesses lie a hundredth of the box above their bound."""
    moments = np.linspace(1, 0.05, 20) ** 2

    def beam(X):
        return columns(X[:, 0], X**-3 @ moments, X.mean(1) - 0.1)

    def slopes(x):
        return {"dF": [np.eye(20)[0], -3 * moments * x**-4], "dH": np.full(20, 0.05)}

    problem = Formula(beam, 20, n_eq=1, xl=0.01, xu=10.0)
    result = solve(problem, pop_size=20, sampling=np.full(20, 0.1), gradient=slopes)
    assert count(result, "converged") >= 18
    # The second thickness bends the compliance by its range within this length.
    length = np.sqrt(np.ptp(result.F[:, 1]) / (12 * moments[1] * 0.1**-5))
    assert length / 10 < result.algorithm._run.model.scaling.variables.least_factors[1] < 10 * length
