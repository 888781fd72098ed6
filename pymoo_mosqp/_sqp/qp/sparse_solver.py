"""One sparse quadratic program, whose Hessian need not be convex.

Near a solution the active limits are known, and one factorisation gives Newton's step. Otherwise PIQP's
interior-point method finds them, on a Hessian that is made convex if need be. Each answer is checked.

The limits, their multipliers and their `sides` all run over the n variables and then over the rows of A. A
side is +1 where the upper limit is active, -1 where the lower one is, and 0 where neither is.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._base.table import Array, Integers, Mask
from .dense_solver import Solutions, with_residuals
from .factorisation import KKTMatrix
from .interior_point import solve_by_piqp

MAX_FINAL_RESIDUAL = 1e-11  # of an answer of the active-set method
MAX_SPARSE_RESIDUAL_TO_POLISH = 1e-4  # an answer this accurate shows which limits are active
SIDE_TOLERANCE = MAX_FINAL_RESIDUAL / 10  # a smaller violation or wrong multiplier changes no side

MAX_ACTIVE_SET_ROUNDS = 25  # by then they have cost as much as the interior-point method
# A round may always change this many sides. In optimal control, the end of an arc on which a state is at its
# bound moves by so few in each round.
FEW_SIDE_CHANGES = 8
MAX_SHARE_OF_LAST_CHANGES = 0.8  # a round that changes more sides must change fewer than the last, by this
MAX_SHARE_OF_LAST_RESIDUAL = 0.5  # a round that changes no side must cut the residual to this share

# A solution counts as a descent direction if its slope is at most this factor times the multipliers'
# penalty on the violations, plus this much rounding.
DESCENT_PENALTY_FACTOR = 1.25
DESCENT_ROUNDING = 1e-16

SHIFT_SHARES = 10.0 ** np.arange(-6, 1)  # tried, of the shift that would make P diagonally dominant
ACTIVE_SHIFT_FACTOR = 1e3  # an active variable gets this many times the shift, which does not change the step
SLACK_DEFICIT_FACTOR = 10  # a slack counts as lacking this many times the largest deficit of a variable


@dataclass(frozen=True)
class SparseProgram:
    """Minimise z'Pz / 2 + q'z subject to lower <= (z, A z) <= upper."""

    P: sparse.csr_array  # (n, n)
    q: Array  # (n,)
    A: sparse.csr_array  # (n_rows, n)
    lower: Array  # (n + n_rows,)
    upper: Array
    indefinite: sparse.csr_array | None = None  # the part of P that may be concave along the equalities

    @cached_property
    def kkt(self) -> KKTMatrix:
        return KKTMatrix.of(self.P, self.A)

    def face(self, is_active: Mask) -> Mask:
        """Marks the unknowns for this active set: the free variables, and the active rows' multipliers."""
        n = len(self.q)
        return np.concatenate([~is_active[:n], is_active[n:]])

    def checked(self, z: Array, multipliers: Array) -> Solutions:
        """A table of this one solution, with its residual."""
        n = len(z)
        products = self.kkt.matrix @ np.concatenate([z, multipliers[n:]])  # P z + A'multipliers, then A z
        lagrangian_gradient = products[:n] + self.q + multipliers[:n]
        values = np.concatenate([z, products[n:]])
        return with_residuals(
            z[None],
            multipliers[None],
            values=values[None],
            lower=self.lower[None],
            upper=self.upper[None],
            Pz=(self.P @ z)[None],
            lagrangian_gradient=lagrangian_gradient[None],
        )


def solve(program: SparseProgram, sides: Array) -> Solutions:
    """A local solution, from a guess of the active limits."""
    newton = by_active_set(program, sides, start=np.zeros(len(sides)))
    if newton is not None:
        return newton

    # Without convexity the interior-point method promises nothing, but polishing checks the curvature.
    approximate = by_interior_point(program)
    polished = _polished(program, approximate)
    if polished is not None:
        return polished

    if program.indefinite is None:
        return approximate
    deficit = _dominance_deficit(program.indefinite)
    if not deficit.any():  # so the program is convex
        return approximate
    if approximate.solved[0] and _descends(program, approximate) and _is_convex_at(program, approximate):
        return approximate

    convexified = _solve_convexified(program, sides, deficit)
    polished = _polished(program, convexified)
    return convexified if polished is None else polished


# The active-set method


class _FaceSolution(NamedTuple):
    """The minimum of a program with its active limits as equalities, and without the others."""

    unknowns: Array  # z, then the rows' multipliers
    values: Array  # z, then A z
    multipliers: Array  # of the bounds, then of the rows; 0 where they are not active


def by_active_set(program: SparseProgram, sides: Array, start: Array) -> Solutions | None:
    """The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002); None if it does not settle.

    Each round solves the KKT equations of the active set, and then changes all the sides that prove wrong.
    `start` holds z and the rows' multipliers, which stay as they are where the face does not determine them.
    """
    n = len(program.q)
    sides = np.where(program.lower == program.upper, 1, sides)
    last_changes = np.inf
    last_residual = np.inf

    for _ in range(MAX_ACTIVE_SET_ROUNDS):
        start = _moved_onto_face(program, sides, start)
        solution = _solve_on_face(program, sides, start)
        if solution is None:
            return None

        next_sides = _corrected_sides(program, sides, solution)
        changes = int(np.count_nonzero(next_sides != sides))
        if changes > max(MAX_SHARE_OF_LAST_CHANGES * last_changes, FEW_SIDE_CHANGES):
            return None
        if changes:
            sides = next_sides
            last_changes = changes
            last_residual = np.inf
            continue

        # The active set has settled. Further rounds only refine the solution of its equations.
        found = program.checked(solution.unknowns[:n], solution.multipliers)
        residual = found.residual[0]
        if residual <= MAX_FINAL_RESIDUAL:
            return found if _descends(program, found) else None
        if residual > MAX_SHARE_OF_LAST_RESIDUAL * last_residual:
            return None
        start = solution.unknowns
        last_residual = residual
    return None


def _moved_onto_face(program: SparseProgram, sides: Array, unknowns: Array) -> Array:
    """The unknowns with each active variable on its bound, and 0 as the multiplier of each inactive row."""
    n = len(program.q)
    bounds = np.where(sides[:n] > 0, program.upper[:n], program.lower[:n])
    z = np.where(sides[:n] != 0, bounds, unknowns[:n])
    row_multipliers = np.where(sides[n:] != 0, unknowns[n:], 0.0)
    return np.concatenate([z, row_multipliers])


def _solve_on_face(program: SparseProgram, sides: Array, start: Array) -> _FaceSolution | None:
    """The solution for this active set; or None if P is not convex on its face."""
    n = len(program.q)
    is_active = sides != 0
    row_limits = np.where(sides[n:] > 0, program.upper[n:], program.lower[n:])
    right_side = np.concatenate([-program.q, np.where(is_active[n:], row_limits, 0)])
    estimate = program.kkt.solve(program.face(is_active), right_side, start)
    if estimate is None:
        return None

    unknowns = estimate.unknowns
    products = estimate.products
    values = np.concatenate([unknowns[:n], products[n:]])
    bound_multipliers = right_side[:n] - products[:n]  # they take up what is left of the gradient
    multipliers = np.where(is_active, np.concatenate([bound_multipliers, unknowns[n:]]), 0.0)
    return _FaceSolution(unknowns, values, multipliers)


def _corrected_sides(program: SparseProgram, sides: Array, solution: _FaceSolution) -> Array:
    """Release each inequality whose multiplier has the wrong sign, and activate each violated limit."""
    has_wrong_sign = solution.multipliers * sides < -SIDE_TOLERANCE
    is_inequality = program.lower < program.upper
    is_inactive = sides == 0

    corrected = sides.copy()
    corrected[has_wrong_sign & is_inequality] = 0
    corrected[is_inactive & (solution.values > program.upper + SIDE_TOLERANCE)] = 1
    corrected[is_inactive & (solution.values < program.lower - SIDE_TOLERANCE)] = -1
    return corrected


# The interior-point method, and the tests of its answer


def by_interior_point(program: SparseProgram) -> Solutions:
    """PIQP's solution, which needs no guess of the active set."""
    n = len(program.q)
    z, multipliers = solve_by_piqp(
        P=program.P,
        q=program.q,
        A=program.A,
        floor=program.lower[n:],
        b=program.upper[n:],
        lower=program.lower[:n],
        upper=program.upper[:n],
    )
    return program.checked(z, multipliers)


def _polished(program: SparseProgram, approximate: Solutions) -> Solutions | None:
    """The active-set method's solution, from the active set that an approximate one shows; or None."""
    if approximate.residual[0] > MAX_SPARSE_RESIDUAL_TO_POLISH:
        return None
    multipliers = approximate.multipliers[0]
    start = np.r_[approximate.z[0], multipliers[len(program.q) :]]
    return by_active_set(program, np.sign(multipliers), start)


def _is_convex_at(program: SparseProgram, found: Solutions) -> bool:
    """Whether P is convex along the active limits, which makes the solution a local minimum."""
    is_active = (found.multipliers[0] != 0) | (program.lower == program.upper)
    return program.kkt.factors(program.face(is_active)) is not None


def _descends(program: SparseProgram, found: Solutions) -> bool:
    """Whether z is a descent direction for the cost plus a penalty on the limits that z = 0 violates.

    For a convex program it always is, but negative curvature can spoil this.
    """
    violations = np.maximum(np.maximum(program.lower, -program.upper), 0)
    penalty_weights = DESCENT_PENALTY_FACTOR * np.abs(found.multipliers[0])
    slope = program.q @ found.z[0]
    return bool(slope <= penalty_weights @ violations + DESCENT_ROUNDING)


# Making the program convex


def _dominance_deficit(matrix: sparse.csr_array) -> Array:
    """What each diagonal entry lacks to outweigh the rest of its row, which would make the matrix convex."""
    diagonal = matrix.diagonal()
    off_diagonal_sums = abs(matrix) @ np.ones(len(diagonal)) - np.abs(diagonal)
    return np.maximum(off_diagonal_sums - diagonal, 0)


def _solve_convexified(program: SparseProgram, sides: Array, deficit: Array) -> Solutions:
    """The interior-point method's solution, after the least shift of the diagonal that makes P convex.

    Each inequality that is guessed to be active gets a slack variable. A shift of that variable adds
    curvature across the row without filling P.
    """
    n = len(program.q)
    slacked_rows = np.flatnonzero((sides[n:] > 0) & (program.lower[n:] == -np.inf))
    n_slacks = len(slacked_rows)
    extended = _with_slacks(program, slacked_rows)

    slack_deficit = np.full(n_slacks, SLACK_DEFICIT_FACTOR * deficit.max())
    is_active = np.r_[sides[:n] != 0, np.ones(n_slacks, dtype=bool)]
    shift = _least_shift(extended, np.r_[deficit, slack_deficit], is_active)
    found = by_interior_point(replace(extended, P=extended.P + sparse.diags(shift)))

    # A row whose slack has left its bound is not active. Its multiplier only balances the slack's shift.
    of_bounds, of_slacks, row_multipliers = np.split(found.multipliers, [n, n + n_slacks], axis=1)
    row_multipliers[:, slacked_rows] = np.where(of_slacks != 0, row_multipliers[:, slacked_rows], 0.0)
    return Solutions(found.z[:, :n], np.hstack([of_bounds, row_multipliers]), found.residual)


def _with_slacks(program: SparseProgram, rows: Integers) -> SparseProgram:
    """The same program, in which each of these rows a'z <= b has become a'z + s = b - room, s >= -room.

    `room` is the row's slack at z = 0. As s counts from there, a shift does not pull it anywhere.
    """
    n_rows, n = program.A.shape
    n_slacks = len(rows)
    row_lower = program.lower[n:].copy()
    row_upper = program.upper[n:].copy()
    room = np.maximum(row_upper[rows], 0)
    row_upper[rows] -= room
    row_lower[rows] = row_upper[rows]

    slack_columns = sparse.csr_array((np.ones(n_slacks), (rows, np.arange(n_slacks))), (n_rows, n_slacks))
    no_curvature = sparse.csr_array((n_slacks, n_slacks))
    return SparseProgram(
        P=sparse.csr_array(sparse.block_diag([program.P, no_curvature])),
        q=np.r_[program.q, np.zeros(n_slacks)],
        A=sparse.csr_array(sparse.hstack([program.A, slack_columns])),
        lower=np.r_[program.lower[:n], -room, row_lower],
        upper=np.r_[program.upper[:n], np.full(n_slacks, np.inf), row_upper],
    )


def _least_shift(program: SparseProgram, deficit: Array, is_active: Mask) -> Array:
    """The least of the trial shifts of the diagonal, (n,), that makes P convex along the equalities.

    This is the inertia correction of IPOPT (Wächter and Biegler, 2006, section 3.1). But each variable is
    shifted in proportion to its `deficit`, so that the many states without curvature do not slow the step.
    """
    n_rows, n = program.A.shape
    is_equality = program.lower[n:] == program.upper[n:]
    on_face = np.r_[np.ones(n, dtype=bool), is_equality]

    typical_deficit = np.median(deficit[deficit > 0])
    full_shift = np.where(is_active, ACTIVE_SHIFT_FACTOR * np.maximum(deficit, typical_deficit), deficit)

    def suffices(share: float) -> bool:
        shift = np.r_[share * full_shift, np.zeros(n_rows)]
        return program.kkt.factors(on_face, shift) is not None

    # Bisect for the first share that suffices. The last one is the full shift, which needs no trial.
    first_sufficient = bisect_left(SHIFT_SHARES[:-1], True, key=suffices)
    return full_shift * SHIFT_SHARES[first_sufficient]
