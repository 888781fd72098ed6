"""An OpenMDAO model: python examples/adapters/openmdao_shaft.py. It needs the extra "openmdao"."""

import numpy as np
import openmdao.api as om
from pymoo.optimize import minimize

from pymoo_mosqp import MOSQP, design_at, plot_front
from pymoo_mosqp.adapters import OpenMDAOProblem

shaft = om.ExecComp(
    [
        "mass = 7850 * 0.1 * pi * sum(radius**2)",
        "twist = 0.1 * sum(2 * torque / (80e9 * pi * radius**4))",
        "stress = 2 * torque / (pi * radius**3)",
    ],
    radius={"val": np.full(20, 0.03), "units": "m"},
    torque=np.linspace(4000, 200, 20),  # N m, which the machines along the shaft take off
    stress={"shape": 20, "units": "Pa"},
    do_coloring=False,
)
p = om.Problem(reports=False)
p.model.add_subsystem("shaft", shaft, promotes=["*"])
p.model.add_design_var("radius", lower=15, upper=45, units="mm", ref=30)
p.model.add_objective("mass", ref=50)
p.model.add_objective("twist", ref=0.05)
p.model.add_constraint("stress", upper=120, units="MPa")
p.setup()

problem = OpenMDAOProblem(p)
result = minimize(problem, MOSQP(pop_size=30), seed=1)
print(result.message)
plot_front(result).savefig("openmdao_shaft.png", dpi=80)

problem.load(design_at(result, {"twist": 0.03}).X)
print(f"The lightest shaft that twists by 0.03 rad has {p.get_val('mass')[0]:.1f} kg.")
