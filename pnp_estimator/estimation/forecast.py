"""Whether an error that lies in a given set now will stay inside E for good."""

from __future__ import annotations

import numpy as np

from pnp_estimator.design.gains import ErrorDynamics
from pnp_estimator.design.result import Design
from pnp_estimator.model.arrays import Array

_MAX_STEPS = 4096


def stays_inside(
    start: Array, design: Design, before: Design | None = None, steps: int = 0
) -> bool:
    """Say whether E provably holds from now on, while the parents' errors stay in theirs.

    `start` holds the generators of the present error set as rows, in scaled states. The first
    `steps` steps are taken under the design `before`, and all later ones under `design`.
    The certificate does not cover outliers, so nothing is promised where they are stated.
    """
    if not design.feasible or design.model.subsystem.outliers or steps > _MAX_STEPS:
        return False
    if before is not None and steps > 0:
        if not stays_inside(start, before):
            return False
        old = ErrorDynamics.of(before.model, before.gains)
        terms = [old.Psi.T]
        for _ in range(steps - 1):
            terms.append(terms[-1] @ old.A.T)
        start = np.vstack([start @ np.linalg.matrix_power(old.A, steps).T, *terms])

    dynamics = ErrorDynamics.of(design.model, design.gains)
    A, H, added = dynamics.A, dynamics.H, dynamics.Psi
    # The largest |H A^k| is reached before the first k with |A^k| <= 1.
    peak, power = 0.0, np.eye(len(A))
    for _ in range(_MAX_STEPS):
        peak = max(peak, np.abs(H @ power).sum(axis=1).max())
        power = A @ power
        if np.abs(power).sum(axis=1).max() <= 1:
            break
    else:
        return False
    rest, driven = start.T, np.zeros(len(H))
    for _ in range(_MAX_STEPS):
        if (np.abs(H @ rest).sum(axis=1) + driven).max() > 1 + 1e-12:
            return False
        if peak * np.abs(rest).sum(axis=1).max() + design.certificate.usage <= 1:
            return True
        driven += np.abs(H @ added).sum(axis=1)
        rest, added = A @ rest, A @ added
    return False


def newcomer_stays_inside(design: Design) -> bool:
    """Say the same of an estimator that has just started."""
    s = design.model.subsystem
    rows = s.start_set.generators.T
    if s.state_bound is not None and not s.starts_known:
        rows = np.vstack([s.state_bound.generators.T, s.initial_estimate - s.state_centre])
    return stays_inside(rows / s.error_bound.half_widths, design)
