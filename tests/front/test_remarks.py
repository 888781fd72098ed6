"""What the message says of a front, and which constants are taken for failure codes."""

import numpy as np
import pyomo.environ as pe
import pytest
from formulas import Formula, b, columns, solve
from models import B
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Choice, Real

from pymoo_mosqp.adapters import PyomoProblem

AGREEING = {
    "one bowl": lambda X: columns((X**2).sum(1), 2 * (X**2).sum(1) + 1),
    "apart": lambda X: (X[:, :2] - 0.3) ** 2,
    "two fits": lambda X: columns(
        *(((X - 0.3) @ np.vander(t, 3).T) ** 2 @ np.ones(9) for t in np.linspace([0, 1], [1, 2], 9).T)
    ),
}


@pytest.mark.parametrize("name", AGREEING)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_convex_objectives_that_agree_are_said_to(name, seed):
    message = solve(Formula(AGREEING[name], 3), seed=seed, pop_size=30).message
    assert "The objectives agree" in message
    assert "local fronts" not in message


def test_objectives_that_conflict_are_not():
    assert "agree" not in solve(B(), pop_size=1).message


class Plants(ElementwiseProblem):
    """A cost that depends on the option alone. Beyond a wall the model may fail with that cost's value."""

    def __init__(self, dearest, wall=np.inf):
        self.plants, self.wall = (
            {"gas": (2e7, 1), "wind": (4e7, 2), "solar": (6e7, 3), "nuclear": (dearest, 20)},
            wall,
        )
        super().__init__(vars={"t": Real(bounds=(0, 1)), "plant": Choice(options=list(self.plants))}, n_obj=2)

    def _evaluate(self, x, out):
        cost, power = self.plants[x["plant"]]
        out["F"] = [1e12, -100] if x["t"] > self.wall else [cost, -power * (1 - (x["t"] - 0.6) ** 2)]


@pytest.mark.parametrize("dearest", [9e9, 1e10, 2.5e10])
def test_the_price_of_an_option_is_no_failure_code(dearest):
    result = solve(Plants(dearest))
    assert {x["plant"] for x in result.X} == {"gas", "wind", "solar", "nuclear"}
    assert "failure code" not in result.message


def test_a_code_beside_such_prices_is_still_one():
    result = solve(Plants(9e9, wall=0.7))
    assert result.F[:, 0].max() == 9e9
    assert "returned 1000000000000, which was taken for a failure code" in result.message


@pytest.mark.parametrize(
    ("plateau", "is_code"), [(3e9, False), (1e10, True), (np.finfo(np.float32).max, True)]
)
def test_size_alone_makes_no_code(plateau, is_code):
    def function(X):
        return columns(np.where(X[:, 0] > 0.7, plateau, b(X)[:, 0]), b(X)[:, 1])

    result = solve(Formula(function), pop_size=20, sampling=np.random.default_rng(0).uniform(-2, 2, (20, 2)))
    assert ("failure code" in result.message) == is_code
    assert (plateau in result.F) != is_code


def test_a_member_that_misses_a_linear_constraint_by_rounding_shows_no_local_front():
    hours = np.arange(48)
    sun, load = (
        np.maximum(0, np.sin(np.pi * (hours % 24 - 6) / 12)),
        50 + 20 * np.sin(np.pi * (hours - 9) / 12),
    )
    m = pe.ConcreteModel()
    m.size = pe.Var(["pv", "battery"], within=pe.NonNegativeReals)
    for name in "pv", "grid", "charge", "discharge", "stored":
        m.add_component(name, pe.Var(range(48), within=pe.NonNegativeReals))
    m.rows = pe.ConstraintList()
    for t in range(48):
        m.rows.add(m.pv[t] + m.grid[t] + m.discharge[t] - m.charge[t] == load[t])
        m.rows.add(m.pv[t] <= sun[t] * m.size["pv"])
        m.rows.add(m.stored[t] <= m.size["battery"])
        m.rows.add(m.stored[t] == m.stored[(t - 1) % 48] + 0.95 * m.charge[t] - m.discharge[t] / 0.95)
    bought = 180 * sum(m.grid.values())
    m.cost = pe.Objective(expr=140e3 * m.size["pv"] + 40e3 * m.size["battery"] + 80 * bought)
    m.co2 = pe.Objective(expr=0.3 * bought)
    for seed in range(1, 5):
        assert "local fronts" not in solve(PyomoProblem(m), seed=seed, pop_size=20, explore=False).message


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_last_digits_of_a_shared_minimum_show_no_local_front(seed):
    result = solve(Formula(lambda X: X[:, :2] ** 2, 3), seed=seed, pop_size=30)
    assert result.F.max() < 1e-12
    assert "local fronts" not in result.message
