"""What OpenMDAO's users write."""

import numpy as np
import openmdao.api as om
import pytest
from formulas import count, solve
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize

from pymoo_mosqp import design_at, to_frame
from pymoo_mosqp.adapters import OpenMDAOProblem


class Root(om.ImplicitComponent):
    """y^2 = x, by a Newton solver that fails for x < 0 and leaves a useless state."""

    def setup(self):
        self.add_input("x", 1.0)
        self.add_output("y", 1.0)
        self.declare_partials("y", ["x", "y"])
        options = {"err_on_non_converge": True, "iprint": -1, "atol": 1e-13, "rtol": 1e-13, "maxiter": 30}
        self.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, **options)
        self.linear_solver = om.DirectSolver()

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["y"] = outputs["y"] ** 2 - inputs["x"]

    def linearize(self, inputs, outputs, partials):
        partials["y", "y"], partials["y", "x"] = 2 * outputs["y"], -1


def problem_of(*components):
    p = om.Problem(reports=False)
    for number, component in enumerate(components):
        p.model.add_subsystem(f"part{number}", component, promotes=["*"])
    return p


def with_a_solver():
    p = problem_of(Root(), om.ExecComp(["f = (y - 1)**2", "g = (y - aim)**2"], aim=2.0, do_coloring=False))
    p.model.add_design_var("x", lower=-4, upper=9)
    p.model.add_objective("f"), p.model.add_objective("g")
    p.setup()
    return p


def test_a_failed_solver_spoils_no_later_point_and_the_model_stays_as_it_was():
    problem = OpenMDAOProblem(p := with_a_solver())
    F = problem.evaluate(np.array([[4.0], [-3], [4]]))
    assert not np.isfinite(F[1]).any()
    assert F[0].tolist() == F[2].tolist() == pytest.approx([1, 0])
    result = solve(problem, pop_size=6)
    assert count(result, "converged") == 6
    assert (p.get_val("x"), p.get_val("y")) == (1, 1)
    problem.load(design_at(result, {"f": 0.25}))
    assert p.get_val("y") == pytest.approx(1.5)
    assert np.isfinite(minimize(problem, NSGA2(10), ("n_gen", 3), seed=1).F).all()


def test_a_stale_problem_is_refused():
    problem = OpenMDAOProblem(p := with_a_solver())
    problem.load([3.0])
    result = solve(problem, pop_size=3)
    p.set_val("aim", 3)
    assert design_at(result, {"f": 0.25}).F[1] == pytest.approx(0.25, abs=1e-6)
    with pytest.raises(ValueError, match="has changed since"):
        solve(problem)


def test_indices_aliases_units_and_arrays():
    metres = {"val": np.arange(1.0, 7).reshape(2, 3), "units": "m"}
    p = problem_of(
        om.ExecComp(
            ["y = x**2", "z = 2*x", "f = x[1, 0]**2"],
            x=metres,
            y={"shape": (2, 3)},
            z=metres,
            do_coloring=False,
        )
    )
    p.model.add_design_var("x", indices=om.slicer[1, :2], units="cm", lower=[100, 200], upper=900, ref=[3, 4])
    p.model.add_objective("f")
    p.model.add_objective("z", index=3, flat_indices=True, alias="long", units="mm", ref=-100)
    p.model.add_constraint(
        "y", indices=[-2, -3], flat_indices=True, lower=[9, -1e30], upper=[1e30, 16], ref=5
    )
    p.model.add_constraint("z", indices=om.slicer[1, 1], equals=700, units="cm", alias="tied", adder=1)
    p.setup()
    problem = OpenMDAOProblem(p)
    assert (problem.variable_names, problem.x0.tolist()) == (["x[1,0]", "x[1,1]"], [400, 500])
    assert np.hstack(problem.evaluate(problem.x0)) == pytest.approx([16, -8000, -16, 0, 300])
    table = to_frame(solve(problem, pop_size=5))
    assert table["long"].iloc[[0, -1]].tolist() == pytest.approx([2000, 8000])
    assert table["binding"].iloc[[0, -1]].tolist() == ["x[1,0] at min", "y[1,0] at max"]
    assert table[["x[1,1]", "tied", "y[1,1]"]].to_numpy() == pytest.approx(np.tile([350, 700, 12.25], (5, 1)))


class WithoutPartials(om.ExplicitComponent):
    def setup(self):
        self.add_input("x", 0.3)
        self.add_discrete_input("count", 1)
        self.add_output("f"), self.add_output("g")

    def compute(self, inputs, outputs, *discrete):
        outputs["f"], outputs["g"] = inputs["x"] ** 2, (inputs["x"] - 1) ** 2


def without_partials(*variables):
    p = problem_of(WithoutPartials())
    for name in variables:
        p.model.add_design_var(name, lower=-2, upper=2)
    p.model.add_objective("f"), p.model.add_objective("x", scaler=-1)
    p.setup()
    return OpenMDAOProblem(p)


@pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")
def test_missing_partials_are_named_and_differences_do_without_them():
    with pytest.raises(
        ValueError, match=r"from OpenMDAO are wrong.* of f by x \(variable\).*gradient='forward'"
    ):
        solve(without_partials("x"))
    assert to_frame(solve(without_partials("x"), pop_size=3, gradient="forward"))["x"].max() == 2


def test_what_cannot_be_taken_is_refused_by_name():
    with pytest.raises(ValueError, match="'count', which is discrete"):
        without_partials("x", "count")
    with pytest.raises(TypeError, match=r"openmdao\.api\.Problem"):
        OpenMDAOProblem(om.Group())
    with pytest.raises(RuntimeError, match="setup"):
        OpenMDAOProblem(problem_of(Root()))


class Sums(om.ExplicitComponent):
    def setup(self):
        self.add_input("x", shape=120), self.add_input("stress", shape=120)
        self.add_output("mass"), self.add_output("strain")
        self.declare_partials("mass", "x", val=1), self.declare_partials("strain", "stress", val=1)

    def compute(self, inputs, outputs):
        outputs["mass"], outputs["strain"] = inputs["x"].sum(), inputs["stress"].sum()


@pytest.mark.parametrize("is_approximated", [False, True])
def test_a_large_model_is_coloured_and_the_driver_of_its_old_loop_is_no_obstacle(
    is_approximated, monkeypatch, tmp_path
):
    monkeypatch.chdir(tmp_path)
    loads, ones = np.linspace(1, 2, 120), np.ones(120)
    p = problem_of(
        om.ExecComp("stress = load / x", x=ones, load=loads, stress=ones, has_diag_partials=True), Sums()
    )
    p.model.add_design_var("x", lower=0.1, upper=3)
    p.model.add_objective("mass"), p.model.add_objective("strain")
    p.model.add_constraint("stress", upper=4), p.model.add_constraint("x", upper=2.5, linear=True)
    p.driver = om.ScipyOptimizeDriver()
    if is_approximated:
        p.model.approx_totals()
    p.setup()
    problem = OpenMDAOProblem(p)
    expected = np.vstack([ones, -loads / 4, np.diag(-loads / 4)])
    assert problem.jacobian(2 * ones) == pytest.approx(expected, abs=1e-5)
    assert problem.xu.tolist() == pytest.approx([2.5] * 120)
    if not is_approximated:
        assert problem._totals["coloring_info"].coloring.total_solves() <= 5
        assert solve(problem, pop_size=3).F.min(0) == pytest.approx([loads.sum() / 4, loads.sum() / 2.5])
