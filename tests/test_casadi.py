"""What CasADi's users write."""

import casadi as ca
import numpy as np
import pytest
from formulas import count, solve

from pymoo_mosqp import design_at, plot_front, to_frame
from pymoo_mosqp.adapters import CasadiProblem


def sledge(steps):
    """A unit mass goes a unit distance from rest to rest. Without limits, effort * time^3 = 12."""
    opti = ca.Opti()
    X, push, time = opti.variable(2, steps + 1), opti.variable(1, steps), opti.variable()
    h = time / steps
    opti.subject_to(X[:, 1:] == X[:, :-1] + ca.vertcat(h * X[1, :-1] + h**2 / 2 * push, h * push))
    opti.subject_to([X[:, 0] == 0, X[:, -1] == [1, 0], opti.bounded(-1, push, 1), opti.bounded(1, time, 5)])
    opti.set_initial(time, 3)
    names = {"place": X[0, :], "speed": X[1, :], "push": push, "time": time}
    return opti, X, CasadiProblem(opti, {"time": time, "effort": h * ca.sumsqr(push)}, names)


@pytest.mark.parametrize("steps", [10, 60])
def test_a_trajectory_keeps_its_shape(steps):
    opti, X, problem = sledge(steps)
    result = solve(problem, pop_size=10)
    table = to_frame(result)
    assert count(result, "converged") == 10
    assert table["time"].min() == pytest.approx(2)
    assert table["binding"].iloc[0] == f"push[{steps // 2}:{steps}] at min, push[0:{steps // 2}] at max"
    assert table["binding"].iloc[-1] == "time (variable) at max"
    last = table.iloc[-1]
    assert last["slope"] == pytest.approx(-3 * last["effort"] / 5, rel=0.15)
    labels = [ax.get_ylabel() for ax in plot_front(result).axes]
    assert labels[:5] == ["effort", "place[:]", "speed[:]", "push[:]", "time (variable)"]
    problem.load(design := design_at(result, {"time": 4}))
    assert design.F[1] == pytest.approx(12 / 4**3 / (1 - steps**-2))
    assert opti.value(X, opti.initial())[1].max() == pytest.approx(1.5 / 4, rel=0.02)


def test_parameters_scaling_and_variables_that_only_an_objective_uses():
    opti = ca.Opti()
    x, unused, y, p = opti.variable(), opti.variable(), opti.variable(ca.MX.sym("y", 2)), opti.parameter()
    opti.set_linear_scale(x, 100, 3)
    opti.subject_to(x <= 2 * p, 50)
    opti.minimize(unused**2)
    goals = [x**2 + ca.sumsqr(y - p), (x - 4) ** 2]
    with pytest.raises(RuntimeError, match="unset value"):
        CasadiProblem(opti, goals)
    opti.set_value(p, 1.5)
    problem = CasadiProblem(opti, goals)
    assert (problem.variable_names, problem.xu[0]) == (["x0", "y[0]", "y[1]"], 3)
    assert solve(problem, pop_size=4).X[-1] == pytest.approx([3, 1.5, 1.5], abs=1e-3)
    opti.set_value(p, 1)
    with pytest.raises(ValueError, match="has changed since"):
        solve(problem)


def test_a_limit_that_depends_on_a_condition_is_no_bound():
    opti = ca.Opti()
    x = opti.variable(2)
    opti.subject_to([x[0] <= ca.if_else(x[1] > 0, 1, 2), ca.fabs(x[1]) <= 1])
    problem = CasadiProblem(opti, x)
    assert (problem.n_ieq_constr, problem.xu.tolist()) == (2, [np.inf, np.inf])


def test_an_integrator_that_fails_leaves_a_failed_point():
    """y' = k y^2 from 1 gives 1 / (1 - k) at time 1, and has no solution that far if k > 1."""
    opti, y, k = ca.Opti(), ca.SX.sym("y"), ca.SX.sym("k")
    quiet = {"abstol": 1e-12, "reltol": 1e-12, "disable_internal_warnings": True, "show_eval_warnings": False}
    grown = ca.integrator("grown", "cvodes", {"x": y, "p": k, "ode": k * y**2}, 0, 1, quiet)
    rate = opti.variable()
    opti.subject_to(opti.bounded(0, rate, 2))
    problem = CasadiProblem(opti, [grown(x0=1, p=rate)["xf"], (rate - 0.5) ** 2])
    assert np.isposinf(problem.evaluate(np.array([1.5]))).all()
    result = solve(problem, pop_size=5, explore=False)
    assert result.F[[0, -1], 0] == pytest.approx([1, 2], abs=1e-3)


def test_a_callback_without_derivatives_gets_differences():
    class Square(ca.Callback):
        def eval(self, arguments):
            return [arguments[0] ** 2]

    square, opti = Square(), ca.Opti()
    square.construct("square", {})
    x = opti.variable()
    opti.subject_to(opti.bounded(-2, x, 2))
    problem = CasadiProblem(opti, [square(x), (x - 1) ** 2])
    assert (problem.xl.tolist(), problem.n_ieq_constr) == ([-2], 0)
    result = solve(problem, pop_size=5)
    assert "5 converged" in result.message
    assert "forward" in result.message


def test_an_integer_domain_is_a_mixed_variable():
    opti = ca.Opti()
    x, n = opti.variable(), opti.variable()
    opti.set_domain(n, "integer")
    opti.subject_to(opti.bounded(0, n, 9))
    result = solve(CasadiProblem(opti, [x**2 + (n - 3.3) ** 2, (x - 1) ** 2]), pop_size=5)
    assert {design["x1"] for design in result.X} == {3}


def test_a_large_dense_hessian_is_left_to_quasi_newton_updates():
    opti = ca.Opti()
    x = opti.variable(1000)
    problem = CasadiProblem(opti, [ca.log(1 + ca.sumsqr(x)), ca.sumsqr(x - 0.01)])
    assert not problem.has_hessian
    assert count(solve(problem, pop_size=5), "converged") == 5


def test_what_cannot_be_taken_is_refused_by_name():
    opti = ca.Opti()
    x, S = opti.variable(2), opti.variable(2, 2, "symmetric")
    with pytest.raises(ValueError, match="objective 'both'"):
        CasadiProblem(opti, {"both": x})
    with pytest.raises(ValueError, match=r"variables\['sum'\]"):
        CasadiProblem(opti, x, {"sum": x[0] + x[1]})
    with pytest.raises(TypeError, match=r"casadi\.Opti"):
        CasadiProblem(x, x)
    with pytest.raises(ValueError, match="one design"):
        CasadiProblem(opti, x).load(np.zeros((3, 2)))
    opti.subject_to(S >= 0)
    with pytest.raises(ValueError, match="semidefinite"):
        CasadiProblem(opti, x)
