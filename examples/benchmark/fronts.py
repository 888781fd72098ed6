"""MOSQP beside NSGA-II, NSGA-III and an SLSQP loop on black boxes: `python examples/benchmark fronts`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import geometric_mean
from typing import Any

import moocore
import numpy as np
from common import SEEDS
from matplotlib.figure import Figure
from page import Report, table
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core.problem import Problem
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions
from slsqp_loop import epsilon_constraint

from pymoo_mosqp import MOSQP, Comparison, compare

GROUPS = {
    "Smooth": ["zdt1", "zdt2", "dtlz2", "dtlz5", "bnh", "srn", "truss2d", "welded_beam", "carside", "mw3"],
    "In pieces": ["zdt3", "zdt6", "dtlz7", "tnk", "osy", "kursawe", "ctp1"],
    "Many local fronts": ["zdt4", "dtlz1", "mw1"],
}
WHOLE_FRONT = 0.995  # the share from which the SLSQP loop counts as having found the front


@dataclass(frozen=True)
class Effort:
    points: int = 100
    partitions: int = 12  # for NSGA-III: 91 directions, the most that 100 points can hold
    budget: int = 25_000  # of the evolutionary methods
    seeds: tuple[int, ...] = SEEDS


QUICK = Effort(10, 3, 200, (1,))


class BlackBox(Problem):
    """A problem's values alone, so that gradients are paid for in evaluations."""

    def __init__(self, inner: Problem) -> None:
        sizes = {name: getattr(inner, name) for name in ("n_var", "n_obj", "n_ieq_constr", "n_eq_constr")}
        super().__init__(**sizes, xl=inner.xl, xu=inner.xu)
        self.inner = inner

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        plain = np.array(X, dtype=float)  # raises on an autograd trace
        with np.errstate(all="ignore"):
            out.update(self.inner.evaluate(plain, return_as_dictionary=True))


@dataclass(frozen=True)
class Score:
    """One problem's medians over the seeds. A share is a hypervolume over NSGA-II's median one."""

    name: str
    share: float
    worst_share: float
    evaluations: float
    speedup: float
    to_99: float
    nsga2_to_99: float
    rival: str  # "NSGA-III" or "SLSQP loop"
    rival_share: float
    rival_evaluations: float


def run_all(problems: dict[str, Problem], effort: Effort) -> Comparison:
    limit = ("n_eval", effort.budget)
    pair = {"MOSQP": MOSQP(effort.points), "NSGA-II": NSGA2(effort.points)}
    runs = compare(problems, pair, seeds=effort.seeds, termination={"NSGA-II": limit}, progress=True).runs
    if triples := {name: problem for name, problem in problems.items() if problem.n_obj == 3}:
        directions = get_reference_directions("das-dennis", 3, n_partitions=effort.partitions)
        third = {"NSGA-III": NSGA3(directions, effort.points)}
        runs += compare(triples, third, seeds=effort.seeds, termination=limit, progress=True).runs
    require_success(runs)
    return Comparison(runs)


def require_success(runs: Sequence[Any]) -> None:
    if failed := [run for run in runs if run.error]:
        raise RuntimeError(f"{failed[0].algorithm} failed on {failed[0].problem}:\n{failed[0].traceback}")


def share_of(fronts: list[np.ndarray]) -> Callable[[np.ndarray], float]:
    """Hypervolume in the box that these fronts span together, over the median of theirs."""
    pooled = np.vstack(fronts)
    best = pooled[moocore.is_nondominated(pooled)]
    low, span = best.min(0), np.ptp(best, axis=0)

    def volume(F: np.ndarray) -> float:
        return moocore.hypervolume((F - low) / span, ref=[1.1] * len(low)) if len(F) else 0.0

    unit = np.median([volume(F) for F in fronts])
    return lambda F: float(volume(F) / unit)


def score(name: str, problem: Problem, result: Comparison, effort: Effort) -> Score:
    ours, theirs, third = (
        [run for run in result.runs if (run.problem, run.algorithm) == (name, algorithm)]
        for algorithm in ("MOSQP", "NSGA-II", "NSGA-III")
    )
    share = share_of([run.F for run in theirs])

    def to_99(runs: list[Any]) -> float:
        return np.median([next((n for n, F in run.trace if share(F) >= 0.99), np.inf) for run in runs])

    if third:
        rival = "NSGA-III", np.median([share(run.F) for run in third]), third[0].evaluations
    else:
        F, evaluations = epsilon_constraint(problem, effort.points)
        rival = "SLSQP loop", share(F), evaluations
    shares = [share(run.F) for run in ours]
    evaluations = np.median([run.evaluations for run in ours])
    speedup = np.median([slow.seconds / fast.seconds for slow, fast in zip(theirs, ours)])
    return Score(
        name, np.median(shares), min(shares), evaluations, speedup, to_99(ours), to_99(theirs), *rival
    )


def count(evaluations: float) -> str:
    return f"{evaluations:,.0f}" if np.isfinite(evaluations) else "never"


def summary_table(groups: dict[str, list[Score]]) -> str:
    header = ["Group", "Share at least 1", "Lowest share", "Worst seed", "Evaluations", "Speed-up"]
    rows = [
        [
            group,
            f"{sum(s.share >= 1 for s in scores)} of {len(scores)}",
            f"{min(s.share for s in scores):.4f}",
            f"{min(s.worst_share for s in scores):.4f}",
            count(geometric_mean(s.evaluations for s in scores)),
            f"{geometric_mean(s.speedup for s in scores):.1f}",
            f"{sum(s.to_99 < s.nsga2_to_99 for s in scores)} of {len(scores)}",
        ]
        for group, scores in groups.items()
    ]
    return table([*header, "First to 99%"], rows)


def group_table(group: str, scores: list[Score]) -> str:
    header = [group, "Share", "Worst seed", "Evaluations", "Speed-up", "To 99%", "NSGA-II to 99%"]
    rows = [
        [
            s.name,
            f"{s.share:.4f}",
            f"{s.worst_share:.4f}",
            count(s.evaluations),
            f"{s.speedup:.1f}",
            count(s.to_99),
            count(s.nsga2_to_99),
            f"{s.rival_share:.4f} in {count(s.rival_evaluations)}" if s.rival == "SLSQP loop" else "",
            f"{s.rival_share:.4f}" if s.rival == "NSGA-III" else "",
        ]
        for s in scores
    ]
    return table([*header, "SLSQP loop", "NSGA-III"], rows)


def losses(groups: dict[str, list[Score]], effort: Effort) -> str:
    scores = [one for group in groups.values() for one in group]
    tests: dict[str, Callable[[Score], bool]] = {
        "Less hypervolume than NSGA-II": lambda s: s.share < 1,
        "Less on the worst seed only": lambda s: s.worst_share < 1 <= s.share,
        "More evaluations than NSGA-II": lambda s: s.evaluations > effort.budget,
        "More time than NSGA-II": lambda s: s.speedup < 1,
        "Later to 99% than NSGA-II": lambda s: s.to_99 > s.nsga2_to_99,
        "Less hypervolume than NSGA-III": lambda s: s.rival == "NSGA-III" and s.share < s.rival_share,
        "Less hypervolume than the SLSQP loop": lambda s: s.rival == "SLSQP loop" and s.share < s.rival_share,
        f"More evaluations than an SLSQP loop that reaches a share of {WHOLE_FRONT}": lambda s: (
            s.rival == "SLSQP loop" and s.rival_share >= WHOLE_FRONT and s.evaluations > s.rival_evaluations
        ),
    }
    lost = {loss: ", ".join(s.name for s in scores if test(s)) for loss, test in tests.items()}
    return "\n".join(f"- {loss}: {names or 'none'}." for loss, names in lost.items())


def figures(problems: dict[str, Problem], result: Comparison) -> dict[str, Figure]:
    columns = min(4, len(problems))
    rows = -(-len(problems) // columns)
    fronts, progress = (Figure((3.3 * columns, 2.6 * rows), layout="constrained") for _ in range(2))
    for place, (name, problem) in enumerate(problems.items(), 1):
        projection = "3d" if problem.n_obj == 3 else None
        front = result.plot_fronts(name, ax=fronts.add_subplot(rows, columns, place, projection=projection))
        front.set(xlabel="", ylabel="", **({"zlabel": ""} if projection else {}))
        front.get_lines()[0].set(marker=".", markerfacecolor="C0", zorder=3)
        front.legend(fontsize="x-small", loc="upper right")
        curve = result.plot_hypervolume(name, ax=progress.add_subplot(rows, columns, place))
        curve.legend(fontsize="x-small", loc="lower right")
    return {"benchmark-fronts.png": fronts, "benchmark-hypervolume.png": progress}


def measure(quick: bool) -> Report:
    groups, effort = ({"Smooth": ["bnh", "dtlz2"]}, QUICK) if quick else (GROUPS, Effort())
    problems = {name: BlackBox(get_problem(name)) for names in groups.values() for name in names}
    result = run_all(problems, effort)
    scores = {
        group: [score(name, problems[name], result, effort) for name in names]
        for group, names in groups.items()
    }
    sections = {
        "summary": summary_table(scores),
        "fronts": "\n\n".join(group_table(*item) for item in scores.items()),
        "losses": losses(scores, effort),
    }
    return Report(sections, figures(problems, result))
