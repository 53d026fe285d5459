"""The local state estimator of the paper.

S. Riverso, M. Farina, R. Scattolini and G. Ferrari-Trecate, "Plug-and-play distributed state
estimation for linear systems" (2013). Every filter of this package takes this step; they differ
only in their choice of the gain L_ii.
"""

from __future__ import annotations

from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import Array


def update(
    model: ScaledModel, Lt_ii: Array, x_i: Array, u_i: Array, r_i: Array, x_j: Array, r_j: Array
) -> Array:
    """Return the next estimate, by the paper's equation for the estimator of subsystem i::

        x_i+ = A_ii x_i + B_i u_i - L_ii (y_i - C_i x_i)
               + sum over the parents j of  A_ij x_j - delta_ij L_ij (y_j - C_j x_j)

    `r_i` and `r_j` are the two residuals in brackets, and are zero where an output is missing.
    `x_j` and `r_j` stack all parents, so that one product is the sum over them. `x_i`, `r_i` and
    the transposed gain `Lt_ii` may have a first axis with one entry for each filter.
    """
    A_ii, B_i, A_ij, L_ij = model.A, model.B, model.A_ij, model.L_ij
    own = x_i.dot(A_ii.T) - (r_i[..., None, :] @ Lt_ii)[..., 0, :]
    shared = B_i.dot(u_i) + A_ij.dot(x_j) - L_ij.dot(r_j)
    return own + shared
