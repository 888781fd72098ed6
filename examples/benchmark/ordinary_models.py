"""Smooth black boxes whose Pareto sets are curved, for `python examples/benchmark ordinary`.

Each function draws one instance.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymoo.core.problem import ElementwiseProblem
from scipy.linalg import solve_banded
from scipy.special import logsumexp


class Model(ElementwiseProblem):
    """Two objectives and any inequalities, from a function of one design that returns both lists."""

    def __init__(self, outputs: Callable[[np.ndarray], Any], n_var: int, xl: Any, xu: Any) -> None:
        _, G = outputs(np.ones(n_var) * xu)
        super().__init__(n_var=n_var, n_obj=2, n_ieq_constr=len(G), xl=xl, xu=xu)
        self.outputs = outputs

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        F, G = self.outputs(np.array(x, dtype=float))  # raises on an autograd trace
        out["F"] = F
        if self.n_ieq_constr:
            out["G"] = G


def cooling_fin(rng: np.random.Generator, n: int = 12) -> Model:
    """The thicknesses of a fin's segments: its metal against the temperature of its root."""
    convection = rng.uniform(0.5, 1.5, n) / n
    heat = np.eye(n)[0]

    def outputs(thickness: np.ndarray) -> Any:
        conductance = n * thickness  # towards the root, from the middle of each segment
        between = np.r_[conductance[1:], 0]
        diagonal = convection + between + np.roll(between, 1)
        temperature = solve_banded((1, 1), [-np.roll(between, 1), diagonal, -between], heat)
        return [thickness.mean(), temperature[0] + 1 / conductance[0]], []

    return Model(outputs, n, xl=0.01, xu=1.0)


def water_main(rng: np.random.Generator, n: int = 15) -> Model:
    """The diameters of pipes in a row: their cost against the pumping power, with a limit on each speed."""
    lengths = rng.uniform(0.5, 2, n)
    flows = np.cumsum(rng.uniform(0.01, 0.05, n))

    def outputs(diameter: np.ndarray) -> Any:
        head_losses = lengths * flows**1.852 / diameter**4.87  # Hazen and Williams
        speeds = 4 * flows / (np.pi * diameter**2)
        return [lengths @ diameter**1.5, flows @ head_losses], speeds - 2.5

    return Model(outputs, n, xl=0.05, xu=1.0)


def dispatch(rng: np.random.Generator, n: int = 10) -> Model:
    """The outputs of power stations: fuel against emissions, while they meet the demand and the losses."""
    prices, squares, soot, steepness = rng.uniform([1, 0.3, 0.2, 1], [2, 1, 1, 3], (n, 4)).T
    lines = rng.uniform(0, 0.04, (n, n))

    def outputs(power: np.ndarray) -> Any:
        fuel = prices @ power + squares @ power**2
        emissions = soot @ np.exp(steepness * power)
        losses = np.sum((lines @ power) ** 2)
        return [fuel, emissions], [0.5 * n + losses - power.sum()]

    return Model(outputs, n, xl=0.05, xu=1.0)


def portfolio(rng: np.random.Generator, n: int = 20) -> Model:
    """The shares of assets: the expected growth against an exponential measure of the losses."""
    market = rng.standard_t(5, (300, 1)) * rng.uniform(0.02, 0.08, n)
    returns = rng.uniform(0.01, 0.06, n) + market + rng.normal(size=(300, n)) * rng.uniform(0.03, 0.12, n)

    def outputs(shares: np.ndarray) -> Any:
        gains = returns @ shares
        growth = np.mean(gains - gains**2 / 2)
        risk = logsumexp(-30 * (gains - gains.mean())) / 30
        return [-growth, risk], [shares.sum() - 1]

    return Model(outputs, n, xl=0.0, xu=0.3)


def digital_filter(rng: np.random.Generator, n: int = 10) -> Model:
    """The taps of a low-pass filter: the 4-norms of its errors in the pass band and in the stop band."""
    edge = rng.uniform(0.8, 1.4)
    passing = np.cos(np.outer(np.linspace(0, edge, 60), np.arange(n)))
    stopping = np.cos(np.outer(np.linspace(edge + 0.2, np.pi, 60), np.arange(n)))

    def outputs(taps: np.ndarray) -> Any:
        ripple = np.mean((passing @ taps - 1) ** 4) + 1e-8
        leak = np.mean((stopping @ taps) ** 4) + 1e-8
        return [ripple**0.25, leak**0.25], []

    return Model(outputs, n, xl=-0.5, xu=1.0)


def drug_calibration(rng: np.random.Generator) -> Model:
    """One curve of absorption and two decays for two patients. Its five parameters are hard to tell apart."""
    hours = np.geomspace(0.25, 24, 14)
    lower = np.log([1.0, 0.2, 0.01, 1.0, 0.2])
    upper = np.log([5.0, 0.9, 0.15, 10.0, 5.0])

    def concentration(log_parameters: np.ndarray) -> np.ndarray:
        uptake, fast, slow, fast_amount, slow_amount = np.exp(log_parameters)
        decays = fast_amount * np.exp(-fast * hours) + slow_amount * np.exp(-slow * hours)
        return decays - (fast_amount + slow_amount) * np.exp(-uptake * hours)

    patients = np.array([concentration(rng.uniform(lower, upper)) for _ in range(2)])
    measured = patients * rng.lognormal(0, 0.05, patients.shape)

    def outputs(log_parameters: np.ndarray) -> Any:
        return np.mean(np.log(concentration(log_parameters) / measured) ** 2, axis=1), []

    return Model(outputs, 5, xl=lower, xu=upper)


def braced_truss(rng: np.random.Generator, bays: int = 3) -> Model:
    """The sections of a cross-braced truss that juts out from a wall: its volume against its compliance."""
    nodes = np.array([(x, y) for x in range(bays + 1) for y in (0, 1)], dtype=float)
    pairs = [(0, 2), (1, 3), (0, 3), (1, 2), (2, 3)]
    starts, ends = np.array([(i + 2 * bay, j + 2 * bay) for bay in range(bays) for i, j in pairs]).T
    along = nodes[ends] - nodes[starts]
    lengths = np.hypot(*along.T)

    incidence = np.eye(len(nodes))[ends] - np.eye(len(nodes))[starts]
    elongations = incidence[:, 2:, None] * (along / lengths[:, None])[:, None]  # the wall holds two nodes
    elongations = elongations.reshape(len(lengths), -1)
    loads = rng.normal(size=(elongations.shape[1], 2))  # two load cases

    def outputs(sections: np.ndarray) -> Any:
        stiffness = elongations.T @ (elongations * (sections / lengths)[:, None])
        return [lengths @ sections, np.sum(loads * np.linalg.solve(stiffness, loads))], []

    return Model(outputs, len(lengths), xl=0.1, xu=5.0)


def heat_exchangers(rng: np.random.Generator, n: int = 8) -> Model:
    """The areas of exchangers that heat a stream in turn: their cost against its final temperature."""
    source_temperatures = np.sort(rng.uniform(80, 300, n))
    transfer_units = rng.uniform(0.05, 0.2, n)  # for each unit of area
    prices = rng.uniform(1, 2, n) * source_temperatures**2

    def outputs(areas: np.ndarray) -> Any:
        temperature = 20.0
        for source, units in zip(source_temperatures, transfer_units * areas):
            temperature += units / (1 + units) * (source - temperature)
        return [prices @ areas, -temperature], []

    return Model(outputs, n, xl=0.0, xu=20.0)


def epidemic(rng: np.random.Generator, n: int = 12) -> Model:
    """How far contacts are cut in each of twelve periods: the burden of that against the cases."""
    contact_rate = rng.uniform(1.6, 2.2)

    def outputs(cuts: np.ndarray) -> Any:
        susceptible, infected = 0.99, 0.01
        for cut in cuts:
            new_cases = susceptible * -np.expm1(-contact_rate * (1 - cut) * infected)
            susceptible, infected = susceptible - new_cases, 0.2 * infected + new_cases
        return [cuts @ cuts, 1 - susceptible], []

    return Model(outputs, n, xl=0.0, xu=0.8)


def robot_arm(rng: np.random.Generator, n: int = 7) -> Model:
    """The joint angles of an arm whose hand must be near a goal: its bending against the joints' torques."""
    links = rng.uniform(0.5, 1, n)
    goal = links.sum() * np.exp(1j * rng.uniform(0.3, 0.9)) * 0.7

    def outputs(angles: np.ndarray) -> Any:
        joints = np.r_[0, np.cumsum(links * np.exp(1j * np.cumsum(angles)))]
        torques = np.triu(joints.real - joints.real[:, None]).sum(axis=1)  # of a weight at each joint
        return [angles @ angles, torques @ torques], [abs(joints[-1] - goal) ** 2 - 0.25]

    return Model(outputs, n, xl=-1.5, xu=2.0)


def robust_regression(rng: np.random.Generator, n: int = 20) -> Model:
    """Coefficients of correlated features: a smooth absolute error against their size."""
    features = rng.normal(size=(120, n)) + rng.normal(size=(120, 1))
    responses = features @ rng.normal(size=n) + rng.standard_t(3, 120)

    def outputs(coefficients: np.ndarray) -> Any:
        errors = features @ coefficients - responses
        return [np.logaddexp(errors, -errors).mean(), coefficients @ coefficients], []

    return Model(outputs, n, xl=-4.0, xu=5.0)


DEVELOPED_ON = {  # other instances of these
    "Cooling fin": cooling_fin,
    "Water main": water_main,
    "Power dispatch": dispatch,
    "Portfolio": portfolio,
    "Digital filter": digital_filter,
    "Drug calibration": drug_calibration,
}
MODELS = DEVELOPED_ON | {
    "Braced truss": braced_truss,
    "Heat exchangers": heat_exchangers,
    "Epidemic": epidemic,
    "Robot arm": robot_arm,
    "Robust regression": robust_regression,
}
