"""A CasADi model: python examples/adapters/casadi_crane.py. It needs the extra "casadi"."""

import casadi as ca
from pymoo.optimize import minimize

from pymoo_mosqp import MOSQP, knee, plot_front
from pymoo_mosqp.adapters import CasadiProblem

opti, steps = ca.Opti(), 60
state, drive, time = opti.variable(4, steps + 1), opti.variable(1, steps), opti.variable()
position, speed, angle, swing = ca.vertsplit((state[:, 1:] + state[:, :-1]) / 2)  # the midpoint rule
rates = ca.vertcat(speed, drive, swing, -(9.81 * ca.sin(angle) + drive * ca.cos(angle)) / 10)
opti.subject_to(state[:, 1:] == state[:, :-1] + time / steps * rates)
opti.subject_to([state[:, 0] == 0, state[:, -1] == [20, 0, 0, 0]])
opti.subject_to([opti.bounded(-1, drive, 1), state[1, :] <= 2.5, opti.bounded(5, time, 25)])
opti.set_initial(time, 15)

objectives = {"time": time, "effort": time / steps * ca.sumsqr(drive)}
names = dict(zip(["position", "speed", "angle", "swing"], ca.vertsplit(state)), drive=drive, duration=time)
problem = CasadiProblem(opti, objectives, variables=names)
result = minimize(problem, MOSQP(pop_size=30), seed=1)
print(result.message)
plot_front(result).savefig("casadi_crane.png", dpi=80)

problem.load(result.X[knee(result)])
print(f"At the knee, the load swings by {abs(opti.value(angle, opti.initial())).max():.3f} rad.")
