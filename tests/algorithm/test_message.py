"""The message says how far to trust the result, and gives only advice that can be followed."""

import numpy as np
import pytest
from formulas import Formula, b, columns, count, solve
from models import B

from pymoo_mosqp import refine


def test_a_good_run_says_what_converged_proves_and_what_it_does_not():
    message = solve(B(), pop_size=5).message
    assert "Converged points passed a test that no small step improves" in message
    assert "A better front may still lie far away" in message
    assert "refine" not in message
    assert "Check" not in message


@pytest.mark.parametrize("surrogate", [False, True])
def test_unfinished_points_come_with_the_advice_to_refine_once(surrogate):
    result = solve(Formula(b), ("n_eval", 25), pop_size=10, surrogate=surrogate)
    for status in set(result.opt.get("status")):
        assert f"{status.capitalize()} points" in result.message
    assert result.message.count("refine(result)") == 1
    assert count(refine(result), "converged") >= 8


def test_a_model_that_fails_everywhere_gets_advice_on_its_bounds():
    message = solve(Formula(lambda X: np.nan * b(X)), ("n_eval", 20), pop_size=5).message
    assert "Narrow the bounds" in message


def test_a_run_without_a_feasible_point_says_what_to_check():
    impossible = Formula(lambda X: columns(b(X), 1 + X[:, 0] ** 2), n_ieq=1)
    message = solve(impossible, pop_size=5, explore=False).message
    assert "Check the constraints' signs" in message
    assert "Converged" not in message


def test_an_empty_region_is_not_blamed_on_the_constraints():
    message = solve(B(), pop_size=5, explore=False, region={0: (-2, -1)}).message
    assert "No part of the front lies in the region" in message
    assert "constraints" not in message
    assert "Converged" not in message
