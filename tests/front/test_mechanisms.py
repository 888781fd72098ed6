"""Each mechanism of the default method is worth something, as examples/ablation measures it."""

import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from formulas import Formula, b, solve
from pymoo.problems import get_problem
from runs import n_eval

ABLATION = Path(__file__).parents[2] / "examples" / "ablation"
FIRST_SEED = 101  # apart from those of the table in the docs
SEEDS, MANY_SEEDS = 6, 40
NOISY = (
    "Predictor steps", "Projected iterates", "Isolated points", "Starts without constraints", "CMA-ES",
    "Optimism", "Damping", "Continuation", "Finding quantised inputs",
)  # fmt: skip
VOLUME, GAP, COST, CONVERGED = range(4)

# A problem, and what is lost on it without the mechanism.
LOSSES = {
    "Second-order correction": ("Ball, undefined outside", COST),
    "Shrinking ρ at the minima": ("Steep end", GAP),
    "Bundles": ("Rotated 1-norm", CONVERGED),
    "Scale factors": ("Mixed units", CONVERGED),
    "Finding quantised inputs": ("Ball, a rounded input", VOLUME),
    "Two steps of differences": ("Ball, a rounded constraint", CONVERGED),
    "One difference for all bounds": ("ZDT1", COST),
    "Predictor steps": ("Ball, 150 evaluations", VOLUME),
    "Projected iterates": ("Ball, 150 evaluations", VOLUME),
    "Inherited Hessians": ("Rotated ellipsoids", COST),
    "Diagonal Hessians": ("Order quantities", COST),
    "Damping": ("Decay fit", COST),
    "Starts on a spline": ("Two groups", COST),
    "Small waves": ("Two groups", COST),
    "Borrowed Jacobians": ("Ball", COST),
    "Continuation": ("ZDT3", GAP),
    "Isolated points": ("OSY", GAP),
    "Multistart": ("A well off the axes", VOLUME),
    "Starts without constraints": ("Power flow", VOLUME),
    "Coordinate search": ("MW1", VOLUME),
    "CMA-ES": ("Rotated Rastrigin", VOLUME),
    "Genetic algorithm": ("WFG1, 25,000 evaluations", VOLUME),
    "Surrogate": ("Ball, 50 evaluations", VOLUME),
    "Steps on the surrogate": ("Two equalities, 60 evaluations", VOLUME),
    "Warped outputs": ("Steep valleys, 50 evaluations", VOLUME),
    "Optimism": ("ZDT3, 50 evaluations", VOLUME),
    "Caution": ("Ball, 50 evaluations", VOLUME),
    "The surrogate's Hessians": ("Rotated ellipsoids, unlimited evaluations", COST),
}


@pytest.fixture
def ablation(monkeypatch):
    monkeypatch.syspath_prepend(ABLATION)
    return importlib.import_module


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", LOSSES)
def test_more_is_lost_without_it_than_with_other_random_numbers(mechanism, ablation):
    effects, (case, measure) = ablation("effects"), LOSSES[mechanism]
    seeds = range(FIRST_SEED, FIRST_SEED + (MANY_SEEDS if mechanism in NOISY else SEEDS))
    whole, placebo, without = (
        [effects.run(name, case, seed) for seed in seeds]
        for name in (None, ablation("mechanisms").PLACEBO, mechanism)
    )
    for reference in whole, placebo:
        losses = effects.losses(reference, without)[:, measure]
        mean, error = effects.interval(losses)
        assert mean > error


def test_the_page_and_these_tests_have_every_mechanism(ablation):
    mechanisms = ablation("mechanisms")
    page = (ABLATION.parents[1] / "docs" / "mechanisms.md").read_text(encoding="utf-8")
    assert list(LOSSES) == [
        *mechanisms.OF_THE_METHOD,
        *mechanisms.OF_THE_SEARCH,
        *mechanisms.OF_THE_SURROGATE,
    ]
    assert all(f"\n| {name} | " in page for name in [mechanisms.PLACEBO, *LOSSES])


@pytest.mark.slow
def test_the_script_prints_a_row_beside_the_placebo():
    command = [sys.executable, "-X", "utf8", ABLATION, "Borrowed Jacobians", "--only", "Ball", "--seeds", "2"]
    printed = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    assert [line.split(" | ")[0] for line in printed.splitlines()[-2:]] == [
        "| Nothing (placebo)",
        "| Borrowed Jacobians",
    ]


def two_valleys(X):
    """In x1, a local one near 1.5 and the best one near -1."""
    return b(X * [1, 0]) + np.minimum(0.5 + (X[:, 1:] - 1.5) ** 2, (X[:, 1:] + 1) ** 2)


def test_without_exploring_a_run_is_cheaper_and_stays_in_its_valley():
    plain, searching = (solve(Formula(b), explore=explore) for explore in (False, True))
    assert len(plain.F) == 100
    assert n_eval(plain) < n_eval(searching) - 50
    start = {"sampling": np.linspace([-1, 1.2], [2, 1.9], 10), "pop_size": 10}
    stuck, free = (solve(Formula(two_valleys), explore=explore, **start) for explore in (False, True))
    assert free.F.min() < 1e-6 < 0.1 < stuck.F.min()


def test_a_budget_is_spent_on_valleys_but_not_on_a_smooth_problem():
    def valleys(X):
        return b(X) + (1 - np.cos(25 * (X[:, 1:] @ [[1, 1], [-1, 1]] - 0.3))).sum(1, keepdims=True)

    rugged, smooth = (solve(Formula(function, 3), ("n_eval", 6000)) for function in (valleys, b))
    assert n_eval(smooth) < 2200  # typically 1,450, of which the sample takes 600; 3,500 with every search
    assert n_eval(rugged) > 4000
    assert "local fronts" in rugged.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4])
def test_a_run_keeps_points_on_islands_where_no_member_can_settle(seed):
    assert len(solve(get_problem("ctp4"), ("n_eval", 25_000), seed=seed, gradient="forward").F) >= 8
