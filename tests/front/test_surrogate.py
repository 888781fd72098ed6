"""The surrogate: its formulas, when it is used, and the fronts that few evaluations give."""

import pickle

import moocore
import numpy as np
import pytest
from formulas import Formula, b, chance, columns, count, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from models import AnalyticB, B
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Choice, Integer, Real
from pymoo.operators.sampling.lhs import LHS
from runs import assert_same_run, evaluated, n_eval, shares
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from seeds import median_over_seeds

from pymoo_mosqp import MOSQP, refine
from pymoo_mosqp._front.surrogate import phase
from pymoo_mosqp._front.surrogate.gaussian_process import Processes
from pymoo_mosqp._front.surrogate.kernel import Kernel, negative_log_posterior, trend_kernels
from pymoo_mosqp._front.surrogate.rays import CORNER_PLACE, N_RAYS, Rays

quick = settings(max_examples=10, deadline=None, derandomize=True, database=None)
SEEDS = st.integers(0, 2**32 - 1)
USED = "A surrogate chose the points"

# The formulas


def sample(seed):
    rng = np.random.default_rng(seed)
    U = rng.uniform(-1, 1, (15, 3))
    return rng, U, np.sin(2 * U @ rng.normal(size=(3, 2)))


@quick
@given(seed=SEEDS)
def test_the_gradient_of_the_likelihood(seed):
    rng, U, Y = sample(seed)
    theta, known = rng.uniform(-2, 1, 8), (U, Y[:, 0], trend_kernels(U, U))
    expected = approx_fprime(theta, lambda theta: negative_log_posterior(theta, *known)[0], 1e-6)
    np.testing.assert_allclose(negative_log_posterior(theta, *known)[1], expected, atol=1e-3)


@quick
@given(seed=SEEDS)
def test_the_jacobian_of_the_confidence_bounds(seed):
    rng, U, Y = sample(seed)
    processes = Processes.through(U, Y, [Kernel(rng.uniform(-2, 1, 8), 0.1, 0.5) for _ in range(2)])
    v, kappa = rng.uniform(-1, 1, 3), np.array([-1, 0.5])
    expected = approx_fprime(v, lambda v: processes.confidence_bounds(v[None], kappa)[0][0], 1e-7)
    np.testing.assert_allclose(
        processes.confidence_bounds(v[None], kappa)[1][0], expected, rtol=1e-3, atol=1e-4
    )


@quick
@given(seed=SEEDS)
def test_a_quadratic_is_learnt_with_its_hessian_despite_a_failed_point(seed):
    rng, U, _ = sample(seed)
    A = rng.normal(size=(3, 3))
    y = np.r_[np.nan, ((U[1:] @ A) ** 2).sum(1) + U[1:, 0]]
    kernel = Kernel.first(3).tuned(U, y, np.nanmin(y))
    hessian = Processes.through(U, y[:, None], [kernel]).hessians(np.zeros((1, 3)))[0, 0]
    np.testing.assert_allclose(hessian, 2 * A @ A.T, atol=0.02 * (A**2).sum())


@quick
@given(seed=SEEDS, n_obj=st.integers(2, 4))
def test_rays_measure_ratios_of_hypervolumes(seed, n_obj):
    rng = np.random.default_rng(seed)
    directions, F = np.abs(rng.normal(size=(N_RAYS, n_obj))), rng.uniform(0, 0.6, (12, n_obj))
    rays = Rays(np.zeros(n_obj), np.ones(n_obj), directions / np.linalg.norm(directions, axis=1)[:, None])
    part, whole = (rays.volumes(own).max(0).mean() for own in (F[:3], F))
    exact = [moocore.hypervolume(own, ref=[CORNER_PLACE] * n_obj) for own in (F[:3], F)]
    assert part / whole == pytest.approx(exact[0] / exact[1], abs=0.05)


# Fronts

CENTRES = np.random.default_rng(5).uniform(-1.5, 1.5, (3, 4))
AXES = np.random.default_rng(6).normal(size=(4, 4)) / 4 + np.eye(4)


def valleys(X, n_obj=2):
    """Convex, but no quadratics; off the centre and the axes."""
    return np.sqrt(1 + (((X[:, None] - CENTRES[:n_obj]) @ AXES) ** 2).sum(2))


def ball(X):
    return ((X - 0.3) ** 2).sum(1) - 1


def failing(X):
    return np.where(X @ AXES[0][:, None] > 1.2, np.nan, valleys(X))


PROBLEMS = {
    "plain": lambda: Formula(valleys, 4),
    "an inequality": lambda: Formula(lambda X: columns(valleys(X), ball(X)), 4, n_ieq=1),
    "a clipped inequality": lambda: Formula(lambda X: columns(valleys(X), ball(X).clip(2) - 2), 4, n_ieq=1),
    "an equality": lambda: Formula(lambda X: columns(valleys(X), ball(X)), 4, n_eq=1),
    "failures": lambda: Formula(failing, 4),
    "three objectives": lambda: Formula(lambda X: valleys(X, 3), 4, 3),
    "other units": lambda: Formula(lambda X: 1e9 + 1e6 * valleys(X * 1e5), 4, xl=-2e-5, xu=2e-5),
}


def share(F, problem):
    return shares([F], solve(problem, explore=False, pop_size=50).F)[0]


@pytest.mark.parametrize("name", PROBLEMS)
def test_sixty_evaluations_give_most_of_the_front(name):
    problem = PROBLEMS[name]()
    result = solve(problem, ("n_eval", 60), n_offsprings=4)
    assert problem.count == 60
    np.testing.assert_array_equal(result.F, problem.evaluate(result.X, return_values_of=["F"]))
    assert count(result, "unrefined") == len(result.F)
    assert USED in result.message
    assert share(result.F, PROBLEMS[name]()) > 0.9


def test_noise_is_averaged():
    result = solve(Formula(lambda X: valleys(X) + 0.03 * chance(X), 4), ("n_eval", 60), n_offsprings=4)
    assert share(valleys(result.X), Formula(valleys, 4)) > 0.9


def test_most_points_go_to_a_region():
    result = solve(Formula(b, 3), ("n_eval", 60), region={0: (0.2, 0.3)}, n_offsprings=4)
    assert len(result.F) >= 20
    assert 0.2 <= result.F[:, 0].min() < 0.21 < 0.28 < result.F[:, 0].max() <= 0.3


class Geared(ElementwiseProblem):
    def __init__(self, gear):
        super().__init__(vars={"x": Real(bounds=(-2, 2)), "gear": gear}, n_obj=2)

    def _evaluate(self, x, out, *args, **kwargs):
        assert isinstance(x["gear"], int)
        out["F"] = b(np.array([[x["x"], (x["gear"] - 7) / 5]]))[0]


def test_integers_stay_whole():
    result = solve(Geared(Integer(bounds=(0, 20))), ("n_eval", 32), n_offsprings=4)
    assert [design["gear"] for design in result.X].count(7) >= 12
    assert USED in result.message


def test_evaluated_starts_inform_it():
    X = np.random.default_rng(0).uniform(-2, 2, (80, 4))
    result = solve(Formula(valleys, 4), ("n_eval", 16), sampling=evaluated(Formula(valleys, 4), X))
    assert share(valleys(X), Formula(valleys, 4)) < 0.8 < 0.9 < share(result.F, Formula(valleys, 4))


def test_a_store_informs_it(tmp_path):
    X, store = np.random.default_rng(0).uniform(-2, 2, (80, 4)), tmp_path / "runs"
    solve(Formula(valleys, 4), ("n_eval", 80), sampling=X, store=store)
    result = solve(problem := Formula(valleys, 4), ("n_eval", 13), seed=2, store=store)
    assert problem.count == 3 + 13
    assert share(result.F, Formula(valleys, 4)) > 0.9


def test_an_operator_does_not_spend_the_budget_on_starts():
    def share_found(seed):
        result = solve(Formula(valleys, 4), ("n_eval", 40), seed=seed, sampling=LHS(), n_offsprings=4)
        return share(result.F, Formula(valleys, 4))

    assert median_over_seeds(share_found, 3) > 0.8  # typically 0.95, and 0.63 if the starts take all


# Equalities

RECIPES = np.random.default_rng(7).dirichlet(np.full(6, 2), 2)
COSTS = np.arange(1, 7)


def mixture(*equalities, whole=1):
    """Six shares of a whole, which should be near two recipes."""

    def function(X):
        distances = np.sqrt(0.05 + ((X[:, None] / whole - RECIPES) ** 2).sum(2))
        return columns(distances, *(equality(X) for equality in equalities))

    return Formula(function, 6, n_eq=len(equalities), xl=0, xu=whole)


def recipes(count=20):
    return np.random.default_rng(0).dirichlet(np.ones(6), count)


def recipes_of_one_cost():
    """Each lies between a cheap recipe and a dear one."""
    X = recipes(80)
    cheap, dear = X[X @ COSTS < 3.4][:20], X[X @ COSTS > 3.4][:20]
    way = (3.4 - cheap @ COSTS) / ((dear - cheap) @ COSTS)
    return cheap + way[:, None] * (dear - cheap)


def excess(X):
    return X.sum(1) - 1


def new_designs(problem, X, *, has_values, n_runs=15):
    """The result of a run from the designs X, and the other designs that it evaluates."""
    sampling = evaluated(problem, X) if has_values else X
    function, batches = problem.function, []
    problem.function = lambda X: batches.append(X) or function(X)
    limit = n_runs if has_values else n_runs + len(X)
    result = solve(problem, ("n_eval", limit), sampling=sampling, n_offsprings=3)
    problem.function = function

    asked = np.vstack(batches)
    return result, asked[cdist(asked, X).min(axis=1) > 0]


MIXTURES = {
    "shares": lambda: (mixture(excess), recipes()),
    "percentages": lambda: (mixture(lambda X: X.sum(1) - 100, whole=100), 100 * recipes()),
    "tiny units": lambda: (mixture(lambda X: 1e-8 * excess(X)), recipes()),
    "rounded shares": lambda: (mixture(excess), recipes().round(3)),
    "a fixed cost too": lambda: (mixture(excess, lambda X: X @ COSTS - 3.4), recipes_of_one_cost()),
}


@pytest.mark.parametrize("has_values", [True, False])
@pytest.mark.parametrize("name", MIXTURES)
def test_new_designs_meet_the_linear_equalities_of_known_ones(name, has_values):
    problem, X = MIXTURES[name]()
    result, new = new_designs(problem, X, has_values=has_values)
    H = problem.evaluate(new, return_values_of=["H"])
    is_usable = (np.abs(H) < 1e-4).all(axis=1) & (np.abs(new.sum(1) / problem.xu[0] - 1) < 1e-4)

    n_spare = 2 if name == "rounded shares" else 0  # these lie between known designs, and miss as those do
    assert len(new) >= 9
    assert is_usable.sum() >= len(new) - n_spare
    assert cdist(result.X, new).min() == 0


def test_known_designs_that_meet_an_equality_stay_in_the_result():
    problem, X = MIXTURES["shares"]()
    result = solve(problem, ("n_eval", 5), sampling=evaluated(problem, X))
    F = problem.evaluate(X, return_values_of=["F"])
    assert shares([result.F], F)[0] >= 1 - 1e-9


def test_members_converge_from_starts_that_all_meet_an_equality():
    problem, X = MIXTURES["percentages"]()
    result = solve(problem, sampling=X, pop_size=15, explore=False)
    assert count(result, "converged") == 15
    assert problem.count < 2000  # typically 500, and 10,000 if the residuals set the tolerance


def test_a_few_misses_show_a_curved_equality_that_all_known_designs_meet():
    directions = np.random.default_rng(0).normal(size=(20, 4))
    X = 0.3 + directions / np.linalg.norm(directions, axis=1, keepdims=True)
    _, new = new_designs(PROBLEMS["an equality"](), X, has_values=False)
    assert (np.abs(ball(new)) < 1e-4).sum() >= 9  # typically 14 of 15


def on_a_wavy_surface():
    """Its equality is never known exactly, so the surrogate's points meet it only loosely."""

    def function(X):
        return columns(valleys(X), np.sin(X[:, 0]) + 0.3 * X[:, 1] * X[:, 2] - X[:, 3])

    return Formula(function, 4, n_eq=1)


@pytest.mark.parametrize(
    ("pop_size", "least"),
    [
        (100, 0.92),  # typically 0.98, and 0.84 if only sure hits set the range
        (10, 0.85),  # typically 0.93, and 0.6 if a full archive takes only exact points
    ],
)
def test_the_front_grows_along_an_equality_that_is_never_known_exactly(pop_size, least):
    def share_found(seed):
        result = solve(on_a_wavy_surface(), ("n_eval", 60), seed=seed, pop_size=pop_size, n_offsprings=4)
        return share(result.F, on_a_wavy_surface())

    assert median_over_seeds(share_found, 3) > least


# When it is used


def points_on_the_surrogate(termination):
    algorithm = MOSQP(10, surrogate=True, n_offsprings=10)
    algorithm.setup(Formula(b, 2), termination=termination, seed=1)
    while algorithm._run is None or algorithm._run.surrogate.is_active:
        algorithm.next()
    return algorithm._run.surrogate.seen


def test_it_sits_out_an_early_lull_only_under_a_short_limit():
    assert points_on_the_surrogate(("n_eval", 5000)) < 120  # typically 50
    assert points_on_the_surrogate(("n_eval", 900)) >= phase.MIN_POINTS_IF_SHORT


@pytest.mark.parametrize(("n_obj", "is_used"), [(3, False), (5, True)])
def test_a_limit_that_is_long_for_three_objectives_is_short_for_five(n_obj, is_used):
    problem = Formula(lambda X: (X[:, :n_obj] - 1) ** 2 + X.sum(1, keepdims=True) ** 2, 6, n_obj)
    algorithm = MOSQP().setup(problem, termination=("n_eval", 3500), seed=1)
    for _ in range(3):
        algorithm.next()
    assert (USED in algorithm.result().message) == is_used


def test_members_on_the_real_model_take_over():
    result = solve(Formula(valleys, 4), pop_size=10, surrogate=True, explore=False, n_offsprings=8)
    assert count(result, "converged") == 10
    assert USED not in result.message


def test_refine_certifies_what_it_found():
    stopped = solve(Formula(b, 2), ("n_eval", 20), pop_size=10)
    assert count(refine(stopped), "converged") == 10


@pytest.mark.parametrize(
    ("problem", "termination", "options"),
    [
        (Formula(b), None, {}),
        (Formula(b), ("n_eval", 10_000), {}),
        (Formula(b), ("time", "01:00:00"), {}),
        (Formula(b, 33), ("n_eval", 90), {}),
        (Formula(b, xl=-np.inf, xu=np.inf), ("n_eval", 30), {}),
        (B(11), ("n_eval", 30), {}),
        (B(), ("n_eval", 30), {"gradient": "autograd"}),
        (AnalyticB(), ("n_eval", 30), {}),
    ],
    ids=["no limit", "long", "time", "33 variables", "no bounds", "traced", "chosen gradient", "analytic"],
)
def test_auto_does_without_it(problem, termination, options):
    auto, without = (
        solve(problem, termination, pop_size=5, surrogate=own, **options) for own in ("auto", False)
    )
    assert_same_run(auto, without)


def test_auto_uses_it_on_a_small_traced_model():
    assert USED in solve(B(), ("n_eval", 12)).message


class ManyOutputs(B):
    def outputs(self, X, out):
        super().outputs(X, out)
        out["G"] = X[:, :1] - np.arange(5, 17)


class DropsTheTrace(B):
    def outputs(self, X, out):
        super().outputs(np.array(X, dtype=float), out)


@pytest.mark.parametrize("problem", [ManyOutputs(11, n_ieq_constr=12), DropsTheTrace(11)])
def test_auto_uses_it_on_a_model_that_only_looks_traceable(problem):
    assert USED in solve(problem, ("n_eval", 30)).message


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (Formula(b, 33), "33 free variables"),
        (Formula(b, n_ieq=39), "41 outputs"),
        (Formula(b, xu=np.inf), "lacks a bound"),
        (Geared(Choice(options=[1, 2])), "a Choice"),
    ],
)
def test_true_is_an_error_where_it_cannot_serve(problem, reason):
    with pytest.raises(ValueError, match=f"surrogate=True cannot serve this problem, as .*{reason}"):
        MOSQP(surrogate=True).setup(problem)


def test_a_checkpoint_and_a_store_go_on_as_an_unbroken_run(tmp_path):
    def new(**options):
        return MOSQP(**options).setup(Formula(valleys, 4), termination=("n_eval", 20), seed=1)

    expected, algorithm = new().run(), new(store=tmp_path / "runs")
    for _ in range(6):
        algorithm.next()
    checkpoint = pickle.dumps(algorithm)
    assert_same_run(restarted := new(store=tmp_path / "runs").run(), expected)
    assert restarted.problem.count == 3 + 20 - n_eval(algorithm.result())
    assert_same_run(pickle.loads(checkpoint).run(), expected)


def test_a_fit_takes_a_bounded_number_of_points(monkeypatch):
    sizes, through = [], Processes.through
    monkeypatch.setattr(Processes, "through", lambda U, *args: sizes.append(len(U)) or through(U, *args))
    X = np.random.default_rng(0).uniform(-2, 2, (2000, 4))
    solve(Formula(valleys, 4), ("n_eval", 20), sampling=evaluated(Formula(valleys, 4), X))
    assert set(sizes) == {phase.MAX_FITTED_POINTS}
