"""The ablation's problems. Most are shifted and rotated, so that neither the axes nor the centre help."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pymoo.core.problem import Problem
from pymoo.problems import get_problem


class Model(Problem):
    """A black box from a function that returns the columns of F, G and H together."""

    def __init__(self, function, xl, xu, n_obj=2, n_ieq=0, n_eq=0):
        super().__init__(n_var=len(xl), n_obj=n_obj, n_ieq_constr=n_ieq, n_eq_constr=n_eq, xl=xl, xu=xu)
        self.function = function

    def _evaluate(self, X, out, *args, **kwargs):
        with np.errstate(all="ignore"):
            values = np.column_stack(self.function(np.array(X, dtype=float)))  # refuses a trace
        parts = np.split(values, np.cumsum([self.n_obj, self.n_ieq_constr]), axis=1)
        out.update({key: part for key, part in zip("FGH", parts) if part.size})


@dataclass(frozen=True)
class Case:
    make: Callable[[], Problem]
    budget: int | None = None  # evaluations; without one, the run stops by itself
    surrogate: bool = False


def black_box(name, **sizes):
    inner = get_problem(name, **sizes)

    def function(X):
        return inner.evaluate(X, return_values_of=["F", "G"])

    return Model(function, inner.xl, inner.xu, inner.n_obj, inner.n_ieq_constr)


def frame(n, seed):
    """A map to coordinates with a random origin and random axes."""
    rng = np.random.default_rng(seed)
    origin, axes = rng.uniform(-0.4, 0.4, n), np.linalg.qr(rng.normal(size=(n, n)))[0]
    return lambda X: (X - origin) @ axes


def in_box(function, n, reach=1.0, **counts):
    return Model(function, np.full(n, -reach), np.full(n, reach), **counts)


def bowl(Z):
    return (Z**2).sum(1)


def ellipsoid(Z):
    return Z**2 @ np.logspace(0, 3, Z.shape[1])


def rastrigin(Z):
    return (25 * Z**2 + 10 - 10 * np.cos(10 * np.pi * Z)).sum(1)


def steep_valley(Z):
    return np.exp(2 * np.sqrt(0.1 + Z**2 @ np.logspace(0, 1, Z.shape[1])))


def pair(first, second, n):
    u, v = frame(n, 1), frame(n, 2)
    return in_box(lambda X: [first(u(X)), second(v(X))], n)


def rotated_zdt(distance, n, ripple=0):
    z = frame(n - 1, 3)

    def function(X):
        x, g = X[:, 0], 1 + distance(z(X[:, 1:]))
        return [x, g - np.sqrt(x * g) - ripple * x * np.sin(10 * np.pi * x)]

    return Model(function, np.r_[0, -np.ones(n - 1)], np.ones(n))


def on_a_ball(spoil=lambda F, g: (F, g), digits=None, reach=1.0):
    """Two bowls whose centres lie outside a ball, to which the designs must keep."""
    z = frame(5, 4)

    def function(X):
        Z = z(X if digits is None else np.c_[X[:, 0].round(digits), X[:, 1:]])
        return spoil(np.c_[bowl(Z - [1, 0, 0.5, 0, 0]), bowl(Z - [0, 1, 0.5, 0, 0])], bowl(Z) - 0.3)

    return in_box(function, 5, reach, n_ieq=1)


def on_two_surfaces():
    ball = on_a_ball().function
    return in_box(lambda X: [*ball(X), np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] - X[:, 3] - 0.1], 5, n_eq=2)


def undefined_outside(F, g):
    return np.where(g[:, None] > 0, np.nan, F), g


def rounded_and_idle(F, g):
    """Objectives that are no parabolas, and a constraint with few digits that never binds."""
    return np.exp(F), (g - 3).round(2)


def mixed_units():
    units, inner = np.logspace(-3, 3, 6), pair(ellipsoid, bowl, 6)
    return Model(lambda X: inner.function(X / units), np.full(6, -1e3), np.full(6, 1e3))


def classifier(n, groups=2):
    """One linear classifier, and its loss in each group. The Pareto set is curved."""
    rng = np.random.default_rng(5)
    features = rng.normal(size=(groups, 150, n))
    labels = np.sign((features @ rng.normal(size=(groups, n, 1)))[..., 0] + rng.normal(size=(groups, 150)))
    margins = features * labels[..., None]

    def function(X):
        return [np.logaddexp(0, -X @ own.T).mean(1) + 1e-3 * bowl(X) for own in margins]

    return in_box(function, n, reach=5, n_obj=groups)


def decay_fit(terms=4):
    """A sum of exponentials, fitted to two records. Its rates are hard to tell apart, so valleys are flat."""
    times = np.linspace(0, 6, 60)

    def curves(X):
        rates = np.geomspace(0.3, 3, terms) * (0.5 + X[:, terms:])
        return (X[:, :terms, None] * np.exp(-rates[..., None] * times)).sum(1)

    first, second = curves(np.random.default_rng(6).uniform(0.1, 0.9, (2, 2 * terms)))

    def function(X):
        return [bowl(curves(X) - first), bowl(np.log((curves(X) + 0.05) / (second + 0.05)))]

    return Model(function, np.zeros(2 * terms), np.ones(2 * terms))


def order_quantities(n=12):
    """The stock against the number of orders. Both are sums over the articles, and one bends sharply."""
    holding, demand = np.random.default_rng(7).uniform([0.5, 100], [4, 3000], (n, 2)).T
    return Model(lambda X: [X @ holding, (demand / X).sum(1)], np.full(n, 5.0), np.full(n, 800.0))


def with_a_well(n=3):
    """The first objective has a deep well that no line along an axis leads to from the two bowls' set."""
    u, v, centre = frame(n, 1), frame(n, 2), np.resize([-0.7, 0.7], n)
    return in_box(lambda X: [bowl(u(X)) - 8 * np.exp(-16 * bowl(X - centre)), bowl(v(X))], n)


def power_flow(n=8):
    """Losses against cost on a ring. The voltages are rectangular, so the box's centre is the worst start."""
    ring, plants = np.roll(np.eye(n), 1, axis=0), [n // 3, 2 * n // 3]
    admittance = (2 * np.eye(n) - ring - ring.T) / (0.02 + 0.1j)

    def function(X):
        V = np.c_[np.ones(len(X)), X[:, : n - 1] + 1j * X[:, n - 1 : -4]]
        S = V * np.conj(V @ admittance)
        balance = S + 0.2 + 0.05j
        balance[:, plants] -= X[:, -4:-2] + 1j * X[:, -2:]
        return [S.real.sum(1), X[:, -4:-2] ** 2 @ [1, 2], balance.real[:, 1:], balance.imag[:, 1:]]

    return Model(
        function, np.r_[np.full(2 * n - 2, -1.1), np.zeros(4)], np.full(2 * n + 2, 1.1), n_eq=2 * n - 2
    )


def of_pymoo(names, budget=None):
    label = "" if budget is None else f", {budget:,} evaluations"
    return {name.upper() + label: Case(lambda name=name: black_box(name), budget) for name in names.split()}


# One valley each, so a run depends little on luck, and small effects show.
ONE_VALLEY = {
    **of_pymoo("zdt1 dtlz2 welded_beam carside zdt3 tnk truss2d"),
    **of_pymoo("tnk", 300),
    "Rotated ellipsoids": Case(lambda: pair(ellipsoid, ellipsoid, 10)),
    "Rotated ellipsoids, 1,000 evaluations": Case(lambda: pair(ellipsoid, ellipsoid, 10), 1_000),
    "Rotated ZDT1": Case(lambda: rotated_zdt(bowl, 12)),
    "Rotated 1-norm": Case(lambda: pair(lambda Z: np.abs(Z).sum(1), bowl, 6)),
    "Two groups": Case(lambda: classifier(20)),
    "Three groups": Case(lambda: classifier(8, groups=3)),
    "Decay fit": Case(decay_fit),
    "Order quantities": Case(order_quantities),
    "Mixed units": Case(mixed_units),
    "Steep end": Case(lambda: Model(lambda X: [X[:, 0] ** 2, X[:, 0] ** -5], np.array([0.05]), np.ones(1))),
    "Ball": Case(on_a_ball),
    "Ball, 150 evaluations": Case(on_a_ball, 150),
    "Ball, a rounded input": Case(lambda: on_a_ball(digits=3)),
    "Ball, a rounded constraint": Case(lambda: on_a_ball(rounded_and_idle)),
    "Ball, undefined outside": Case(lambda: on_a_ball(undefined_outside, reach=3)),
}
MANY_VALLEYS = {
    **of_pymoo("zdt6 tnk osy kursawe mw1"),
    **of_pymoo("zdt4 mw10 ctp4 ctp8", 25_000),
    "A well off the axes": Case(with_a_well),
    "WFG1, 25,000 evaluations": Case(lambda: black_box("wfg1", n_var=10, n_obj=2), 25_000),
    "Rotated ZDT3": Case(lambda: rotated_zdt(bowl, 12, ripple=1), 25_000),
    "Rotated ZDT4": Case(lambda: rotated_zdt(rastrigin, 10), 25_000),
    "Rotated Rastrigin": Case(lambda: pair(rastrigin, bowl, 10), 25_000),
    "Power flow": Case(power_flow, 25_000),
}
FEW_EVALUATIONS = {
    f"{name}, {budget or 'unlimited'} evaluations": Case(make, budget, surrogate=True)
    for name, make, budget in [
        ("Ball", on_a_ball, 50),
        ("Two equalities", on_two_surfaces, 60),
        ("Welded beam", lambda: black_box("welded_beam"), 50),
        ("ZDT3", lambda: black_box("zdt3", n_var=6), 50),
        ("Steep valleys", lambda: pair(steep_valley, steep_valley, 5), 50),
        ("Rotated ellipsoids", lambda: pair(ellipsoid, ellipsoid, 8), None),
    ]
}
CASES = ONE_VALLEY | MANY_VALLEYS | FEW_EVALUATIONS
