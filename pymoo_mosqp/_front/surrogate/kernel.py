"""The covariance of one output over the box [-1, 1]^n, and its parameters by maximum likelihood.

It sums a constant, a Matérn-5/2 kernel with a length for each variable, and linear, separable quadratic and
quadratic trends. So a quadratic output is exact after (n + 1)(n + 2) / 2 points. Equations are those of
Rasmussen and Williams, "Gaussian Processes for Machine Learning", 2006.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from ..._table import Array

# Logarithms of the weights of the Matérn kernel, the three trends and the noise: at first, least and most.
WEIGHTS = np.array([[-2, -16, 3], [0, -16, 3], [0, -16, 3], [-1, -16, 3], [-12, -21, -2]], dtype=float)
LENGTHS = -3, 5  # the same for the lengths
PRIOR = 1.5  # the deviation of their logarithms about that of sqrt(n) (Hvarfner, Hellsten and Nardi, 2024)
JITTER = 1e-11  # of the largest covariance; it keeps the matrix positive definite
CORE = 0.3  # the share of the values that a warp leaves nearly as they are
STRAIGHT = 1e6  # times the values' range: a warp this wide changes nothing
LIKELIHOODS = 30  # evaluated in one fit


@dataclass(frozen=True)
class Kernel:
    """It describes warped values, z = asinh((y - centre) / width), as outputs often span decades."""

    theta: Array  # (n + 5,) the logarithms of the lengths and the weights
    centre: float = 0.0
    width: float = 1.0
    misfit: float = np.inf  # the negative log likelihood of the values y

    @classmethod
    def first(cls, n: int) -> Kernel:
        return cls(np.r_[np.full(n, np.log(n) / 2), WEIGHTS[:, 0]])

    def warped(self, y: Array) -> Array:
        return np.arcsinh((y - self.centre) / self.width)

    def tuned(self, U: Array, y: Array, centre: float) -> Kernel:
        """The likelier of the fits with and without a warp about `centre`, for values y at the rows of U."""
        U, y = U[np.isfinite(y)], y[np.isfinite(y)]
        offsets = np.abs(y - centre)
        if not np.ptp(y):
            return replace(self, centre=centre, width=offsets[0] or 1.0, misfit=0.0)
        widths = STRAIGHT * offsets.max(), np.quantile(offsets[offsets > 0], CORE)
        fits = (replace(self, centre=centre, width=width)._fitted(U, y) for width in widths)
        return min(fits, key=lambda fit: fit.misfit)

    def _fitted(self, U: Array, y: Array) -> Kernel:
        z, n = self.warped(y), U.shape[1]
        start = (self.theta + Kernel.first(n).theta) / 2  # a weight at its bound would have no slope
        fit = minimize(
            misfit,
            start,
            args=(U, (z - z.mean()) / z.std(), trends(U, U)),
            method="L-BFGS-B",
            jac=True,
            bounds=[LENGTHS] * n + WEIGHTS[:, 1:].tolist(),
            options={"maxfun": LIKELIHOODS, "ftol": 1e-4},
        )
        change_of_variables = np.log(z.std() * np.hypot(y - self.centre, self.width)).sum()
        return replace(self, theta=fit.x, misfit=fit.fun + change_of_variables)


def trends(V: Array, U: Array) -> Array:
    """(3, len(V), len(U)): the linear, separable quadratic and quadratic kernels."""
    linear = V @ U.T / U.shape[1]
    return np.array([linear, V**2 @ (U**2).T / U.shape[1], linear**2])


def matern(V: Array, U: Array) -> tuple[Array, Array]:
    """For points in lengths: the kernel k of equation 4.17, and the s for which dk/dv = -s (v - u)."""
    squares = (V * V).sum(-1)[..., None] + (U * U).sum(-1)[..., None, :] - 2 * V @ U.swapaxes(-1, -2)
    r = np.sqrt(5 * np.maximum(squares, 0))
    decay = np.exp(-r)
    return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay


def cholesky(K: Array, noise: float) -> Array:
    return lapack.dpotrf(K + (noise + JITTER * K.max()) * np.eye(len(K)), lower=True)[0]


def misfit(theta: Array, U: Array, z: Array, parts: Array) -> tuple[float, Array]:
    """The negative log posterior of theta and its gradient: equations 5.8 and 5.9, at the best amplitude."""
    k, n = U.shape
    weights, V = np.exp(theta[n:]), U / np.exp(theta[:n])
    rough, slope = matern(V, V)
    L = cholesky(1 + weights[0] * rough + np.tensordot(weights[1:4], parts, 1), weights[4])
    inverse = lapack.dpotri(L, lower=True)[0]
    inverse += np.tril(inverse, -1).T
    alpha = lapack.dpotrs(L, z, lower=True)[0]
    amplitude = z @ alpha / k
    W = (inverse - np.outer(alpha, alpha / amplitude)) / 2
    M = weights[0] * W * slope
    by_lengths = 2 * (M.sum(1) @ V**2 - (V * (M @ V)).sum(0))
    by_weights = weights * np.r_[np.vdot(W, rough), np.tensordot(parts, W), np.trace(W)]
    surprise = (theta[:n] - np.log(n) / 2) / PRIOR
    value = k / 2 * np.log(amplitude) + np.log(np.diag(L)).sum() + surprise @ surprise / 2
    return value, np.r_[by_lengths + surprise / PRIOR, by_weights]
