"""What a run costs where the Pareto set is curved, and how exact its points are."""

import numpy as np
import pytest
from formulas import Formula, b, columns, count, solve
from models import B
from runs import n_eval
from scipy.optimize import brentq
from seeds import median_over_seeds

from pymoo_mosqp import MOSQP, refine
from pymoo_mosqp._front.filling import curved_starts

N_VAR = 12
CENTRE = np.linspace(0.2, 1.1, N_VAR)
STEEPNESS = np.linspace(1, 2.5, N_VAR)


def separable(X):
    """On its Pareto set, each variable solves an equation of its own."""
    return columns((X**2 + X**4).sum(axis=1), np.cosh(STEEPNESS * (X - CENTRE)).sum(axis=1))


def three_groups(X):
    """The losses of one linear classifier in three groups. Much of this front lies on its rim."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(3, 200, N_VAR))
    scores = (features @ rng.normal(size=(3, N_VAR, 1)))[..., 0]
    margins = features * np.sign(scores + rng.normal(size=(3, 200)))[..., None]
    losses = [np.logaddexp(0, -X @ own.T).mean(axis=1) for own in margins]
    return columns(*losses) + 1e-3 * (X**2).sum(axis=1, keepdims=True)


def efficient_design(weight):
    def slope(x, i):
        return weight * (2 * x + 4 * x**3) + (1 - weight) * STEEPNESS[i] * np.sinh(
            STEEPNESS[i] * (x - CENTRE[i])
        )

    return np.array([brentq(slope, -1, 2, args=(i,), xtol=1e-14) for i in range(N_VAR)])


def distance_from_front(f):
    """How much the second objective exceeds the least that is possible with this value of the first."""
    weight = brentq(lambda w: separable(efficient_design(w)[None])[0, 0] - f[0], 0, 1, xtol=1e-14)
    return f[1] - separable(efficient_design(weight)[None])[0, 1]


def jacobians_per_point(result):
    return n_eval(result) / len(result.X) / (N_VAR + 1)


def test_a_curve_costs_few_jacobians_for_each_point():
    def cost(seed):
        result = solve(Formula(separable, N_VAR), seed=seed)
        assert count(result, "converged") >= 98
        return jacobians_per_point(result)

    assert median_over_seeds(cost, 3) < 2.8


def test_separable_objectives_cost_less_than_the_same_ones_in_rotated_variables():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(N_VAR, N_VAR)))[0]

    def cost(function):
        problem = Formula(function, N_VAR, xl=-3, xu=3)
        return median_over_seeds(lambda seed: n_eval(solve(problem, pop_size=10, seed=seed)), 3)

    assert cost(separable) < 0.85 * cost(lambda X: separable(X @ axes))


def test_a_coupling_that_the_first_point_does_not_show_is_learnt_all_the_same():
    def function(X):
        excess = np.maximum(X.sum(axis=1, keepdims=True) - 2, 0)
        return separable(X) + 5 * excess**3

    starts = np.random.default_rng(0).uniform(-1, -0.8, (8, N_VAR))
    result = solve(Formula(function, N_VAR), pop_size=20, sampling=starts)
    assert result.algorithm._run.model.scaling.outputs.separable.all()
    assert count(result, "converged") >= 19


def cooling_fin(X):
    """Its metal against the temperature of its root. That is nearly linear only if the fin is thick."""
    resistance = np.full(len(X), np.inf)  # from a segment to the air, through those beyond it
    for thickness in X.T[::-1]:
        resistance = 1 / (N_VAR * thickness) + 1 / (1 / N_VAR + 1 / resistance)
    return columns(X.mean(axis=1), resistance)


def test_curvature_that_changes_by_decades_along_the_front_stalls_no_member():
    def unconverged(seed):
        result = solve(Formula(cooling_fin, N_VAR, xl=0.01, xu=1), seed=seed)
        widths = result.algorithm._run.model.scaling.variables.least_factors / 0.99
        assert widths.max() <= 1 + 1e-9
        return 100 - count(result, "converged")

    assert median_over_seeds(unconverged, 3) <= 1


def test_its_points_lie_on_the_true_front():
    F = solve(Formula(separable, N_VAR)).F
    errors = np.array([distance_from_front(f) for f in F[5:-5:10]])
    assert np.abs(errors).max() < 1e-6 * np.ptp(F[:, 1])


def test_most_members_stop_where_the_spline_puts_them(monkeypatch):
    def without_a_step():
        archive = solve(Formula(separable, N_VAR)).algorithm._run.archive
        return (archive.steps[archive.refined] == 0).sum()

    assert without_a_step() >= 78  # typically 90
    monkeypatch.setattr(curved_starts, "KERNELS", ())
    assert without_a_step() < 70  # typically 57


def test_refining_costs_little_more_than_one_jacobian_for_each_new_point():
    coarse = solve(Formula(separable, N_VAR), pop_size=25)
    spent = n_eval(coarse)
    fine = refine(coarse, pop_size=100)
    assert count(fine, "converged") >= 98
    assert n_eval(fine) - spent < 1.4 * 75 * (N_VAR + 1)


def test_the_rim_of_a_surface_gets_no_digits_that_change_nothing():
    def cost(seed):
        result = solve(Formula(three_groups, N_VAR, n_obj=3, xl=-5, xu=5), seed=seed)
        assert count(result, "converged") >= 98
        return jacobians_per_point(result)

    assert median_over_seeds(cost, 3) < 14  # typically 11, and 17 if all digits are sought


@pytest.mark.parametrize(
    ("problem", "tol", "expected"),
    [(Formula(b), None, 1e-4), (B(), None, 1e-5), (Formula(b), 1e-6, 1e-6), (B(), 1e-3, 1e-3)],
)
def test_the_default_tolerance_is_looser_only_for_differences(problem, tol, expected):
    result = solve(problem, pop_size=10, tol=tol)
    assert result.algorithm._run.front.settings.tol == expected
    assert result.opt.get("criticality").max() <= expected


def test_a_tolerance_of_zero_is_not_taken_for_the_default():
    with pytest.raises(ValueError, match="tol=0"):
        MOSQP(tol=0)


def test_a_slope_that_rounding_hides_is_no_quantisation():
    def function(X):
        return b(X[:, :2]) + 1 + 1e-11 * np.sin(X[:, 2:])

    assert count(solve(Formula(function, 3), pop_size=10), "converged") == 10
