"""Tune a car's suspension with 100 runs of an external program, on a pool, with a store.

    python examples/slow_simulator.py [--runs 100] [--workers 4] [--store suspension.sqlite]

Kill it at any time. Started again, it goes on from the store, and repeats only the unfinished runs.
"""

import argparse
import json
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import moocore
import numpy as np
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize

from pymoo_mosqp import MOSQP

PROGRAM = [sys.executable, str(Path(__file__).resolve().with_name("quarter_car.py"))]
BOUNDS = {
    "spring": (8e3, 60e3),
    "progression": (0, 2),
    "bump": (300, 4000),
    "rebound": (300, 4000),
    "tyre": (150e3, 250e3),
}


class Suspension(ElementwiseProblem):
    def __init__(self, **kwargs):
        lower, upper = np.transpose(list(BOUNDS.values()))
        super().__init__(n_var=5, n_obj=2, n_ieq_constr=1, xl=lower, xu=upper, **kwargs)

    def _evaluate(self, x, out, *args, **kwargs):
        with TemporaryDirectory() as folder:  # one for each run, so that workers share no file
            design, results = Path(folder, "design.json"), Path(folder, "results.json")
            design.write_text(json.dumps(dict(zip(BOUNDS, x))))
            if subprocess.run([*PROGRAM, design, results]).returncode:
                out["F"], out["G"] = [np.nan, np.nan], [np.nan]  # the run learns to avoid such designs
                return
            values = json.loads(results.read_text())
        out["F"] = [values["acceleration"], values["travel"] * 1000]
        out["G"] = [values["load"] - 800]


def optimise(runs, workers, store):
    with ThreadPoolExecutor(workers) as pool:  # threads suffice, as the program is a process of its own
        algorithm = MOSQP(executor=pool, n_offsprings=workers, store=store)
        return minimize(Suspension(), algorithm, ("n_eval", runs), seed=1, verbose=True)


def plot(store, path):
    """The fronts after a fifth, half and all of the runs."""
    with closing(sqlite3.connect(store)) as database:
        rows = np.array(database.execute("SELECT f0, f1, g0 FROM evaluations ORDER BY id").fetchall(), float)
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), sharex=True, sharey=True, layout="constrained")
    for ax, count in zip(axes, (len(rows) // 5, len(rows) // 2, len(rows))):
        F, is_feasible = rows[:count, :2], rows[:count, 2] <= 0
        ax.plot(*F[~is_feasible].T, "x", color="0.6", label="Too much tyre load")
        ax.plot(*F[is_feasible].T, ".", color="0.6", label="Dominated")
        ax.plot(*moocore.filter_dominated(F[is_feasible]).T, ".", color="C0", label="Front")
        ax.set(title=f"After {count} runs", xlabel="Body acceleration (m/s²)")
    axes[0].set(ylabel="Spring travel (mm)")
    axes[-1].legend()
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=100, help="of the simulator")
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--store", type=Path, default=Path("suspension.sqlite"))
    parser.add_argument("--out", type=Path, default=Path("slow_simulator.png"), help="where to save the plot")
    args = parser.parse_args()

    print(optimise(args.runs, args.workers, args.store).message)
    plot(args.store, args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
