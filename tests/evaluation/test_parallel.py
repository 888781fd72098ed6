"""pymoo's runners, on real workers, give the result of a serial run with forward differences."""

import multiprocessing
import os
import pickle
import signal
import time
import traceback
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from clusters import local_client
from formulas import b
from models import B, CutB, FailingB, b_objectives, b_with
from pymoo.constraints.as_obj import ConstraintsAsObjective
from pymoo.core.problem import LoopedElementwiseEvaluation
from pymoo.optimize import minimize
from pymoo.parallelization.dask import DaskParallelization
from pymoo.parallelization.joblib import JoblibParallelization
from pymoo.parallelization.starmap import StarmapParallelization
from runs import assert_same_run, both_methods, n_eval, stored_rows
from slow_models import Logged

from pymoo_mosqp import MOSQP, refine


@pytest.fixture(scope="module")
def pool():
    with multiprocessing.get_context("spawn").Pool(2) as workers:
        yield StarmapParallelization(workers.starmap)


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with local_client(tmp_path_factory.mktemp("dask"), threads=2) as client:
        yield DaskParallelization(client)


@pytest.fixture(scope="module")
def joblib():
    return JoblibParallelization(n_jobs=2)


@both_methods
@pytest.mark.parametrize("runner", ["pool", "dask", "joblib"])
def test_a_runner_gives_the_serial_result_and_history(method, runner, request):
    def solve(gradient, **kwargs):
        algorithm = method(4, gradient=gradient, save_history=True)
        return minimize(CutB(elementwise=True, **kwargs), algorithm, ("n_gen", 3), seed=1)

    result, expected = solve("auto", elementwise_runner=request.getfixturevalue(runner)), solve("forward")
    assert_same_run(result, expected)
    assert result.problem.count == 0  # every point ran in another process
    for past, serial in zip(result.history, expected.history, strict=True):
        assert past.opt.get("X").tolist() == serial.opt.get("X").tolist()


def test_a_checkpoint_goes_on_once_it_has_a_pool_again(pool):
    algorithm = MOSQP(10).setup(B(elementwise=True, elementwise_runner=pool), seed=1)
    for _ in range(3):
        algorithm.next()
    restored = pickle.loads(pickle.dumps(algorithm))
    restored.problem.elementwise_runner = pool
    assert_same_run(restored.run(), minimize(B(elementwise=True), MOSQP(10, gradient="forward"), seed=1))


def test_an_exception_in_a_worker_reaches_the_user(pool):
    with pytest.raises(ArithmeticError, match="diverged"):
        minimize(
            FailingB(ArithmeticError("diverged"), 1, elementwise=True, elementwise_runner=pool), MOSQP(10)
        )


def test_a_forced_trace_says_why_it_cannot_work(pool):
    with pytest.raises(ValueError, match="parallel runner"):
        minimize(B(elementwise=True, elementwise_runner=pool), MOSQP(10, gradient="autograd"))


def test_batches_keep_eight_workers_busy():
    def runner(function, X):
        sizes.append(len(X))
        return [function(x) for x in X]

    sizes = []
    minimize(B(10, elementwise=True, elementwise_runner=runner), MOSQP(), seed=1)
    assert sum(sizes) >= 5 * sum(-(-size // 8) for size in sizes)


def test_a_checkpoint_holds_its_joblib_runner(joblib):
    algorithm = MOSQP(4).setup(
        B(elementwise=True, elementwise_runner=joblib), termination=("n_gen", 2), seed=1
    )
    algorithm.next()
    assert_same_run(pickle.loads(pickle.dumps(algorithm)).run(), pickle.loads(pickle.dumps(algorithm.run())))


class Reusing(B):
    """It fills one array at every point, and fails beyond a wall until that is moved."""

    F, wall = np.zeros(2), np.inf

    def outputs(self, x, out):
        if x[0] > self.wall:
            raise ArithmeticError("diverged")
        self.F[:] = b_objectives(x)
        out["F"] = self.F


def test_a_worker_may_reuse_its_array(pool):
    result = minimize(Reusing(elementwise=True, elementwise_runner=pool), MOSQP(20), seed=1)
    assert_same_run(result, minimize(B(elementwise=True), MOSQP(20, gradient="forward"), seed=1))


@pytest.mark.parametrize("runner", ["pool", "dask", "joblib"])
def test_one_failure_leaves_the_rest_of_its_batch(runner, request):
    problem = Reusing(elementwise=True, elementwise_runner=request.getfixturevalue(runner))
    problem.wall = 1.5
    algorithm = MOSQP.paper(sampling=[[0, 0], [2, 0], [0.5, 0], [1, 0]]).setup(problem)
    with pytest.raises(ArithmeticError, match="diverged") as caught:
        algorithm.next()
    assert "in outputs" in "".join(traceback.format_exception(caught.value))
    assert caught.value.mosqp_result.X[:, 0].tolist() == [0, 0.5, 1]
    problem.wall = np.inf
    algorithm.next()
    assert (len(algorithm.pop), algorithm.evaluator.n_eval) == (4, 5)


def test_a_runner_of_the_user_sees_the_exceptions():
    def runner(function, X):
        results = []
        for x in X:
            try:
                results.append(function(x))
            except ArithmeticError:
                results.append({"F": [np.nan, np.nan]})
        return results

    problem = Reusing(elementwise=True, elementwise_runner=runner)
    problem.wall = 1.5
    assert len(minimize(problem, MOSQP(5, sampling=[[2, 0], [1, 1]]), seed=1).X) == 5


@pytest.mark.parametrize("runner", ["pool", "dask"])
def test_a_store_lets_a_parallel_run_go_on(runner, request, tmp_path):
    def run(most):
        problem = B(elementwise=True, elementwise_runner=request.getfixturevalue(runner), callback=count)
        problem.exclude_from_serialization = ["callback"]
        return minimize(problem, MOSQP(4, store=tmp_path / "runs"), ("n_eval", most), seed=1)

    def count(X, out):
        sizes.append(len(X))

    sizes = []
    run(20)
    assert 20 < n_eval(run(40)) == sum(sizes) - 3


# Each value is kept as it arrives


STARTS = np.c_[np.linspace(0, 1, 10), np.zeros(10)]


class Stuck(CutB):
    """The first start takes its worker out. If it `waits`, it returns once the store has all the others."""

    def __init__(self, folder, how, **kwargs):
        super().__init__(elementwise=True, **kwargs)
        self.folder, self.how = folder, how

    def outputs(self, x, out):
        if x[0] == 0:
            if self.how == "dies":
                os._exit(1)
            for _ in range(3000):
                if (self.folder / "released").exists() or (self.how == "waits" and self.others_are_stored()):
                    break
                time.sleep(0.01)
            else:
                raise TimeoutError("The run has waited for this point.")
        super().outputs(x, out)
        (self.folder / f"done {x[0]}").touch()

    def others_are_stored(self):
        return len(stored_rows(self.folder / "runs")) == len(STARTS) - 1


@pytest.mark.parametrize("runner", ["pool", "dask"])
def test_no_value_waits_for_its_batch(runner, request, tmp_path):
    seen = []
    problem = Stuck(tmp_path, "waits", elementwise_runner=request.getfixturevalue(runner))
    problem.callback, problem.exclude_from_serialization = lambda X, out: seen.extend(X), ["callback"]
    result = minimize(problem, MOSQP(10, STARTS, store=tmp_path / "runs"), ("n_gen", 1))
    assert len(seen) == n_eval(result) == len(stored_rows(tmp_path / "runs")) == 10
    np.testing.assert_array_equal(result.pop.get("F"), b(STARTS))


def test_a_value_that_arrives_early_passes_through_a_wrapper(tmp_path):
    with ThreadPool(2) as threads:
        inner = Stuck(tmp_path, "waits", elementwise_runner=StarmapParallelization(threads.starmap))
        problem = ConstraintsAsObjective(inner)
        result = minimize(problem, MOSQP(10, STARTS, store=tmp_path / "runs"), ("n_gen", 1))
    np.testing.assert_array_equal(result.pop.get("F"), np.c_[np.maximum(STARTS[:, 0] - 0.7, 0), b(STARTS)])


@pytest.mark.parametrize(
    ("runner", "how", "has_store"),
    [("pool", "hangs", True), ("pool", "dies", False), ("dask", "hangs", True)],
)
def test_a_lost_point_holds_neither_the_run_nor_the_others(
    runner, how, has_store, request, tmp_path, monkeypatch
):
    def clock():
        """The time is over once all other points have finished."""
        return now() + 1000 * (len(list(tmp_path.glob("done *"))) == len(STARTS) - 1)

    now, store = time.time, tmp_path / "runs" if has_store else None
    with ExitStack() as stack:
        if runner == "pool":  # its own, as it loses a worker
            runner = StarmapParallelization(
                stack.enter_context(multiprocessing.get_context("spawn").Pool(2)).starmap
            )
        else:
            runner = request.getfixturevalue(runner)
        stack.callback((tmp_path / "released").touch)
        stack.callback(monkeypatch.undo)
        monkeypatch.setattr(time, "time", clock)
        result = minimize(
            Stuck(tmp_path, how, elementwise_runner=runner), MOSQP(10, STARTS, store=store), ("time", 500)
        )
    assert set(result.pop.get("X")[:, 0]) == set(STARTS[1:, 0])
    assert n_eval(result) == 10
    assert not has_store or len(stored_rows(tmp_path / "runs")) == 9


def test_a_point_whose_worker_has_died_is_run_again(tmp_path):
    with multiprocessing.get_context("spawn").Pool(2) as workers:
        problem = Logged(tmp_path, "dies", 12, elementwise_runner=StarmapParallelization(workers.starmap))
        result = minimize(problem, MOSQP(4), seed=1)
    assert (tmp_path / "fault").exists()
    assert_same_run(result, minimize(CutB(), MOSQP(4, gradient="forward"), seed=1))


def test_a_point_that_kills_each_worker_is_an_error_that_keeps_the_others(tmp_path):
    with multiprocessing.get_context("spawn").Pool(2) as workers:
        problem = Stuck(tmp_path, "dies", elementwise_runner=StarmapParallelization(workers.starmap))
        with pytest.raises(BrokenExecutor, match=r"have died at x = \[0\. 0\.\]") as caught:
            minimize(problem, MOSQP(10, STARTS))
    assert set(caught.value.mosqp_result.pop.get("X")[:, 0]) == set(STARTS[1:, 0])


def test_ctrl_c_keeps_what_has_finished_and_begins_no_further_point():
    def outputs(x, out):
        begun.append(x[0])
        if len(begun) == 4:
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.2 if len(begun) == 4 else 0)
        out["F"] = b_objectives(x)

    begun, handler = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    with ThreadPool(1) as threads:
        problem = b_with(
            outputs, elementwise=True, elementwise_runner=StarmapParallelization(threads.starmap)
        )
        algorithm = MOSQP(10, STARTS).setup(problem, termination=("n_gen", 1))
        with pytest.raises(KeyboardInterrupt):
            algorithm.run()
        signal.signal(signal.SIGINT, handler)
        threads.close()
        threads.join()
    assert set(STARTS[:3, 0]) <= set(algorithm.pop.get("X")[:, 0])
    assert algorithm.evaluator.n_eval == len(begun)


def test_any_other_runner_gets_bounded_calls_if_a_store_awaits_them(tmp_path):
    def runner(function, X):
        sizes.append(len(X))
        return [function(x) for x in X]

    sizes = []
    minimize(B(10, elementwise=True, elementwise_runner=runner), MOSQP(store=tmp_path / "runs"), seed=1)
    assert max(sizes) == 64


@pytest.mark.parametrize("how", ["closed", "pickled"])
def test_a_result_without_its_pool_says_how_to_give_it_one(how):
    with ThreadPool(2) as threads:
        problem = B(elementwise=True, elementwise_runner=StarmapParallelization(threads.starmap))
        result = minimize(problem, MOSQP(10, surrogate=False), ("n_eval", 30), seed=1)
    result = result if how == "closed" else pickle.loads(pickle.dumps(result))
    with pytest.raises(ValueError, match=r"result\.problem\.elementwise_runner = ") as caught:
        refine(result)
    assert n_eval(caught.value.mosqp_result) == n_eval(result)
    result.problem.elementwise_runner = LoopedElementwiseEvaluation()
    assert len(refine(result).X) == 10


@pytest.mark.parametrize(
    "spoil", [lambda outputs: outputs[:-1], lambda outputs: outputs * 2], ids=["few", "many"]
)
def test_a_runner_that_returns_another_number_of_points_is_an_error(spoil):
    problem = B(elementwise=True, elementwise_runner=lambda function, X: spoil([function(x) for x in X]))
    with pytest.raises(ValueError, match="wrong shape"):
        minimize(problem, MOSQP(10), seed=1)
