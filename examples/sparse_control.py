"""Time against energy for a car, as a sparse optimal-control problem with 2,002 variables.

    python examples/sparse_control.py [--steps 666] [--quick]

The car goes 100 m from rest to rest, against drag and under a speed limit. Trapezoidal collocation makes each
position, speed and thrust a variable, and ties neighbours by two equalities. `gradient=` hands MOSQP their
Jacobian as a sparse matrix; it finds the sparse second derivatives by itself.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from scipy import sparse

from pymoo_mosqp import MOSQP

DISTANCE, SPEED_LIMIT, MOST_THRUST, DRAG = 100.0, 14.0, 3.0, 0.005  # m, m/s, m/s², 1/m


class Car(Problem):
    """x holds the duration, and then the position, the speed and the thrust at each of steps + 1 times."""

    def __init__(self, steps: int) -> None:
        times = steps + 1
        xl = np.r_[5, np.repeat([0, 0, -MOST_THRUST], times)]
        xu = np.r_[40, np.repeat([DISTANCE, SPEED_LIMIT, MOST_THRUST], times)]
        xu[1], xl[times] = 0, DISTANCE  # the first and the last position
        xu[times + 1] = xu[2 * times] = 0  # at rest at both ends
        super().__init__(n_var=len(xl), n_obj=2, n_eq_constr=2 * steps, xl=xl, xu=xu)
        self.guess = np.clip(np.r_[20, np.linspace(0, DISTANCE, times), np.repeat([5.0, 0], times)], xl, xu)
        self.change = sparse.diags([-1.0, 1.0], [0, 1], (steps, times))  # across each step
        self.mean = abs(self.change) / (2 * steps)  # the trapezoidal rule, for a duration of 1

    def _evaluate(self, X: np.ndarray, out: dict, *args: object, **kwargs: object) -> None:
        Z = np.array(X, dtype=float).T
        duration, (position, speed, thrust) = Z[0], np.split(Z[1:], 3)
        out["F"] = np.column_stack([duration, duration * (self.mean @ thrust**2).sum(0)])
        out["H"] = np.vstack(
            [
                self.change @ position - duration * (self.mean @ speed),
                self.change @ speed - duration * (self.mean @ (thrust - DRAG * speed**2)),
            ]
        ).T

    def jacobians(self, x: np.ndarray) -> dict:
        duration, (_, speed, thrust) = x[0], np.split(x[1:], 3)
        change, mean, weights = self.change, self.mean, np.asarray(self.mean.sum(0)).ravel()
        dF = np.zeros((2, self.n_var))
        dF[:, 0] = 1, weights @ thrust**2
        dF[1, -len(thrust) :] = 2 * duration * weights * thrust
        by_duration = -(mean @ speed)[:, None], -(mean @ (thrust - DRAG * speed**2))[:, None]
        dragged = change + duration * mean @ sparse.diags(2 * DRAG * speed)
        dH = sparse.bmat(
            [
                [by_duration[0], change, -duration * mean, None],
                [by_duration[1], None, dragged, -duration * mean],
            ]
        )
        return {"dF": dF, "dH": dH}


def plot(X: np.ndarray, F: np.ndarray) -> plt.Figure:
    figure, (front, speeds, thrusts) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    order = np.argsort(F[:, 0])
    front.plot(*F.T, ".", color="0.6")
    for row in order[np.linspace(0, len(order) - 1, 5).astype(int)]:
        _, speed, thrust = np.split(X[row, 1:], 3)
        time = np.linspace(0, X[row, 0], len(speed))
        front.plot(*F[row], "o")
        speeds.plot(time, speed)
        thrusts.plot(time, thrust)
    front.set(xlabel="Duration (s)", ylabel="Squared thrust, integrated (m²/s³)")
    speeds.set(xlabel="Time (s)", ylabel="Speed (m/s)")
    thrusts.set(xlabel="Time (s)", ylabel="Thrust (m/s²)")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=666, help="of the collocation")
    parser.add_argument("--quick", action="store_true", help="a coarse grid and few points")
    args = parser.parse_args()
    car = Car(50 if args.quick else args.steps)
    result = minimize(
        car, MOSQP(10 if args.quick else 50, sampling=car.guess, gradient=car.jacobians), seed=1
    )
    print(result.message)
    print(f"{result.algorithm.evaluator.n_eval:,} evaluations, {result.exec_time:.1f} s")
    plot(result.X, result.F).savefig("sparse_control.png", dpi=80)
    print("Saved sparse_control.png")


if __name__ == "__main__":
    main()
