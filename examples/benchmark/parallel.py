"""A slow model, serial and on a pool of processes: `python examples/benchmark parallel`."""

import time
from multiprocessing import Pool
from typing import Any

import numpy as np
from page import Report, table
from pymoo.core.problem import ElementwiseProblem
from pymoo.parallelization import StarmapParallelization

from pymoo_mosqp import MOSQP, compare


class Sleeper(ElementwiseProblem):
    """Two bowls in ten variables. It sleeps, so the result does not depend on the number of cores."""

    def __init__(self, delay: float, **kwargs: Any) -> None:
        super().__init__(n_var=10, n_obj=2, xl=-2.0, xu=2.0, **kwargs)
        self.delay = delay

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        time.sleep(self.delay)
        rest = x[1:] @ x[1:]
        out["F"] = [x[0] ** 2 + rest, (x[0] - 1) ** 2 + rest]


def measure(quick: bool) -> Report:
    delay, workers, size = (0.0, 2, 10) if quick else (0.02, 8, 100)
    with Pool(workers) as pool:
        pool.map(time.sleep, [delay] * workers)  # their start-up is not the solver's time
        problems = {
            "Serial": Sleeper(delay),
            f"{workers} workers": Sleeper(delay, elementwise_runner=StarmapParallelization(pool.starmap)),
        }
        runs = compare(problems, MOSQP(size, gradient="forward"), seeds=1, progress=True).runs
    if failed := [run for run in runs if run.error]:
        raise RuntimeError(failed[0].traceback)

    serial = runs[0]
    rows = [
        [
            run.problem,
            str(len(run.X)),
            "yes" if np.array_equal(run.X, serial.X) else "no",
            f"{run.evaluations:,}",
            f"{run.seconds:.1f}",
            f"{serial.seconds / run.seconds:.1f}",
        ]
        for run in runs
    ]
    header = ["Run", "Points", "Same as serial", "Evaluations", "Seconds", "Speed-up"]
    return Report({"parallel": table(header, rows)})
