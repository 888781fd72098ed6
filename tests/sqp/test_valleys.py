"""Following the narrow, curved valley of a squared mismatch."""

import numpy as np
from formulas import Formula, columns, count, solve
from runs import n_eval

from pymoo_mosqp._sqp import valleys

AXES = np.linspace(1, 4, 6)
CENTRE = np.linspace(0.1, 0.4, 6)
SEEDS = range(6)


class Shell(Formula):
    """The distance from a point, against the squared mismatch with an ellipsoid around it."""

    def __init__(self, fails_beyond=np.inf):
        super().__init__(self.values, len(AXES), xl=-2, xu=2)
        self.fails_beyond = fails_beyond  # a mismatch with which the gradient is NaN
        self.calls = 0
        self.hessian_calls = 0

    def values(self, X):
        self.calls += len(X)
        return columns(((X - CENTRE) ** 2).sum(axis=1), (X**2 @ AXES - 3) ** 2)

    def gradient(self, x):
        self.calls += 1
        assert (np.abs(x) <= 2).all()
        mismatch = x**2 @ AXES - 3
        if mismatch > self.fails_beyond:
            mismatch = np.nan
        return {"dF": [2 * (x - CENTRE), 4 * mismatch * AXES * x]}

    def hessian(self, x, weights, multipliers):
        self.calls += 1
        self.hessian_calls += 1
        of_mismatch = 8 * np.outer(AXES * x, AXES * x) + 4 * (x**2 @ AXES - 3) * np.diag(AXES)
        return 2 * weights[0] * np.eye(len(x)) + weights[1] * of_mismatch


def hessians_for_front(seed, **options):
    shell = Shell(**options)
    result = solve(
        shell, seed=seed, pop_size=10, gradient=shell.gradient, hessian=shell.hessian, explore=False
    )
    assert count(result, "converged") == 10
    assert result.F[:, 1].min() < 1e-5
    assert n_eval(result) == shell.calls
    return shell.hessian_calls


def test_it_saves_hessians(monkeypatch):
    following = sum(map(hessians_for_front, SEEDS))
    monkeypatch.setattr(valleys, "MIN_WALL_CURVATURE", np.inf)
    backtracking = sum(map(hessians_for_front, SEEDS))
    assert following < 0.85 * backtracking


def test_a_gradient_may_fail_on_the_walls():
    hessians_for_front(seed=1, fails_beyond=0.3)
