"""A Gaussian process for each of p outputs, given their values at k points, in stacked arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..._table import Array
from .kernel import JITTER, Kernel, cholesky, matern, trends

STEP = 1e-3  # of the differences of gradients
FLAT = 1e-6  # the amplitude of an output that has been constant
LARGEST = 50  # of a warped value, so that its inverse stays finite


@dataclass(frozen=True)
class Processes:
    """Equations 2.25 and 2.26 of Rasmussen and Williams. Points V are (q, n), and outputs (q, p)."""

    U: Array  # (k, n)
    lengths: Array  # (p, 1, n)
    weights: Array  # (p, 4)
    centre: Array  # (p,) of the warps
    width: Array
    mean: Array  # (p,) of the warped values
    amplitude: Array
    alpha: Array  # (p, k)
    whitener: Array  # (p, k, k) the inverse of the covariance's Cholesky factor

    @classmethod
    def through(cls, U: Array, Y: Array, kernels: Sequence[Kernel]) -> Processes:
        """Each output leaves out the rows of Y (k, p) in which it is not finite."""
        (k, n), parts, outputs = U.shape, trends(U, U), []
        for y, kernel in zip(Y.T, kernels):
            lengths, weights = np.exp(kernel.theta[:n]), np.exp(kernel.theta[n:])
            K = 1 + weights[0] * matern(U / lengths, U / lengths)[0] + np.tensordot(weights[1:4], parts, 1)
            known, whitener, z = np.isfinite(y), np.zeros((k, k)), kernel.warped(y)
            L = cholesky(K[np.ix_(known, known)], weights[4])
            whitener[np.ix_(known, known)] = lapack.dtrtri(L, lower=True)[0]
            alpha, mean = np.zeros(k), z[known].mean()
            alpha[known] = lapack.dpotrs(L, z[known] - mean, lower=True)[0]
            amplitude = (z[known] - mean) @ alpha[known] / len(L) if np.ptp(z[known]) else FLAT
            outputs.append(
                (lengths[None], weights[:4], kernel.centre, kernel.width, mean, amplitude, alpha, whitener)
            )
        return cls(U, *map(np.array, zip(*outputs)))

    def _posterior(self, V: Array) -> tuple[Array, Array, Array, Array]:
        """The warped means and deviations; and for gradients, Matérn's slopes and whitened covariances."""
        rough, slope = matern(V / self.lengths, self.U / self.lengths)
        K = 1 + self.weights[:, :1, None] * rough + np.tensordot(self.weights[:, 1:], trends(V, self.U), 1)
        whitened = K @ self.whitener.swapaxes(1, 2)
        square = (V * V).mean(1)
        prior = 1 + self.weights @ [np.ones(len(V)), square, (V**4).mean(1), square**2]
        variance = np.maximum(prior - np.einsum("pqk,pqk->pq", whitened, whitened), 0) + JITTER * prior
        mean = self.mean + (K @ self.alpha[..., None])[..., 0].T
        return mean, np.sqrt(self.amplitude * variance.T), slope, whitened

    def posterior(self, V: Array) -> tuple[Array, Array]:
        """The means and standard deviations of the warped outputs."""
        return self._posterior(V)[:2]

    def unwarped(self, Z: Array) -> Array:
        return self.centre + self.width * np.sinh(Z.clip(-LARGEST, LARGEST))

    def bounds(self, V: Array, kappa: Array) -> tuple[Array, Array]:
        """The outputs at kappa (p,) deviations above their means, and their Jacobians (q, p, n)."""
        mean, deviation, slope, whitened = self._posterior(V)
        U, n, (rough, linear, separable, quadratic) = self.U, V.shape[1], self.weights.T[..., None, None]
        by_variance = (kappa * self.amplitude / (2 * deviation)).T[..., None]
        c = self.alpha[:, None] - 2 * by_variance * (whitened @ self.whitener)  # of each covariance
        gradient = rough * ((c * slope) @ U - (c * slope).sum(2, keepdims=True) * V) / self.lengths**2
        gradient += ((c * (linear + 2 * quadratic * (V @ U.T / n))) @ U + 2 * separable * V * (c @ U**2)) / n
        of_prior = 2 * V / n * (linear + 2 * separable * V**2 + 2 * quadratic * (V * V).mean(1)[:, None])
        gradient += by_variance * of_prior
        values = self.unwarped(mean + kappa * deviation)
        return values, gradient.swapaxes(0, 1) * np.hypot(values - self.centre, self.width)[..., None]

    def hessians(self, V: Array) -> Array:
        """(q, p, n, n) of the means, by differences of their gradients."""
        q, n = V.shape
        moved = V[:, None] + STEP * np.eye(n + 1, n)
        slopes = self.bounds(moved.reshape(-1, n), np.zeros(len(self.mean)))[1].reshape(q, n + 1, -1, n)
        H = (slopes[:, :n] - slopes[:, n:]).swapaxes(1, 2) / STEP
        return (H + H.swapaxes(2, 3)) / 2
