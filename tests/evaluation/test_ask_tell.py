"""Ask and tell, with and without a problem that can be evaluated."""

import pickle
import time

import numpy as np
import pytest
from models import AnalyticB, B, CutB, assert_b_front, b_objectives
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem
from pymoo.core.result import Result
from pymoo.core.termination import NoTermination
from pymoo.optimize import minimize
from pymoo.problems.static import StaticProblem
from pymoo.termination import get_termination
from runs import ask_and_tell, assert_same_run, both_methods, n_eval
from stored_models import Geared

from pymoo_mosqp import MOSQP


def blank(**kwargs):
    """B's sizes and bounds, without its functions."""
    return Problem(n_var=2, n_obj=2, xl=-2, xu=2, **kwargs)


def test_problem_free_ask_and_tell_gives_the_front():
    problem, asked = blank(), set()
    algorithm, count = MOSQP().setup(problem, termination=NoTermination(), seed=1), 0
    while algorithm.has_next():
        population = algorithm.ask()
        X = population.get("X")
        assert np.abs(X).max() <= 2
        asked.update(map(tuple, X))
        count += len(X)
        Evaluator().eval(StaticProblem(problem, F=np.column_stack(b_objectives(X))), population)
        told = algorithm.tell(infills=population)
    assert isinstance(told, Result)
    assert_b_front(told.X)
    assert set(map(tuple, told.X)) <= asked
    assert n_eval(told) == count


@both_methods
@pytest.mark.parametrize(
    ("own_evaluator", "kind", "gradient"), [(False, CutB, "forward"), (True, AnalyticB, "analytic")]
)
def test_ask_and_tell_equal_minimize(method, own_evaluator, kind, gradient):
    problem = kind()
    algorithm = method(10).setup(problem, seed=1)
    result = ask_and_tell(algorithm, problem, algorithm.evaluator if own_evaluator else None)
    assert n_eval(result) == problem.count
    assert_same_run(result, minimize(kind(), method(10, gradient=gradient), seed=1))


def test_values_may_be_set_by_hand():
    algorithm = MOSQP(10).setup(blank(), seed=1)
    while algorithm.has_next():
        population = algorithm.ask()
        for individual in population:
            individual.F = b_objectives(individual.X)
        algorithm.tell(population)
    assert_b_front(algorithm.result().X, points=8)


@both_methods
@pytest.mark.parametrize("own_evaluator", [False, True])
def test_a_limit_on_evaluations_is_never_exceeded(method, own_evaluator):
    for most in (1, 2, 3, 7, 12, 20, 33, 54, 101):
        problem = CutB(3)
        options = {"surrogate": most < 20} if method is MOSQP else {}
        algorithm = method(10, **options).setup(problem, termination=("n_eval", most), seed=most)
        result = ask_and_tell(algorithm, problem, algorithm.evaluator if own_evaluator else None)
        assert 1 <= problem.count == n_eval(result) <= most


@both_methods
def test_a_stopped_run_goes_on_under_small_new_limits(method):
    problem = B(5)
    algorithm = method(10).setup(problem, termination=("n_eval", 12), seed=1)
    for _ in range(12):
        most = n_eval(ask_and_tell(algorithm, problem)) + 2
        algorithm.termination = get_termination("n_eval", most)
        assert n_eval(ask_and_tell(algorithm, problem)) == problem.count <= most


def test_no_points_are_handed_out_after_a_time_limit(monkeypatch):
    problem = B()
    monkeypatch.setattr(time, "time", lambda: 1e9 + problem.count)
    algorithm = MOSQP.paper(10).setup(problem, termination=("time", 11), seed=1)
    ask_and_tell(algorithm, problem, rounds=2)  # the starts, and the first of a generation's rounds
    assert not algorithm.has_next()


@both_methods
def test_ask_and_next_can_be_mixed(method):
    problem = B()
    algorithm = method(10, gradient="forward").setup(problem, seed=1)
    while algorithm.has_next():
        algorithm.ask()  # never told
        algorithm.next()
        ask_and_tell(algorithm, problem, rounds=2)
    np.testing.assert_array_equal(
        algorithm.result().X, minimize(B(), method(10, gradient="forward"), seed=1).X
    )


def test_ask_has_a_point_even_if_the_last_generation_needs_none():
    generations = minimize(B(), MOSQP(10, gradient="forward"), seed=1).algorithm.n_gen - 1
    algorithm = MOSQP(10, gradient="forward").setup(B(), seed=1)
    for _ in range(generations - 1):
        algorithm.next()
    assert algorithm.has_next()
    assert_b_front(ask_and_tell(algorithm, B()).X, points=8)


def test_a_loop_of_fixed_length_may_outlast_the_run():
    algorithm = MOSQP.paper(3).setup(B(), seed=1)
    for _ in range(100):
        population = algorithm.evaluator.eval(B(), algorithm.ask())
        told = algorithm.tell(infills=population)
    assert len(population) == 0
    assert "finished" in told.message


def test_asking_again_gives_the_same_points():
    algorithm = MOSQP(10).setup(B(), seed=1)
    first = algorithm.ask()
    X = first.get("X")
    first[0].X[:] = 7
    np.testing.assert_array_equal(algorithm.ask().get("X"), X)


def test_callbacks_and_history_run_once_a_generation():
    generations = []
    algorithm = MOSQP(10).setup(
        B(), seed=1, save_history=True, callback=lambda a: generations.append(a.n_gen)
    )
    result = ask_and_tell(algorithm, B())
    assert generations == [past.n_gen for past in result.history] == list(range(1, algorithm.n_gen))


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda population: None, "evaluated population"),
        (lambda population: population, "F was never set"),
        (lambda population: population.set("F", np.ones((len(population), 3))), r"F has shape \(\d+, 3\)"),
        (
            lambda population: Evaluator().eval(CutB(), population.set("X", population.get("X") / 2)),
            "not out",
        ),
        (lambda population: Evaluator().eval(CutB(), population)[[0] * len(population)], "of the last ask"),
        (lambda population: Evaluator().eval(B(), population), "G was never set"),
    ],
)
def test_a_wrong_tell_is_an_error_that_can_be_mended(mistake, cause):
    algorithm = MOSQP(10).setup(blank(n_ieq_constr=1), termination=("n_gen", 2), seed=1)
    with pytest.raises(ValueError, match=cause):
        algorithm.tell(infills=mistake(algorithm.ask()))
    assert_same_run(
        ask_and_tell(algorithm, CutB()), minimize(CutB(), MOSQP(10, gradient="forward"), ("n_gen", 2), seed=1)
    )


@both_methods
@pytest.mark.parametrize("problem", [AnalyticB(), Geared()], ids=["gradients", "mixed"])
def test_the_answers_may_come_in_any_order(method, problem):
    method = MOSQP if isinstance(problem, Geared) else method
    algorithm, rng = method(10).setup(problem, seed=1), np.random.default_rng(0)
    while algorithm.has_next():
        told = Evaluator().eval(problem, algorithm.ask())
        algorithm.tell(infills=told[rng.permutation(len(told))])
    assert_same_run(algorithm.result(), ask_and_tell(method(10).setup(problem, seed=1), problem))


def test_pending_points_may_be_parked_in_off():
    algorithm = MOSQP(10).setup(B(), seed=1, termination=("n_eval", 60))
    while algorithm.has_next():
        algorithm.off = None
        assert algorithm.off is None
        algorithm.off = algorithm.ask()
        algorithm = pickle.loads(pickle.dumps(algorithm))
        algorithm.tell(infills=Evaluator().eval(B(), algorithm.off))
    assert algorithm.off.has("status")  # the last generation's points again
    assert_same_run(algorithm.result(), minimize(B(), MOSQP(10, gradient="forward"), ("n_eval", 60), seed=1))


def test_telling_twice_is_an_error():
    algorithm = MOSQP(10).setup(B(), seed=1)
    population = Evaluator().eval(B(), algorithm.ask())
    algorithm.tell(infills=population)
    with pytest.raises(ValueError, match="once"):
        algorithm.tell(infills=population)


def test_a_forced_trace_says_why_it_cannot_work():
    with pytest.raises(ValueError, match="ask and tell cannot carry a trace"):
        ask_and_tell(MOSQP(10, gradient="autograd").setup(B(), seed=1), B())


@pytest.mark.parametrize("name", ["ask", "next", "has_next", "result"])
def test_setup_comes_first(name):
    with pytest.raises(RuntimeError, match="setup"):
        getattr(MOSQP(), name)()
