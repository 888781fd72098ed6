"""Lengths for the open variables whose effect lies many decades away, like that of a modulus in Pa.

In a length of 1 such a variable has next to no slope, so it would never move, and any point would pass the
test of convergence. Rounding may hide the slope from differences altogether. Only a far probe then shows it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._table import Array, Mask
from .differences import moved
from .noise import EPSILON
from .rounds import Points, Task, values_at
from .scaling import ABOVE_NOISE, Scaling
from .shape import Shape

FAINT = 1e-4  # of the most that any variable changes an output within its length
MARKED = 1e-3  # of an output's size: a change that is far above the tolerance of convergence
LEVEL = 1e-6  # of an objective's value; if it varies less, its variables may all be faint
STRAIGHT = 0.05  # of a slope: by how much those of a linear term may differ, as rounding blurs them
GROWTH = 100  # from one probe to the next; little enough for a steep term to show before it overflows
PROBES = 11  # they reach 1e20 lengths
CAUTIOUS = 10.0 ** np.arange(-1, 8)  # in lengths: the probes of a variable that may enter an exponential
EXPLOSIVE = 1e4  # the growth of a change from one of those to the next that only a steep term has
MOST_EXACT = 64  # variables that are probed, where a whole Jacobian costs one evaluation


@dataclass(frozen=True)
class Suspects:
    """The open variables that may be faint, and what the Jacobians show of them. The masks are (n_var,)."""

    variables: Mask
    is_constrained: Mask  # whether it is strong in a constraint, as in a bound that is written as one
    is_bent: Mask  # whether its slope there varies
    is_level: Mask  # (n_rows,) marks the objectives in which every variable is faint


def with_far_lengths(
    scaling: Scaling, points: Points, scale: Array, rng: np.random.Generator
) -> Task[Scaling]:
    """With lengths in which the faint variables change some output markedly, and with the spreads in those.

    The points need finite Jacobians. `scale`, (n_obj,), is that of the objectives. If no variable needs
    another length, the result is `scaling` itself.
    """
    if not len(points):
        return scaling
    shape, m = scaling.shape, scaling.shape.n_obj
    x, values = points.X[0], points.values[0]
    suspects = _suspects(scaling, points)
    moves = _outward_moves(scaling, x, rng) * suspects.variables
    noise = ABOVE_NOISE * np.maximum(scaling.noise, EPSILON * np.abs(values))

    # A bent term may overflow far out, so its variable goes there only if the objectives show a trace of it.
    if not (yield from _leaves_a_trace(shape, points[:1], moves * suspects.is_bent, noise)):
        moves[suspects.is_bent] = 0

    sizes = np.r_[scale, np.where(scaling.varies, scaling.spread, np.abs(values))[m:]]
    in_any_output = np.maximum(MARKED * np.where(suspects.is_level, np.abs(values), sizes), noise)
    in_an_objective = np.where(np.arange(shape.n_rows) < m, in_any_output, np.inf)
    far = yield from _moves_that_matter(shape, points[:1], moves * ~suspects.is_constrained, in_any_output)
    far += yield from _moves_that_matter(shape, points[:1], moves * suspects.is_constrained, in_an_objective)
    if not far.any():
        return scaling

    # The starts have seen little of the outputs' range, and a change beyond it would pass for a jump.
    (there,) = yield from values_at(shape.clip(x + far)[None])
    spread = np.fmax(scaling.spread, np.abs(there - values))
    return replace(scaling, floors=np.maximum(scaling.floors, np.abs(far)), spread=spread)


def _suspects(scaling: Scaling, points: Points) -> Suspects:
    """From the Jacobians at the first and the last point."""
    shape, m = scaling.shape, scaling.shape.n_obj
    lengths = scaling.lengths(points.X[0])
    first, last = (sparse.csr_array(J).multiply(lengths).tocsr() for J in points.jacobian[[0, -1]])
    changes = abs(first).maximum(abs(last))
    strong = _strong_entries(changes)
    bent = strong.multiply(abs(first - last) > STRAIGHT * changes).tocsr()
    is_constrained = strong[m:].sum(0) > 0

    # A large constant also makes an objective level. But then it bends, or something limits its variables.
    is_limited = is_constrained | ~scaling.ranges.is_open | (bent.sum(0) > 0)
    is_level = (scaling.spread < LEVEL * np.abs(points.values[0])) & ~(strong @ is_limited)
    is_level[m:] = False
    is_felt = strong[:m].T @ ~is_level[:m]
    # An equality in which a variable is strong and bent shows its own scale, as for the states of a model.
    is_state = bent[shape.columns["H"]].sum(0) > 0
    variables = scaling.ranges.is_open & ~is_felt & ~is_state

    if not scaling.differenced[:m].any():  # only differences can mistake a faint slope for none
        has_slope = changes[:m].sum(0) > 0
        variables &= has_slope | (~is_constrained & scaling.differenced.any())
    if not scaling.differenced.any():
        variables &= np.cumsum(variables) <= MOST_EXACT
    return Suspects(variables, is_constrained, bent.sum(0) > 0, is_level)


def _outward_moves(scaling: Scaling, x: Array, rng: np.random.Generator) -> Array:
    """About one length for each variable, towards an open side. They differ, lest their effects cancel."""
    ranges = scaling.ranges
    outwards = np.where(ranges.high - x >= x - ranges.low, 1, -1)
    return outwards * scaling.lengths(x) * rng.uniform(0.5, 1, len(x))


def _strong_entries(changes: sparse.csr_array) -> sparse.csr_array:
    """Marks the changes, (n_rows, n_var), that are not faint beside the largest of their row."""
    most = changes.max(1).toarray().reshape(-1, 1)
    return sparse.csr_array(changes.multiply(1 / np.where(most > 0, most, 1))) > FAINT


def _leaves_a_trace(shape: Shape, point: Points, move: Array, noise: Array) -> Task[bool]:
    """Whether some multiple of a move changes an objective at all, before an output begins to explode."""
    before = np.full(shape.n_rows, np.inf)
    for factor in CAUTIOUS if move.any() else ():
        (values,) = yield from values_at(shape.clip(point.X + factor * move))
        changes = np.abs(values - point.values[0])
        if np.isnan(changes).any() or (changes > EXPLOSIVE * before).any():
            return False
        if (changes > noise)[: shape.n_obj].any():
            return True
        before = np.maximum(changes, noise)
    return False


def _moves_that_matter(shape: Shape, point: Points, first_moves: Array, least_change: Array) -> Task[Array]:
    """How far each variable must move for an output to change by `least_change`, (n_rows,).

    It is 0 if the first move, (n_var,), is 0 or is enough, if no move is, or if the model fails first.
    The variables move together until something changes, so those that never matter share their few probes.
    """

    def probed(X: Array) -> Task[tuple[Mask, Mask]]:
        """For each point, whether an output has changed, and whether the model has failed."""
        values = yield from values_at(shape.clip(X))
        return (np.abs(values - point.values) > least_change).any(1), np.isnan(values[:, 0])

    found = np.zeros(shape.n_var)
    pending = np.flatnonzero(first_moves)
    for probe in range(PROBES):
        if not len(pending):
            break
        moves = first_moves[pending] * float(GROWTH) ** probe
        together = point.X.copy()
        together[0, pending] += moves
        changed, failed = yield from probed(together)
        if not (changed | failed).any():
            continue
        if len(pending) > 1:
            copies = np.repeat(point.X, len(pending), axis=0)
            changed, failed = yield from probed(moved(copies, pending, together[0, pending]))
        if probe > 0:
            found[pending[changed]] = moves[changed]
        pending = pending[~(changed | failed)]
    return found
