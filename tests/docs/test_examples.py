"""The example scripts in their quick forms, and the measures on which the benchmark rests."""

import importlib
import os
import re
import runpy
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, redirect_stdout
from io import StringIO
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image
from pymoo.problems import get_problem
from scipy.integrate import solve_ivp

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a script in an empty folder and return what it printed. In this process, as imports are slow."""

    def run_script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        with redirect_stdout(StringIO()) as printed:
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return printed.getvalue()

    monkeypatch.chdir(tmp_path)
    yield run_script
    plt.close("all")


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "benchmark")
    return importlib.import_module


def points_of(algorithm, table):
    return int(re.search(rf"{algorithm} +(\d+)", table)[1])


def test_versus_nsga2(run):
    table = run("versus_nsga2.py", "--quick")
    assert points_of("MOSQP", table) >= 8
    assert points_of("NSGA-II", table) >= 1
    assert Path("versus_nsga2.png").exists()


def test_animation_has_several_frames(run):
    run("animate.py", "--quick", "--out", "film.gif")
    with Image.open("film.gif") as film:
        assert film.n_frames >= 3


def test_polishing_reaches_the_front(run):
    before, after = map(float, re.findall(r"at most (\S+)", run("polish_nsga2.py", "--quick")))
    assert after < 1e-5 < before


@pytest.mark.skipif(os.name != "posix", reason="it kills a group of processes")
def test_the_slow_simulator_goes_on_after_a_kill(tmp_path):
    def start(store):
        script = [EXAMPLES / "slow_simulator.py", "--runs", "24", "--workers", "2", "--store", store]
        options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "text": True, "start_new_session": True}
        return subprocess.Popen([sys.executable, "-u", *script], **options)

    def rows(store):
        with closing(sqlite3.connect(tmp_path / store)) as database:
            return database.execute("SELECT x0, x1, x2, x3, x4 FROM evaluations ORDER BY id").fetchall()

    with start("broken") as killed:
        for _ in range(4):  # the table's head, and the first generation
            killed.stdout.readline()
        os.killpg(killed.pid, signal.SIGKILL)
    finished = rows("broken")
    assert 8 <= len(finished) < 24
    with start("broken") as again:
        output = again.stdout.read()
    assert "went on from its store" in output
    assert "Saved slow_simulator.png" in output
    assert rows("broken")[: len(finished)] == finished
    assert len(set(rows("broken"))) == len(rows("broken")) == 24


def test_the_page_on_slow_simulators_quotes_its_example():
    page = (ROOT / "docs" / "slow-simulators.md").read_text(encoding="utf-8")
    first, second = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    script = (EXAMPLES / "slow_simulator.py").read_text(encoding="utf-8")
    assert first in script
    assert second in script


def test_batch_reactor(run):
    assert points_of("MOSQP", run("batch_reactor.py", "--quick")) >= 8
    assert Path("batch_reactor.png").exists()


def test_sparse_control(run):
    assert "10 converged" in run("sparse_control.py", "--quick")
    assert Path("sparse_control.png").exists()


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("heated_plate", (4,)),
        ("power_flow", (14,)),
        ("mean_variance", (50,)),
        ("ridge", (8,)),
        ("value_at_risk", (20, 30)),
        ("pendulum", (20,)),
        ("stepped_beam", (10,)),
        ("logistic", (8,)),
    ],
)
def test_large_models_agree_with_ipopt_when_small(benchmark_module, name, sizes):
    large = benchmark_module("large")
    _, _, _, converged, error, *_ = large.row(large.Case(name, name, sizes, 10))
    assert converged == "10 of 10"
    assert float(error) < 1e-4


def test_reactor_equalities_hold_on_a_simulated_batch():
    problem = runpy.run_path(str(EXAMPLES / "batch_reactor.py"))["BatchReactor"]()
    k1, k2 = 4000 * np.exp(-2500 / 330), 620_000 * np.exp(-5000 / 330)
    a, b = solve_ivp(
        lambda t, y: [-k1 * y[0] ** 2, k1 * y[0] ** 2 - k2 * y[1]],
        (0, 0.5),
        [1, 0],
        t_eval=np.linspace(0, 0.5, 21)[1:],
        rtol=1e-9,
    ).y
    F, H = problem.evaluate(np.r_[0.5, np.full(20, 330), a, b])
    assert F.tolist() == [0.5, -b[-1]]
    assert np.abs(H).max() < 1e-4  # the midpoint rule's own error


@pytest.mark.slow
def test_benchmark_rewrites_its_page(run, benchmark_module):
    page = Path(shutil.copy(ROOT / "docs" / "benchmarks.md", "."))
    before = page.read_text(encoding="utf-8")
    printed = run("benchmark/__main__.py", "--quick", "--write", "--docs", ".")
    after = page.read_text(encoding="utf-8")

    section = re.compile(r"<!-- (\w+) -->(.*?)<!-- /\1 -->", re.DOTALL)
    assert section.sub("", after) == section.sub("", before)
    assert "\n\n".join(text.strip() for _, text in section.findall(after)) == printed.strip()
    assert re.search(r"2 workers \| \d+ \| yes", after)
    assert {path.name for path in Path("img").iterdir()} == set(re.findall(r"img/(benchmark-.*?png)", after))


def test_expected_evaluations_charge_a_miss_its_budget(benchmark_module):
    to_targets = np.array([[10, 40, np.inf], [30, np.inf, np.inf]])
    assert benchmark_module("coco").expected_evaluations(to_targets, 100).tolist() == [20, 140, 400]


def test_coco_counts_the_evaluations_until_a_target(benchmark_module):
    """Two spheres have the front (t², (1 - t)²), whose hypervolume is 5/6."""
    problem = benchmark_module("bbob").Biobjective(1, 5, 1)
    t = np.array([0, 1, 0.5, 0.25, 0.75])  # they cover 0, 0, 0.5625, 0.6445 and 0.7266
    problem.seen = [problem.ideal + np.column_stack([t**2, (1 - t) ** 2]) * (problem.nadir - problem.ideal)]
    assert [problem.evaluations_to(loss) for loss in (0.3, 0.2, 0.11, 0.1)] == [3, 4, 5, np.inf]


@pytest.mark.slow
def test_the_paper_study_runs_resumes_and_fills_its_page(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    study = importlib.import_module("paper_study")
    monkeypatch.setattr(study, "QUICK", study.Size(["BK1", "SRN"], 5, 5, 2, 50))
    page = Path(shutil.copy(ROOT / "docs" / "paper-study.md", tmp_path))
    command = ["paper_study.py", "--quick", "--folder", str(tmp_path), "--page", str(page)]
    texts = [page.read_text(encoding="utf-8")]
    for more in ([], ["--run"]):  # the second call runs nothing, and reads the folder
        monkeypatch.setattr(sys, "argv", command + more)
        study.main()
        texts.append(page.read_text(encoding="utf-8"))

    before, after, again = texts
    section = re.compile(r"<!-- begin (.*?) -->.*?<!-- end \1 -->", re.DOTALL)
    assert section.sub("", after) == section.sub("", before)
    assert again == after
    assert "a feasible front on 2 of 2 problems" in (tmp_path / "quick" / "report.md").read_text("utf-8")
    assert "| Algorithm 1 | 6 | 0 |" in after  # LINE and two seeds on each problem; none raised
    assert "failed on" not in capsys.readouterr().out
    assert all((tmp_path / image).exists() for image in re.findall(r"img/study-.*?png", after))


@pytest.mark.parametrize(
    ("counts", "is_claimed", "expected"),
    [
        ((30, 5, 5), True, "reproduced"),
        ((5, 5, 30), True, "not reproduced (worse)"),
        ((30, 5, 5), False, "not reproduced (better)"),
        ((18, 5, 17), False, "reproduced"),
        ((18, 5, 17), True, "too close to call"),
    ],
)
def test_the_paper_study_judges_a_claim_by_the_sign_test(monkeypatch, counts, is_claimed, expected):
    monkeypatch.syspath_prepend(EXAMPLES)
    assert importlib.import_module("paper_study").verdict(*counts, is_claimed)[1] == expected


def test_share_is_relative_to_the_median_front(benchmark_module):
    ends = np.array([[0.0, 10.0], [2.0, 0.0]])  # scaled, they cover 0.21; with the middle, 0.46
    whole = np.vstack([ends, [1.0, 5.0]])
    share = benchmark_module("fronts").share_of([ends, ends, whole])
    assert [share(whole), share(ends), share(ends[:0])] == pytest.approx([0.46 / 0.21, 1, 0])


def test_slsqp_loop_finds_the_front_and_counts_its_evaluations(benchmark_module):
    problem, seen = get_problem("zdt2", n_var=3), []
    problem.callback = lambda X, out: seen.extend(X)
    F, evaluations = benchmark_module("slsqp_loop").epsilon_constraint(problem, levels=5)
    assert F[:, 1] == pytest.approx(1 - F[:, 0] ** 2, abs=1e-6)
    assert np.ptp(F[:, 0]) > 0.7
    assert evaluations == len(seen)


def test_the_bowls_nearest_feasible_point_is_a_projection(benchmark_module):
    bowls = benchmark_module("scale").Bowls(n_var=2, n_constr=2)
    bowls.normals = np.eye(2)
    assert bowls._nearest_feasible(np.array([0.5, -1])) == pytest.approx([0.1, -1])


def test_an_ordinary_models_error_is_what_slsqp_gains_in_both_objectives(benchmark_module):
    """Both objectives of this design fall by 0.25 once its second variable is 0."""
    model = benchmark_module("ordinary_models").Model
    problem = model(lambda x: ([x @ x, (x - [1, 0]) @ (x - [1, 0])], []), 2, xl=-1.0, xu=2.0)
    lead = benchmark_module("ordinary").lead_over(problem, np.array([0.5, 0.5]), span=np.full(2, 2.0))
    assert lead == pytest.approx(0.125, abs=1e-6)


def test_distance_to_the_bowls_pareto_set(benchmark_module):
    bowls = benchmark_module("scale").Bowls(n_var=2)
    middle, (dx, dy) = bowls.centres.mean(0), bowls.centres[1] - bowls.centres[0]
    beside = middle + 0.01 * np.array([-dy, dx]) / np.hypot(dx, dy)
    assert bowls.distance(np.array([middle, beside]) / bowls.stretch) == pytest.approx([0, 0.01], abs=1e-9)
