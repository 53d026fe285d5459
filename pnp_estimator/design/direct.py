"""The direct design: free gains that minimise `usage` under a small unmodelled stress."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from pnp_estimator.design.gains import side_by_side, spectral_radius
from pnp_estimator.design.riccati import lq_gain, lyapunov
from pnp_estimator.design.scaled import ScaledModel, compact
from pnp_estimator.design.series import Series, horizon_for, soft_max
from pnp_estimator.model.arrays import Array

LEAST_MARGIN = 1e-7  # Keeps the problem bounded where nothing else drives the error.
_ROUNDS = ((8, 20), (24, 30), (64, 30), *[(128, 40)] * 8)  # Order of the soft max; evaluations.
_WORST = 100.0


def direct_gains(
    model: ScaledModel,
    L_ij: Mapping[str, Array],
    margin: float,
    decay: float,
    start: Array | None = None,
) -> tuple[Array, dict[str, Array]] | None:
    """Return L_ii and the L_ij worth having, or None if no stabilising start was found.

    The stress is `margin` times E on the state and `margin` times each output's range as noise.
    `L_ij` holds the paper's coupling gains. Those of noisy parents are optimised along with L_ii.
    """
    margin = max(margin, LEAST_MARGIN)
    objective = _Objective(model, L_ij, margin, decay)
    K = objective.first_guess(start)
    if K is None:
        return None
    for order, evaluations in _ROUNDS:
        K, progress = objective.descend(K, order, evaluations)
        if order == _ROUNDS[-1][0] and progress < 0.002:
            break
    return objective.useful(K)


class _Objective:
    """Works on K = [L_ii, L_ij of each noisy parent], for which ``Psi = base + K @ through``."""

    def __init__(
        self, model: ScaledModel, L_ij: Mapping[str, Array], margin: float, decay: float
    ) -> None:
        self.model, self.decay = model, decay
        n, p = len(model.A), len(model.C)
        self.free = {j: model.parents[j] for j in L_ij if model.parents[j].V.any()}
        self.held = {j: L for j, L in L_ij.items() if j not in self.free}
        couplings = [
            parent.coupling(self.held.get(j)) @ parent.E
            for j, parent in model.parents.items()
            if j not in self.free
        ]
        fixed = compact(side_by_side(n, model.outside, *couplings))
        bases = [fixed, margin * model.E]
        throughs = [compact(np.hstack([model.V, margin * np.eye(p)]))]
        own = np.zeros((p, fixed.shape[1] + model.E.shape[1]))
        bases.append(np.zeros((n, throughs[0].shape[1])))
        throughs[0] = np.hstack([own, throughs[0]])
        for parent in self.free.values():
            throughs.append(np.hstack([parent.C @ parent.E, parent.V]))
            bases += [parent.A @ parent.E, np.zeros((n, parent.V.shape[1]))]
        self.base, self.through = np.hstack(bases), block_diag(*throughs)
        self.is_box = model.H.shape == (n, n) and np.array_equal(model.H, np.eye(n))
        self.order, self.horizon = 8.0, 16

    def closed_loop(self, K: Array) -> Array:
        return self.model.A + K[:, : len(self.model.C)] @ self.model.C

    def first_guess(self, start: Array | None) -> Array | None:
        """Return the gains that minimise the sum of squares, which a Riccati equation gives."""
        A, C = self.model.A, self.model.C
        p = len(C)
        L_ij = -self.base @ np.linalg.pinv(self.through[p:], rcond=1e-7)
        if start is None:
            Psi = self.base + L_ij @ self.through[p:]
            Q, R = Psi @ Psi.T, self.through[:p] @ self.through[:p].T
            size = np.abs(Q).max()
            for floor in (0.0, 1e-6, 1.0):
                Q_floor, R_floor = (M / size + floor * np.eye(len(M)) for M in (Q, R))
                if solution := lq_gain(A / self.decay, C, Q_floor, R_floor):
                    start = self.decay * solution[0]
                    break
        return None if start is None else np.hstack([start, L_ij])

    def descend(self, K: Array, order: float, evaluations: int) -> tuple[Array, float]:
        """Run L-BFGS from K, and return the best gains with the fall of the log objective.

        The variables are whitened by the curvature of the sum of squares at K: the gains' scales
        differ by orders of magnitude, and plain L-BFGS would spend its steps learning them.
        """
        A, C, H = self.closed_loop(K), self.model.C, self.model.H
        self.order, self.horizon = order, horizon_for(A, 0.3)
        Psi = self.base + K @ self.through
        spread = self.through @ self.through.T
        errors = lyapunov(A, Psi @ Psi.T)
        spread[: len(C), : len(C)] += C @ errors @ C.T
        left = _inverse_root(lyapunov(A.T, H.T @ H))
        right = _inverse_root(spread) * 0.1 * np.sqrt(np.trace(H @ errors @ H.T))
        first = self.evaluate(K)[0]
        best = (first, K)

        def whitened(z: Array) -> tuple[float, Array]:
            nonlocal best
            trial = K + left @ z.reshape(K.shape) @ right
            value, gradient = self.evaluate(trial)
            if value < best[0] and spectral_radius(self.closed_loop(trial)) < self.decay:
                best = (value, trial)
            return value, (left @ gradient @ right).ravel()

        options = {"maxfun": evaluations, "maxcor": 20, "ftol": 1e-6}
        minimize(whitened, np.zeros(K.size), jac=True, method="L-BFGS-B", options=options)
        return best[1], first - best[0]

    def evaluate(self, K: Array) -> tuple[float, Array]:
        """Return the logarithm of the smoothed stressed usage, and its gradient."""
        with np.errstate(all="ignore"):
            A, H = self.closed_loop(K), self.model.H.astype(np.float32)
            Psi = self.base + K @ self.through
            size = np.abs(self.base).max()
            series = Series(A, (Psi / size).astype(np.float32), self.horizon)
            Y = series.terms if self.is_box else H @ series.terms
            d_Y = np.sign(Y)
            rows = np.einsum("ij,ij->i", Y, d_Y).astype(float)
            usage, d_rows = soft_max(rows, self.order)
            # Rows that hardly count are left out, for their weights could be subnormal.
            d_Y *= np.where(d_rows > 1e-9, d_rows, 0).astype(np.float32)[:, None]
            # What is left at the horizon counts too, or slow modes would come for free.
            tail = 1 + 0.1 * float((series.last_power**2).sum())
            d_A, d_Psi = series.pull_back(
                d_Y if self.is_box else H.T @ d_Y, 0.2 * usage * series.last_power / tail
            )
            value, d_A = np.log(usage * tail * size), d_A / usage
            if self.decay < 1:
                barrier, d_barrier = self._barrier(A / self.decay)
                value, d_A = value + barrier, d_A + d_barrier / self.decay
            gradient = d_Psi @ self.through.T / (usage * size)
            gradient[:, : len(self.model.C)] += d_A @ self.model.C.T
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return _WORST, np.zeros(K.shape)
        return float(value), gradient

    @staticmethod
    def _barrier(A: Array) -> tuple[float, Array]:
        """Return a term that is small for a Schur matrix and steep beyond, and its gradient."""
        series = Series(A, np.ones((len(A), 1)), 1024)
        size = 1 + float((series.last_power**2).sum())
        d_A, _ = series.pull_back(np.zeros_like(series.terms), 0.04 * series.last_power / size)
        return 0.02 * np.log(size), d_A

    def useful(self, K: Array) -> tuple[Array, dict[str, Array]]:
        """Split K, and drop each parent's output that lowers the objective by less than 0.1 %."""
        start = p = len(self.model.C)
        L_ij = dict(self.held)
        for j, parent in self.free.items():
            columns = slice(start, start + len(parent.C))
            without = K.copy()
            without[:, columns] = 0
            if self.evaluate(without)[0] <= self.evaluate(K)[0] + 1e-3:
                K = without
            else:
                L_ij[j] = K[:, columns]
            start = columns.stop
        return K[:, :p], dict(sorted(L_ij.items()))


def _inverse_root(M: Array) -> Array:
    values, vectors = np.linalg.eigh(M)
    return vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1])) @ vectors.T
