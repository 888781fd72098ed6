"""Write what this release stores: `PYTHONPATH=tests/support python tests/data/make_stored_files.py`.

Once it is released its files stay as they are, so this only adds those that are missing.
"""

import lzma
import pickle
from pathlib import Path

import casadi as ca
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.evaluator import Evaluator
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from runs import shown
from stored_models import (
    Analytic,
    Balanced,
    Bowls,
    Chain,
    Geared,
    Impossible,
    Operators,
    Sorted,
    chain_jacobians,
)

from pymoo_mosqp import MOSQP, __version__, compare, to_frame
from pymoo_mosqp._store.database import FORMAT as STORE_FORMAT
from pymoo_mosqp.adapters import CasadiProblem
from pymoo_mosqp.baselines import FliegeVaz, WeightedSum

FOLDER = Path(__file__).parent / "release_{}_{}".format(*__version__.split("."))


def keep(name, stored):
    if not (path := FOLDER / name).exists():
        with lzma.open(path, "xb") as file:
            pickle.dump(stored, file, protocol=4)


def write(name, algorithm, problem, generations=None, rounds=None):
    """Store a run after so many generations, or at its end; with `rounds`, between an ask and its tell."""
    algorithm.setup(problem, seed=1)
    while algorithm.has_next() and (generations is None or (algorithm.n_gen or 1) <= generations):
        algorithm.next()
    for _ in range(rounds or 0):
        algorithm.tell(infills=algorithm.evaluator.eval(problem, algorithm.ask()))
    assert algorithm.has_next() == (generations is not None), f"{name} ended at {algorithm.n_gen}"
    stored = {
        "algorithm": algorithm,
        "asked": None if rounds is None else algorithm.ask().get("X"),
        "shown": shown(algorithm),
        "history": [shown(past) for past in algorithm.history],
    }
    keep(f"{name}.pkl.xz", stored)


def write_result():
    result = minimize(get_problem("bnh"), MOSQP(10, save_history=True), seed=1)
    keep("bnh.result.xz", {"result": result, "table": to_frame(result).to_dict("list")})


def write_adapter_result():
    opti = ca.Opti()
    x = opti.variable(3)
    opti.subject_to(x[1] <= 0.5)
    problem = CasadiProblem(opti, {"near": ca.sumsqr(x), "far": ca.sumsqr(x - 1)}, {"place": x})
    result = minimize(problem, MOSQP(10), seed=1)
    keep("adapter.result.xz", {"result": result, "table": to_frame(result).to_dict("list")})


def write_linear_result():
    opti = ca.Opti()
    x, is_open = opti.variable(2), opti.variable()
    opti.set_domain(is_open, "integer")
    opti.subject_to([opti.bounded(0, is_open, 1), x >= 0, x[0] + x[1] >= 1, x[1] <= is_open])
    problem = CasadiProblem(opti, {"cost": x[0] + 2 * x[1] + is_open, "waste": x[0]})
    result = minimize(problem, MOSQP(10), seed=1)
    keep("linear.result.xz", {"result": result, "table": to_frame(result).to_dict("list")})


def write_store_with_rounds():
    """Of a queue that always tells its newest job first."""
    if (path := FOLDER / "queue.sqlite").exists():
        return
    problem, out = Bowls(), []
    algorithm = MOSQP(10, n_offsprings=4, store=path).setup(problem, termination=("n_eval", 30), seed=1)
    while algorithm.has_next():
        out += list(algorithm.ask())
        algorithm.tell(infills=Evaluator().eval(problem, out.pop()))


def write_store():
    if not (path := FOLDER.parent / f"store_v{STORE_FORMAT}.sqlite").exists():
        minimize(Analytic(), MOSQP(10, store=path), seed=1)
        edited = Analytic()
        edited.note = "a changed setting, which fills the table of checks"
        minimize(edited, MOSQP(10, store=path), seed=1)


def write_comparison():
    if not (folder := FOLDER / "comparison").exists():
        algorithms = {"MOSQP": MOSQP(10), "NSGA-II": NSGA2(10)}
        comparison = compare(get_problem("bnh"), algorithms, seeds=2, budget=200, folder=folder)
        runs = [vars(run) for run in comparison.runs]
        keep("comparison.runs.xz", runs)
        views = {"runs": runs, "measures": comparison.measures(), "text": repr(comparison)}
        keep("comparison.pickle.xz", {"comparison": comparison, **views})


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    write("first_ask", MOSQP(10), Bowls(), 0, rounds=0)
    write("early", MOSQP(10), Bowls(), 1)
    write("ask_and_tell", MOSQP(20, gradient="forward"), Bowls(), 8, rounds=1)
    write("late_with_holes", MOSQP(30, gradient="forward"), get_problem("zdt3", n_var=4), 15)
    write("surface", MOSQP(30), get_problem("dtlz2", n_var=5), 12)
    write("finished_with_history", MOSQP(10, save_history=True), Bowls(2))
    write("infeasible", MOSQP(10), Impossible(), 9)
    write("infeasible_finished", MOSQP(10, return_least_infeasible=True), Impossible())
    write("equalities", MOSQP(10), Balanced(), 14)
    write("analytic", MOSQP(10), Analytic(), 4)
    write("sparse", MOSQP(10, gradient=chain_jacobians, sampling=[0.5] * 120), Chain(), 8)
    write("traced", MOSQP(10), Operators(), 6)
    write("timed", MOSQP(10, termination=("time", 600)), Bowls(), 5)
    write("paper", MOSQP.paper(8, gradient="forward"), Bowls(), 1, rounds=1)
    write("weighted_sum", WeightedSum(6, weights="random", gradient="forward"), Bowls(), 1, rounds=3)
    write("fliege_vaz", FliegeVaz(6, gradient="forward"), Bowls(), 1, rounds=1)
    write("region", MOSQP(10, region={0: (0.5, 1.5)}), Bowls(), 8, rounds=1)
    write("repair", MOSQP(10, repair=Sorted(), explore=False), Bowls(), 4)
    write("mixed", MOSQP(10), Geared(), 5, rounds=1)
    write("surrogate", MOSQP(10, surrogate=True, n_offsprings=4), Bowls(), 3, rounds=0)
    write_result()
    write_adapter_result()
    write_linear_result()
    write_comparison()
    write_store_with_rounds()
    write_store()
