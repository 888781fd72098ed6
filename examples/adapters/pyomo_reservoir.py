"""A Pyomo model: python examples/adapters/pyomo_reservoir.py. It needs the extra "pyomo"."""

import pyomo.environ as pe
from pymoo.optimize import minimize

from pymoo_mosqp import MOSQP, design_at, plot_front
from pymoo_mosqp.adapters import PyomoProblem

m = pe.ConcreteModel()
m.hours = pe.RangeSet(24)
m.price = pe.Param(m.hours, initialize=lambda m, t: 60 - 30 * pe.cos((t - 2) / 2))
m.flow = pe.Var(m.hours, bounds=(5, 60), initialize=30)  # m³/s
m.level = pe.Var(pe.RangeSet(0, 24), bounds=(37, 42), initialize=40)  # m
m.level[0].fix(40)
m.refill = pe.Constraint(expr=m.level[24] >= 40)
m.water = pe.Constraint(m.hours, rule=lambda m, t: m.level[t] == m.level[t - 1] + (30 - m.flow[t]) / 40)
m.revenue = pe.Objective(
    expr=sum(m.price[t] * 0.009 * m.flow[t] * (m.level[t] - 0.002 * m.flow[t] ** 2) for t in m.hours),
    sense=pe.maximize,
)
m.surges = pe.Objective(expr=sum((m.flow[t] - m.flow[t - 1]) ** 2 for t in m.hours if t > 1))

problem = PyomoProblem(m)
result = minimize(problem, MOSQP(pop_size=30), seed=1)
print(result.message)
plot_front(result).savefig("pyomo_reservoir.png", dpi=80)

problem.load(design_at(result, {"revenue": 17_000}).X)
print(f"A revenue of {pe.value(m.revenue):.0f} needs surges of {pe.value(m.surges):.0f}.")
