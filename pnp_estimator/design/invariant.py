"""Step 3 of the paper's algorithm: a robust positively invariant set S inside E."""

from __future__ import annotations

import numpy as np

from pnp_estimator.design.certificate import MAX_TERMS
from pnp_estimator.design.gains import ErrorDynamics
from pnp_estimator.design.result import Design
from pnp_estimator.errors import InfeasibleError
from pnp_estimator.model.zonotope import Zonotope, merged


def invariant_set(design: Design) -> Zonotope:
    """Return S, in the user's units: an error that starts in S stays there, and S lies inside E.

    Parameters
    ----------
    design : Design

    Returns
    -------
    Zonotope
        With n rows of generators.

    Raises
    ------
    InfeasibleError
        If the design is not feasible.

    Notes
    -----
    The set V that drives the error is often flat, and then no power of A maps it into a multiple
    of itself. So V is padded with a small box B, and S is the sum of ``A^k (V + B)`` for k below
    the first s with ``A^s (V + B)`` inside B. Then ``A S + V`` lies in S term by term. B is sized
    to add at most 1 % of E, and at most half of the room that `usage` leaves.

    Examples
    --------
    >>> from pnp_estimator import design_network, invariant_set, load_scenario
    >>> design = design_network(load_scenario("quadruple_tank").network)["pump1"]
    >>> bool((invariant_set(design).half_widths < 0.5).all())
    True
    """
    if not design.feasible:
        raise InfeasibleError(f"{design.model.subsystem.name}: {design.reason}")
    dynamics = ErrorDynamics.of(design.model, design.gains)
    A, n = dynamics.A, len(dynamics.A)

    # sum |H A^k| over all k, from the first K terms with |A^K| <= 1/2.
    gain, power = 0.0, np.eye(n)
    while np.abs(power).sum(axis=1).max() > 0.5:
        gain += 2 * np.abs(power).sum(axis=1).max()
        power = A @ power
    gain *= np.abs(dynamics.H).sum(axis=1).max()
    padding = min(0.01, (1 - design.certificate.usage) / 2) / gain

    # Half of the padding absorbs the tail; the other half, rounding and the merging.
    terms = [np.hstack([merged(dynamics.Psi, 1e-14), padding * np.eye(n)])]
    while np.abs(term := A @ terms[-1]).sum(axis=1).max() > padding / 2:
        terms.append(term)
        if len(terms) * term.size > 64 * MAX_TERMS:
            raise InfeasibleError("the error decays too slowly to list the generators of S")
    return Zonotope(dynamics.scale[:, None] * np.hstack(terms))
