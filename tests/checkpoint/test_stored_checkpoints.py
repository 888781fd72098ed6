"""What other releases stored: it shows what it showed, and runs go on without paying twice."""

import lzma
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from formulas import solve
from models import B, CutB, assert_b_front
from pymoo.core.evaluator import Evaluator
from pymoo.core.repair import Repair
from runs import ask_and_tell, both_methods, from_another_release, needs_numpy_2, shown, stored_rows
from stored_models import Analytic, Bowls, budgeted

from pymoo_mosqp import MOSQP, Comparison, plot_front, refine, to_frame

DATA = Path(__file__).parents[1] / "data"
RELEASES = ["release_0_2", "release_0_3", "release_0_4"]
FILES = sorted(DATA.glob("*/*.pkl.xz"))
every_file = pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name[:-7]}")


def load(path):
    with lzma.open(path) as file:
        return pickle.load(file)


@needs_numpy_2
@every_file
def test_a_stored_run_shows_what_it_showed(path, monkeypatch):
    stored = load(path)
    algorithm = stored["algorithm"]
    for twin in (
        algorithm,
        pickle.loads(pickle.dumps(algorithm)),
        from_another_release(algorithm, monkeypatch),
    ):
        np.testing.assert_equal(shown(twin), stored["shown"])
        np.testing.assert_equal([shown(past) for past in twin.history], stored["history"])


@needs_numpy_2
@every_file
def test_a_stored_run_goes_on_without_paying_twice(path):
    stored = load(path)
    algorithm, before = stored["algorithm"], stored["shown"]
    paid = list(before.get("pop", {}).get("X", []))
    if stored["asked"] is not None:
        asked = algorithm.ask()
        np.testing.assert_array_equal(asked.get("X"), stored["asked"])
        algorithm.tell(infills=Evaluator().eval(algorithm.problem, asked))
        paid += stored["asked"].tolist()
    told = len(getattr(algorithm.problem, "seen", ()))
    result = algorithm.run()

    assert "finished its work" in result.message
    assert result.success == ("infeasible" not in path.name)
    if result.success:
        assert (result.opt.get("status") == "converged").sum() >= 0.8 * len(result.X)
        assert len(result.X) >= (0.9 * algorithm.pop_size if is_front(path) else 1)
    if isinstance(algorithm.problem, Bowls):
        seen = algorithm.problem.seen
        assert algorithm.evaluator.n_eval - before["n_eval"] - len(seen) in (
            range(1, 200) if callable(algorithm.gradient) else range(7)  # its calls, or a refused trace
        )
        again = {np.array(x).tobytes() for x in paid} & set(seen[told:])
        assert not again or isinstance(algorithm.problem, Analytic)  # there, only a run gives the gradient


@needs_numpy_2
@pytest.mark.parametrize("folder", ["checkpoints_v1", "checkpoints_v2", *RELEASES])
@pytest.mark.parametrize("name", ["finished_with_history", "early"])
def test_a_stored_run_can_be_tabled_and_refined(folder, name):
    stored = load(DATA / folder / f"{name}.pkl.xz")["algorithm"].result()
    assert len(to_frame(stored)) == len(stored.X)
    assert len(refine(stored, pop_size=57).X) == 57


@needs_numpy_2
@pytest.mark.parametrize("release", ["release_0_1", *RELEASES])
def test_a_stored_result_gives_its_table_and_plot_and_goes_on(release):
    stored = load(DATA / release / "bnh.result.xz")
    result = stored["result"]
    table = to_frame(result)
    assert {name: table[name].tolist() for name in stored["table"]} == stored["table"]
    assert table["binding"].iloc[8] == "x1 at max"
    assert sum(len(line.get_xdata()) for line in plot_front(result).axes[0].lines) == 10
    assert [past.n_gen for past in result.history] == list(range(1, result.algorithm.n_gen))
    assert len(refine(result, pop_size=30).X) == 30


@needs_numpy_2
@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_stored_result_of_an_adapter_keeps_its_names(release):
    stored = load(DATA / release / "adapter.result.xz")
    table = to_frame(stored["result"]).to_dict("list")
    # The slopes are computed anew, so their last digits depend on the machine.
    np.testing.assert_allclose(table.pop("slope"), stored["table"].pop("slope"), rtol=1e-9)
    np.testing.assert_equal(table, stored["table"])
    assert stored["table"]["binding"][-1] == "place[1] at max"


@needs_numpy_2
def test_a_stored_result_of_a_linear_model_keeps_its_table_and_goes_on():
    stored = load(DATA / "release_0_4" / "linear.result.xz")
    table = to_frame(stored["result"]).to_dict("list")
    np.testing.assert_allclose(table.pop("slope"), stored["table"].pop("slope"), rtol=1e-9)
    np.testing.assert_equal(table, stored["table"])
    assert refine(stored["result"], pop_size=20).opt.get("status").tolist() == ["converged"] * 20


@needs_numpy_2
@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_comparison_holds_its_runs(release):
    loaded = Comparison.load(DATA / release / "comparison").runs
    expected = load(DATA / release / "comparison.runs.xz")
    np.testing.assert_equal([vars(run) for run in loaded], expected)


@needs_numpy_2
@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_pickled_comparison_opens_whole(release):
    stored = load(DATA / release / "comparison.pickle.xz")
    comparison = stored["comparison"]
    assert isinstance(comparison, Comparison)
    np.testing.assert_equal([vars(run) for run in comparison.runs], stored["runs"])
    np.testing.assert_equal(comparison.measures(), stored["measures"])
    assert repr(comparison) == stored["text"]
    assert len(Comparison(comparison.runs).summary()) == 2


def stored_copy(name, folder):
    """Of a store with the files beside it."""
    for file in DATA.glob(f"{name}.sqlite*"):
        shutil.copy(file, folder)
    return folder / f"{name}.sqlite"


STORES = {"store_v1": Analytic, "store_v1_killed": Bowls, "store_v2": Analytic}


@pytest.mark.parametrize("name", STORES)
@pytest.mark.parametrize("trust_store", [True, False])
@pytest.mark.filterwarnings("ignore:The model's text")
def test_a_stored_store_keeps_its_rows_and_gives_its_designs(name, trust_store, tmp_path):
    (tmp_path / "read").mkdir()
    before, store = stored_rows(stored_copy(name, tmp_path / "read")), stored_copy(name, tmp_path)
    problem = STORES[name]()
    result = solve(problem, ("n_eval", 1), seed=2, pop_size=10, store=store, trust_store=trust_store)
    known = set(map(tuple, before[["x0", "x1", "x2"]].to_numpy().tolist()))
    assert len(known & set(map(tuple, result.X.tolist()))) >= len(result.X) - 1
    assert len(result.X) >= (2 if "killed" in name else 10)
    assert len(problem.seen) <= (3 if trust_store else 10 + 3) + 1  # the checks, and one start
    np.testing.assert_array_equal(result.opt.get("total"), result.X.sum(1))
    assert stored_rows(store)[: len(before)][before.columns].compare(before).empty


def test_a_store_of_a_queue_keeps_its_rows_and_still_counts_them(tmp_path):
    store = shutil.copy(DATA / "release_0_4" / "queue.sqlite", tmp_path)
    before = stored_rows(store)
    result = solve(Bowls(), ("n_eval", 40), pop_size=10, n_offsprings=4, store=store, trust_store=True)
    after = stored_rows(store)
    assert (len(before), len(after), result.algorithm.evaluator.n_eval) == (30, 40, 40)
    assert after[:30].compare(before).empty


def test_a_store_that_a_kill_left_in_its_wal_goes_on(tmp_path):
    store = stored_copy("store_v1_killed", tmp_path)
    with pytest.warns(UserWarning, match="trust_store=True"):
        result = solve(Bowls(), pop_size=10, store=store)
    rows = stored_rows(store)
    assert rows["model"].isna().sum() == 50
    assert (len(result.X), result.algorithm.evaluator.n_eval) == (10, len(rows))


@pytest.mark.parametrize("trust_store", [True, False])
@pytest.mark.filterwarnings("ignore:The model's text")
def test_an_adapters_store_of_format_1_gets_the_tolerance_that_its_rows_lack(trust_store, tmp_path):
    store, problem = stored_copy("store_v1_adapter", tmp_path), budgeted()
    result = solve(problem, seed=2, pop_size=5, explore=False, store=store, trust_store=trust_store)
    np.testing.assert_allclose(result.G, problem.evaluate(result.X)[1], atol=1e-9)


def test_a_store_of_format_1_that_is_refused_keeps_its_format(tmp_path):
    store = stored_copy("store_v1", tmp_path)
    with pytest.raises(ValueError, match="another model"):
        solve(B(3), store=store, trust_store=True)
    assert store.read_bytes() == (DATA / "store_v1.sqlite").read_bytes()


def test_another_release_shows_a_region_and_repaired_points(monkeypatch):
    result = solve(CutB(), pop_size=10, region={0: (0.3, 0.4)}, repair=Folded())
    twin = from_another_release(result.algorithm, monkeypatch).result()
    np.testing.assert_equal(shown(twin.algorithm), shown(result.algorithm))
    np.testing.assert_equal(
        twin.pop.get("rank", "bound_multipliers"), result.pop.get("rank", "bound_multipliers")
    )
    more = refine(twin, pop_size=20)
    assert len(more.X) == 20
    np.testing.assert_allclose(more.X[[0, -1], 0] ** 2, [0.3, 0.4], rtol=1e-5)


class Folded(Repair):
    def _do(self, problem, X, **kwargs):
        return np.c_[np.abs(X[:, 0]), X[:, 1]]


def is_front(path):
    return not path.name.startswith(("paper", "fliege_vaz"))


@both_methods
def test_a_new_release_at_every_few_turns_still_finishes(method, monkeypatch):
    problem = CutB()
    algorithm = method(10).setup(problem, seed=1)
    for rounds in (0, 1, 5, 20, 40):
        ask_and_tell(algorithm, problem, rounds=rounds)
        asked, before = algorithm.ask(), shown(algorithm)
        algorithm = from_another_release(algorithm, monkeypatch)
        np.testing.assert_equal(shown(algorithm), before)
        algorithm.tell(infills=Evaluator().eval(problem, asked))
    result = ask_and_tell(algorithm, problem)
    assert algorithm.evaluator.n_eval == problem.count
    assert_b_front(result.X, points=8 if method is MOSQP else 2, end=0.7)
