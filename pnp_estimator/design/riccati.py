"""The dual LQ gain, and the modes that no gain can move."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are

from pnp_estimator.design.gains import spectral_radius
from pnp_estimator.model.arrays import Array


def lq_gain(A: Array, C: Array, Q: Array, R: Array) -> tuple[Array, Array] | None:
    """Return ``L = -A P C' S^-1`` and ``S = R + C P C'``, or None unless ``A + L C`` is Schur.

    P solves the Riccati equation, and need not stabilise where Q is only semidefinite.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LinAlgWarning)
            P = solve_discrete_are(A.T, C.T, Q, R)
        S = R + C @ P @ C.T
        L = -np.linalg.solve(S, C @ P @ A.T).T
    except (np.linalg.LinAlgError, ValueError):
        return None
    return (L, S) if spectral_radius(A + L @ C) < 1 else None


def lyapunov(A: Array, Q: Array) -> Array:
    """Return the sum of ``A^k Q A'^k`` over all k, for a Schur matrix A."""
    for _ in range(40):
        Q = Q + A @ Q @ A.T
        A = A @ A
        if np.abs(A).max() < 1e-9:
            break
    return Q


def hidden_mode(A: Array, C: Array, radius: float) -> tuple[complex, Array] | None:
    """Return an eigenvalue of at least `radius` that C cannot see, and its direction (Hautus)."""
    for value in sorted(np.linalg.eigvals(A), key=abs, reverse=True):
        if abs(value) < radius:
            break
        _, spread, axes = np.linalg.svd(np.vstack([A - value * np.eye(len(A)), C]))
        if spread[-1] < 1e-9 * max(spread[0], 1):
            return complex(value), np.abs(axes[-1])
    return None
