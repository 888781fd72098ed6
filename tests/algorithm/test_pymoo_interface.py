"""MOSQP among pymoo's terminations, callbacks, evaluators and displays."""

import io
import random
import re
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymoo.gradient
import pytest
from alive_progress import config_handler
from formulas import generations
from matplotlib.figure import Figure
from models import AnalyticB, B, CutB, ElementwiseB, FailingB, assert_b_front, b_objectives, b_with
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.callback import Callback
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.termination import NoTermination, TerminateIfAll, TerminateIfAny
from pymoo.gradient.automatic import AutomaticDifferentiation
from pymoo.indicators.hv import HV
from pymoo.indicators.igd import IGD
from pymoo.operators.sampling.lhs import LHS
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.termination import get_termination
from pymoo.termination.collection import TerminationCollection
from pymoo.termination.cv import ConstraintViolationTermination
from pymoo.termination.default import DefaultMultiObjectiveTermination
from pymoo.util.archive import MultiObjectiveArchive
from pymoo.util.display.multi import MultiObjectiveOutput
from pymoo.visualization.pcp import PCP
from pymoo.visualization.scatter import Scatter
from runs import assert_same_run, both_methods, n_eval

from pymoo_mosqp import MOSQP

FINISHED, STOPPED = "finished its work", "termination stopped the run"

# Results


@both_methods
def test_the_result_holds_the_problems_own_values(method):
    result = minimize(CutB(), method(10), seed=1)
    F, G = CutB().evaluate(result.X)
    np.testing.assert_array_equal(result.F, F)
    np.testing.assert_array_equal(result.G, G)
    assert result.success is True
    assert FINISHED in result.message
    assert result.opt.get("feas").all()
    assert len(np.unique(result.X, axis=0)) == len(F) <= 10
    assert result.opt.get("weights").shape == F.shape
    assert result.opt.get("multipliers").shape == G.shape
    assert "converged" in result.opt.get("status")


def test_indicators_and_plots_take_the_result():
    F = minimize(B(), MOSQP(20), seed=1).F
    t = np.linspace(0, 1, 200)
    assert IGD(np.c_[t**2, (1 - t) ** 2])(F) < 0.04
    assert HV(ref_point=np.ones(2))(F) > 0.79
    for kind in (Scatter, PCP):
        axes = Figure().subplots()
        kind(ax=axes).add(F).do()
        assert axes.has_data()


@both_methods
def test_nothing_feasible(method):
    def outputs(x, out):
        out["F"], out["G"] = b_objectives(x), 1 + x[:, 0] ** 2

    result = minimize(b_with(outputs, CutB), method(10), seed=1)
    assert result.X is None
    assert result.success is False
    assert re.search(r"no feasible point.*G\[0\] is missed by 1", result.message)
    result.algorithm.return_least_infeasible = True
    result = result.algorithm.result()
    assert result.X[:, 0] == pytest.approx([0], abs=0.05)
    assert result.success is False


@both_methods
def test_a_model_that_always_fails_ends_with_a_message(method):
    problem = b_with(lambda x, out: out.update(F=np.full((len(x), 2), np.nan)))
    options = {"archive": MultiObjectiveArchive(), "return_least_infeasible": True, "verbose": True}
    result = minimize(problem, method(10), "moo", seed=1, **options)
    assert result.X is None
    assert "NaN" in result.message


@both_methods
def test_seeds_repeat_and_the_algorithm_can_be_used_again(method):
    algorithm = method(10, termination=("n_gen", 4))
    first, again, other = (minimize(B(), algorithm, seed=seed) for seed in (1, 1, 2))
    assert_same_run(again, first)
    assert_same_run(minimize(B(), method(10, seed=1), ("n_gen", 4)), first)
    assert not np.array_equal(other.X, first.X)


@pytest.mark.parametrize(
    ("elementwise", "evaluator"), [(False, None), (True, None), (False, Evaluator(callback=len))]
)
def test_extra_outputs_land_on_their_individuals(elementwise, evaluator):
    def outputs(x, out):
        out["F"], out["mass"], out["state"] = b_objectives(x), 3 * x[..., 0], 2 * x

    problem = b_with(outputs, elementwise=elementwise)
    result = minimize(problem, MOSQP(10, evaluator=evaluator), seed=1)
    np.testing.assert_array_equal(result.opt.get("mass"), 3 * result.X[:, 0])
    np.testing.assert_array_equal(result.opt.get("state"), 2 * result.X)


def test_a_model_may_overwrite_its_input_and_a_callback_its_individuals():
    def outputs(x, out):
        out["F"] = b_objectives(x)
        x[:] = 7

    def callback(algorithm):
        for individual in [] if not algorithm.has_next() else algorithm.pop:
            individual.F[:] = 7

    expected = minimize(B(), MOSQP(10, gradient="forward"), seed=1)
    assert_same_run(
        minimize(b_with(outputs), MOSQP(10, gradient="forward"), seed=1, callback=callback), expected
    )


# Starts


@both_methods
@pytest.mark.parametrize(
    "starts",
    [[1, -1], (1.0, -1.0), [[1, -1], [0, 2]], np.array([[1, -1], [0, 2]]), np.array([[0.5, -1.0]])],
    ids=["point", "tuple", "list", "integers", "array"],
)
def test_starts_are_used_and_left_unchanged(method, starts):
    before, seen = np.array(starts), []
    algorithm = method(
        10, sampling=starts, evaluator=Evaluator(callback=lambda pop: seen.append(pop.get("X")))
    )
    result = minimize(B(), algorithm, ("n_gen", 3), seed=1, copy_algorithm=False)
    np.testing.assert_array_equal(np.vstack(seen)[: before.size // 2], np.atleast_2d(before))
    np.testing.assert_array_equal(starts, before)
    assert np.abs(result.X[:, 1]).min() < 0.1


def test_the_population_of_nsga2_is_polished_and_left_unchanged():
    population = minimize(B(), NSGA2(20), ("n_gen", 3), seed=1).pop
    before, seen = population.get("X", "F"), []
    algorithm = MOSQP(20, sampling=population)
    result = minimize(B(callback=lambda X, out: seen.append(X)), algorithm, seed=1, copy_algorithm=False)
    assert_b_front(result.X, points=16)
    assert set(map(tuple, seen[0])) < set(map(tuple, before[0]))
    np.testing.assert_array_equal(population.get("X", "F"), before)
    assert not any(individual.has("status") for individual in population)


def test_starts_outside_the_bounds_are_moved_inside():
    result = minimize(B(), MOSQP.paper(sampling=Population.new(X=np.array([[9.0, -9.0]]))), ("n_gen", 1))
    assert result.pop.get("X").tolist() == [[2, -2]]


def test_a_pymoo_sampling_follows_the_seed():
    first, again = (
        minimize(B(), MOSQP.paper(4, sampling=LHS()), ("n_gen", 1), seed=1).pop.get("X") for _ in range(2)
    )
    np.testing.assert_array_equal(first, again)
    assert sorted(np.floor(first[:, 0])) == [-2, -1, 0, 1]


@pytest.mark.parametrize(
    ("xl", "xu"),
    [(None, None), (-np.inf, np.inf), (0.0, None), (None, 1.0), (-sys.float_info.max, sys.float_info.max)],
)
def test_missing_bounds(xl, xu):
    assert_b_front(minimize(B(xl=xl, xu=xu), MOSQP(10), seed=1).X, points=8)


@pytest.mark.parametrize("kind", [B, AnalyticB])
def test_fixed_variables_keep_their_value(kind):
    X = minimize(kind(3, xl=np.array([-2, 0.1, -2]), xu=np.array([2, 0.1, 2])), MOSQP(10), seed=1).X
    assert set(X[:, 1]) == {0.1}
    assert_b_front(X[:, [0, 2]], points=8)
    assert minimize(kind(xl=0.3, xu=0.3), MOSQP(10), seed=1).X.tolist() == [[0.3, 0.3]]


# Terminations


@both_methods
@pytest.mark.parametrize(
    ("kind", "gradient"), [(B, "auto"), (AnalyticB, "auto"), (CutB, "forward"), (ElementwiseB, "central")]
)
def test_a_limit_on_evaluations_is_never_exceeded(method, kind, gradient):
    for most in (1, 2, 3, 7, 12, 20, 33, 54, 101):
        problem = kind(3)
        options = {"surrogate": most < 20} if method is MOSQP else {}
        result = minimize(problem, method(10, gradient=gradient, **options), ("n_eval", most), seed=most)
        assert 1 <= problem.count == n_eval(result) <= most
        assert len(result.pop)


def test_700_evaluations_give_a_useful_front():
    problem = B(10)
    result = minimize(problem, MOSQP(gradient="forward", surrogate=False), ("n_eval", 700), seed=1)
    assert problem.count <= 700
    assert_b_front(result.X, 1e-2, points=20)


@pytest.mark.parametrize(
    "termination",
    [
        TerminateIfAny(get_termination("n_gen", 99), get_termination("n_eval", 70)),
        TerminateIfAll(get_termination("n_eval", 5), get_termination("n_eval", 70)),
        TerminationCollection(get_termination("time", 999), get_termination("n_eval", 70)),
        DefaultMultiObjectiveTermination(n_max_evals=70),
    ],
)
def test_a_limit_on_evaluations_holds_inside_other_terminations(termination):
    result = minimize(B(), MOSQP(surrogate=False), termination, seed=1)
    assert 10 < n_eval(result) <= 70
    assert STOPPED in result.message


@both_methods
@pytest.mark.parametrize("first", [("n_eval", 12), ("n_eval", 70), ("n_gen", 2)])
def test_a_stopped_run_goes_on_under_a_new_termination(method, first):
    problem = B()
    algorithm = minimize(problem, method(10, gradient="forward"), first, seed=1).algorithm
    most = problem.count + 30
    algorithm.termination = get_termination("n_eval", most)
    assert n_eval(algorithm.run()) == problem.count <= most
    algorithm.termination = NoTermination()
    result = algorithm.run()
    assert FINISHED in result.message
    assert np.abs(result.X[:, 1]).max() < 1e-4


@pytest.fixture
def slow_problem(monkeypatch):
    """Each evaluation takes a second on a fake clock."""
    problem = ElementwiseB(30)
    monkeypatch.setattr(time, "time", lambda: 1e9 + problem.count)
    return problem


@both_methods
@pytest.mark.parametrize("allowed", [100, "00:01:40"])
def test_a_time_limit_cuts_a_generation_short(method, allowed, slow_problem):
    result = minimize(slow_problem, method(10, gradient="forward"), ("time", allowed), seed=1)
    assert slow_problem.count == 100
    assert result.success
    assert STOPPED in result.message


@both_methods
def test_a_limit_on_generations(method):
    generations = []
    minimize(
        B(), method(10), ("n_gen", 2), seed=1, callback=lambda algorithm: generations.append(algorithm.n_gen)
    )
    assert generations == [1, 2]


@pytest.mark.parametrize("termination", ["moo", ("n_gen", 10_000)])
def test_a_run_that_is_done_ends_before_its_termination(termination):
    result = minimize(B(), MOSQP(10), termination, seed=1)
    assert FINISHED in result.message
    assert_b_front(result.X, points=8)


def test_terminations_for_one_objective():
    def solve(termination):
        problem = b_with(lambda x, out: out.update(F=1 + b_objectives(x)[0]), n_obj=1)
        return minimize(problem, MOSQP(10, sampling=[2, 2]), termination, seed=1)

    assert pytest.approx([0, 0], abs=1e-4) == solve("soo").X
    assert STOPPED in solve(("fmin", 8)).message


def test_a_run_may_end_at_its_first_feasible_point():
    def until(termination):
        return minimize(get_problem("tnk"), MOSQP(sampling=[3, 3]), termination, seed=2, save_history=True)

    result = until(ConstraintViolationTermination())
    assert [past.opt.get("feas").any() for past in result.history][-2:] in ([True], [False, True])
    assert len(until(ConstraintViolationTermination(terminate_when_feasible=False)).X) == 100


@pytest.mark.parametrize("release", ["this", "0.2"])
def test_a_time_limit_does_not_count_the_time_on_disk(release, monkeypatch):
    problem, hours = ElementwiseB(), 0
    monkeypatch.setattr(time, "time", lambda: 1e9 + problem.count + 3600 * hours)
    algorithm = MOSQP(gradient="forward").setup(problem, termination=("time", 60), seed=1)
    for _ in range(3):
        algorithm.next()
    state, hours = algorithm.__getstate__(), 5
    if release == "0.2":
        del state["elapsed"]
    (resumed := MOSQP()).__setstate__(state)
    assert n_eval(resumed.run()) == 60


def test_a_callback_can_end_the_run():
    result = minimize(B(), MOSQP(), seed=1, callback=lambda algorithm: algorithm.termination.terminate())
    assert result.algorithm.n_gen == 3  # as in pymoo, one generation later
    assert STOPPED in result.message


# Exceptions


class SimulationError(Exception):
    pass


@both_methods
@pytest.mark.parametrize(
    ("error", "elementwise"), [(SimulationError(), True), (KeyboardInterrupt(), False)], ids=repr
)
def test_an_exception_reaches_the_user_and_the_run_can_go_on(method, error, elementwise):
    expected = minimize(B(elementwise=elementwise), method(10, gradient="forward"), seed=1)
    problem = FailingB(error, 3, elementwise=elementwise)
    algorithm = method(10, gradient="forward").setup(problem, seed=1)
    for at in (3, n_eval(expected) // 2, n_eval(expected) - 1):
        problem.at = at
        with pytest.raises(type(error)) as caught:
            algorithm.run()
        assert caught.value is error
        assert algorithm.evaluator.n_eval == problem.count
        assert algorithm.result().success is (elementwise or algorithm.is_initialized)
    assert algorithm.result().success
    np.testing.assert_array_equal(algorithm.run().X, expected.X)
    assert not elementwise or problem.count == n_eval(expected) + 3  # only the three that raised ran again


@pytest.mark.parametrize(
    ("error", "elementwise"), [(SimulationError(), False), (KeyboardInterrupt(), True)], ids=repr
)
def test_an_exception_inside_a_trace_reaches_the_user(error, elementwise):
    def outputs(x, out):
        if errors and algorithm.n_gen == 3 and pymoo.gradient.active_backend == "autograd":
            raise errors.pop()
        out["F"] = b_objectives(x)

    errors, problem = [error], b_with(outputs, elementwise=elementwise)
    algorithm = MOSQP(10).setup(problem, seed=1)
    with pytest.raises(type(error)):
        algorithm.run()
    assert pymoo.gradient.active_backend == "numpy"
    result = algorithm.run()
    assert n_eval(result) == problem.count
    np.testing.assert_array_equal(result.X, minimize(B(elementwise=elementwise), MOSQP(10), seed=1).X)


def test_ctrl_c_anywhere_loses_nothing():
    expected = minimize(CutB(), MOSQP(10), seed=1)
    algorithm, rng = MOSQP(10).setup(CutB(), seed=1), np.random.default_rng(1)
    interruptions = 0

    def interrupt(frame, event, argument):
        nonlocal calls_left
        if "pymoo_mosqp" in frame.f_code.co_filename and not frame.f_code.co_flags & 0x20:  # not a generator
            calls_left -= 1
            if calls_left == 0:
                raise KeyboardInterrupt

    while algorithm.has_next():
        calls_left, tracer = rng.integers(1, 200) + 10 * interruptions, sys.gettrace()
        try:
            sys.settrace(interrupt)
            algorithm.run()
        except KeyboardInterrupt:
            interruptions += 1
        finally:
            sys.settrace(tracer)
    assert interruptions > 5
    np.testing.assert_array_equal(algorithm.result().X, expected.X)


@both_methods
def test_an_exception_among_the_starts_leaves_the_rest_of_the_budget(method):
    problem = FailingB(SimulationError(), 2, elementwise=True)
    algorithm = method(10).setup(problem, termination=("n_eval", 10), seed=1, archive=MultiObjectiveArchive())
    with pytest.raises(SimulationError):
        algorithm.run()
    assert algorithm.run().success
    assert problem.count <= 10


@pytest.mark.parametrize(
    "options", [{}, {"evaluator": Evaluator(callback=len)}], ids=["wrapped", "evaluator"]
)
def test_only_the_points_before_an_exception_count(options):
    problem = FailingB(SimulationError(), 3, elementwise=True)
    algorithm = MOSQP(10, **options).setup(problem if options else AutomaticDifferentiation(problem))
    with pytest.raises(SimulationError):
        algorithm.run()
    assert algorithm.evaluator.n_eval == problem.count == 3
    assert pymoo.gradient.active_backend == "numpy"


# Callbacks, history, evaluators and archives


@both_methods
def test_history_holds_each_generation_as_the_callback_saw_it(method):
    class Log(Callback):
        def notify(self, algorithm):
            self.data[algorithm.n_gen] = algorithm.evaluator.n_eval, algorithm.opt.get("F").tolist()

    log = Log()
    result = minimize(B(), method(10), seed=1, callback=log, save_history=True)
    assert {
        past.n_gen: (past.evaluator.n_eval, past.opt.get("F").tolist()) for past in result.history
    } == log.data
    assert list(log.data) == list(range(1, result.algorithm.n_gen))
    assert_same_run(result, minimize(B(), method(10), seed=1))


@both_methods
@pytest.mark.parametrize(("kind", "gradient"), [(B, "forward"), (AnalyticB, "analytic")])
def test_a_custom_evaluator_sees_every_point(method, kind, gradient):
    class Watching(Evaluator):
        seen = 0

        def _eval(self, problem, pop, evaluate_values_of, **kwargs):
            self.seen += len(pop)
            super()._eval(problem, pop, evaluate_values_of, **kwargs)

    problem = kind()
    result = minimize(problem, method(10, evaluator=Watching()), seed=1)
    assert result.algorithm.evaluator.seen == problem.count == n_eval(result)
    assert_same_run(result, minimize(kind(), method(10, gradient=gradient), seed=1))


def test_the_keys_that_an_evaluator_asks_for_reach_the_problem():
    def outputs(x, out):
        out["F"] = b_objectives(x)
        if "mass" in out:
            out["mass"] = x[:, 0]

    result = minimize(
        b_with(outputs), MOSQP(10, evaluator=Evaluator(evaluate_values_of=["F", "mass"])), ("n_gen", 3)
    )
    np.testing.assert_array_equal(result.opt.get("mass"), result.X[:, 0])


def test_a_problem_can_ask_for_the_algorithm():
    seen = set()

    class Curious(B):
        def _evaluate(self, x, out, *args, algorithm, **kwargs):
            seen.add(algorithm.n_gen)
            super()._evaluate(x, out)

    assert "autograd" in minimize(Curious(requires_kwargs=True), MOSQP(10), generations(3), seed=1).message
    assert seen == {1, 2, 3}


def test_an_archive_receives_the_front():
    result = minimize(B(), MOSQP(10, archive=MultiObjectiveArchive()), seed=1)
    assert_b_front(result.archive.get("X"), points=8)


# Side effects


@both_methods
@pytest.mark.parametrize("qp_solver", ["daqp", "osqp"])
def test_a_run_is_silent_and_leaves_global_state_as_found(method, qp_solver, capfd, recwarn):
    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        return random.getstate(), legacy[1].tolist(), legacy[2:], np.geterr(), set(vars(problem))

    problem = CutB()
    before = state()
    minimize(problem, method(10, qp_solver=qp_solver))
    assert state() == before
    assert capfd.readouterr() == ("", "")
    assert not recwarn


@pytest.mark.parametrize("backend", ["numpy", "autograd"])
@pytest.mark.parametrize("problem", [B(), AutomaticDifferentiation(B())], ids=["traced", "wrapped"])
def test_the_gradient_backend_is_left_as_found(backend, problem, monkeypatch):
    monkeypatch.setattr(pymoo.gradient, "active_backend", backend)
    minimize(problem, MOSQP(10), ("n_gen", 3), seed=1)
    assert pymoo.gradient.active_backend == backend


@pytest.mark.parametrize("elementwise", [False, True])
def test_runs_in_threads_can_share_a_problem(elementwise):
    def outputs(x, out):
        time.sleep(1e-5)  # lets the other threads in
        out["F"] = b_objectives(x)

    def solve(seed):
        return minimize(problem, MOSQP(10), generations(5), seed=seed)

    problem = b_with(outputs, elementwise=elementwise)
    runner, names = problem.elementwise_runner, set(vars(problem))
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(solve, range(3)))
    assert (problem.elementwise_runner, set(vars(problem))) == (runner, names)
    assert pymoo.gradient.active_backend == "numpy"
    for seed, result in enumerate(results):
        assert_same_run(result, solve(seed))


# Displays


@both_methods
def test_verbose_prints_a_row_for_each_generation(method, capsys):
    result = minimize(CutB(), method(10, verbose=True), seed=1)
    lines = capsys.readouterr().out.splitlines()
    header, *rows = ([cell.strip() for cell in line.split("|")] for line in lines if "|" in line)
    assert header == ["n_gen", "n_eval", "n_nds", "moving", "cv_min", "criticality", "converged"]
    assert [int(row[0]) for row in rows] == list(range(1, result.algorithm.n_gen))
    assert [float(cell) for cell in rows[-1][1:5]] == [n_eval(result), len(result.X), 0, 0]
    assert int(rows[0][-1]) == 0
    assert int(rows[-1][-1]) == (result.opt.get("status") == "converged").sum()

    *legend, advice = (line for line in lines if "|" not in line and "==" not in line)
    assert lines[: len(legend)] == legend
    assert [line.split()[0] for line in legend] == header
    assert "result.message" in advice


def test_an_output_of_pymoo_can_be_used(capsys):
    minimize(CutB(), MOSQP(10, output=MultiObjectiveOutput()), seed=1, verbose=True)
    assert "indicator" in capsys.readouterr().out


@pytest.fixture
def terminal():
    """What the progress bar draws. By itself, it holds on to the stdout that it found on import."""
    config_handler.set_global(file=(file := io.StringIO()))
    yield file
    config_handler.reset()


def test_the_progress_bar_reaches_its_end(terminal):
    minimize(B(), MOSQP(10), seed=1, progress=True, save_history=True)
    assert "100%" in terminal.getvalue()


@pytest.mark.usefixtures("terminal")
@pytest.mark.parametrize("vtype", [float, int], ids=["in the model", "in setup"])
def test_an_exception_closes_the_progress_bar(vtype):
    stdout, threads = sys.stdout, threading.active_count()
    algorithm = MOSQP(10)
    with pytest.raises(ValueError, match=r"diverged|integer"):
        minimize(
            FailingB(ValueError("diverged"), 1, vtype=vtype), algorithm, progress=True, copy_algorithm=False
        )
    assert sys.stdout is stdout
    assert threading.active_count() == threads
