"""The noise that a short line shows."""

import numpy as np
import pytest
from formulas import Formula

from pymoo_mosqp._base.table import empty_cells
from pymoo_mosqp._model.noise.estimation import LINE_OFFSET, estimate_noise
from pymoo_mosqp._model.requests import Answer, Points
from pymoo_mosqp._problem.reading import shape_of


def noise_of(function):
    shape = shape_of(Formula(function, n_var=1, n_obj=1))
    task = estimate_noise(shape, np.zeros(1), np.ones(1), varies=np.ones(1, dtype=bool))
    try:
        request = next(task)
        while True:
            points = Points(request.X, function(request.X), empty_cells(len(request.X)))
            request = task.send(Answer(points, ()))
    except StopIteration as stop:
        return stop.value[0]


@pytest.mark.parametrize("distance", np.geomspace(2e-5, 0.019, 12))
def test_a_plateau_that_ends_in_a_kink_is_no_noise(distance):
    assert noise_of(lambda X: np.maximum(0, np.exp(X) - np.exp(LINE_OFFSET + distance))) < 1e-8


@pytest.mark.parametrize("digits", [2, 3, 4, 5])
def test_rounding_is_noise(digits):
    assert 0.05 < noise_of(lambda X: np.exp(X).round(digits)) * 10**digits < 1
