"""The quasi-Newton update of a separable output, whose Hessian is diagonal."""

from __future__ import annotations

import numpy as np

from ..._base.table import Array, Mask

# Times the error of the gradients: a variable that has moved by less learns little from that step.
MIN_MOVE_FACTOR = 3


def updated_diagonals(H: Array, s: Array, Y: Array, gradient_error: Array, is_singular: Mask) -> Array:
    """Diagonal matrices, (k, g, n, n), that map the steps s, (k, n), to the changes of gradient Y, (k, g, n).

    Each variable has a secant equation of its own, H_ii s_i = y_i. It is solved with a ridge, so the old
    entry stays where s_i is lost in the `gradient_error`, (k,). It also stays where `is_singular`, (k, n).
    """
    old = np.diagonal(H, axis1=2, axis2=3)
    s = s[:, None]
    ridge = (MIN_MOVE_FACTOR * gradient_error[:, None, None]) ** 2
    changes = (Y - old * s) * s / (s**2 + ridge)

    is_learnt = ~is_singular[:, None] & np.isfinite(changes)
    new = np.where(is_learnt, old + changes, old)
    return new[..., None] * np.eye(s.shape[-1])
