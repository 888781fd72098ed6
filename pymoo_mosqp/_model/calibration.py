"""Measuring the problem's own scales, so that its units and bounds do not matter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._table import Array
from .differences import slopes_and_bends
from .model import Model
from .noise import EPSILON, estimate_noise, inward_direction
from .rounds import Points, Task
from .scaling import Scaling
from .sources import Differences

MEASURED = 64  # variables, when a Jacobian costs one evaluation; the others follow their median
NOISE_LINES = 3  # tried, as one may lie where the model fails
LONG = 100  # widths; a variable that barely matters gets long steps, so that it still converges
FLAG = 0.1  # of the spread; far above any noise that a model could be optimised with
ROUNDS = 6  # a quadratic needs two; the rest bisect around poles
CLOSE = 4  # a length within this factor of the right one needs no further round
ROUNDING = 1e3 * EPSILON  # of a value: noise that the arithmetic of a formula explains
FELT = 100  # times its noise: a change of an objective that tells something about a variable
STEEP = 10  # a slope shortens a length only beyond this many objective scales


def measure_noise(model: Model, point: Points, rng: np.random.Generator) -> Task[None]:
    scaling, shape = model.scaling, model.shape
    x, values, lengths = point.X[0], point.values[0], np.minimum(scaling.lengths, shape.upper - shape.lower)
    for _ in range(NOISE_LINES):
        direction = inward_direction(shape, x, lengths, rng)
        noise = yield from estimate_noise(shape, x, direction, scaling.spread > 0, scaling.jumps(values))
        if noise.any():
            break
    # A constraint that jumps by much of its spread along so short a line is a flag, and not noisy.
    flags = (noise > FLAG * scaling.spread) & (scaling.spread > 0)
    flags[: shape.n_obj] = flags[shape.columns["H"]] = False
    rounded_at = np.where(noise < ROUNDING * np.abs(values), np.abs(values), 0)
    model.scaling = replace(model.scaling, noise=np.where(flags, 0, noise), rounded_at=rounded_at)


def choose_differences(model: Model, scale: Array, prices: Array, tol: float) -> None:
    """The step that balances noise against truncation (Nocedal and Wright, section 8.1).

    `prices` holds the constraints' multipliers, by which their noise enters the test of convergence.
    """
    scaling, central = model.scaling, model.gradient == "central"
    sizes = np.r_[scale, np.where(scaling.varies, scaling.spread, np.inf)[len(scale) :]]
    noise = float((scaling.noise / sizes)[scaling.differenced | model.is_exact].max())
    noise = max(noise, float(np.linalg.norm(prices * (scaling.noise * scaling.differenced)[len(scale) :])))
    if model.gradient != "forward" and not model.is_exact:
        central = central or bool(4 * np.sqrt(noise * model.shape.n_var) > tol)
        model.sources = tuple(
            replace(source, central=central) if isinstance(source, Differences) else source
            for source in model.sources
        )
    step = (3 * max(noise, EPSILON)) ** (1 / 3) if central else 2 * np.sqrt(noise)
    model.scaling = replace(
        scaling, step=float(np.clip(step, np.sqrt(EPSILON), 0.2)), least_step=64 * EPSILON
    )


def measure_lengths(
    model: Model, point: Points, scale: Array, prices: Array, rng: np.random.Generator
) -> Task[None]:
    """For each variable, the distance over which it bends some objective by about that one's scale.

    It is less where the constraints, weighted by their multipliers `prices`, bend more than that.
    In these lengths the identity is a fair first Hessian, and one step of differences suits all variables.
    """
    width = model.shape.upper - model.shape.lower
    first = np.where(np.isfinite(width), width, model.scaling.lengths)
    lengths, shortest = first.copy(), 1e4 * EPSILON * np.abs(point.X[0])
    low, high, felt = np.zeros_like(width), np.full_like(width, np.inf), np.zeros(len(width), dtype=bool)
    measured = rng.permutation(len(width)) < (MEASURED if model.is_exact else np.inf)
    rows = np.flatnonzero(measured)
    for _ in range(ROUNDS):
        now = lengths[rows]
        excess = yield from _excess(model.scaling, point, scale, prices, rows, now)
        felt[rows] |= excess > 0
        high[rows], low[rows] = np.where(excess > 1, now, high[rows]), np.where(excess > 1, low[rows], now)
        guess = _next_length(now, excess, low[rows], high[rows])
        lengths[rows] = np.minimum(np.maximum(guess, shortest[rows]), LONG * width[rows])
        change = np.minimum(lengths[rows], width[rows]) / now
        rows = rows[np.maximum(change, 1 / change) >= CLOSE]
        if not len(rows):
            break
    if felt.any():
        usual = np.median((lengths / first)[felt])
        lengths[measured & ~felt] *= min(1, CLOSE * usual)  # these act through the constraints alone
        lengths[~measured] *= usual
    model.scaling = replace(model.scaling, lengths=lengths)


def _excess(
    scaling: Scaling, point: Points, scale: Array, prices: Array, variables: Array, lengths: Array
) -> Task[Array]:
    """How many times too long each length is, going by a parabola across a quarter of it."""
    shape, m, steps = scaling.shape, len(scale), lengths / 4
    # The front may reach far beyond the starts, and a change of its size is no stand-in.
    widened = replace(scaling, spread=np.r_[np.maximum(scaling.spread[:m], scale), scaling.spread[m:]])
    found = yield from slopes_and_bends(
        shape, point, 0 * variables, variables, steps, True, widened.jumps(point.values)
    )
    # Rounding alone gives a parabola some slope and bend, which must not pass for the variable's.
    reach = np.minimum(steps, (shape.upper - shape.lower)[variables] / 2)[:, None]
    noise = np.maximum(scaling.noise, EPSILON * np.abs(point.values[0]))[:m]
    changes = np.abs(found[..., :m]) * [reach, reach**2]
    felt = ~(changes <= np.minimum(FELT * noise, 0.01 * scale))
    slope, bend = np.where(felt, np.abs(found[..., :m]) / scale, 0).max(2)
    own = np.maximum(np.sqrt(bend), slope / STEEP) * lengths
    constrained = np.sqrt(np.abs(found[1, :, m:] @ prices)) * lengths
    excess = np.where((own == 0) & (constrained < 1), 0, np.maximum(own, constrained))
    return np.nan_to_num(excess, nan=CLOSE**2, posinf=CLOSE**2)


def _next_length(now: Array, excess: Array, low: Array, high: Array) -> Array:
    """A pole misleads the parabola, so a guess near the ends of the bracket gives way to its middle."""
    guess = np.where(excess > 0, now / excess, now)
    doubtful = (low > 0) & np.isfinite(high) & ((guess > high / 2) | (guess < 2 * low))
    return np.where(doubtful, np.sqrt(low * high), np.minimum(guess, 1e4 * now))
