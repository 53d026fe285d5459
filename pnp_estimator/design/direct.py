"""The direct design: free gains that minimise `usage` under a small unmodelled stress."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from pnp_estimator.design.coupling import CouplingGain
from pnp_estimator.design.gains import side_by_side, spectral_radius
from pnp_estimator.design.riccati import lq_gain, lyapunov
from pnp_estimator.design.scaled import ScaledModel, ScaledParent, compact
from pnp_estimator.design.series import Series, horizon_for, soft_max
from pnp_estimator.model.arrays import Array

LEAST_MARGIN = 1e-7  # Keeps the problem bounded where nothing else drives the error.
_ROUNDS = ((8, 20), (24, 30), (64, 30), *[(128, 40)] * 8)  # Order of the soft max; evaluations.
_WORST = 100.0
_MOST_FREE_OUTPUTS = 256


def direct_gains(
    model: ScaledModel,
    L_ij: Mapping[str, CouplingGain],
    margin: float,
    decay: float,
    start: Array | None = None,
) -> tuple[Array, dict[str, Array]] | None:
    """Return L_ii and the L_ij worth having, or None if no stabilising start was found.

    The stress is `margin` times E on the state and `margin` times each output's range as noise.
    `L_ij` holds the paper's coupling gains. Those of parents that are noisy, or that an output
    sees, are optimised along with L_ii.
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
    """Works on K = [L_ii, L_ij of each free parent], for which ``Psi = base + K @ through``."""

    def __init__(
        self, model: ScaledModel, L_ij: Mapping[str, CouplingGain], margin: float, decay: float
    ) -> None:
        self.model, self.decay = model, decay
        n, p = len(model.A), len(model.C)
        self.free, self.held = _free_and_held(model, L_ij)
        others = {j: parent for j, parent in model.parents.items() if j not in self.free}
        seen = {j: parent for j, parent in others.items() if parent.C_ij.any()}
        couplings = {
            j: parent.coupling(self.held.get(j)) @ parent.E for j, parent in others.items()
        }
        fixed = compact(
            side_by_side(n, model.outside, *(couplings[j] for j in others if j not in seen))
        )
        noise = compact(np.hstack([model.V, margin * np.eye(p)]))
        # Blocks of columns: what each is without gains, and what L_ii multiplies.
        blocks: list[tuple[Array, Array]] = [
            (G, np.zeros((p, G.shape[1]))) for G in (fixed, margin * model.E)
        ]
        blocks.append((np.zeros((n, noise.shape[1])), noise))
        blocks += [(couplings[j], parent.C_ij @ parent.E) for j, parent in seen.items()]
        by_L_ij = [np.zeros((0, sum(G.shape[1] for G, _ in blocks)))]
        for parent in self.free.values():
            blocks.append((parent.A @ parent.E, parent.C_ij @ parent.E))
            blocks.append((np.zeros((n, parent.V.shape[1])), np.zeros((p, parent.V.shape[1]))))
            by_L_ij.append(np.hstack([parent.C @ parent.E, parent.V]))
        self.base, by_L = (np.hstack(part) for part in zip(*blocks, strict=True))
        self.through = np.vstack([by_L, block_diag(*by_L_ij)])
        self.is_box = model.H.shape == (n, n) and np.array_equal(model.H, np.eye(n))
        self.order, self.horizon = 8.0, 16
        self.sees_a_parent = any(parent.C_ij.any() for parent in model.parents.values())

    def closed_loop(self, K: Array) -> Array:
        return self.model.A + K[:, : len(self.model.C)] @ self.model.C

    def first_guess(self, start: Array | None) -> Array | None:
        """Return the gains that minimise the sum of squares, which a Riccati equation gives."""
        A, C = self.model.A, self.model.C
        p = len(C)
        by_L, by_L_ij = self.through[:p], self.through[p:]
        inverse = np.linalg.pinv(by_L_ij, rcond=1e-7)
        L_ij = -self.base @ inverse
        per_L = -(by_L * by_L_ij.any(axis=0)) @ inverse
        if start is None:
            Psi, noise = self.base + L_ij @ by_L_ij, by_L + per_L @ by_L_ij
            Q, R = Psi @ Psi.T, noise @ noise.T
            size = np.abs(Q).max()
            for floor in (0.0, 1e-6, 1.0):
                Q_floor, R_floor = (M / size + floor * np.eye(len(M)) for M in (Q, R))
                if solution := lq_gain(A / self.decay, C, Q_floor, R_floor):
                    start = self.decay * solution[0]
                    break
        return None if start is None else np.hstack([start, L_ij + start @ per_L])

    def descend(self, K: Array, order: float, evaluations: int) -> tuple[Array, float]:
        """Run L-BFGS from K, and return the best gains with the fall of the log objective.

        The variables are whitened by the curvature of the sum of squares at K: the gains' scales
        differ by orders of magnitude, and plain L-BFGS would spend its steps learning them.
        """
        A, C, H = self.closed_loop(K), self.model.C, self.model.H
        self.order, self.horizon = order, horizon_for(A, 0.3, len(H) * self.base.shape[1])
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
            rest = _Rest(A, series.last_power, Psi / size, self.model.H, self.sees_a_parent)
            usage, d_rows = soft_max(rows + rest.rows, self.order)
            rest_A, rest_power, rest_Psi = rest.pull_back(d_rows)
            # Rows that hardly count are left out, for their weights could be subnormal.
            d_Y *= np.where(d_rows > 1e-9, d_rows, 0).astype(np.float32)[:, None]
            # What is left at the horizon counts too, or slow modes would come for free.
            tail = 1 + 0.1 * float((series.last_power**2).sum())
            d_power = 0.2 * usage * series.last_power / tail + rest_power
            d_A, d_Psi = series.pull_back(d_Y if self.is_box else H.T @ d_Y, d_power)
            d_A, d_Psi = d_A + rest_A, d_Psi + rest_Psi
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


class _Rest:
    """``|H (I - A)^-1 A^K Psi|`` by row: the least that the terms beyond the horizon K add up to.

    A parent's error in an output passes whole into the estimate, however small the gain. Without
    this term, an optimiser would hide that beyond the horizon by making the estimator slow.
    """

    def __init__(self, A: Array, power: Array, Psi: Array, H: Array, counts: bool) -> None:
        self._power, self._Psi, self._H = power, Psi * counts, H
        self._inverse = np.linalg.pinv(np.eye(len(A)) - A) if counts else np.zeros(A.shape)
        self._sums = self._inverse @ power @ self._Psi
        self.rows = np.abs(H @ self._sums).sum(axis=1)

    def pull_back(self, d_rows: Array) -> tuple[Array, Array, Array]:
        """Return the gradients in A, in its power and in Psi."""
        M = self._inverse.T @ self._H.T @ (np.sign(self._H @ self._sums) * d_rows[:, None])
        return M @ self._sums.T, M @ self._Psi.T, self._power.T @ M


def _free_and_held(
    model: ScaledModel, L_ij: Mapping[str, CouplingGain]
) -> tuple[dict[str, ScaledParent], dict[str, Array]]:
    """Return the parents whose L_ij is optimised, and the gains of those that keep the paper's.

    The cost grows with the cube of the free outputs, so the weakest parents of a large hub go
    unheard, unless they are free of noise.
    """
    held = {j: k.alone for j, k in L_ij.items() if not (model.parents[j].V.any() or k.per_L.any())}

    def strength(j: str) -> float:
        return float(np.abs(L_ij[j].alone).sum() + np.abs(L_ij[j].per_L).sum())

    strongest = sorted((j for j in L_ij if j not in held), key=strength, reverse=True)
    outputs = np.cumsum([len(model.parents[j].C) for j in strongest])
    chosen = set(strongest[: np.count_nonzero(outputs <= _MOST_FREE_OUTPUTS)])
    return {j: model.parents[j] for j in L_ij if j in chosen}, held


def _inverse_root(M: Array) -> Array:
    values, vectors = np.linalg.eigh(M)
    return vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1])) @ vectors.T
