"""Telling some of the points that are out, and getting new ones for the workers that they free."""

import pickle
import time
from collections import Counter

import moocore
import numpy as np
import pytest
from formulas import Formula, b, chance, count, solve
from models import AnalyticB, B, CutB, assert_b_front, b_jacobian
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.util.archive import MultiObjectiveArchive
from queues import Queue
from runs import (
    ask_and_tell,
    assert_same_run,
    both_methods,
    evaluated,
    from_another_release,
    n_eval,
    shares,
    stored_rows,
)
from stored_models import Balanced, Bowls, Geared, Sorted

from pymoo_mosqp import MOSQP, refine
from pymoo_mosqp._front.surrogate.phase import Surrogate
from pymoo_mosqp._run import MethodRun


def started(problem, termination=None, workers=8, seed=1, **options):
    options = {"pop_size": 10, "n_offsprings": workers, **options}
    return MOSQP(**options).setup(problem, termination=termination, seed=seed)


def keys(designs):
    return [repr(x) if isinstance(x, dict) else x.tobytes() for x in designs]


def with_a_code(X):
    return np.where(X[:, 1:] > 0.3, 1e10, b(X))


def with_holes(X):
    return np.where(chance(X)[:, :1] < 0.05, np.nan, b(X))


MODELS = {
    "cut": (lambda: CutB(3), {}),
    "further outputs": (Bowls, {}),
    "own gradients": (AnalyticB, {}),
    "gradient function": (B, {"gradient": lambda x: {"dF": b_jacobian(x)}}),
    "equalities": (Balanced, {}),
    "repair": (Bowls, {"repair": Sorted()}),
    "mixed": (Geared, {}),
    "failure code": (lambda: Formula(with_a_code), {}),
    "holes": (lambda: Formula(with_holes), {}),
    "given starts": (Bowls, {"sampling": [[1.0, 0.0, -1.0]]}),
}


def assert_has_the_models_values(result, problem):
    expected = Evaluator().eval(problem, Population.new(X=result.opt.get("X")))
    for key in expected[0].evaluated - {"dF"}:
        np.testing.assert_array_equal(result.opt.get(key), expected.get(key))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "seed", [1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 13))]
)
def test_random_parts_in_random_orders(name, seed, monkeypatch):
    def recorded(self, budget):
        task, answer = generation(self, budget), None
        try:
            while True:
                request = task.send(answer)
                requested.update(keys(algorithm._request_evaluator.designs.at(request.X)))
                answer = yield request
        except StopIteration as stop:
            return stop.value

    requested, generation = Counter(), MethodRun.generation
    monkeypatch.setattr(MethodRun, "generation", recorded)

    rng = np.random.default_rng([seed, len(name)])
    make, options = MODELS[name]
    workers, budget = int(rng.integers(2, 13)), int(rng.integers(*((1, 30), (100, 400))[seed % 2]))
    options = {"surrogate": "auto" if budget < 30 else False, **options}
    algorithm = started(make(), ("n_eval", budget), workers, seed, **options)
    queue = Queue(make(), seed, most_told=int(rng.integers(1, workers + 1)))
    result = queue.run(algorithm)

    assert queue.most_out <= workers
    assert len(queue.told) <= n_eval(result) <= budget - len(queue.jobs)
    assert name == "gradient function" or n_eval(result) == len(queue.told)
    assert not queue.jobs or "finished its work" in result.message
    assert Counter(keys(queue.asked)) <= requested
    if result.opt is not None:
        assert set(keys(result.opt.get("X"))) <= set(keys(queue.told))
        assert_has_the_models_values(result, make())


@pytest.mark.parametrize("termination", [("n_eval", 40), ("n_gen", 5)], ids=["evaluations", "generations"])
def test_a_limit_waits_for_the_points_that_are_out_and_loses_none(termination):
    queue = Queue(B())
    result = queue.run(started(B(), termination, pop_size=16, archive=MultiObjectiveArchive()))
    assert not queue.jobs
    assert len(set(keys(queue.asked))) == len(queue.asked) == n_eval(result) <= 48
    told = np.array(queue.told)
    assert set(keys(result.archive.get("X"))) == set(keys(told[moocore.is_nondominated(b(told))]))


def test_steps_converge_and_keep_the_workers_busy():
    queue = Queue(B())
    result = queue.run(started(B(), workers=16, explore=False))
    assert_b_front(result.X, points=10)
    assert count(result, "converged") == 10
    assert queue.most_out == 16
    assert queue.busy >= 0.95 * 16 * queue.clock


def test_a_limit_on_evaluations_goes_to_the_steps_and_not_to_spare_points():
    in_batches = solve(B(4), pop_size=10, n_offsprings=16, gradient="forward")
    result = Queue(B(4)).run(started(B(4), ("n_eval", 2 * n_eval(in_batches)), workers=16, surrogate=False))
    assert count(result, "converged") == 10


def test_the_surrogate_proposes_around_the_points_that_are_out(monkeypatch):
    def share_of_front(seed):
        result = Queue(B(), seed).run(started(B(), ("n_eval", 32), workers=16, seed=seed, pop_size=40))
        return shares([result.F], best=b(np.c_[np.linspace(0, 1, 200), np.zeros(200)]))[0]

    def blind(surrogate, front, count, rng, points_out):
        return propose(surrogate, front, count, rng, points_out[:0])

    aware, propose = np.mean([share_of_front(seed) for seed in (1, 2, 3)]), Surrogate.propose
    monkeypatch.setattr(Surrogate, "propose", blind)
    assert aware > np.mean([share_of_front(seed) for seed in (1, 2, 3)]) + 0.01


def test_a_point_that_never_returns_holds_up_neither_the_starts_nor_the_surrogate():
    algorithm, queue = started(B(), ("n_eval", 30)), Queue(B())
    queue.ask(algorithm)
    _, hanging = queue.jobs.pop()
    algorithm.tell(infills=queue.finished(1))
    queue.run(algorithm, turns=28)
    assert algorithm.has_next()
    assert len(algorithm.ask()) == 0
    assert n_eval(algorithm.tell(infills=Evaluator().eval(B(), hanging))) == 30


def test_ask_gives_only_new_points_and_repeats_until_a_tell():
    algorithm = started(B(), ("n_eval", 30), workers=4)
    first = Evaluator().eval(B(), algorithm.ask())
    algorithm.tell(infills=first[[2]])
    algorithm.tell(infills=[first[0]])
    second = algorithm.ask().get("X")
    assert len(second) == 2
    assert not set(keys(second)) & set(keys(first.get("X")))
    np.testing.assert_array_equal(algorithm.ask().get("X"), second)

    algorithm.tell(infills=Population())
    assert algorithm.ask().get("X").shape == (0, 2)
    assert algorithm.evaluator.n_eval == 2


@both_methods
def test_without_a_number_of_workers_the_parts_make_the_same_run(method):
    result = Queue(CutB(), most_told=5).run(method(5).setup(CutB(), seed=1))
    assert_same_run(result, ask_and_tell(method(5).setup(CutB(), seed=1), CutB()))


def test_parts_that_add_up_to_whole_batches_make_the_same_run():
    algorithm = started(CutB(), workers=5)
    while algorithm.has_next():
        for point in Evaluator().eval(CutB(), algorithm.ask()):
            algorithm.tell(infills=point)
    assert_same_run(algorithm.result(), ask_and_tell(started(CutB(), workers=5), CutB()))


@pytest.mark.parametrize("mistake", ["twice", "twice at once", "never asked", "unevaluated"])
def test_a_wrong_point_is_an_error_that_loses_nothing(mistake):
    def run(*, errs):
        algorithm, queue = started(B(), ("n_eval", 60), surrogate=False), Queue(B())
        queue.run(algorithm, turns=12)
        queue.ask(algorithm)
        good = queue.finished(2)
        wrong = {
            "twice": evaluated(B(), np.array(queue.told[:1])),
            "twice at once": good[[0]],
            "never asked": evaluated(B(), np.array([[0.123, 0.456]])),
            "unevaluated": Population([queue.jobs[0][1]]),
        }[mistake]
        if errs:
            with pytest.raises(ValueError, match=r"not out|F "):
                algorithm.tell(infills=Population.merge(good, wrong))
        algorithm.tell(infills=good)
        return queue.run(algorithm)

    assert_same_run(run(errs=True), run(errs=False))


def test_the_algorithms_own_evaluator_counts_no_point_twice():
    algorithm, out, n_asked = started(B(), ("n_eval", 90), surrogate=False), [], 0
    while algorithm.has_next():
        points = algorithm.ask()
        n_asked += len(points)
        out.extend(algorithm.evaluator.eval(B(), points))
        algorithm.tell(infills=out.pop(len(out) // 2))
    assert n_eval(algorithm.result()) == n_asked <= 90


def test_a_limit_on_time_waits_for_nothing_and_later_values_still_count(monkeypatch):
    queue = Queue(B())
    monkeypatch.setattr(time, "time", lambda: 1e9 + queue.clock)
    algorithm = started(B(), ("time", 4), pop_size=100, surrogate=True)
    queue.run(algorithm)
    assert queue.jobs
    assert queue.clock < 8

    result = algorithm.tell(infills=queue.finished(8))
    assert n_eval(result) == len(queue.asked)
    assert shares([result.F], best=b(np.array(queue.told)))[0] == 1


LIMITS = pytest.mark.parametrize("termination", [("n_eval", 30), None], ids=["surrogate", "steps"])


@LIMITS
def test_a_checkpoint_at_any_moment_changes_nothing(termination):
    algorithm, queue = started(Bowls(), termination, pop_size=4, repair=Sorted()), Queue(Bowls(), most_told=3)
    while algorithm.has_next():
        queue.run(algorithm, turns=7)
        algorithm = pickle.loads(pickle.dumps(algorithm))
    unbroken = Queue(Bowls(), most_told=3).run(started(Bowls(), termination, pop_size=4, repair=Sorted()))
    assert_same_run(algorithm.result(), unbroken)


@LIMITS
def test_a_checkpoint_that_runs_by_itself_evaluates_only_the_unfinished_points_again(termination):
    algorithm, queue = started(Bowls(), termination), Queue(Bowls())
    queue.run(algorithm, turns=17)
    result = pickle.loads(pickle.dumps(algorithm)).run()
    seen = result.problem.seen
    assert set(keys(job.X for _, job in queue.jobs)) <= set(seen)
    assert not set(keys(queue.told)) & set(seen[:8])
    assert n_eval(result) == len(queue.told) + len(seen) <= (30 if termination else np.inf)


def test_another_release_takes_the_points_that_are_out(monkeypatch):
    algorithm, queue = started(Bowls(), ("n_eval", 60), surrogate=False), Queue(Bowls())
    queue.run(algorithm, turns=20)
    result = queue.run(from_another_release(algorithm, monkeypatch))
    assert len(queue.asked) == n_eval(result) <= 60
    assert queue.most_out == 8
    assert_has_the_models_values(result, Bowls())


@pytest.mark.parametrize(
    ("termination", "turns"),
    [(("n_eval", 30), 5), (("n_eval", 30), 17), (("n_eval", 30), 27), (("n_gen", 4), 30), (None, 150)],
)
def test_a_store_repeats_the_order_of_arrival(termination, turns, tmp_path):
    store = tmp_path / "runs"
    killed, restarted = Queue(Bowls(), most_told=1 if termination else 3), Queue(Bowls(), seed=1)
    killed.run(started(Bowls(), termination, store=store), turns)
    result = restarted.run(started(Bowls(), termination, store=store))

    checks, asked = restarted.asked[:3], restarted.asked[3:]
    assert set(keys(checks)) <= set(keys(killed.told))
    first_asked = set(keys(asked[:8]))  # much later, a search may come upon an old point by itself
    assert set(keys(job.X for _, job in killed.jobs)) <= first_asked
    assert not set(keys(killed.told)) & first_asked
    assert n_eval(result) == len(killed.told) + len(restarted.told) - 3 == len(stored_rows(store))

    again = solve(Bowls(), termination, pop_size=10, n_offsprings=8, store=store)
    np.testing.assert_array_equal(again.X, result.X)


def test_a_restart_that_leaves_the_stored_path_gets_no_fresh_budget(tmp_path):
    Queue(Bowls()).run(started(Bowls(), ("n_eval", 40), store=tmp_path / "runs"), turns=25)
    result = Queue(Bowls()).run(started(Bowls(), ("n_eval", 40), workers=5, store=tmp_path / "runs"))
    assert len(stored_rows(tmp_path / "runs")) == n_eval(result) == 40


def test_refine_goes_on_from_such_a_run():
    result = Queue(B()).run(started(B(), ("n_eval", 20)))
    assert count(refine(result, pop_size=12), "converged") == 12
