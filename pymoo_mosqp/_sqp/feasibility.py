"""The feasibility phase: damped least-squares steps on the violations of the constraints.

One routine, `least_violation`, serves three purposes:

- Where the linearised constraints conflict, its step shows how far they can be met, and the subproblem is
  relaxed to that (Omojokun, 1989).
- A member that stalls outside the feasible set all the same takes these steps alone, to restore feasibility.
- A point that has stopped just outside is projected onto the constraints.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._base.matrices import (
    MAX_DENSE_VARIABLES,
    Assembly,
    Matrix,
    Stack,
    as_sparse,
    cached_by_pattern,
    dense,
    rows_of_entries,
    stack,
    submatrix,
)
from .._base.table import Array, Integers, Mask
from .._model.requests import Points, Task
from .._model.scales.scaling import Scaling
from .._model.shape import Shape
from .linearisation import Linearisation, constraint_residuals, infeasibility
from .qp import dense_solver, sparse_solver

Evaluate = Callable[[Array], Task[Points]]

MIN_DAMPING = 1e-10  # keeps the least-squares problem strictly convex
# Of the trust radius. The rest leaves the objectives some room (Nocedal and Wright, section 18.5).
INNER_RADIUS_SHARE = 0.8

MAX_PROJECTION_ATTEMPTS = 5  # each costs an evaluation
RELATIVE_ROUNDING = 1e-14  # of the terms of a constraint: the error that a projection allows for
PROJECTION_OVERSHOOT = 0.01  # of the worst violation: how much further inside a projection aims
PROJECTION_MARGIN_GROWTH = 4  # of that margin, after each attempt that misses


# The least-squares step


@dataclass(frozen=True)
class _ElasticProgram:
    """The least-squares problem as a QP in z = (d, r), with a residual r_i for each *elastic* row:

    minimise z' diag(weights) z / 2   subject to   lower <= z <= upper,   row_lower <= rows d - r <= row_upper
    """

    rows: Matrix  # (n_constraints, n_var)
    elastic: Integers  # the rows that may be violated
    weights: Array  # (n_var + n_elastic,)
    lower: Array  # (n_var + n_elastic,)
    upper: Array
    row_lower: Array  # (n_constraints,)
    row_upper: Array


def least_violation(
    rows: Matrix,
    levels: Array,
    n_ieq: int,
    lower: Array,
    upper: Array,
    damping: float,
    curvature: Array | None = None,
) -> Array:
    """The step of Levenberg and Marquardt on the violations (Nocedal and Wright, section 10.3):

        minimise   |r|^2 + damping |d|^2 + d' curvature d   over   lower <= d <= upper

    Here r holds the violations of levels + rows d, and `rows` is (n_constraints, n_var). The first `n_ieq`
    rows are inequalities, and those that hold at d = 0 must go on holding. Only the dense solver, which is
    for few variables, uses `curvature`.
    """
    n_var = len(lower)
    is_equality = np.arange(len(levels)) >= n_ieq
    is_positive = levels > 0
    elastic = np.flatnonzero(is_equality | is_positive)
    violation = np.linalg.norm(levels[elastic])
    if violation == 0:
        return np.zeros(n_var)

    # The solvers' tolerances are absolute, so z is divided by the violation, and the cost by `root_damping`.
    root_damping = np.sqrt(max(damping, MIN_DAMPING))
    reach = violation / root_damping + violation

    def scaled(limits: Array) -> Array:
        """Limits that the solution cannot reach are dropped."""
        return np.where(np.abs(limits) > reach, np.copysign(np.inf, limits), limits / violation)

    unbounded = np.full(len(elastic), np.inf)
    row_upper = scaled(-levels)
    program = _ElasticProgram(
        rows=rows,
        elastic=elastic,
        weights=np.concatenate([np.full(n_var, root_damping), np.full(len(elastic), 1 / root_damping)]),
        lower=scaled(np.concatenate([lower, -unbounded])),
        upper=scaled(np.concatenate([upper, unbounded])),
        row_lower=np.where(is_equality, row_upper, -np.inf),
        row_upper=row_upper,
    )

    if n_var > MAX_DENSE_VARIABLES:
        solution = _solve_sparse(program, is_expected_active=is_positive)
    else:
        solution = _solve_dense(program, None if curvature is None else curvature / root_damping)

    # The step lies exactly on its active bounds.
    d = violation * solution.z[0, :n_var]
    bound_multipliers = solution.multipliers[0, :n_var]
    snapped = np.select([bound_multipliers < 0, bound_multipliers > 0], [lower, upper], default=d)
    return np.clip(snapped, lower, upper)


def _solve_dense(program: _ElasticProgram, curvature: Array | None) -> dense_solver.Solutions:
    n_constraints, n_var = program.rows.shape
    n_elastic = len(program.elastic)

    residual_columns = np.zeros((n_constraints, n_elastic))
    residual_columns[program.elastic, np.arange(n_elastic)] = 1
    A = np.hstack([dense(program.rows), -residual_columns])

    P = np.diag(program.weights)
    if curvature is not None:
        P[:n_var, :n_var] += curvature

    batch_of_one = dense_solver.Programs(
        P=P[None],
        q=np.zeros((1, len(P))),
        A=A[None],
        b=program.row_upper[None],
        lower=program.lower[None],
        upper=program.upper[None],
        floor=program.row_lower[None],
    )
    return dense_solver.solve(batch_of_one, "auto")


def _solve_sparse(program: _ElasticProgram, is_expected_active: Mask) -> dense_solver.Solutions:
    rows = as_sparse(program.rows)
    A_assembly, P_assembly = _assemblies(rows, program.elastic)
    A = A_assembly.filled(rows.data, -np.ones(len(program.elastic)))
    P = P_assembly.filled(program.weights)
    q = np.zeros(len(program.weights))
    lower = np.concatenate([program.lower, program.row_lower])
    upper = np.concatenate([program.upper, program.row_upper])

    # The guess of the active set: -1 stands for a lower limit, and 1 for an upper one.
    bound_sides = np.select([program.lower == 0, program.upper == 0], [-1, 1])
    row_sides = np.where(is_expected_active, 1, 0)
    sides = np.concatenate([bound_sides, row_sides])
    return sparse_solver.solve(sparse_solver.SparseProgram(P, q, A, lower, upper), sides)


@cached_by_pattern
def _assemblies(rows: sparse.csr_array, elastic: Integers) -> tuple[Assembly, Assembly]:
    """Where the entries of A and of P stand in an elastic program."""
    n_constraints, n_var = rows.shape
    n_unknowns = n_var + len(elastic)
    unknowns = np.arange(n_unknowns)

    step_block = (rows_of_entries(rows), rows.indices)
    residual_block = (elastic, unknowns[n_var:])
    A_assembly = Assembly.of((n_constraints, n_unknowns), step_block, residual_block)
    return A_assembly, Assembly.of((n_unknowns, n_unknowns), (unknowns, unknowns))


# Relaxation and restoration


def relaxed_levels(shape: Shape, local: Linearisation) -> tuple[Array, Array]:
    """Steps (k, n_var) towards the constraints, and levels (k, n_rows) for which those steps are feasible."""
    levels = local.levels
    inner = replace(local, radius=INNER_RADIUS_SHARE * local.radius)
    # This damping keeps a typical variable's step within half of the radius.
    damping = infeasibility(shape, levels) ** 2 / (shape.n_var * inner.radius**2)
    steps = _least_violation_steps(shape, inner, damping, curvatures=None)

    just_met = -local.changes(steps)
    inequalities = shape.columns["G"]
    equalities = shape.columns["H"]
    levels[:, inequalities] = np.minimum(levels[:, inequalities], just_met[:, inequalities])
    levels[:, equalities] = just_met[:, equalities]
    return steps, levels


def restoration_steps(shape: Shape, local: Linearisation, curvatures: Array | None) -> Array:
    """Steps (k, n_var) that lower the violations inside the trust region, whatever the objectives do.

    `curvatures`, (k, n_var, n_var), is the second-order term of the squared violations, if it is known.
    """
    levels = local.levels
    reach = np.sqrt(shape.n_var) * INNER_RADIUS_SHARE * local.radius
    damping_by_violation = (infeasibility(shape, levels) / reach) ** 2

    # Where the violation has only a slight slope, this smaller damping still lets the step reach far.
    gradient = local.rows.weighted(constraint_residuals(shape, levels))
    damping_by_slope = np.linalg.norm(gradient, axis=1) / reach

    damping = np.minimum(damping_by_violation, damping_by_slope)
    return _least_violation_steps(shape, local, damping, curvatures)


def _least_violation_steps(
    shape: Shape, local: Linearisation, damping: Array, curvatures: Array | None
) -> Array:
    lower, upper = local.box
    steps = []
    for i in range(len(local)):
        constraints = local.constraints(i, shape)
        step = least_violation(
            constraints.rows,
            constraints.levels,
            constraints.n_ieq,
            lower=lower[i],
            upper=upper[i],
            damping=damping[i],
            curvature=None if curvatures is None else curvatures[i],
        )
        steps.append(step)
    return np.array(steps)


# Projection


def project(
    scaling: Scaling,
    evaluate: Evaluate,
    points: Points,
    jacobians: Array,
    reach: float,
    tolerance: Array | None = None,
) -> Task[Points]:
    """Each point moved into the feasible set, or else as it was.

    This is Newton's method on the constraints, with the same Jacobians throughout. A point is given up if it
    needs a move of more than `reach` in scaled variables. `tolerance` is that of the equalities.
    """
    projector = _Projector.at(scaling, points.X, jacobians)
    result = points.copy()

    rows = np.arange(len(points))  # of the points that are still outside
    current = points
    for attempt in range(MAX_PROJECTION_ATTEMPTS):
        moves = projector.moves(rows, current, margin_factor=PROJECTION_MARGIN_GROWTH**attempt)
        is_in_reach = (np.linalg.norm(moves, axis=1) <= reach) & moves.any(axis=1)
        if not is_in_reach.any():
            break

        tried_rows = rows[is_in_reach]
        trial = yield from evaluate(scaling.variables.moved(current.X[is_in_reach], moves[is_in_reach]))
        is_feasible = scaling.shape.violation(trial.values, tolerance) == 0
        result[tried_rows[is_feasible]] = trial[is_feasible]

        tries_again = ~is_feasible & trial.finite
        if not tries_again.any():
            break
        rows = tried_rows[tries_again]
        current = trial[tries_again]
    return result


@dataclass(frozen=True)
class _Projector:
    """The constraints' normals at k points, from which each move of their projections is computed."""

    scaling: Scaling
    normals: Stack  # the outputs' gradients in scaled variables, each of norm 1
    norms: Array  # (k, n_rows) of those gradients; inf where one is 0
    errors: Array  # (k, n_rows) of the outputs, by rounding and noise, as distances

    @classmethod
    def at(cls, scaling: Scaling, X: Array, jacobians: Array) -> _Projector:
        scale_factors = scaling.variables.scale_factors(X)
        gradients = stack(jacobians).scaled_columns(scale_factors)
        norms = gradients.row_norms()
        norms[norms == 0] = np.inf
        normals = gradients.scaled_rows(1 / norms)

        term_sizes = normals.absolute().times(np.abs(X) / scale_factors + 1)
        errors = RELATIVE_ROUNDING * term_sizes + scaling.outputs.noise / norms
        return cls(scaling=scaling, normals=normals, norms=norms, errors=errors)

    def moves(self, rows: Integers, points: Points, margin_factor: int) -> Array:
        """The shortest moves, in scaled variables, that take inside the `points` that began in `rows`."""
        shape = self.scaling.shape
        levels = (points.values / self.norms[rows])[:, shape.n_obj :]

        # The margin outweighs rounding and noise. Two opposite inequalities get equal ones, which cancel.
        worst_violation = levels[:, : shape.n_ieq].max(axis=1, keepdims=True, initial=0)
        margins = self.errors[rows, shape.columns["G"]] + PROJECTION_OVERSHOOT * worst_violation
        levels[:, : shape.n_ieq] += margins * margin_factor

        lower, upper = self.scaling.variables.step_bounds(points.X)
        constraints = np.arange(shape.n_obj, shape.n_rows)
        moves = []
        for i, row in enumerate(rows):
            normals = submatrix(self.normals.matrices[row], constraints, None)
            move = least_violation(normals, levels[i], shape.n_ieq, lower=lower[i], upper=upper[i], damping=0)
            moves.append(move)
        return np.array(moves)
