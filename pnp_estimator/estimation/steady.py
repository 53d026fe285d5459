"""A fused path for the steps in which nothing happens: all data are there, and all checks pass.

Once the gains have settled, everything in such a step is linear in the data, so two products and a
table replace some 150 small array operations. This path decides nothing: on anything unusual it
declines, and the estimator takes the plain one. The tests hold the two to the same results.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pnp_estimator.estimation.assumptions import Assumptions
from pnp_estimator.estimation.bank import ADAPTIVE, FilterBank
from pnp_estimator.estimation.error_set import FOLD_EVERY, ErrorSets
from pnp_estimator.estimation.estimate import Estimate
from pnp_estimator.estimation.forcing import StateEquation
from pnp_estimator.estimation.live_bound import Directions, Enclosure
from pnp_estimator.estimation.lookahead import Lookahead
from pnp_estimator.estimation.measurement import Measurement
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import Array, peak

_ONE = np.ones(1)
_MAX_ENTRIES = 1 << 20  # Of a dense matrix or a table.
_SIZE_RANGE = 1.3  # The adaptive gain is chosen anew once a source has grown or shrunk so much.


class Passed(NamedTuple):
    """A sample that has passed all checks, with the first product."""

    sample: Measurement
    product: Array
    use: Array


class SteadyState:
    """Steps `bank` under the gains of its latest step. It keeps the error sets meanwhile."""

    def __init__(
        self,
        model: ScaledModel,
        directions: Directions,
        bank: FilterBank,
        dynamics: StateEquation,
        assumptions: Assumptions,
        previous: Measurement,
    ) -> None:
        self._directions, self._bank, self._dynamics = directions, bank, dynamics
        self.previous, self._shape = previous, bank.x.shape
        IL, Kt = bank.gains
        self._gain = math.sqrt(np.square(IL).sum())
        Ft = np.hstack([model.A.T, model.C.T]) @ IL
        along = directions.identity if directions.matrix is None else directions.matrix
        views = [(index, along) for index in range(len(IL))]
        self._widths_shape = len(views), along.shape[1]
        if Kt is not None:
            views.append((ADAPTIVE, (directions.identity - model.C.T @ Kt) @ along))
            self._noise_gained = np.abs(previous.H @ Kt @ along).sum(axis=0)
            self._K_norm = math.sqrt(np.square(Kt).sum())
        self._corrects, self._corrected_widths = Kt is not None, bank.corrected_widths()
        self._lookahead = Lookahead(bank.errors, Ft, dynamics.usual.directions @ IL, views)
        self._prepare_sample(model, assumptions, IL[:, model.n :], Kt)
        self._prepare_forcing(model, len(IL))
        self._limits = self._to_limits.dot(bank.widths.ravel()) + self._least_limits

    @staticmethod
    def fits(model: ScaledModel, dynamics: StateEquation) -> bool:
        """Say whether this path applies to the model, and its matrices are small enough."""
        sources, size = len(dynamics.usual.directions), len(dynamics.last)
        table = 4 * FOLD_EVERY * max(sources, model.n) * (model.n + model.p)
        plain = model.subsystem.outliers is None and not any(j.C_ij.any() for j in model.parents)
        return plain and max(size * (size + 3 * sources), table) <= _MAX_ENTRIES

    def errors(self) -> ErrorSets:
        return self._lookahead.errors()

    def examine(self, sample: Measurement) -> Passed | None:
        if sample.measured is not None:
            return None
        v = np.concatenate([sample.y, self.previous.y, self._bank.x.ravel(), _ONE])
        product = self._of_sample.dot(v)
        use = np.abs(product[self._checked]) / self._limits
        return Passed(sample, product, use) if not use.size or peak(use) <= 1 else None

    def residual_use(self, passed: Passed) -> Array:
        return passed.use[self._residuals].reshape(self._shape[0], -1)

    def corrected(self, predicted: Enclosure, passed: Passed) -> Enclosure:
        """The same as `FilterBank.corrected`."""
        bank, enclosures = self._bank, [predicted]
        tolerance = bank.allowance.of_residual(bank.size, passed.sample.rounding)
        if self._corrects:
            rounding = 2 * bank.allowance.of_correction(bank.size, self._K_norm, tolerance, 0.0)
            widths = self._corrected_widths + self._noise_gained
            widths += self._directions.longest * rounding
            enclosures.append((passed.product[self._current], widths))
        if bank.direct.exists:
            enclosures.append(bank.direct.read(passed.sample, tolerance))
        return self._directions.narrowest(enclosures)

    def advance(
        self,
        passed: Passed,
        u: Array,
        parents: Mapping[str, Estimate],
        outputs: Mapping[str, Array],
    ) -> bool:
        """Take the step, unless something about the input or the parents is unusual."""
        if (stacked := self._dynamics.complete(u, parents, outputs)) is None:
            return False
        (z, of_forcing), bank = stacked, self._bank
        product = self._of_forcing.dot(z)
        if peak(product[self._excess]) > of_forcing:
            return False
        tolerance = bank.allowance.of_residual(bank.size, passed.sample.rounding)
        # Twice the plain allowance, because the products of the matrices were rounded too.
        rounding = 2 * bank.allowance.of_step(bank.size, self._gain, tolerance, of_forcing)
        widths = self._lookahead.advance(product[self._sizes], rounding)
        widths, self._corrected_widths = widths[self._predicted], widths[self._predicted.stop :]
        x = passed.product[self._next] + product[self._next]
        bank.assign(x.reshape(self._shape), widths.reshape(self._widths_shape))
        self._limits = self._to_limits.dot(widths) + self._least_limits
        self.previous = passed.sample
        return True

    def _prepare_sample(
        self, model: ScaledModel, assumptions: Assumptions, Lt: Array, Kt: Array | None
    ) -> None:
        """The first product acts on y, the y before it, all filters' x, and 1."""
        count, n, p = len(Lt), model.n, model.p
        y, before, *x, one = np.split(
            np.eye(2 * p + count * n + 1), np.cumsum([p, p, *count * [n]])
        )
        r = [y - model.C @ x_i for x_i in x]
        following = [model.A @ x_i - L.T @ r_i for x_i, L, r_i in zip(x, Lt, r, strict=True)]
        current = [] if Kt is None else [x[ADAPTIVE] + Kt.T @ r[ADAPTIVE]]
        noise = self.previous.noise
        checks, limits = list(r), count * [noise]
        if assumptions.y_range is not None:
            checks.append(y - np.outer(assumptions.y_range[0], one))
            limits.append(assumptions.y_range[1] + noise)
        if assumptions.y_drift is not None:
            checks.append(y - before)
            limits.append(assumptions.y_drift + 2 * noise)
        self._of_sample = np.vstack([*following, *checks, *current])
        self._least_limits = np.concatenate(limits) + 1e-300
        self._next, self._residuals = slice(count * n), slice(count * p)
        self._checked = slice(count * n, count * n + len(self._least_limits))
        self._current = slice(self._checked.stop, None)
        self._predicted = slice(count * self._widths_shape[1])
        self._to_limits = np.zeros((len(self._least_limits), self._predicted.stop))
        self._to_limits[self._residuals] = np.kron(np.eye(count), self._directions.outputs)

    def _prepare_forcing(self, model: ScaledModel, count: int) -> None:
        """The second product acts on the vector z of `StateEquation`."""
        u, x_j, r_j, limits, sizes = self._dynamics.matrices()
        shared = model.B @ u + model.A_ij @ x_j - model.L_ij @ r_j
        excess = [r_j - limits, -r_j - limits, 0 * shared[:1]]
        if self._corrects:
            now, one = sizes @ self._dynamics.last, np.eye(1, u.shape[1], u.shape[1] - 1)
            slack = 1e-6 * now.max(initial=1e-3)
            excess.append(sizes - np.outer(now * _SIZE_RANGE + slack, one))
            excess.append(np.outer(now / _SIZE_RANGE - slack, one) - sizes)
        self._of_forcing = np.vstack([*count * [shared], *excess, sizes])
        self._excess = slice(count * model.n, len(self._of_forcing) - len(sizes))
        self._sizes = slice(self._excess.stop, None)
