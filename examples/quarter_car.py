"""A stand-in for an external simulator: one wheel of a car drives over a rough road.

    python examples/quarter_car.py design.json results.json

Like most such programs, it reads a file, writes a file, and gives no derivatives.
"""

import json
import math
import sys
from pathlib import Path

BODY, WHEEL = 300.0, 40.0  # kg
SECONDS, STEP = 4.0, 1e-3
ROAD = [(0.9, 0.020), (1.7, 0.011), (3.1, 0.006), (5.9, 0.003), (9.7, 0.002), (13.3, 0.001)]  # Hz, m


def simulate(spring: float, progression: float, bump: float, rebound: float, tyre: float) -> dict[str, float]:
    """Root mean squares of the body's acceleration, the tyre's load and the spring's travel."""
    body = wheel = body_speed = wheel_speed = 0.0
    squares = {"acceleration": 0.0, "load": 0.0, "travel": 0.0}
    for i in range(round(SECONDS / STEP)):
        road = sum(height * math.sin(2 * math.pi * frequency * i * STEP) for frequency, height in ROAD)
        travel, speed = wheel - body, wheel_speed - body_speed
        damping = (bump + rebound) / 2 + (bump - rebound) / 2 * math.tanh(speed / 0.05)
        strut = spring * travel * (1 + progression * (travel / 0.05) ** 2) + damping * speed
        load = tyre * (road - wheel)
        body_speed += STEP * strut / BODY
        wheel_speed += STEP * (load - strut) / WHEEL
        body, wheel = body + STEP * body_speed, wheel + STEP * wheel_speed
        for name, value in zip(squares, (strut / BODY, load, travel)):
            squares[name] += value**2 * STEP / SECONDS
    return {name: math.sqrt(value) for name, value in squares.items()}


if __name__ == "__main__":
    design, results = map(Path, sys.argv[1:])
    results.write_text(json.dumps(simulate(**json.loads(design.read_text()))))
