"""Repeat the study of Ansary and Panda, then set MOSQP() against its methods and NSGA-II.

    python examples/paper_study.py --quick
    python examples/paper_study.py --workers 2

Each finished run is kept in the folder, so the same command resumes after an interruption.
"""

import argparse
import re
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from pymoo.algorithms.moo.nsga2 import NSGA2
from scipy.stats import binomtest

from pymoo_mosqp import MOSQP, Comparison, LineSampling, compare
from pymoo_mosqp.baselines import FliegeVaz, WeightedSum
from pymoo_mosqp.problems import get_problem, list_problems

FEASIBILITY_TOL = 1e-6  # for all methods alike
TIE = 0.01  # two measures that are this close, relative to the greater, are equal
SIGNIFICANCE = 0.05
EVEN = 0.1  # of the problems: the most by which wins and losses differ when two methods are about even

# Each method keeps its runs in a subfolder of this name.
METHODS = {
    "algorithm1": "Algorithm 1",
    "fliege-vaz": "MOSQP(F)",
    "weighted-sum": "MOS",
    "nsga2": "NSGA-II",
    "mosqp": "MOSQP()",
}
PAPER = ("Algorithm 1", "MOSQP(F)", "MOS")
VARIANTS = ("RAND best", "RAND worst", "LINE")
MEASURES = {"purity": "Purity", "gamma": "Γ", "delta": "Δ", "evaluations_per_point": "Cost"}
# Where the paper says that Algorithm 1 is better. It calls the rest about even.
CLAIMS = {
    ("MOSQP(F)", "RAND"): {"purity", "gamma", "delta"},
    ("MOSQP(F)", "LINE"): {"purity", "gamma"},
    ("MOS", "RAND"): {"gamma"},
    ("MOS", "LINE"): {"gamma"},
}

Runs = dict[str, Any]  # one run for each problem
Rows = dict[str, dict[str, dict[str, Any]]]  # measures, by method and problem


@dataclass(frozen=True)
class Size:
    problems: Sequence[str]
    starts: int
    steps: int
    seeds: int
    nsga2_budget: int


FULL = Size(list_problems(), starts=100, steps=500, seeds=10, nsga2_budget=25_000)
QUICK = Size(
    "BK1 Deb41 DTLZ2n2 Fonseca Jin2_a MOP3 MOP7 SP1 VU1 ZDT3 BNH GE4 OSY SRN TNK".split(),  # noqa: SIM905
    starts=30,
    steps=60,
    seeds=3,
    nsga2_budget=3_000,
)


# Running


def algorithm(method: str, line: bool, size: Size) -> Any:
    """All use forward differences, so that all pay alike for a gradient."""
    sampling = LineSampling() if line else None
    if method == "Algorithm 1":
        return MOSQP.paper(size.starts, sampling, "forward", max_steps=size.steps)
    if method == "MOSQP(F)":
        return FliegeVaz(size.starts, sampling, "forward", max_steps=size.steps)
    if method == "MOS":
        return WeightedSum(size.starts, "line" if line else "random", "forward", max_steps=size.steps)
    return NSGA2(size.starts) if method == "NSGA-II" else MOSQP(size.starts, gradient="forward")


def run(method: str, size: Size, folder: Path, executor: Executor | None) -> list[Any]:
    problems = {name: get_problem(name) for name in size.problems}
    if method in PAPER:
        two = {name: problem for name, problem in problems.items() if problem.n_obj == 2}
        plans = [(f"{method} LINE", True, two, 1), (f"{method} RAND", False, problems, size.seeds)]
    else:
        plans = [(method, False, problems, 1)]
    runs: list[Any] = []
    for name, line, chosen, seeds in plans:
        print(name, flush=True)
        runs += compare(
            chosen,
            {name: algorithm(method, line, size)},
            seeds=seeds,
            budget=size.nsga2_budget if method == "NSGA-II" else None,
            feasibility_tol=FEASIBILITY_TOL,
            executor=executor,
            folder=folder,
            progress=True,
        ).runs
    return runs


def load(method: str, size: Size, folder: Path) -> list[Any]:
    """The stored runs, if they are complete. Where a run was repeated with other code, the latest counts."""
    try:
        stored = Comparison.load(folder).runs
    except FileNotFoundError:
        return []
    latest = {}
    for one in stored:
        problem, name = (re.sub(r" #\d+$", "", text) for text in (one.problem, one.algorithm))
        latest[problem, name, one.seed] = replace(one, problem=problem, algorithm=name)
    two = sum(get_problem(name).n_obj == 2 for name in size.problems)
    expected = len(size.problems) * size.seeds + two if method in PAPER else len(size.problems)
    if len(latest) != expected:
        print(f"{method} is left out: {folder} holds {len(latest)} of its {expected} runs.")
        return []
    return list(latest.values())


# Measuring


def choose(runs: Iterable[Any], variant: str) -> Runs:
    """The best RAND run has the most non-dominated points, the worst the fewest; ties go by seed."""
    sign = -1 if variant == "RAND best" else 1
    chosen: Runs = {}
    for one in sorted(runs, key=lambda one: (sign * len(one.F), one.seed)):
        if one.algorithm.endswith("LINE") == (variant == "LINE"):
            chosen.setdefault(one.problem, one)
    return chosen


def among(methods: dict[str, Runs]) -> Comparison:
    """These methods measured among themselves alone, on the problems that all of them ran."""
    problems = [name for name in list_problems() if all(name in runs for runs in methods.values())]
    return Comparison(
        replace(runs[name], algorithm=label) for name in problems for label, runs in methods.items()
    )


def rows_of(comparison: Comparison) -> Rows:
    rows: Rows = {}
    for row in comparison.measures():
        rows.setdefault(row["algorithm"], {})[row["problem"]] = row
    return rows


def score(rows: Rows, ours: str, theirs: str, measure: str) -> tuple[int, int, int]:
    """On how many problems ours wins, ties and loses."""
    a, b = (np.array([row[measure] for row in rows[name].values()]) for name in (ours, theirs))
    if measure == "hypervolume":  # the only one of which more is better
        a, b = b, a
    wins, losses = int((a < (1 - TIE) * b).sum()), int((b < (1 - TIE) * a).sum())
    return wins, len(a) - wins - losses, losses


def verdict(wins: int, ties: int, losses: int, claimed_better: bool) -> tuple[float, str]:
    """The two-sided sign test, and what it says of the claim."""
    p = binomtest(wins, wins + losses).pvalue if wins + losses else 1.0
    if p >= SIGNIFICANCE:
        even = abs(wins - losses) <= EVEN * (wins + ties + losses)
        return p, "reproduced" if even and not claimed_better else "too close to call"
    if claimed_better and wins > losses:
        return p, "reproduced"
    return p, f"not reproduced ({'better' if wins > losses else 'worse'})"


# Reporting


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def draw(pairs: dict[str, Comparison], measures: Sequence[str], file: Path) -> str:
    """Save a grid of profiles, one row for each pair, and return its Markdown."""
    shape = len(pairs), len(measures)
    size = 2.8 * shape[1], 2.2 * shape[0]
    figure, axes = plt.subplots(*shape, figsize=size, sharey=True, squeeze=False, layout="constrained")
    for row, (label, pair) in zip(axes, pairs.items()):
        for ax, measure in zip(row, measures):
            pair.plot_profile(measure, ax=ax).set(xlabel="", ylabel="")
            ax.set_title(MEASURES.get(measure, measure.capitalize()) if label == next(iter(pairs)) else "")
            if measure == "delta":  # two end points alone have a Δ of about 0, which would stretch the axis
                ax.set(xscale="linear", xlim=(1, min(3, ax.get_xlim()[1])))
            if ax is not row[0]:
                ax.get_legend().remove()
        row[0].set_ylabel(label)
    figure.supxlabel("Factor τ from the better method", fontsize="medium")
    figure.supylabel("Share of problems within τ", fontsize="medium")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=80)
    plt.close(figure)
    Image.open(file).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(file, optimize=True)
    return f"![Performance profiles](img/{file.name})"


def paper_section(runs: dict[str, list[Any]], images: Path) -> str:
    ours = "Algorithm 1"
    chosen = {variant: {name: choose(runs[name], variant) for name in PAPER} for variant in VARIANTS}
    together = {variant: rows_of(among(chosen[variant])) for variant in VARIANTS}
    parts, changed = [], []
    for theirs, stem in (("MOSQP(F)", "fliege-vaz"), ("MOS", "weighted-sum")):
        measures = list(MEASURES)[: 4 if theirs == "MOSQP(F)" else 3]  # the paper gives no cost for MOS
        pairs = {
            variant: among({name: chosen[variant][name] for name in (ours, theirs)}) for variant in VARIANTS
        }
        lines = []
        for variant, pair in pairs.items():
            for measure in measures:
                better = measure in CLAIMS[theirs, variant.split()[0]]
                wins, ties, losses = score(rows_of(pair), ours, theirs, measure)
                p, found = verdict(wins, ties, losses, better)
                claim = "**better**" if better else "about even"
                lines.append([variant, MEASURES[measure], claim, wins, ties, losses, f"{p:.2g}", found])
                _, other = verdict(*score(together[variant], ours, theirs, measure), better)
                if other != found:
                    changed.append(f'{MEASURES[measure]} against {theirs}, {variant}, becomes "{other}"')
        parts += [
            f"### Algorithm 1 against {theirs}",
            table(["Runs", "Measure", "Paper's claim", "Wins", "Ties", "Losses", "p", "Verdict"], lines),
            draw(pairs, measures, images / f"study-{stem}.png"),
        ]
    changes = "; ".join(changed) or "no verdict changes"
    parts.append(
        f"With the reference front and the extremes taken from all three methods at once, {changes}."
    )
    return "\n\n".join(parts)


def default_section(runs: dict[str, list[Any]], images: Path) -> str:
    ours, measures = "MOSQP()", [*MEASURES, "hypervolume"]
    own = {one.problem: one for one in runs[ours]}
    rivals = {f"{name}, {variant}": choose(runs[name], variant) for name in PAPER for variant in VARIANTS}
    rivals["NSGA-II"] = {one.problem: one for one in runs["NSGA-II"]}
    pairs = {
        label: among({ours: own, label.split(",")[0]: rival}) for label, rival in rivals.items() if rival
    }
    lines = []
    for label, pair in pairs.items():
        scores = (score(rows_of(pair), ours, label.split(",")[0], measure) for measure in measures)
        lines.append([label, *(" / ".join(map(str, counts)) for counts in scores)])
    empty = [name for name, one in own.items() if not len(one.F)]
    shown = {label: pair for label, pair in pairs.items() if label.endswith(("best", "NSGA-II"))}
    parts = [
        f"`MOSQP()` returned a feasible front on {len(own) - len(empty)} of {len(own)} problems"
        + (f", all but {', '.join(empty)}" if empty else "")
        + ". Its wins / ties / losses:",
        table(["Against", *MEASURES.values(), "Hypervolume"], lines),
    ]
    if shown:
        parts.append(draw(shown, measures, images / "study-default.png"))
    if "NSGA-II" in pairs:
        parts.append(nsga2_wins(rows_of(pairs["NSGA-II"])))
    return "\n\n".join(parts)


def nsga2_wins(rows: Rows) -> str:
    pairs = [(row, rows["NSGA-II"][name]) for name, row in rows["MOSQP()"].items()]
    higher = [(a, b) for a, b in pairs if b["hypervolume"] > a["hypervolume"]]
    higher.sort(key=lambda pair: pair[0]["hypervolume"] / pair[1]["hypervolume"])
    sentence = f"NSGA-II's hypervolume is higher, by any amount, on {len(higher)} of {len(pairs)} problems"
    if not higher:
        return f"{sentence}."
    lines = [
        [
            a["problem"],
            f"{a['hypervolume']:.5f}",
            f"{b['hypervolume']:.5f}",
            a["points"],
            f"{a['evaluations']:,}",
        ]
        for a, b in higher
    ]
    header = ["Problem", "`MOSQP()`", "NSGA-II", "Points of `MOSQP()`", "Evaluations of `MOSQP()`"]
    return f"{sentence}:\n\n{table(header, lines)}"


def totals_section(runs: dict[str, list[Any]]) -> str:
    lines = [
        [
            name,
            len(own),
            sum(one.error is not None for one in own),
            sum(not len(one.F) for one in own),
            f"{np.median([len(one.F) for one in own]):.0f}",
            f"{np.median([one.evaluations for one in own]):,.0f}",
            f"{sum(one.seconds for one in own) / 60:.1f}",
        ]
        for name, own in runs.items()
        if own
    ]
    header = [
        "Method",
        "Runs",
        "Raised",
        "No feasible point",
        "Median points",
        "Median evaluations",
        "Minutes",
    ]
    return table(header, lines)


def fill(page: Path, sections: dict[str, str]) -> None:
    """Replace what stands between each section's markers, adding those that the page lacks."""
    text = page.read_text(encoding="utf-8") if page.exists() else "# The study of Ansary and Panda\n"
    for name, content in sections.items():
        begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        if begin not in text:
            text += f"\n## {name.capitalize()}\n\n{begin}{end}\n"
        text = f"{text.partition(begin)[0]}{begin}\n\n{content}\n\n{end}{text.partition(end)[2]}"
    page.write_text(text, encoding="utf-8")


def report(runs: dict[str, list[Any]], page: Path) -> list[str]:
    """Fill a page with the sections for which there are runs, and return them."""
    sections = {}
    if all(runs[name] for name in PAPER):
        sections["claims"] = paper_section(runs, page.parent / "img")
    if runs.get("MOSQP()"):
        sections["default method"] = default_section(runs, page.parent / "img")
    sections["totals"] = totals_section(runs)
    fill(page, sections)
    return list(sections.values())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small study of about two minutes")
    parser.add_argument("--workers", type=int, default=1, help="processes (default: 1)")
    parser.add_argument("--folder", type=Path, default=Path("runs/study"), help="default: runs/study")
    parser.add_argument("--page", type=Path, help="a Markdown page to fill with the paper's own study")
    parser.add_argument(
        "--run",
        nargs="*",
        choices=METHODS,
        default=list(METHODS),
        help="the methods to run (default: all); the others are read from the folder as they are",
    )
    arguments = parser.parse_args()
    if arguments.workers < 1:
        parser.error("--workers must be at least 1")
    size, folder = (QUICK, arguments.folder / "quick") if arguments.quick else (FULL, arguments.folder)

    with ProcessPoolExecutor(arguments.workers) if arguments.workers > 1 else nullcontext() as executor:
        runs = {
            name: run(name, size, folder / key, executor)
            if key in arguments.run
            else load(name, size, folder / key)
            for key, name in METHODS.items()
        }
    if not any(runs.values()):
        parser.error(f"{folder} holds no method's complete runs; name some after --run")

    if arguments.page:
        report({name: runs[name] for name in PAPER}, arguments.page)
    print(*report(runs, folder / "report.md"), sep="\n\n")
    for one in (one for own in runs.values() for one in own if one.error):
        print(f"{one.algorithm} failed on {one.problem} with seed {one.seed}: {one.error}")
    print(f"\nWrote {folder / 'report.md'}")


if __name__ == "__main__":
    main()
