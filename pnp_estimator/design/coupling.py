"""Step 1 of the paper's algorithm: the gain L_ij that makes a parent's coupling smallest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pnp_estimator import optional
from pnp_estimator.design.scaled import ScaledModel, ScaledParent
from pnp_estimator.model.arrays import Array


@dataclass(frozen=True, eq=False)
class CouplingGain:
    """``L_ij = alone + L_ii @ per_L``. The second term serves an output that sees the parent."""

    alone: Array
    per_L: Array

    def at(self, L: Array) -> Array:
        return self.alone + L @ self.per_L


def coupling_gains(model: ScaledModel, parents: list[str], norm: str) -> dict[str, CouplingGain]:
    """Minimise ``|H_i (A_ij + L_ii C_ij + L_ij C_j) pinv(H_j)|`` per parent; drop zero gains.

    `norm` is "frobenius" or "l1", the entrywise 1-norm. L_ii is not known yet, so A_ij and C_ij
    are each cancelled on their own. For "frobenius" that is the minimum for every L_ii.
    """
    gains = {}
    for j in parents:
        parent = model.parents[j]
        alone = _cancelling(model.H, parent.A, parent, norm)
        per_L = _cancelling(np.eye(len(parent.C_ij)), parent.C_ij, parent, norm)
        if alone.any() or per_L.any():
            gains[j] = CouplingGain(alone, per_L)
    return gains


def _cancelling(H: Array, M: Array, parent: ScaledParent, norm: str) -> Array:
    """Return the L that minimises ``|H (M + L C_j) pinv(H_j)|``, or zeros if that is no help."""
    if M.any() and parent.C.any():
        L = _least_squares(M, parent) if norm == "frobenius" else _least_absolute(H, M, parent)
        if np.abs(L @ parent.C).max() > 1e-7 * np.abs(M).max():
            return L
    return np.zeros((len(M), len(parent.C)))


def _least_squares(M: Array, parent: ScaledParent) -> Array:
    # H has full column rank, and so drops out of the normal equations.
    return -M @ parent.H_inverse @ np.linalg.pinv(parent.C @ parent.H_inverse, rcond=1e-7)


def _least_absolute(H: Array, M: Array, parent: ScaledParent) -> Array:
    cvxpy = optional.require("cvxpy", "coupling_norm: l1")
    size = np.abs(M).max()
    L = cvxpy.Variable((len(M), len(parent.C)))
    coupling = H @ (M / size + L @ parent.C) @ parent.H_inverse
    # The second term breaks ties towards zero, so that a useless output is seen to be useless.
    cost = cvxpy.sum(cvxpy.abs(coupling)) + 1e-6 * cvxpy.sum(cvxpy.abs(L))
    with np.errstate(invalid="ignore"):  # cvxpy multiplies L's infinite bounds by zeros.
        cvxpy.Problem(cvxpy.Minimize(cost)).solve(solver="SCIPY", scipy_options={"method": "highs"})
    if L.value is None:
        raise ArithmeticError("the linear program for L_ij failed")
    return size * np.asarray(L.value)
