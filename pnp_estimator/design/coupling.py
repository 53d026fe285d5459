"""Step 1 of the paper's algorithm: the gain L_ij that makes a parent's coupling smallest."""

from __future__ import annotations

import numpy as np

from pnp_estimator.design.scaled import ScaledModel, ScaledParent
from pnp_estimator.model.arrays import Array


def coupling_gains(model: ScaledModel, parents: list[str], norm: str) -> dict[str, Array]:
    """Minimise ``|H_i (A_ij + L_ij C_j) pinv(H_j)|`` per parent, and drop gains that are zero.

    `norm` is "frobenius" or "l1", the entrywise 1-norm.
    """
    gains = {}
    for j in parents:
        parent = model.parents[j]
        if parent.A.any() and parent.C.any():
            L = _least_squares(parent) if norm == "frobenius" else _least_absolute(model.H, parent)
            if np.abs(L @ parent.C).max() > 1e-7 * np.abs(parent.A).max():
                gains[j] = L
    return gains


def _least_squares(parent: ScaledParent) -> Array:
    # H_i has full column rank, and so drops out of the normal equations.
    return -parent.A @ parent.H_inverse @ np.linalg.pinv(parent.C @ parent.H_inverse, rcond=1e-7)


def _least_absolute(H: Array, parent: ScaledParent) -> Array:
    import cvxpy

    size = np.abs(parent.A).max()
    L = cvxpy.Variable((len(parent.A), len(parent.C)))
    coupling = H @ (parent.A / size + L @ parent.C) @ parent.H_inverse
    # The second term breaks ties towards zero, so that a useless output is seen to be useless.
    cost = cvxpy.sum(cvxpy.abs(coupling)) + 1e-6 * cvxpy.sum(cvxpy.abs(L))
    with np.errstate(invalid="ignore"):  # cvxpy multiplies L's infinite bounds by zeros.
        cvxpy.Problem(cvxpy.Minimize(cost)).solve(solver="SCIPY", scipy_options={"method": "highs"})
    if L.value is None:
        raise ArithmeticError("the linear program for L_ij failed")
    return size * np.asarray(L.value)
