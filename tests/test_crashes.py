"""An exception that ends a run carries the result so far, and a slow run's evaluations are saved."""

import pickle
import stat
import tempfile
import time

import numpy as np
import pytest
from formulas import b, solve
from models import B, ElementwiseB, FailingB, b_jacobian, b_objectives, b_with
from pymoo.constraints.as_obj import ConstraintsAsObjective
from pymoo.core.evaluator import Evaluator
from pymoo.optimize import minimize
from runs import assert_same_run, both_methods, n_eval

from pymoo_mosqp import MOSQP, refine
from pymoo_mosqp._pymoo import log


class Down(Exception):
    pass


@both_methods
@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit, Down])
def test_the_exception_arrives_as_it_is_with_the_result(method, kind):
    with pytest.raises(kind) as caught:
        minimize(problem := FailingB(kind("no licence"), 60), method(10, gradient="forward"), seed=1)
    assert caught.value is problem.error
    assert str(caught.value) == "no licence"
    so_far = caught.value.mosqp_result
    np.testing.assert_array_equal(so_far.F, b(so_far.X))
    np.testing.assert_array_equal(
        so_far.algorithm.run().X, minimize(B(), method(10, gradient="forward"), seed=1).X
    )


def test_an_exception_of_a_callback_or_of_refine_carries_it_too():
    def callback(algorithm):
        if algorithm.n_gen == 5:
            raise Down

    with pytest.raises(Down) as caught:
        solve(B(), callback=callback)
    assert caught.value.mosqp_result.success
    first = solve(problem := FailingB(Down(), np.inf), pop_size=5)
    problem.at = problem.count + 30
    with pytest.raises(Down) as caught:
        refine(first, pop_size=50)
    assert len(caught.value.mosqp_result.X) > 5


@pytest.mark.parametrize("local", [False, True])
def test_the_exception_can_leave_a_worker_even_if_the_problem_cannot(local):
    problem = FailingB(Down("no licence"), 30, callback=(lambda X, out: None) if local else None)
    with pytest.raises(Down) as caught:
        solve(problem)
    del problem.error
    sent = pickle.loads(pickle.dumps(caught.value))
    assert str(sent) == "no licence"
    assert (sent.mosqp_result is None) == local


@pytest.mark.parametrize(
    ("wrap", "options"),
    [
        (ConstraintsAsObjective, {"gradient": "forward"}),
        (lambda problem: problem, {"evaluator": Evaluator(callback=len)}),
    ],
    ids=["wrapper", "evaluator"],
)
def test_a_resumed_run_repeats_no_finished_evaluation(wrap, options):
    def outputs(x, out):
        seen.append(x)
        if len(seen) in crashes:
            raise Down
        out["F"], out["G"] = b_objectives(x), x[0] - 0.7

    def started():
        return MOSQP(5, **pickle.loads(pickle.dumps(options))).setup(problem, seed=1)

    seen, crashes, problem = [], (), wrap(b_with(outputs, ElementwiseB, n_ieq_constr=1))
    expected = started().run()
    seen, crashes, algorithm = [], (4, 11, 30, 31, 50), started()
    for _ in crashes:
        with pytest.raises(Down):
            algorithm.run()
    np.testing.assert_array_equal(algorithm.run().X, expected.X)
    assert len(seen) == algorithm.evaluator.n_eval == n_eval(expected) + len(crashes)


def test_a_resumed_run_repeats_no_finished_call_of_the_gradient_function():
    def gradient(x):
        calls.append(x.tobytes())
        if len(calls) == 4:
            raise Down
        return {"dF": b_jacobian(x)}

    calls, algorithm = [], MOSQP(5, gradient=gradient).setup(B(), seed=1)
    with pytest.raises(Down):
        algorithm.run()
    algorithm.run()
    assert calls[3] == calls[4]
    assert calls.count(calls[2]) == 1


@pytest.fixture
def slow(monkeypatch, tmp_path):
    """Each evaluation takes a second on a fake clock."""
    problem = FailingB(Down(), np.inf, elementwise=True)
    monkeypatch.setattr(time, "time", lambda: 1e9 + problem.count)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return problem


def crash(problem, at, seed):
    problem.at = at
    with pytest.raises(Down):
        solve(problem, ("n_eval", 120), seed, gradient="forward")


@pytest.mark.parametrize("seed", [1, None])
def test_a_slow_run_is_saved_in_a_private_store_that_it_goes_on_from(seed, slow, tmp_path):
    with pytest.warns(UserWarning, match="store=") as caught:
        crash(slow, 70, seed)
    (path,) = tmp_path.iterdir()
    assert [str(path) in str(warning.message) for warning in caught] == [True]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    result = solve(slow, ("n_eval", 120), seed, gradient="forward", store=path)
    assert slow.count == n_eval(result) + 1 + 3 <= 124
    if seed:
        assert_same_run(result, solve(ElementwiseB(), ("n_eval", 120), gradient="forward"))


def test_a_quick_run_leaves_no_file(slow, tmp_path, recwarn):
    crash(slow, 9, 1)
    assert not list(tmp_path.iterdir())
    assert not recwarn


def test_a_log_that_has_outgrown_the_memory_gives_its_latest_designs(slow, tmp_path, monkeypatch):
    monkeypatch.setattr(log, "MOST_FLOATS", 2500)
    with pytest.warns(UserWarning, match="store="):
        crash(slow, 115, 1)
    (path,) = tmp_path.iterdir()
    assert len(solve(slow, ("n_eval", 8), gradient="forward", store=path).X) > 10


def test_a_log_that_cannot_be_saved_does_not_hide_the_exception(slow, tmp_path):
    tmp_path.rmdir()
    with pytest.warns(UserWarning, match="could not be saved"):
        crash(slow, 30, 1)
