"""Quasi-Newton Hessians for few variables: a dense matrix for each output, as far as that is affordable.

So the Lagrangian's Hessian is known for any multipliers, and a neighbour can take the matrices over. A member
has these matrices, in this order:

- one for each of the first `n_output_hessians(shape)` outputs, which B weights by its multiplier;
- one for all the other outputs together, with their multipliers in it;
- the *prior*. It starts as a multiple of the identity, and stands for the directions that no step has
  explored yet.

The matrix of a separable output is diagonal, and has an update of its own (diagonal.py).

In the shapes below, k is the number of members, g that of each one's matrices, and n that of the variables.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._base.table import Array, Cells, Integers, Mask, Table, is_empty
from ..._model.memory import dense_hessians
from ..._model.shape import Shape
from ..iterates import Iterates
from ..kkt import kkt_errors
from ..linearisation import Linearisation, constraint_residuals
from ..nonsmooth.cuts import Cuts, CutSubproblems
from ..qp.subproblem import DenseSubproblems, Subproblems
from ..settings import Frame
from .diagonal import updated_diagonals

N_SHARED_MATRICES = 2  # that belong to no single output: that of the other outputs, and the prior
PRIOR = -1  # its index among a member's matrices

MIN_BFGS_COSINE = 1e-3  # between a step and its BFGS vector; below it, Powell's symmetric update is used
MIN_SR1_COSINE_SHARE = 0.1  # of the BFGS vector's cosine: what SR1's vector needs for a stable update
# A step multiplies the prior by ratio**exponent; see `_prior_shrinkage`. With these limits, that is at least
# a tenth.
MIN_PRIOR_RATIO = 0.01
MAX_PRIOR_EXPONENT = 0.5
MAX_DIAGONAL_STEPS = 20  # of one member; with the right diagonal, it seldom needs half of these


@dataclass
class DenseCurvature(Table):
    """What k members know of their Hessians. A member holds one row of this table, without the first axis."""

    hessians: Array  # (k, g, n, n) in the user's units
    x: Array  # (k, n) where they were last updated
    jacobian: Array  # (k, n_rows, n) at x; NaN if the matrices came from elsewhere
    is_singular: Mask  # (k, n) the variables whose slopes at x were nearly infinite

    def jacobian_at(self, x: Array) -> Array:
        """One member's estimate of the Jacobian at x. Outputs without their own matrix count as linear."""
        output_hessians = self.hessians[:-N_SHARED_MATRICES]
        jacobian = self.jacobian.copy()
        jacobian[: len(output_hessians)] += output_hessians @ (x - self.x)
        return jacobian


@dataclass
class DenseHessians:
    """The Hessian model for few variables. It builds dense subproblems for all members at once."""

    is_expensive: ClassVar[bool] = False  # whether B or the subproblem takes long
    frame: Frame
    curvature: DenseCurvature
    X: Array  # (k, n) where the members are
    damping: Array  # (k,) the multiple of the identity that is added to B

    @classmethod
    def of(cls, frame: Frame, members: Iterates, local: Linearisation) -> DenseHessians:
        """The members' matrices, stacked. A member that has none yet starts with the prior alone."""
        k, n = members.X.shape
        curvature = DenseCurvature(
            hessians=np.zeros((k, n_output_hessians(frame.shape) + N_SHARED_MATRICES, n, n)),
            x=members.X.copy(),
            jacobian=np.array(local.jacobians.matrices),
            is_singular=local.is_singular.copy(),
        )
        is_new = is_empty(members.curvature)
        for i in np.flatnonzero(~is_new):
            curvature[i] = members.curvature[i]

        if is_new.any():
            prior_diagonals = initial_curvature(frame, local)[is_new, None] / local.scale_factors[is_new] ** 2
            curvature.hessians[is_new, PRIOR] = prior_diagonals[..., None] * np.eye(n)
        return cls(frame, curvature, members.X.copy(), damping(frame, members, local))

    def learn(self, members: Iterates, local: Linearisation) -> Cells:
        """Update the matrices by the change of each Jacobian since their last update.

        Returns each member's curvature.
        """
        curvature = self.curvature
        jacobians = np.asarray(local.jacobians.matrices)
        steps = -self.frame.scaling.variables.steps_between(members.X, curvature.x)

        moved = np.flatnonzero(np.abs(steps).max(axis=1) > min_secant_step(local))
        if moved.size:
            hessians = self._updated_hessians(members, local, moved, steps[moved])
            curvature[moved] = DenseCurvature(
                hessians, members.X[moved], jacobians[moved], local.is_singular[moved]
            )

        # Matrices that came from elsewhere get the Jacobian from which the next secant starts.
        lacks_jacobian = np.isnan(curvature.jacobian[:, 0, 0])
        curvature.x[lacks_jacobian] = members.X[lacks_jacobian]
        curvature.jacobian[lacks_jacobian] = jacobians[lacks_jacobian]

        has_changed = is_empty(members.curvature) | lacks_jacobian
        has_changed[moved] = True
        learnt = members.curvature.copy()
        for i in np.flatnonzero(has_changed):
            learnt[i] = curvature[i].copy()  # a view would keep all members' matrices alive
        return learnt

    def subproblems(self, local: Linearisation) -> Subproblems:
        """The subproblems whose B is the Lagrangian's Hessian for the guessed multipliers."""
        shape = self.frame.shape
        weights = _lagrangian_weights(local.multipliers / local.units, n_output_hessians(shape))
        B = self._weighted_sum(weights)
        smooth = DenseSubproblems.of(shape, local, B, self.frame.settings.qp_solver)
        smooth = replace(smooth, B=smooth.B + self.damping[:, None, None] * np.eye(shape.n_var))
        return CutSubproblems(smooth) if isinstance(local, Cuts) else smooth

    def violation_curvature(self, local: Linearisation, rows: Integers) -> Array | None:
        """For these members, the convex part of sum_i r_i H_i, where r holds the constraints' violations.

        That is the term of the Hessian of |r|^2 / 2 which the Gauss-Newton method leaves out.
        """
        shape = self.frame.shape
        violations = constraint_residuals(shape, local.levels) / local.units
        weights = np.hstack(
            [violations[:, : n_output_hessians(shape)], np.zeros((len(local), N_SHARED_MATRICES))]
        )
        return convex_part(np.nan_to_num(self._weighted_sum(weights)[rows]))

    def _updated_hessians(
        self, members: Iterates, local: Linearisation, moved: Integers, steps: Array
    ) -> Array:
        """The matrices of the members `moved` after their steps, in the user's units.

        The update is made in scaled variables. In log coordinates, the scale factors differ between the two
        ends of a step.
        """
        curvature = self.curvature
        n_kept = n_output_hessians(self.frame.shape)
        multipliers = (local.multipliers / local.units)[moved]
        factors_now = local.scale_factors[moved]
        factors_before = self.frame.scaling.variables.factors_since(curvature.x[moved], members.X[moved])

        scaled_jacobian_now = np.asarray(local.jacobians.matrices)[moved] * factors_now[:, None]
        scaled_jacobian_before = curvature.jacobian[moved] * factors_before[:, None]
        H = curvature.hessians[moved] * _outer_squares(factors_before)[:, None]
        Y = _gradient_changes(scaled_jacobian_now - scaled_jacobian_before, multipliers, n_kept)
        is_singular = (local.is_singular | curvature.is_singular)[moved]
        new_H = updated(H, steps, Y, _lagrangian_weights(multipliers, n_kept), is_singular)

        separable = self.frame.scaling.outputs.separable
        if separable is not None and separable.any():
            errors = local.gradient_error(local.multipliers * separable)[moved]
            diagonals = updated_diagonals(H, steps, Y, errors, is_singular)
            is_diagonal = _are_diagonal(separable, n_kept, members.steps[moved])
            new_H[is_diagonal] = diagonals[is_diagonal]
        return new_H / _outer_squares(factors_now)[:, None]

    def _weighted_sum(self, weights: Array) -> Array:
        """Each member's matrices, summed with the weights (k, g), as (k, n, n) in scaled variables."""
        hessians = self.curvature.hessians
        k, g, n, _ = hessians.shape
        total = (weights[:, None] @ hessians.reshape(k, g, -1)).reshape(k, n, n)
        scale_factors = self.frame.scaling.variables.factors_since(self.curvature.x, self.X)
        return total * _outer_squares(scale_factors)


def n_output_hessians(shape: Shape) -> int:
    """How many of the first outputs have a matrix of their own."""
    return dense_hessians(shape.n_var, shape.n_obj, shape.n_rows)


def initial_curvature(frame: Frame, local: Linearisation) -> Array:
    """(k,): the multiple of the identity that stands for B before any update.

    It keeps the first step within a length of 1 in scaled variables.
    """
    objective_slopes = local.rows.row_norms()[:, : frame.shape.n_obj]
    return np.maximum(1, objective_slopes.min(axis=1))


def damping(frame: Frame, members: Iterates, local: Linearisation) -> Array:
    """(k,): a multiple of the residual, for the members that set out between refined points.

    Their Hessians were learnt elsewhere, and are least right in the flat directions of a narrow valley. A
    long step in those would climb its walls. The term vanishes at a solution, so convergence stays fast
    (Li, Fukushima, Qi and Yamashita, Computational Optimization and Applications 28, 2004).
    """
    if not members.has_refined_parents.any():
        return np.zeros(len(members))
    residual, _ = kkt_errors(local, local.multipliers, frame.shape.n_obj)
    residual = np.fmin(residual, members.criticality)  # poor guesses of the multipliers inflate it
    is_damped = members.has_refined_parents & np.isfinite(residual)
    return np.where(is_damped, frame.settings.damping * residual / local.radius, 0)


def min_secant_step(local: Linearisation) -> Array:
    """(k,), in scaled variables: across a shorter step, a gradient changes by little more than its error."""
    return local.gradient_error(local.multipliers)


def convex_part(matrices: Array) -> Array:
    """Symmetric matrices, (k, n, n), with their negative eigenvalues set to 0."""
    eigenvalues, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(eigenvalues, 0)[:, None]) @ vectors.swapaxes(1, 2)


def _are_diagonal(separable: Mask, n_kept: int, step_counts: Integers) -> Mask:
    """Marks, (k, g), the matrices of separable outputs.

    That was tested in one place only. So a member that has taken many steps no longer relies on it.
    """
    of_other_outputs = n_kept < len(separable) and separable[n_kept:].all()
    of_matrices = np.append(separable[:n_kept], [of_other_outputs, False])
    return of_matrices & (step_counts[:, None] < MAX_DIAGONAL_STEPS)


def _outer_squares(scale_factors: Array) -> Array:
    """(k, n, n): the factors that take the entries of a Hessian from the user's units to scaled variables."""
    return scale_factors[:, :, None] * scale_factors[:, None]


def _lagrangian_weights(multipliers: Array, n_kept: int) -> Array:
    """(k, g): the weight of each matrix in B."""
    return np.hstack([multipliers[:, :n_kept], np.ones((len(multipliers), N_SHARED_MATRICES))])


def _gradient_changes(jacobian_changes: Array, multipliers: Array, n_kept: int) -> Array:
    """(k, g, n): the change of gradient that each matrix is to explain. The prior is to explain none."""
    of_kept_outputs = jacobian_changes[:, :n_kept]
    of_other_outputs = multipliers[:, None, n_kept:] @ jacobian_changes[:, n_kept:]
    of_prior = np.zeros_like(of_other_outputs)
    return np.concatenate([of_kept_outputs, of_other_outputs, of_prior], axis=1)


# The quasi-Newton update


def updated(H: Array, s: Array, Y: Array, weights: Array, is_singular: Mask) -> Array:
    """The matrices H, (k, g, n, n), updated to map the steps s, (k, n), to the changes Y, (k, g, n).

    Each gets the symmetric rank-one update (SR1), which learns a quadratic exactly in n steps, whatever they
    are (Nocedal and Wright, Theorem 6.1). Where that is unstable, it gets its share of the BFGS update of B,
    which is the sum of the matrices with `weights`, (k, g).

    The last matrix is the prior. Its Y is 0, so it fades along the steps. Nothing is learnt from the entries
    of Y that belong to the variables that `is_singular` marks, (k, n). A member whose update is not finite
    keeps its matrices.
    """
    Hs = (H @ s[:, None, :, None])[..., 0]
    y = _combined(weights, Y)
    Bs = _combined(weights, Hs)
    shrinkage = np.ones(weights.shape)
    shrinkage[:, PRIOR:] = _prior_shrinkage(s, y, Bs, Ps=Hs[:, PRIOR])
    shrunk_H = H * shrinkage[..., None, None]
    shrunk_Hs = Hs * shrinkage[..., None]

    residuals = np.where(is_singular[:, None], 0, Y - shrunk_Hs)  # of the secant equations H s = Y
    vectors = _update_vectors(s, residuals, shrunk_Hs, weights)
    new_H = shrunk_H + secant_change(s[:, None], residuals, vectors)

    is_finite = np.isfinite(new_H).all(axis=(1, 2, 3), keepdims=True)
    return np.where(is_finite, new_H, H)


def _prior_shrinkage(s: Array, y: Array, Bs: Array, Ps: Array) -> Array:
    """(k, 1): the factor by which the prior P shrinks, where y is the change of the Lagrangian's gradient.

    If the step found less curvature than the prior supplies, other new directions probably have less too.
    The larger the prior's share of the curvature along s, the more this step says about it.
    """
    prior_curvature = _dot(s, Ps)
    learnt_curvature = _dot(s, Bs - Ps)
    unexplained_curvature = _dot(s, y - Bs + Ps)  # what the other matrices leave to the prior

    ratio = np.abs(unexplained_curvature / prior_curvature)
    prior_share = prior_curvature / (prior_curvature + np.abs(learnt_curvature))
    # Unlike np.clip, this turns a NaN into the limit at which nothing shrinks.
    limited_ratio = np.fmax(np.fmin(ratio, 1), MIN_PRIOR_RATIO)
    exponent = np.fmin(np.fmax(prior_share, 0), MAX_PRIOR_EXPONENT)
    return limited_ratio**exponent


def _update_vectors(s: Array, residuals: Array, Hs: Array, weights: Array) -> Array:
    """(k, g, n): each matrix's v for `secant_change`. It is SR1's where that is stable, and else BFGS's."""
    y = _combined(weights, residuals + Hs)
    Bs = _combined(weights, Hs)
    bfgs_vectors = bfgs_vector(s, y, Bs)[:, None]

    sr1_cosines = np.abs(_cosine(residuals, s[:, None]))
    bfgs_cosines = _cosine(bfgs_vectors, s[:, None])
    return np.where(sr1_cosines > MIN_SR1_COSINE_SHARE * bfgs_cosines, residuals, bfgs_vectors)


def secant_change(s: Array, r: Array, v: Array) -> Array:
    """The symmetric matrix (r v' + v r') / v's - r's v v' / (v's)^2, which maps s to r.

    v = r gives SR1, and v = s Powell's symmetric update (Dennis and Moré, SIAM Review 19, 1977, section 7.1).
    The vectors lie along the last axis.
    """
    w = v / _dot(v, s)
    u = r - _dot(r, s) / 2 * w
    outer_product = u[..., :, None] * w[..., None, :]
    return outer_product + outer_product.swapaxes(-1, -2)


def bfgs_vector(s: Array, y: Array, Bs: Array) -> Array:
    """The v for which `secant_change` is the BFGS update: y + sqrt(s'y / s'Bs) Bs.

    The signs of its terms are chosen to suit negative curvature too. Where v is nearly orthogonal to s, the
    update would be unstable, and s is returned instead.
    """
    sy = _dot(s, y)
    sBs = _dot(s, Bs)
    v = np.sign(sy) * y + np.sign(sBs) * np.sqrt(np.abs(sy / sBs)) * Bs
    return np.where(_cosine(v, s) > MIN_BFGS_COSINE, v, s)


def _combined(weights: Array, vectors: Array) -> Array:
    """The sums of the vectors, (k, g, n), with the weights, (k, g)."""
    return (weights[:, None] @ vectors)[:, 0]


def _dot(a: Array, b: Array) -> Array:
    """The inner products along the last axis, which is kept with a length of 1."""
    return np.add.reduce(a * b, axis=-1, keepdims=True)


def _cosine(a: Array, b: Array) -> Array:
    return _dot(a, b) / np.sqrt(_dot(a, a) * _dot(b, b))
