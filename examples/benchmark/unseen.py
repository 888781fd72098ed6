"""Problems that the method was not developed on: `python examples/benchmark unseen`."""

from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from statistics import geometric_mean

import fronts
import numpy as np
from page import Report, table
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.problems import get_problem

from pymoo_mosqp import MOSQP, compare

TIE = 0.003  # of hypervolume


def families() -> dict[str, dict[str, Problem]]:
    """Whole families of pymoo's, but for the members that were used in development."""
    constrained = [f"dc{kind}dtlz{number}" for kind in (1, 2, 3) for number in (1, 3)]
    return {
        "DF, at time 0.3": {f"df{k}": get_problem(f"df{k}", time=0.3) for k in range(1, 15)},
        "ZCAT": {f"zcat{k}": get_problem(f"zcat{k}") for k in range(1, 21)},
        "DC-DTLZ": {name: get_problem(name) for name in constrained},
        "DAS-CMOP": {f"dascmop{k}": get_problem(f"dascmop{k}", 5) for k in (1, 3, 5, 6, 8, 9)},
        "WFG, 3 objectives": {f"wfg{k}": get_problem(f"wfg{k}", n_var=10, n_obj=3) for k in range(1, 10)},
    }


def family_row(
    name: str, problems: dict[str, Problem], effort: fronts.Effort, pool: Executor | None
) -> list[str]:
    """Both algorithms get the same budget, as in a script that has changed one word."""
    boxes = {label: fronts.BlackBox(problem) for label, problem in problems.items()}
    pair = [MOSQP(effort.points), NSGA2(effort.points)]
    result = compare(boxes, pair, seeds=effort.seeds, budget=effort.budget, executor=pool, progress=True)
    fronts.require_success(result.runs)
    ours, theirs = result.summary()[::2], result.summary()[1::2]
    leads = {a["problem"]: a["hypervolume"] - b["hypervolume"] for a, b in zip(ours, theirs)}
    counts = np.bincount(
        [0 if lead > TIE else 1 if lead >= -TIE else 2 for lead in leads.values()], minlength=3
    )
    losses = [f"{label} {-lead:.3f}" for label, lead in leads.items() if lead < -TIE]
    evaluations = geometric_mean(row["evaluations"] for row in ours)
    return [name, *map(str, counts), fronts.count(evaluations), ", ".join(losses) or "none"]


def measure(quick: bool) -> Report:
    effort = fronts.QUICK if quick else fronts.Effort()
    chosen = {"DF": {"df1": get_problem("df1", time=0.3)}} if quick else families()
    with nullcontext() if quick else ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        rows = [family_row(name, problems, effort, pool) for name, problems in chosen.items()]
    header = ["Family", "Better", "Equal", "Worse", "Evaluations", "Hypervolume lost on"]
    return Report({"families": table(header, rows)})
