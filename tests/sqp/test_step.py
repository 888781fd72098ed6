"""The parts of the SQP step, each alone."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import null_space
from tasks import for_random_cases, run, unit_scaling

from pymoo_mosqp._base.matrices import DenseStack, stack
from pymoo_mosqp._base.table import cells
from pymoo_mosqp._model.requests import Points
from pymoo_mosqp._sqp.directions import solve_subproblems
from pymoo_mosqp._sqp.feasibility import least_violation
from pymoo_mosqp._sqp.hessians import dense, large
from pymoo_mosqp._sqp.hessians.diagonal import updated_diagonals
from pymoo_mosqp._sqp.iterates import Iterates
from pymoo_mosqp._sqp.kkt import kkt_errors
from pymoo_mosqp._sqp.line_search import Outcome, next_radius
from pymoo_mosqp._sqp.linearisation import linearise
from pymoo_mosqp._sqp.merit import Penalties, capped_max, merit, updated_penalties
from pymoo_mosqp._sqp.qp import sparse_solver
from pymoo_mosqp._sqp.qp.convexification import convexified
from pymoo_mosqp._sqp.qp.factorisation import KKTMatrix
from pymoo_mosqp._sqp.qp.large_subproblem import ONLY_MEMBER, ReducedSubproblem
from pymoo_mosqp._sqp.qp.sparse_subproblem import SparseSubproblem
from pymoo_mosqp._sqp.qp.subproblem import DenseSubproblems
from pymoo_mosqp._sqp.settings import Frame, Settings


@pytest.fixture(autouse=True, scope="module")
def quiet_as_in_a_run():
    with np.errstate(all="ignore"):
        yield


def linearised(x, values, jacobian, reference, **counts):
    frame = Frame(
        unit_scaling(len(x), **counts), np.ones(2), np.zeros(counts.get("n_eq_constr", 0)), Settings()
    )
    point = Points(np.array([x], float), np.array([values], float), cells([np.array(jacobian, float)]))
    member = Iterates.new(point, np.array([reference], float))
    return frame, linearise(frame, member, member.jacobian)


def random_subproblem(rng, n_var, n_ieq=2, n_eq=1):
    rows, x = 2 + n_ieq + n_eq, rng.uniform(-0.2, 1.2, n_var).clip(0, 1)
    data = rng.normal(size=rows), rng.normal(size=(rows, n_var)), rng.normal(size=2)
    return linearised(x, *data, n_ieq_constr=n_ieq, n_eq_constr=n_eq)


# Curvature


@for_random_cases
def test_each_quadratic_is_learnt_from_any_steps(seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(2, 4, 4))
    true = np.array([*(roots @ roots.swapaxes(1, 2) + 4 * np.eye(4)), np.zeros((4, 4))])
    H = np.array([[np.zeros((4, 4)), np.zeros((4, 4)), np.eye(4)]])
    for s in np.linalg.qr(rng.normal(size=(4, 4)))[0] + 0.05 * rng.normal(size=(4, 4)):
        weights = np.r_[rng.dirichlet([1, 1]), 1][None]
        H = dense.updated(H, s[None], (true @ s)[None], weights, np.zeros((1, 4), bool))
    np.testing.assert_allclose(H[0], true, atol=1e-8)


@for_random_cases
def test_the_bfgs_vector_gives_the_bfgs_update(seed):
    rng = np.random.default_rng(seed)
    s, B = rng.normal(size=3), np.diag(rng.uniform(1, 5, 3))
    y = rng.uniform(1, 5, 3) * s
    change = dense.secant_change(s, y - B @ s, dense.bfgs_vector(s, y, B @ s))
    np.testing.assert_allclose(
        change, np.outer(y, y) / (s @ y) - np.outer(B @ s, B @ s) / (s @ B @ s), atol=1e-12
    )


@for_random_cases
def test_one_step_shows_a_diagonal_hessian_whole(seed):
    rng = np.random.default_rng(seed)
    s, true = rng.uniform(0.01, 1, (1, 5)), rng.normal(size=(1, 2, 5))
    new = updated_diagonals(rng.normal(size=(1, 2, 5, 5)), s, true * s, np.zeros(1), np.zeros((1, 5), bool))
    np.testing.assert_allclose(new, true[..., None] * np.eye(5), atol=1e-12)


def test_a_diagonal_entry_stays_where_the_step_shows_nothing():
    """The last three variables have not moved, have hardly moved, and are singular."""
    s, Y = np.array([[0.5, 0, 1e-10, 0.5]]), np.array([[[1.5, 0, 1e-8, 1e9]]])
    is_singular = np.array([[False, False, False, True]])
    new = updated_diagonals(np.eye(4)[None, None], s, Y, np.array([1e-8]), is_singular)
    np.testing.assert_allclose(new[0, 0], np.diag([3, 1, 1, 1]), atol=0.01)


@pytest.mark.parametrize(
    ("radius", "gain", "expected"), [(0.1, 0.9, 0.2), (0.1, 0.5, 0.1), (0.8, 0.9, 1), (3, 0.9, 3)]
)
def test_a_shrunken_radius_recovers_after_a_short_step_that_could_have_gained_more(radius, gain, expected):
    one = np.ones(1)
    outcome = Outcome(None, moved=one > 0, gain=gain * one, promised_gain=one, alpha=one, rejected=None)
    assert next_radius(Settings(), radius * one, np.array([[0.01]]), outcome) == pytest.approx([expected])


def test_a_singular_variable_teaches_nothing():
    H, Y = np.array([[np.zeros((2, 2)), np.eye(2)]]), np.array([[[1e9, 3.0], [0, 0]]])
    new = dense.updated(H, np.array([[0.0, 1]]), Y, np.ones((1, 2)), np.array([[True, False]]))
    np.testing.assert_allclose(new[0, 0], np.diag([0, 3]))


def test_curvature_along_the_binding_constraints_survives_convexification():
    gradients = [[0, 0, 1], [0, 0, 1], [1, 1, 0]]
    frame, local = linearised([0.5] * 3, [0, 0, 0], gradients, [0, np.inf], n_eq_constr=1)
    B, along = np.array([[1.0, -4, 9], [-4, 1, 0], [9, 0, 20]]), null_space([[1, 1, 0]])
    (convex,) = convexified(frame.shape, local, B[None])
    assert np.linalg.eigvalsh(B)[0] < 0 < np.linalg.eigvalsh(convex)[0]
    np.testing.assert_allclose(along.T @ convex @ along, along.T @ B @ along, atol=1e-7)


# Subproblems and the merit


@for_random_cases
def test_the_step_lowers_the_merit_even_if_the_constraints_contradict(seed):
    rng = np.random.default_rng(seed)
    frame, local = random_subproblem(rng, n_var=(n := int(rng.integers(1, 5))), n_ieq=3)
    subproblems = DenseSubproblems.of(frame.shape, local, np.eye(n)[None], "auto")
    hessians, restores = large.LargeHessians(frame, cells([None])), np.array([seed % 3 == 0])
    hessians.is_expensive = False
    solution, _ = run(solve_subproblems(hessians, subproblems, local, restores), None)
    found, local = solution.direction, solution.local
    last = Penalties(np.zeros((1, 6)), np.zeros(1), restores)
    penalties = updated_penalties(frame.shape, local, found, last)
    before, after = (merit(frame.shape, local, local.rows.times(t * found.step), penalties) for t in (0, 1))
    assert ((local.lower <= found.step) & (found.step <= local.upper)).all()
    assert after <= before - found.solved * (found.step**2).sum() / 2 + 1e-7


@for_random_cases
def test_the_solvers_for_many_variables_agree_with_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    frame, local = random_subproblem(rng, n_var=40)
    pairs = [(s, s * np.linspace(2, 8, 40)) for s in rng.normal(size=(3, 40))]
    B = large.bfgs(None, 2.0, pairs, 40)
    np.testing.assert_allclose(B.times(pairs[-1][0]), pairs[-1][1], atol=1e-9)
    dense = DenseSubproblems.of(frame.shape, local, B.dense()[None], "auto").solve(ONLY_MEMBER, local.levels)
    reduced = ReducedSubproblem(frame.shape, local, B, "auto").solve(ONLY_MEMBER, local.levels)
    lifted = SparseSubproblem.of(frame.shape, local, B).solve(ONLY_MEMBER, local.levels)
    for other in reduced, lifted:  # a dense solve may rescale B by a tenth
        assert other.solved[0]
        np.testing.assert_allclose(other.step, dense.step, atol=0.1 * np.abs(dense.step).max())


def test_a_huge_curvature_does_not_make_a_point_critical():
    frame, local = linearised([0.5, 0.5], [0, 0], [[1, 0.1], [-1, 0.1]], [0, 0])
    found = DenseSubproblems.of(frame.shape, local, 1e7 * np.eye(2)[None], "auto").solve(
        ONLY_MEMBER, local.levels
    )
    assert np.abs(found.step).max() < 1e-7
    np.testing.assert_allclose(kkt_errors(local, found.multipliers, 2)[0], 0.1, rtol=1e-3)


@pytest.mark.parametrize(("caps", "expected"), [([1, 1, 1], 5), ([1, 0.1, 1], 1.4), ([0.5, 0.1, 1], 0.2)])
def test_an_objective_counts_no_more_than_its_cap(caps, expected):
    assert capped_max(np.array([[1.0, 5, -2]]), np.array([caps])) == pytest.approx([expected])


@pytest.mark.parametrize("n_var", [2, 150])
def test_the_least_violation_of_conflicting_rows_lies_between_them(n_var):
    rows = np.zeros((3, n_var))
    rows[0, 1], rows[1:, 0] = 1, 1  # d1 <= -2, which its bound cuts short; d0 = 0.1 and d0 = 0.3
    d = least_violation(rows, np.array([2, -0.1, -0.3]), 1, -np.ones(n_var), np.ones(n_var), 0)
    np.testing.assert_allclose(d, np.r_[0.2, -1, np.zeros(n_var - 2)], atol=1e-6)


# Sparse algebra


@for_random_cases
def test_sparse_and_dense_stacks_agree(seed):
    rng = np.random.default_rng(seed)
    matrices = rng.normal(size=(3, 4, 5)) * (rng.random((3, 4, 5)) < 0.4)
    d, w = rng.normal(size=(2, 5)), rng.normal(size=(2, 4))
    results = []
    for whole in DenseStack(matrices), stack(map(sparse.csr_array, matrices)):
        part = whole[np.array([2, 0])].scaled_rows(w).scaled_columns(d)
        parts = (
            part.times(d),
            part.absolute().weighted(w),
            part.row_norms(),
            part.row_counts(),
            part.first_rows(2),
        )
        results.append(np.concatenate([np.ravel(piece) for piece in parts]))
    np.testing.assert_allclose(*results, atol=1e-12)


@for_random_cases
def test_the_pivots_tell_convexity_along_the_rows(seed):
    rng = np.random.default_rng(seed)
    P, A = np.diag(rng.normal(1, 1, 6)), rng.normal(size=(2, 6))
    along = null_space(A)
    convex = np.linalg.eigvalsh(along.T @ P @ along)[0] > 0
    assert (
        KKTMatrix.of(sparse.csr_array(P), sparse.csr_array(A)).factors(np.ones(8, bool)) is not None
    ) == convex


def box_program(P, q, A, floor, b):
    P, box = sparse.csr_array(P), np.ones(len(q))
    return sparse_solver.SparseProgram(
        P, np.array(q), sparse.csr_array(A), np.r_[-box, floor], np.r_[box, b], P
    )


@for_random_cases
def test_a_sparse_program_is_solved_from_any_guess(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(6, 20)) * (rng.random((6, 20)) < 0.4)
    program = box_program(
        np.diag(rng.uniform(0.5, 2, 20)), rng.normal(0, 2, 20), A, [0, 0] + [-np.inf] * 4, [0] * 6
    )
    guessed = sparse_solver.solve(program, np.r_[rng.integers(-1, 2, 20), rng.integers(0, 2, 6)])
    assert guessed.residual[0] < 1e-10
    np.testing.assert_allclose(guessed.z, sparse_solver.by_interior_point(program).z, atol=1e-6)


def test_a_saddle_of_a_sparse_program_is_not_taken_for_its_minimum():
    program = box_program(np.diag([1.0, -1]), [-0.5, 0.2], [[1.0, 0]], [-np.inf], [5])
    found = sparse_solver.solve(program, np.zeros(3))
    np.testing.assert_allclose(abs(found.z[0]), [0.5, 1], atol=1e-6)  # [0.5, 0.2] is stationary too


def test_an_indefinite_program_gets_newtons_step_along_its_equalities():
    program = box_program([[0.0, -1], [-1, 0]], [-1, 0], [[1.0, 1]], [0], [0])
    np.testing.assert_allclose(sparse_solver.solve(program, np.zeros(3)).z[0], [0.5, -0.5], atol=1e-10)


def test_the_equations_of_a_fine_grid_are_solved_despite_the_regularisation():
    n = 2000
    laplace = sparse.csr_array(sparse.diags([-0.5, 1, -0.5], [-1, 0, 1], (n, n)))
    wave = 0.5 * np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    program = box_program(sparse.identity(n), np.zeros(n), laplace, laplace @ wave, laplace @ wave)
    found = sparse_solver.by_active_set(replace(program, indefinite=None), np.zeros(2 * n), np.zeros(2 * n))
    np.testing.assert_allclose(found.z[0], wave, atol=1e-5)
