"""The formulas of the model and of the front, each alone."""

import numpy as np
import pytest
from tasks import evaluated, run, unit_scaling

from pymoo_mosqp._front.curve import Curve, axis_of
from pymoo_mosqp._front.selection import efficient, spread_out
from pymoo_mosqp._model.differences import differences
from pymoo_mosqp._model.noise import deviation
from pymoo_mosqp._model.pinned import pinned_jacobians


@pytest.mark.parametrize(("central", "tolerance"), [(False, 1e-7), (True, 1e-9)])
def test_differences_stay_inside_the_box_and_off_a_wall(central, tolerance):
    def function(X):
        assert ((X >= 0) & (X <= 1)).all()
        return np.where(X[:, :1] > 0.5, np.nan, np.exp(X))

    X = np.array([[0.0, 1.0], [0.5, 0.0]])
    jacobians, _ = run(
        differences(unit_scaling(2, central), evaluated(function, X), central=central), function
    )
    np.testing.assert_allclose(jacobians, np.exp(X)[:, None] * np.eye(2), atol=tolerance)


def test_noise_is_told_from_the_smooth_part():
    t = np.linspace(0, 1, 400)[:, None]
    samples = 5 + t**3 + [0, 1e-3] * np.random.default_rng(0).normal(size=(400, 2))
    samples[::7] = np.nan
    np.testing.assert_allclose(deviation(samples), [0, 1e-3], rtol=0.15, atol=1e-14)


@pytest.mark.parametrize("last_slope", [1, -1, 0])
def test_one_probe_confirms_pinned_variables_only_if_all_still_pull(last_slope):
    expected = np.array([[[1.0, *[1] * 9], [-1, *[1] * 9]]])
    true = expected[0].copy()
    true[:, -1], true[0, 0] = last_slope, 2

    def function(X):
        return X @ true.T

    point = evaluated(function, np.eye(10)[:1] / 2)
    task = pinned_jacobians(unit_scaling(10), point, expected, np.full((1, 2), 0.5), np.random.default_rng(0))
    (jacobian,), spent = run(task, function)
    if last_slope == 1:
        np.testing.assert_allclose(jacobian, true, atol=1e-7)
        assert spent == 2
    else:
        assert jacobian is None


def straight(positions, holes=(), sides=()):
    s = np.array(positions, dtype=float)
    return Curve(np.arange(len(s)), np.column_stack([s, -s]) / 2, s, np.array(holes), np.array(sides))


def test_gaps_are_filled_evenly_and_holes_are_left():
    curve = straight([0, 4, 10, 12], holes=[7], sides=[0])
    births = curve.fillings(curve.F, size=8, at_once=True, hold=False)
    np.testing.assert_allclose(births.aim @ [1, -1], [1, 2, 3, 11])


def test_a_hole_is_approached_from_the_side_that_has_not_failed():
    edges = straight([0, 4, 10, 12], holes=[4.1], sides=[1]).extensions(size=8)
    assert edges.parents.tolist() == [[2]]
    np.testing.assert_allclose(edges.aim @ [1, -1], [7])


def test_blends_follow_a_cubic_set_and_ignore_a_jump():
    curve = straight(np.arange(8))
    X = np.column_stack([curve.s, curve.s**3 / 200 + 50 * (curve.s > 6)])
    births = curve.fillings(X, size=15, at_once=True, hold=False)[:6]
    s = births.aim @ [1, -1]
    np.testing.assert_allclose((births.weights * X[births.parents, 1]).sum(1), s**3 / 200, atol=1e-12)


def test_a_curve_is_told_from_a_surface():
    t = np.linspace(0, 1, 5)
    assert axis_of(np.column_stack([t, t**2, 1 - t])).tolist() == [1, 1, -1]
    assert axis_of(np.eye(3)) is None


def test_a_loss_that_buys_next_to_nothing_is_dominated():
    assert efficient(np.array([[0, 4], [1e-9, 1], [1, 0]])).tolist() == [False, True, True]


def test_a_point_with_a_smaller_rho_keeps_a_smaller_gain():
    F = np.array([[0, 4], [1e-9, 1], [1, 0]])
    assert efficient(F, np.array([1e-12, 1e-4, 1e-4])).all()


def test_thinning_keeps_the_ends_and_drops_the_crowd():
    t = np.array([0, 0.01, 0.49, 0.5, 0.99, 1])
    assert spread_out(np.column_stack([t, 1 - t]), 3).tolist() == [0, 3, 5]
