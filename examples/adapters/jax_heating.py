"""A JAX model: python examples/adapters/jax_heating.py. It needs the extra "jax"."""

import jax
import jax.numpy as jnp
import numpy as np
from pymoo.optimize import minimize

from pymoo_mosqp import MOSQP, knee, plot_front
from pymoo_mosqp.adapters import JaxProblem

hours = np.arange(48)
outside = 4 - 5 * np.cos(2 * np.pi * (hours - 3) / 24)  # °C


def hour(room, given):
    power, air = given
    room = room + 0.1 * (air - room) + 0.3 * power * (2.5 + 0.1 * air) / (1 + 0.1 * power)
    return room, room


def house(x):
    rooms = jax.lax.scan(hour, 20.0, (x["power"], outside))[1]
    goals = {"energy": x["power"].sum(), "discomfort": jnp.mean((rooms - 21) ** 2)}
    return {"F": goals, "G": {"cold": 16 - rooms}}


problem = JaxProblem(house, x0={"power": np.full(48, 2.0)}, xl=0, xu=4)
result = minimize(problem, MOSQP(pop_size=30), seed=1)
print(result.message)
plot_front(result).savefig("jax_heating.png", dpi=80)

print("The knee's power:", problem.unpack(result.X[knee(result)])["power"].round(1))
