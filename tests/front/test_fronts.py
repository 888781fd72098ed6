"""The default method on problems whose fronts are known."""

import warnings

import moocore
import numpy as np
import pytest
from formulas import Formula, b, columns, count, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from pymoo.indicators.igd import IGD
from pymoo.problems import get_problem
from scipy.spatial.distance import cdist, pdist
from seeds import assert_on_most_seeds, median_over_seeds

from pymoo_mosqp import MOSQP, problems
from pymoo_mosqp._front.geometry import spread_out
from pymoo_mosqp._front.search import genetic, schedule


def above_zdt1(F):
    return np.abs(F[:, 1] - 1 + np.sqrt(F[:, 0]))


def widest_gap(values, low=0, high=1):
    return np.diff(np.r_[low, np.sort(values), high]).max()


@pytest.mark.parametrize("options", [{}, {"qp_solver": "osqp"}, {"gradient": "forward"}], ids=str)
def test_zdt1_is_exact_and_even(options):
    result = solve(get_problem("zdt1"), **options)
    assert len(result.F) >= 95
    assert above_zdt1(result.F).max() <= 1e-6
    assert widest_gap(result.F[:, 0]) <= 0.025
    assert count(result, "converged") >= 85  # typically 100; with OSQP, one seed in ten gives about 93


def test_dtlz2_lies_on_the_sphere_and_reaches_its_corners():
    directions = np.abs(np.random.default_rng(0).normal(size=(2000, 3)))
    sphere = directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def distances_in_spacings(seed):
        """From the sphere to the nearest point: for 95% of it, and for all."""
        F = solve(get_problem("dtlz2"), seed=seed).F
        assert len(F) >= 95
        assert np.abs(np.linalg.norm(F, axis=1) - 1).max() <= 1e-6
        assert F.max(0).min() > 0.99
        return np.quantile(cdist(sphere, F).min(1), [0.95, 1]) / pdist(F).min()

    most, farthest = median_over_seeds(distances_in_spacings, 5)
    assert most < 1.8  # typically 1.3
    assert farthest < 4  # typically 2.2, but one seed in four leaves a hole of 3 or more


def test_a_piece_of_a_surface_that_is_found_last_is_filled():
    """On about one seed in three, a search finds DTLZ7's fourth piece when the others are already full."""
    problem = get_problem("dtlz7", n_var=6)

    def points_on_emptiest_piece(seed):
        F = solve(problem, pop_size=40, seed=seed).F
        pieces = (F[:, :2] > 0.5) @ [1, 2]
        _, counts = np.unique(pieces, return_counts=True)
        return counts.min()

    assert min(map(points_on_emptiest_piece, range(1, 9))) >= 3  # typically 8


def test_the_genetic_search_presses_towards_a_front_of_many_objectives(monkeypatch):
    """WFG7's front is a sphere, once objective j is divided by 2j. Its kinks leave the work to the search."""
    problem = get_problem("wfg7", n_var=16, n_obj=6, k=10)
    radii = []

    def recorded(front, work, population):
        filters = list(warnings.filters)
        population = yield from genetic.next_population(front, work, population)
        assert warnings.filters == filters  # pymoo's survival would change them
        on_sphere = front.objectives(population) / (2 * np.arange(1, 7))
        radii.append(np.median(np.linalg.norm(on_sphere, axis=1)))
        return population

    monkeypatch.setattr(schedule, "next_population", recorded)
    monkeypatch.setattr(schedule.Search, "_next_kind", lambda *_: schedule.SearchKind.GENETIC)
    solve(problem, ("n_eval", 10_000), pop_size=20, gradient="forward")
    assert radii[0] < 1.15  # typically 1.03, and 1.28 by crowding distance


def test_an_even_choice_among_many_objectives_passes_over_points_that_lag():
    directions = np.abs(np.random.default_rng(0).normal(size=(600, 6)))
    radii = np.tile([1, 1.3], 300)
    F = radii[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)

    chosen = spread_out(F, 60, may_lag=np.ones(len(F), dtype=bool))
    assert len(chosen) == 60
    assert (radii[chosen] == 1).mean() > 0.8


def test_a_curve_among_three_objectives_is_even():
    F = solve(get_problem("dtlz5")).F
    gaps = np.abs(np.diff(F[np.argsort(F[:, 2])], axis=0)).sum(1)
    assert len(F) == 100
    assert gaps.max() < 1.5 * gaps.mean()


def test_bnh_is_full_within_100_generations():
    assert len(solve(get_problem("bnh"), ("n_gen", 100)).F) >= 95


def test_mw3_is_solved_although_its_trace_is_false():
    result = solve(get_problem("mw3"), pop_size=60)
    assert len(result.F) >= 50
    assert (result.G <= 0).all()
    assert IGD(get_problem("mw3").pareto_front())(result.F) < 0.01


def test_welded_beam_reaches_its_known_ends():
    result = solve(get_problem("welded_beam"))
    assert (result.G <= 0).all()
    np.testing.assert_allclose(result.F.min(0), [2.38096, 2.1952 / 5000], rtol=1e-4)


def test_the_front_so_far_never_gets_worse():
    algorithm, volumes = MOSQP(gradient="forward").setup(get_problem("welded_beam"), seed=1), []
    for _ in range(45):
        algorithm.next()
        volumes.append(moocore.hypervolume(algorithm.opt.get("F"), ref=[40, 0.02]))
    assert (volumes >= 0.995 * np.maximum.accumulate(volumes)).all()


@pytest.mark.parametrize("name", ["OSY", "TNK", "SRN", "ZDT3", "SK1", "MLF1", "Deb41", "GE2", "DTLZ1n2"])
def test_every_piece_of_a_front_is_found(name):
    """OSY, TNK, ZDT3 and Deb41 miss a part on up to one seed in ten."""
    problem = problems.get_problem(name)
    front = problem.pareto_front()
    span = np.ptp(front, axis=0)

    def run(seed):
        result = solve(problem, gradient="forward", seed=seed)
        assert len(result.F) >= 95
        assert (result.CV == 0).all()
        return result.F

    def check(F):
        assert cdist(front / span, F / span).min(1).max() < 0.04  # typically 0.01

    assert_on_most_seeds(run, check)


def test_a_short_branch_from_the_edge_of_a_hole_is_found():
    """It leaves OSY's corner (-116, 6) without a slope in f1, so no tangent points to it."""

    def run(seed):
        return solve(problems.get_problem("OSY"), gradient="forward", seed=seed).F

    def check(F):
        assert ((F[:, 1] > 8) & (F[:, 1] < 16)).sum() >= 3  # typically 6

    assert_on_most_seeds(run, check)


@pytest.mark.slow
def test_a_gap_whose_filling_finds_a_known_point_is_a_hole():
    """CTP2's front is in many short pieces. A gap that is tried again and again uses up the attempts."""
    result = solve(get_problem("ctp2"), pop_size=40, gradient="forward")
    assert "gave up" not in result.message


def test_local_fronts_are_left_behind():
    result = solve(get_problem("zdt4", n_var=5), pop_size=20, gradient="forward")
    assert len(result.F) == 20
    assert above_zdt1(result.F).max() <= 1e-6
    assert "local fronts" in result.message


def test_an_easy_problem_does_not_pay_for_global_search():
    def cost(seed):
        result = solve(Formula(b), seed=seed)
        assert "local fronts" not in result.message
        return result.algorithm.evaluator.n_eval

    assert median_over_seeds(cost) < 820  # typically 735, and 900 if the front is in doubt


def test_starts_that_hide_two_objectives_still_give_all_corners():
    F = solve(get_problem("dtlz4", n_var=5), pop_size=15, gradient="forward").F
    assert F.max(0).min() > 0.99


def test_variables_on_their_bounds_share_one_probe():
    result = solve(get_problem("zdt2"), gradient="forward")
    assert count(result, "converged") == 100
    assert result.algorithm.evaluator.n_eval < 100 * 30 / 2


def test_a_thousand_variables():
    F = solve(get_problem("zdt1", n_var=1000)).F
    assert (above_zdt1(F) <= 1e-5).sum() >= 95
    assert widest_gap(F[:, 0]) <= 0.025


def test_many_variables_off_their_bounds_with_a_constraint():
    n, weights = 200, np.linspace(1, 5, 200)

    def function(X):
        return columns(X**2 @ weights, (X - 1) ** 2 @ weights, X[:, 0] - 0.5)

    result = solve(Formula(function, n, n_ieq=1), pop_size=10, tol=1e-5)
    assert count(result, "converged") == 10
    assert np.ptp(result.X[:, 1:], axis=1).max() < 1e-3
    np.testing.assert_allclose(result.X[:, 0], np.minimum(result.X[:, 1], 0.5), atol=1e-3)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32 - 1), st.integers(1, 3), st.integers(2, 5))
def test_converged_points_satisfy_the_kkt_conditions(seed, n_obj, n_var):
    """Random convex problems, checked with their true gradients and the reported multipliers."""
    rng = np.random.default_rng(seed)
    centres, A = rng.uniform(-1, 1, (n_obj, n_var)), rng.normal(size=(2, n_var))
    weights = rng.uniform(0.5, 3, (n_obj, n_var))

    def function(X):
        return columns((weights * (X[:, None] - centres) ** 2).sum(2), X @ A.T - 0.3)

    result = solve(Formula(function, n_var, n_obj, n_ieq=2, xl=-9.0, xu=9.0), pop_size=12, seed=seed)
    X, F, G, w, mu = result.opt[result.opt.get("status") == "converged"].get(
        "X", "F", "G", "weights", "multipliers"
    )
    assert len(X) >= 0.8 * len(result.opt)
    assert n_obj == 1 or moocore.is_nondominated(F).all()
    assert min(w.min(), mu.min(), -G.max()) >= 0
    np.testing.assert_allclose(w.sum(1), 1)
    np.testing.assert_allclose(
        np.einsum("kj,kji->ki", w, 2 * weights * (X[:, None] - centres)), -mu @ A, atol=1e-3
    )
    np.testing.assert_allclose(mu * G, 0, atol=1e-5)
