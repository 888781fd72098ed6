"""Dominance, even choices and curves, each alone."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from tasks import for_random_cases

from pymoo_mosqp._front import geometry
from pymoo_mosqp._front.filling.curve import Curve
from pymoo_mosqp._front.geometry import (
    axis_of,
    beaten,
    distinct,
    efficient,
    farthest_first,
    lead_over,
    spread_out,
)
from pymoo_mosqp._model.requests import digests


def straight(positions, failed=()):
    s = np.array(positions, dtype=float)
    return Curve(np.arange(len(s)), np.column_stack([s, -s]) / 2, s, np.array(failed))


def test_gaps_are_filled_evenly_and_discontinuities_are_left():
    starts, widths = straight([0, 4, 10, 12], failed=[7]).starts(size=8)
    np.testing.assert_allclose(starts.places @ [1, -1], [2, 1, 3, 11])  # the middle of a gap comes first
    np.testing.assert_allclose(widths, [4, 2, 2, 2])


def test_a_wide_gap_may_be_bisected_only_twice():
    starts, _ = straight([0, 16, 18]).starts(size=19, min_share=1 / 3)
    np.testing.assert_allclose(starts.places @ [1, -1], [8, 4, 12, 17])


def test_a_crowded_point_goes_but_the_end_of_a_piece_stays():
    curve = straight([0, 0.1, 2, 3.9, 4, 10, 12], failed=[7])
    assert curve.uncrowded(size=5).positions.tolist() == [0, 2, 4, 10, 12]


def test_thinning_takes_from_a_crowd_before_it_opens_a_hole():
    positions = np.r_[np.linspace(0, 0.9, 17), 0.9 + 0.1 * np.linspace(0.1, 1, 10) ** 1.1]
    kept = spread_out(np.column_stack([positions, 1 - positions]), 20)
    assert set(range(17)) <= set(kept)


@for_random_cases
def test_thinning_a_curve_is_as_if_one_point_went_at_a_time(seed):
    rng = np.random.default_rng(seed)
    positions = np.sort(rng.random(60) ** 3)
    count = int(rng.integers(2, 60))
    expected = positions
    while len(expected) > count:
        expected = np.delete(expected, 1 + np.argmin(expected[2:] - expected[:-2]))
    kept = spread_out(np.column_stack([positions, 1 - positions]), count)
    np.testing.assert_array_equal(positions[kept], expected)


def test_a_curve_is_told_from_a_surface():
    t = np.linspace(0, 1, 5)
    assert axis_of(np.column_stack([t, t**2, 1 - t])).tolist() == [1, 1, -1]
    assert axis_of(np.eye(3)) is None


def test_a_loss_that_buys_next_to_nothing_is_dominated():
    assert efficient(np.array([[0, 4], [1e-9, 1], [1, 0]])).tolist() == [False, True, True]


def test_a_point_with_a_smaller_rho_keeps_a_smaller_gain():
    F = np.array([[0, 4], [1e-9, 1], [1, 0]])
    assert efficient(F, np.array([1e-12, 1e-4, 1e-4])).all()


def test_only_a_clear_gain_without_any_loss_beats_a_point():
    points = np.array([[0, 5], [0, 1.001], [-0.1, 5]])
    assert beaten(points, np.array([[0.0, 1]]), gain=0.01, rho=0).tolist() == [True, False, False]


def test_thinning_keeps_the_ends_and_drops_the_crowd():
    t = np.array([0, 0.01, 0.49, 0.5, 0.99, 1])
    F = np.column_stack([t, 1 - t])
    assert spread_out(F, 3).tolist() == [0, 3, 5]
    assert spread_out(F, 3, priority=np.array([1, 1, 2, 1, 1, 1])).tolist() == [0, 2, 5]


@for_random_cases
def test_distinct_points_are_apart_and_stand_for_all(seed):
    rng = np.random.default_rng(seed)
    F = rng.random((60, int(rng.integers(1, 4))))
    kept = distinct(F, least := rng.choice([1e-6, 0.05, 0.2]))
    assert kept[0]
    assert pdist(F[kept]).min() > least
    assert cdist(F, F[kept]).min(1).max() <= least


@pytest.mark.parametrize("n_obj", [2, 3])
def test_trees_give_what_tables_give(n_obj, monkeypatch):
    rng = np.random.default_rng(0)
    F, others = np.split(rng.dirichlet(np.ones(n_obj), 1000), [700])
    priority = rng.uniform(0.5, 1, len(F))

    def answers():
        return lead_over(others, F), *farthest_first(F, 200, geometry.distance_to(F, others), 0, priority)

    expected = answers()
    for name in ("MAX_TABLE_SIZE", "MAX_COMPARED_PAIRS", "MIN_TREE_ROWS"):
        monkeypatch.setattr(geometry, name, 1)
    for found, wanted in zip(answers(), expected):
        np.testing.assert_allclose(found, wanted)


def test_digests_tell_apart_points_that_differ_in_order_sign_or_last_bit():
    grid = np.stack(np.meshgrid(*[[-1, 0, 0.5, 1, np.nextafter(1, 2), 2]] * 6), axis=-1).reshape(-1, 6)
    assert len(np.unique(digests(grid))) == len(grid)
    np.testing.assert_array_equal(digests(np.asfortranarray(grid)[::7]), digests(grid)[::7])
