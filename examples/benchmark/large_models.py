"""Large models, written once in CasADi for MOSQP and IPOPT. Used by `python examples/benchmark large`."""

from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pymoo_mosqp.adapters import CasadiProblem

NONE = ca.DM(0, 1)


@dataclass(frozen=True)
class Symbolic:
    """Two objectives F, with G <= 0 and H = 0, as CasADi expressions of x."""

    x: Any
    F: Any
    G: Any
    H: Any
    xl: np.ndarray
    xu: np.ndarray
    guess: np.ndarray

    def problem(self) -> CasadiProblem:
        opti, outputs = ca.Opti(), [type(self.x)(part) for part in (self.F, self.G, self.H)]
        x = opti.variable(len(self.xl))
        F, G, H = ca.Function("model", [self.x], outputs).call([x], isinstance(self.x, ca.MX))
        limits = [G <= 0] * bool(G.numel()) + [H == 0] * bool(H.numel())
        opti.subject_to([*limits, opti.bounded(self.xl, x, self.xu)])
        opti.set_initial(x, self.guess)
        return CasadiProblem(opti, F)


def constant(matrix: Any) -> ca.DM:
    return ca.DM(sparse.csc_matrix(matrix))


def trapezoids(step: Any, rate: Any) -> Any:
    """The integral of a rate over each step."""
    return step * (rate[1:] + rate[:-1]) / 2


def car(steps: int) -> Symbolic:
    """The model of examples/sparse_control.py."""
    times = steps + 1
    x = ca.SX.sym("x", 1 + 3 * times)
    duration, position, speed, thrust = ca.vertsplit(x, [0, 1, 1 + times, 1 + 2 * times, 1 + 3 * times])
    integral = partial(trapezoids, duration / steps)
    H = ca.vertcat(ca.diff(position) - integral(speed), ca.diff(speed) - integral(thrust - 0.005 * speed**2))
    xl, xu = np.r_[5, np.repeat([0, 0, -3.0], times)], np.r_[40, np.repeat([100, 14, 3.0], times)]
    xu[[1, times + 1, 2 * times]], xl[times] = 0, 100
    guess = np.r_[20, np.linspace(0, 100, times), np.repeat([5.0, 0], times)]
    return Symbolic(x, ca.vertcat(duration, ca.sum1(integral(thrust**2))), NONE, H, xl, xu, guess)


def heated_plate(side: int) -> Symbolic:
    """Tracking against effort for -Laplace y + 5 y^3 = u on a square grid, with a limit on the state y."""
    n, h = side**2, 1 / (side + 1)
    line, grid = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (side, side)), h * np.arange(1, side + 1)
    target = np.outer(np.sin(np.pi * grid), np.sin(np.pi * grid) * (1 + grid)).ravel()
    x = ca.SX.sym("x", 2 * n)
    y, u = x[:n], x[n:]
    H = constant(sparse.kronsum(line, line)) @ y + h**2 * (5 * y**3 - u)
    F = h**2 * ca.vertcat(ca.sumsqr(y - target), ca.sumsqr(u))
    return Symbolic(x, F, NONE, H, np.repeat([-2.0, -30], n), np.repeat([0.6, 30], n), np.zeros(2 * n))


def mean_variance(n: int) -> Symbolic:
    """Variance against return for random assets, with at most 20% in any of ten sectors."""
    rng = np.random.default_rng(1)
    loads = np.c_[rng.normal(0.15, 0.04, n), rng.normal(0, 0.06, (n, 7))]
    own, gain = rng.uniform(0.1, 0.35, n), 0.02 + 0.3 * loads[:, 0] + rng.normal(0, 0.025, n)
    x = ca.MX.sym("x", n)
    F = ca.vertcat(ca.sumsqr(ca.DM(loads.T) @ x) + ca.sumsqr(own * x), -ca.dot(gain, x))
    G = constant(np.eye(10)[np.arange(n) % 10].T) @ x - 0.2
    return Symbolic(x, F, G, ca.sum1(x) - 1, np.zeros(n), np.full(n, 25 / n), np.full(n, 1 / n))


def ridge(n: int) -> Symbolic:
    """A ridge regression's loss against the squared gap between its predictions for two groups."""
    rng = np.random.default_rng(1)
    group = rng.random(1000) < 0.4
    A = rng.normal(size=(1000, n)) + 0.3 * group[:, None] * rng.normal(size=n)
    y = A @ rng.normal(size=n) / np.sqrt(n) + group + 0.3 * rng.normal(size=1000)
    x = ca.MX.sym("x", n)
    loss = (
        ca.bilin(ca.DM(A.T @ A / 1000 + 0.01 * np.eye(n)), x, x)
        - 2 * ca.dot(A.T @ y / 1000, x)
        + y @ y / 1000
    )
    F = ca.vertcat(loss, ca.dot(A[group].mean(0) - A[~group].mean(0), x) ** 2)
    return Symbolic(x, F, NONE, NONE, np.full(n, -5.0), np.full(n, 5.0), np.zeros(n))


def value_at_risk(n: int, scenarios: int) -> Symbolic:
    """The 95% conditional value at risk against return: Rockafellar and Uryasev's linear program (2000)."""
    rng = np.random.default_rng(1)
    beta, market = rng.normal(1, 0.25, n), 0.03 * rng.standard_t(4, (scenarios, 1))
    returns = 0.002 + (0.004 + market) * beta + rng.normal(0, 0.06, (scenarios, n))
    x = ca.MX.sym("x", n + 1 + scenarios)
    shares, level, excess = x[:n], x[n], x[n + 1 :]
    F = ca.vertcat(level + 20 * ca.sum1(excess) / scenarios, -ca.dot(returns.mean(0), shares))
    xl, xu = np.r_[np.zeros(n), -1, np.zeros(scenarios)], np.r_[np.full(n, 10 / n), np.ones(scenarios + 1)]
    return Symbolic(x, F, -ca.DM(returns) @ shares - level - excess, ca.sum1(shares) - 1, xl, xu, xu / 10)


def power_flow(buses: int) -> Symbolic:
    """Cost against losses in AC optimal power flow, without limits on the lines.

    The model is MATPOWER's (Zimmerman, Murillo-Sánchez and Thomas, 2011), and the IEEE cases are PYPOWER's.
    """
    case = getattr(import_module(f"pypower.case{buses}"), f"case{buses}")()
    bus, gen, branch, base = case["bus"], case["gen"], case["branch"], case["baseMVA"]
    sites, start, end = (np.eye(buses)[at.astype(int) - 1] for at in (gen[:, 0], branch[:, 0], branch[:, 1]))
    series, charging = 1 / (branch[:, 2:3] + 1j * branch[:, 3:4]), 0.5j * branch[:, 4:5]
    tap = np.where(branch[:, 8:9] == 0, 1, branch[:, 8:9])
    Y = start.T @ ((series + charging) / tap**2 * start - series / tap * end)
    Y += (
        end.T @ ((series + charging) * end - series / tap * start)
        + np.diag(bus[:, 4] + 1j * bus[:, 5]) / base
    )

    x = ca.SX.sym("x", 2 * buses + 2 * len(gen))
    angle, magnitude, P, Q = ca.vertsplit(x, np.cumsum([0, buses, buses, len(gen), len(gen)]).tolist())
    real, imaginary = magnitude * ca.cos(angle), magnitude * ca.sin(angle)
    in_phase = constant(Y.real) @ real - constant(Y.imag) @ imaginary
    quadrature = constant(Y.real) @ imaginary + constant(Y.imag) @ real
    H = ca.vertcat(
        real * in_phase + imaginary * quadrature + bus[:, 2] / base - constant(sites.T) @ P,
        imaginary * in_phase - real * quadrature + bus[:, 3] / base - constant(sites.T) @ Q,
    )
    a, b, c = case["gencost"][:, 4:].T
    F = ca.vertcat(ca.sum1(a * (base * P) ** 2 + b * base * P + c), base * ca.sum1(P) - bus[:, 2].sum())
    swing = np.pi / 2 * (bus[:, 1] != 3)  # the reference bus has the angle 0
    xl = np.r_[-swing, bus[:, 12], gen[:, 9] / base, gen[:, 4] / base]
    xu = np.r_[swing, bus[:, 11], gen[:, 8] / base, gen[:, 3] / base]
    return Symbolic(
        x, F, NONE, H, xl, xu, np.r_[np.zeros(buses), np.ones(buses), ((xl + xu) / 2)[2 * buses :]]
    )


def pendulum(steps: int) -> Symbolic:
    """Time against effort for swinging a damped pendulum upright, by trapezoidal collocation."""
    times = steps + 1
    x = ca.SX.sym("x", 1 + 3 * times)
    duration, angle, speed, torque = ca.vertsplit(x, [0, 1, 1 + times, 1 + 2 * times, 1 + 3 * times])
    integral = partial(trapezoids, duration / steps)
    acceleration = torque - ca.sin(angle) - 0.1 * speed
    H = ca.vertcat(ca.diff(angle) - integral(speed), ca.diff(speed) - integral(acceleration))
    xl, xu = np.r_[1, np.repeat([-2, -4, -3.0], times)], np.r_[5, np.repeat([4, 4, 3.0], times)]
    fixed = [1, times, times + 1, 2 * times]
    xl[fixed] = xu[fixed] = 0, np.pi, 0, 0
    guess = np.r_[3, np.linspace(0, np.pi, times), np.repeat([1.0, 0], times)]
    return Symbolic(x, ca.vertcat(duration, ca.sum1(integral(torque**2))), NONE, H, xl, xu, guess)


def stepped_beam(segments: int) -> Symbolic:
    """Volume against tip deflection of a cantilever, with limits on each segment's stress and slenderness."""
    length, load, modulus, strength = 500, 50_000, 2e7, 14_000  # cm, N, N/cm²
    x = ca.SX.sym("x", 2 * segments)
    width, height = x[:segments], x[segments:]
    arms = np.linspace(length, 0, segments + 1)  # from each segment's ends to the tip
    deflection = ca.sum1(4 * load * -np.diff(arms**3) / (modulus * width * height**3))
    F = ca.vertcat(length / segments * ca.dot(width, height), deflection)
    G = ca.vertcat(6 * load * arms[:-1] / (width * height**2) / strength - 1, height - 20 * width)
    xl, xu = np.repeat([1, 5.0], segments), np.repeat([5, 100.0], segments)
    return Symbolic(x, F, G, NONE, xl, xu, np.repeat([4, 60.0], segments))


def logistic(features: int) -> Symbolic:
    """The loss of a logistic regression on random data, against the squared norm of its coefficients."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(5 * features, features))
    chances = 1 / (1 + np.exp(-data @ rng.normal(size=features) / np.sqrt(features)))
    signed = np.where(rng.random(len(data)) < chances, 1, -1)[:, None] * data
    x = ca.MX.sym("x", features)
    F = ca.vertcat(ca.sum1(ca.log(1 + ca.exp(-ca.DM(signed) @ x))) / len(data), ca.sumsqr(x))
    return Symbolic(x, F, NONE, NONE, np.full(features, -2.0), np.full(features, 2.0), np.zeros(features))
