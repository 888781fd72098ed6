"""The test for outputs that are sums of one term for each variable."""

import numpy as np
from formulas import columns
from tasks import evaluated, for_random_cases, run, unit_scaling

from pymoo_mosqp._model.derivatives.separability import probe_count, separable_outputs


def marks(function, x, rng):
    """Which of the two objectives are found to be separable, and what that costs."""
    point = evaluated(function, np.array([x]))
    separable, cost = run(separable_outputs(unit_scaling(len(x)), point, rng), function)
    return separable.tolist(), cost


@for_random_cases
def test_a_weak_coupling_of_any_two_variables_is_found(seed):
    rng = np.random.default_rng(seed)
    n_var = int(rng.integers(2, 101))
    i, j = rng.choice(n_var, 2, replace=False)

    def function(X):
        sums = (np.exp(3 * X) + 1 / (0.1 + X)).sum(axis=1)
        return columns(sums, sums + 1e-4 * X[:, i] * X[:, j])

    x = rng.uniform(-0.2, 1.2, n_var).clip(0, 1)
    assert marks(function, x, rng) == ([True, False], probe_count(n_var))


def test_a_hundred_variables_take_fifteen_evaluations():
    assert probe_count(100) == 15


def test_an_output_that_is_constant_on_the_probes_shows_nothing():
    def function(X):
        return columns(X.sum(axis=1), np.maximum(X.prod(axis=1) - 0.5, 0))

    assert marks(function, [0.1, 0.1, 0.1], np.random.default_rng(0))[0] == [True, False]


def test_a_failure_on_a_probe_shows_nothing():
    def function(X):
        return np.where(X[:, :1] > 0.15, np.nan, X[:, :2])

    assert marks(function, [0.1, 0.1, 0.1], np.random.default_rng(0))[0] == [False, False]
