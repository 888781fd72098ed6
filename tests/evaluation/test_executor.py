"""`executor=`, on real threads, processes and a local Dask cluster."""

import copy
import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from clusters import local_client
from formulas import b, count, solve
from joblib.externals import loky
from models import AnalyticB, B, CutB, assert_b_front, b_jacobian, b_objectives, b_with
from pymoo.constraints.as_obj import ConstraintsAsObjective
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.termination import TerminateIfAny
from pymoo.optimize import minimize
from pymoo.termination import get_termination
from runs import ask_and_tell, assert_same_run, n_eval, stored_rows
from slow_models import Logged, begun, ended, wait_until
from stored_models import Bowls, Geared, Sorted

from pymoo_mosqp import MOSQP, design_at, refine

WORKERS = 3
KINDS = ["threads", "processes", "dask"]


@contextmanager
def executor_of(kind, folder):
    if kind == "dask":
        with local_client(folder, threads=WORKERS) as client:
            yield client.get_executor()
    elif kind == "threads":
        with ThreadPoolExecutor(WORKERS) as pool:
            yield pool
    else:
        make = (
            loky.ProcessPoolExecutor
            if kind == "loky"
            else partial(ProcessPoolExecutor, mp_context=get_context("spawn"))
        )
        with make(WORKERS) as pool:
            yield pool


@pytest.fixture(scope="module", params=KINDS)
def executor(request, tmp_path_factory):
    with executor_of(request.param, tmp_path_factory.mktemp("workers")) as pool:
        yield pool


@pytest.fixture
def threads():
    with ThreadPoolExecutor(WORKERS) as pool:
        yield pool


def on(executor, problem, termination=None, **options):
    options = {"pop_size": 5, "n_offsprings": WORKERS, "surrogate": False, **options}
    return solve(problem, termination, executor=executor, **options)


def stored_points(store):
    return [x.tobytes().hex() for x in stored_rows(store)[["x0", "x1"]].to_numpy()]


def assert_has_the_models_values(result):
    np.testing.assert_allclose(result.F, b(result.X), rtol=1e-14)  # a batch may round unlike one point
    np.testing.assert_array_equal(result.opt.get("total"), result.X.sum(axis=1))


def test_a_run_converges_and_leaves_the_executor_open(executor, tmp_path):
    result = on(executor, Logged(tmp_path, seconds=0.002), explore=False)
    assert count(result, "converged") == 5
    assert_has_the_models_values(result)
    assert 0 <= n_eval(result) - len(begun(tmp_path)) < WORKERS  # the last spare points may not have begun
    assert result.algorithm.executor is executor
    assert executor.submit(abs, -1).result() == 1


def test_a_budget_is_spent_exactly_and_stored(executor, tmp_path):
    problem = Logged(tmp_path, seconds=0.01)
    result = on(executor, problem, ("n_eval", 20), surrogate=True, store=tmp_path / "runs")
    assert sorted(stored_points(tmp_path / "runs")) == sorted(begun(tmp_path))
    assert len(set(begun(tmp_path))) == n_eval(result) == 20
    assert_has_the_models_values(result)


def test_a_point_that_hangs_holds_up_no_other(executor, tmp_path, monkeypatch):
    now = time.time
    with monkeypatch.context() as patch:  # the time is over once the others have spent the budget
        patch.setattr(time, "time", lambda: now() + 1000 * (len(ended(tmp_path)) >= 19))
        limits = TerminateIfAny(get_termination("n_eval", 20), get_termination("time", 500))
        try:
            result = on(
                executor, Logged(tmp_path, "hangs", 2), limits, surrogate=True, store=tmp_path / "runs"
            )
            assert len(ended(tmp_path)) == len(stored_rows(tmp_path / "runs")) == 19
        finally:
            (tmp_path / "released").touch()
    assert n_eval(result) == 20


def test_an_exception_keeps_the_other_points_and_the_run_can_go_on(executor, tmp_path):
    with pytest.raises(ArithmeticError, match="diverged") as caught:
        on(executor, Logged(tmp_path, "raises", 15, seconds=0.005), explore=False, store=tmp_path / "runs")
    stopped = caught.value.mosqp_result
    assert set(stored_points(tmp_path / "runs")) == set(ended(tmp_path))
    assert n_eval(stopped) == len(begun(tmp_path)) == len(ended(tmp_path)) + 1
    assert count(stopped.algorithm.run(), "converged") == 5


def test_a_process_that_dies_breaks_its_pool_and_another_pool_goes_on(tmp_path, threads):
    with executor_of("processes", tmp_path) as pool, pytest.raises(BrokenExecutor) as caught:
        on(pool, Logged(tmp_path, "dies", 15), ("n_eval", 40), store=tmp_path / "runs")
    finished_before = stored_points(tmp_path / "runs")
    assert len(finished_before) >= 15 - WORKERS

    algorithm = caught.value.mosqp_result.algorithm
    algorithm.executor = threads
    assert len(begun(tmp_path)) <= n_eval(algorithm.run()) <= 40
    assert all(begun(tmp_path).count(x) == 1 for x in finished_before)


def test_dask_replaces_a_worker_that_dies(tmp_path):
    with executor_of("dask", tmp_path) as pool:
        result = on(pool, Logged(tmp_path, "dies", 10), ("n_eval", 30))
    assert (tmp_path / "fault").exists()
    assert_has_the_models_values(result)


def test_loky_serves_too(tmp_path):
    with executor_of("loky", tmp_path) as pool:
        assert n_eval(on(pool, Logged(tmp_path), ("n_eval", 8))) == 8


KILLED_SCRIPT = """
import sys
from pathlib import Path
from test_executor import Logged, executor_of, on

folder = Path(sys.argv[2])
with executor_of(sys.argv[1], folder) as pool:
    on(pool, Logged(folder, "hangs", 5, seconds=0.02), ("n_eval", 30), surrogate=True, store=folder / "runs")
"""


@pytest.mark.skipif(os.name != "posix", reason="it kills a group of processes")
@pytest.mark.parametrize("kind", KINDS)
def test_a_killed_run_evaluates_only_its_unfinished_points_again(kind, tmp_path):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path])}
    command = [sys.executable, "-c", KILLED_SCRIPT, kind, tmp_path]
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        try:
            wait_until(lambda: len(ended(tmp_path)) >= 18)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    store = tmp_path / "runs"
    finished, begun_before = stored_points(store), begun(tmp_path)
    assert len(begun_before) - len(finished) <= WORKERS

    subprocess.run([sys.executable, "-c", KILLED_SCRIPT, "threads", tmp_path], env=environment, check=True)
    begun_after = begun(tmp_path)[len(begun_before) :]
    assert len(begun_after) == 3 + 30 - len(finished)
    assert not set(begun_after[3:]) & set(finished)  # the first three are the store's checks
    assert set(begun_before) <= set(stored_points(store))
    assert len(stored_rows(store)) == 30


def test_ctrl_c_cancels_the_points_that_have_not_begun():
    def outputs(x, out):
        seen.append(x)
        if len(seen) == 4:
            signal.raise_signal(signal.SIGINT)
            wait_until(lambda: caught)
        out["F"] = b_objectives(x)

    seen, caught = [], []
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with ThreadPoolExecutor(1) as pool:
        try:
            on(pool, b_with(outputs, elementwise=True), pop_size=10, n_offsprings=8)
        except KeyboardInterrupt as error:
            caught.append(error.mosqp_result)
        signal.signal(signal.SIGINT, handler)
    assert len(seen) == n_eval(caught[0]) == 4
    assert {x.tobytes() for x in caught[0].pop.get("X")} == {x.tobytes() for x in seen[:3]}


def test_a_checkpoint_leaves_the_executor_and_its_points_behind(threads, tmp_path):
    algorithm = MOSQP(5, n_offsprings=WORKERS, executor=threads, save_history=True)
    algorithm.setup(Logged(tmp_path, seconds=0.002), termination=("n_eval", 24), seed=1)
    for _ in range(4):
        algorithm.next()
    checkpoint, spent = pickle.dumps(algorithm), algorithm.evaluator.n_eval
    assert copy.deepcopy(algorithm).executor is threads
    assert n_eval(algorithm.run()) == len(begun(tmp_path)) == 24

    for go_on in (lambda resumed: resumed.run(), lambda resumed: ask_and_tell(resumed, resumed.problem)):
        (tmp_path / "begun").unlink()
        resumed = pickle.loads(checkpoint)
        assert resumed.executor is None
        assert n_eval(go_on(resumed)) == spent + len(begun(tmp_path)) == 24


def test_without_a_number_of_workers_the_result_is_that_of_a_serial_run(executor):
    result = solve(CutB(), ("n_eval", 100), pop_size=5, surrogate=False, executor=executor)
    assert_same_run(result, solve(CutB(), ("n_eval", 100), pop_size=5, surrogate=False, gradient="forward"))


@pytest.mark.parametrize(
    ("make", "options", "source"),
    [
        (AnalyticB, {}, "analytic"),
        (lambda: AnalyticB(elementwise=True), {}, "analytic"),
        (B, {"gradient": lambda x: {"dF": b_jacobian(x)}}, "function"),
        (Bowls, {"repair": Sorted()}, "forward"),
        (Geared, {}, "forward"),
        (lambda: ConstraintsAsObjective(CutB(elementwise=True)), {}, "forward"),
    ],
    ids=["vectorised", "elementwise", "function", "repair", "mixed", "wrapper"],
)
def test_other_kinds_of_problems(make, options, source, threads):
    result = on(threads, make(), **options)
    assert source in result.message
    assert count(result, "converged") >= 3
    np.testing.assert_array_equal(result.F, Evaluator().eval(make(), Population.new(X=result.X)).get("F"))


def test_refine_and_design_at_use_the_executor_and_say_when_it_has_closed():
    with ThreadPoolExecutor(WORKERS) as pool:
        result = on(pool, B())
        assert_b_front(refine(result, pop_size=30).X, points=30)
        assert design_at(result, {0: 0.09}).F[0] == pytest.approx(0.09, abs=1e-4)
    with pytest.raises(RuntimeError, match="shutdown") as caught:
        refine(result, pop_size=30)
    assert "result.algorithm.executor = " in caught.value.__notes__[0]
    assert n_eval(caught.value.mosqp_result) == n_eval(result)
    result.algorithm.executor = None
    assert len(refine(result, pop_size=30).X) == 30


def test_what_cannot_work_is_refused_before_any_evaluation(threads):
    with pytest.raises(ValueError, match=r"concurrent\.futures\.Executor"):
        MOSQP(executor=4)
    with pytest.raises(TypeError, match="executor"):
        minimize(B(), MOSQP.paper(), executor=threads)
    with pytest.raises(ValueError, match="Omit one"):
        on(threads, B(elementwise=True, elementwise_runner=map))
    with pytest.raises(ValueError, match="custom Evaluator"):
        on(threads, B(), evaluator=Evaluator(callback=len))
    with pytest.raises(ValueError, match="executor cannot carry a trace"):
        on(threads, B(), gradient="autograd")
