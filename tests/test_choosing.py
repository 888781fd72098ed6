"""From a front to a decision: `design_at`, `knee`, slopes, and arrays by name."""

import pickle

import numpy as np
import pytest
from formulas import Formula, columns, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.result import Result
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from runs import shown

from pymoo_mosqp import MOSQP, design_at, knee, refine, to_frame
from pymoo_mosqp._results.profiles import profiles


def bowls(X, factor=1):
    """Their front is sqrt(f0) + sqrt(f1 / factor) = 1."""
    return columns(X[:, 0] ** 2 + X[:, 1] ** 2, factor * ((X[:, 0] - 1) ** 2 + X[:, 1] ** 2))


@pytest.fixture(scope="module")
def front():
    return solve(Formula(bowls), pop_size=11)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(1e-4, 0.99), st.sampled_from([0, 1, "f0", "f1"]))
def test_a_design_has_the_value_and_lies_on_the_front(front, value, key):
    design = design_at(front, {key: value})
    assert design.F[int(str(key)[-1])] == pytest.approx(value, abs=1e-6)
    assert np.sqrt(design.F).sum() == pytest.approx(1, abs=1e-5)
    assert design.get("status") == "converged"


def test_the_result_and_its_hooks_are_left_alone(tmp_path, capsys):
    calls = []
    algorithm = MOSQP(5, callback=lambda _: calls.append(1), store=tmp_path / "runs")
    result = minimize(Formula(bowls), algorithm, seed=1, verbose=True, save_history=True)
    before = shown(result.algorithm), len(calls), len(result.history), capsys.readouterr()
    for end in result.F[[0, -1]]:
        assert design_at(result, {0: end[0]}).F == pytest.approx(end, abs=1e-3)
    np.testing.assert_equal((shown(result.algorithm), len(calls), len(result.history)), before[:3])
    assert not capsys.readouterr().out
    assert len(refine(result, pop_size=12).X) == 12


def test_it_goes_on_from_a_short_run_a_region_or_a_pickle(front):
    short, part = (
        solve(Formula(bowls), ("n_eval", 30)),
        solve(Formula(bowls), pop_size=3, region={"f0": (0.2, 0.3)}),
    )
    for result in short, part, pickle.loads(pickle.dumps(front)):
        assert design_at(result, {0: 0.25}).F == pytest.approx([0.25, 0.25], abs=1e-6)


def test_a_gap_is_refused_and_each_piece_is_served():
    result = solve(get_problem("zdt3", n_var=4), pop_size=30)
    for f in 0.05, 0.2, 0.43, 0.63, 0.84:
        assert design_at(result, {0: f}).F[1] == pytest.approx(
            1 - f**0.5 - f * np.sin(10 * np.pi * f), abs=1e-5
        )
    for f in 0.09, 0.13, 0.175, 0.3, 0.405, 0.55, 0.815:
        with pytest.raises(ValueError, match=r"in a gap.*f0 from .* to 0\.85"):
            design_at(result, {0: f})


def test_on_a_surface_two_objectives_are_held():
    result = solve(get_problem("dtlz2", n_var=5), pop_size=20)
    assert design_at(result, {0: 0.6, "f2": 0.48}).F == pytest.approx([0.6, 0.64, 0.48], abs=1e-5)
    with pytest.raises(ValueError, match="beyond its edge"):
        design_at(result, {0: 0.9, 1: 0.9})


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({0: 1.2}, "f0 = 1.2 lies outside the front, which has f0 from"),
        ({"mass": 0.3}, "key 'mass'.*'f0', 'f1'"),
        ({0: 0.3, 1: 0.3}, "values for 1 of the objectives"),
        (0.3, "needs a dict"),
        ({0: np.nan}, "finite number"),
    ],
)
def test_bad_values_are_named(front, values, named):
    with pytest.raises(ValueError, match=named):
        design_at(front, values)


def result_with(F):
    result = Result()
    result.F = np.array(F, dtype=float)
    return result


def test_the_knee_ignores_units_and_order_and_takes_any_result():
    F = np.array([[0, 1], [0.1, 0.6], [0.2, 0.2], [0.7, 0.1], [1, 0]])
    assert knee(result_with(F)) == 2
    assert knee(result_with(F[[2, 0, 4, 3, 1]] * [1e6, 1e-3] - 5)) == 0
    assert knee(result_with([*np.eye(3), [0.5, 0.5, 0], [0.3, 0.2, 0.3], [0.6, 0.6, 0.6]])) == 4
    assert knee(result_with([[1, 2]])) == knee(result_with([3])) == 0
    genetic = minimize(Formula(bowls), NSGA2(30), ("n_gen", 30), seed=1)
    assert genetic.F[knee(genetic)] == pytest.approx([0.25, 0.25], abs=0.1)
    with pytest.raises(ValueError, match="no front"):
        knee(Result())


def test_the_slope_is_in_the_users_units():
    table = to_frame(solve(Formula(lambda X: bowls(X, 1000), xl=[0.2, -1], xu=[0.8, 1]), pop_size=20))
    assert table["slope"].to_numpy() == pytest.approx(1000 * (1 - 1 / table["x0"]), rel=0.01)
    assert "front_slope" in to_frame(solve(Formula(bowls), pop_size=1), variables=["slope", "b"])


def test_names_are_grouped_along_their_longest_index():
    names = [
        "T",
        "z[0]",
        "z[1]",
        *(f"unit[{i}].c[{j},A]" for i in range(2) for j in (10, 9, 8, 7)),
        "x[0.5]",
        "x[1]",
        "x[2]",
    ]
    found = profiles(names)
    assert [one.label for one in found] == ["T", "z[0]", "z[1]", "unit[0].c[:,A]", "unit[1].c[:,A]", "x[:]"]
    assert found[3].runs(np.array([True, True, True, False])) == ["unit[0].c[7:10,A]"]
    assert found[3].runs(np.array([True, False, True, True])) == [f"unit[0].c[{j},A]" for j in (7, 9, 10)]
    assert found[5].runs(np.ones(3, bool)) == ["x[0.5 to 2]"]
