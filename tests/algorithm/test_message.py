"""The message says how far to trust the result, and gives only advice that can be followed."""

from formulas import Formula, b, columns, solve
from models import B


def test_a_run_without_a_feasible_point_says_what_to_check():
    impossible = Formula(lambda X: columns(b(X), 1 + X[:, 0] ** 2), n_ieq=1)
    message = solve(impossible, pop_size=5, explore=False).message
    assert "Check the constraints' signs" in message
    assert "Converged" not in message


def test_an_empty_region_is_not_blamed_on_the_constraints():
    message = solve(B(), pop_size=5, explore=False, region={0: (-2, -1)}).message
    assert "No part of the front lies in the region" in message
    assert "constraints" not in message
