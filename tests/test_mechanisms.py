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

ABLATION = Path(__file__).parents[1] / "examples" / "ablation"
SEEDS = 12

# A problem, what is lost on it without the mechanism, how much at least, and the first seed to try.
LOSSES = {
    "Second-order correction": ("Ball, undefined outside", "cost", 2, 1),
    "Shrinking ρ at the ends": ("Steep end", "gap", 0.5, 1),
    "Bundles": ("Rotated 1-norm", "converged", 50, 1),
    "Lengths": ("Mixed units", "converged", 50, 1),
    "Stairs": ("Ball, a rounded input", "cost", 2, 1),
    "Two steps of differences": ("Ball, a rounded constraint", "converged", 30, 1),
    "Shared probes": ("ZDT1", "cost", 1.8, 1),
    "Foothold": ("Ball, undefined outside", "volume", 0.9, 1),
    "Waiting": ("Ball", "cost", 1.3, 1),
    "Predictions": ("Ball, 150 evaluations", "volume", 0.05, 1),
    "Landed iterates": ("Ball, 150 evaluations", "volume", 0.05, 1),
    "Cubic blends": ("Ball", "cost", 1.05, 1),
    "Inherited Hessians": ("Rotated ellipsoids", "cost", 2, 1),
    "Borrowed Jacobians": ("Ball", "cost", 1.2, 1),
    "Jumps to the best point": ("ZDT3", "cost", 1.5, 2),
    "Extensions": ("ZDT3", "gap", 0.04, 1),
    "Giving up far behind": ("ZDT6", "cost", 1.25, 4),
    "Strays": ("OSY", "gap", 0.1, 2),
    "Scans": ("ZDT6", "gap", 0.1, 1),
    "Quick scans": ("KURSAWE", "gap", 0.1, 6),
    "Restarts": ("TNK", "gap", 0.1, 2),
    "Relaxation": ("Power flow", "volume", 0.9, 1),
    "Genetic algorithm": ("Rotated ZDT4", "volume", 0.3, 2),
    "CMA-ES": ("Rotated ZDT4", "volume", 0.3, 1),
}


@pytest.fixture
def ablation(monkeypatch):
    monkeypatch.syspath_prepend(ABLATION)
    return importlib.import_module


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", LOSSES)
def test_something_is_lost_without(mechanism, ablation):
    """Some mechanisms only insure against bad luck, and which seeds have that depends on the rounding."""
    effects, (case, measure, least, first) = ablation("effects"), LOSSES[mechanism]

    def loss(seed):
        whole, without = (effects.run(name, case, seed) for name in (None, mechanism))
        return getattr(effects.effect([whole], [without]), measure)

    assert any(loss(seed) >= least for seed in range(first, first + SEEDS))


def test_the_page_and_these_tests_have_every_mechanism(ablation):
    page = (ABLATION.parents[1] / "docs" / "mechanisms.md").read_text(encoding="utf-8")
    table = page.split("ablation -->")[1]
    rows = [line.split(" | ")[0][2:] for line in table.strip().splitlines()[2:-2]]
    assert rows == list(LOSSES) == list(ablation("mechanisms").SWITCHES)


def test_the_script_prints_a_row():
    command = [sys.executable, "-X", "utf8", ABLATION, "Cubic blends", "--only", "Ball", "--seeds", "1"]
    printed = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    assert printed.splitlines()[-1].startswith("| Cubic blends | 1.")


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
    assert n_eval(smooth) < 1000 < 4000 < n_eval(rugged)
    assert "local fronts" in rugged.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4])
def test_a_run_keeps_points_on_islands_where_no_member_can_settle(seed):
    assert len(solve(get_problem("ctp4"), ("n_eval", 25_000), seed=seed, gradient="forward").F) >= 8
