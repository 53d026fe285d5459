"""The filters that one estimator runs side by side. Each bound is true, so the narrowest is too."""

from __future__ import annotations

import math

import numpy as np

from pnp_estimator.design.result import Design
from pnp_estimator.estimation import paper
from pnp_estimator.estimation.adaptive import AdaptiveGain
from pnp_estimator.estimation.error_set import Reduction
from pnp_estimator.estimation.filters import Filters
from pnp_estimator.estimation.forcing import Forcing
from pnp_estimator.estimation.live_bound import Directions, Enclosure
from pnp_estimator.estimation.measurement import Measurement, Screening
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import Array, peak

FIXED, ADAPTIVE, OPEN_LOOP = range(3)

_FOLDED_SHARE = 0.08
_HOPELESS = 1e30  # Times E. A set this wide is dropped before it overflows.
_FAR_BEHIND = 1e6  # Times E, or times the narrowest bound if that is wider.
_IDLE_STEPS = 64


class FilterBank(Filters):
    """The paper's filter, and with `filter: adaptive` the adaptive one and one without feedback.

    The last sees to it that a poor or slow sensor is never worse than none. It rests once the
    adaptive filter has been narrower for a while, and wakes when an output goes missing.
    """

    def __init__(
        self, design: Design, model: ScaledModel, directions: Directions, usual_sources: Array
    ) -> None:
        super().__init__(model, directions)
        self._mixes, self._gain, self._idle = design.options.adaptive, None, 0
        self._IL = np.array(
            [np.vstack([np.eye(model.n), L.T]) for L in (model.L, *2 * [0 * model.L])]
        )
        # Whatever the ellipsoid loses comes back through the parents, 1 / (1 - usage) times over.
        room = float(np.clip(1 - design.certificate.usage, 0.01, 1))
        F, fresh = model.A + model.L @ model.C, usual_sources @ self._IL[FIXED]
        self._reductions = [Reduction.for_fixed_gain(F, fresh, _FOLDED_SHARE * room**2)]
        if design.options.adaptive and model.p:
            self._gain = AdaptiveGain(model, design.options.margin)
            self._reductions += 2 * [Reduction.for_varying_gain(model.n, len(usual_sources))]
        self.direct = _DirectReading(model, directions)

    @property
    def is_far_behind(self) -> bool:
        """Whether some filter's bound may be so wide that `revive` has work to do."""
        return not self.widest <= _FAR_BEHIND

    def start(self, x: Array, centre: Array, generators: Array) -> None:
        """Start afresh: the state lies in the zonotope with this centre and these rows.

        The paper's filter goes on from its own estimate `x`, and counts the distance as error.
        """
        rounding = self._directions.rounding(np.abs(x) + np.abs(centre)) * self._directions.identity
        rows, others = np.vstack([generators, rounding]), len(self._reductions) - 1
        own = np.vstack([rows, x - centre])
        self.restart([x, *others * [centre]], [own, *others * [rows]], self._reductions)
        self._idle = 0
        if self._gain:
            self._gain.restart(rows)

    def go_on_from(self, other: FilterBank) -> None:
        count = min(len(self._reductions), max(len(other.x), ADAPTIVE + 1))
        picks = [min(index, len(other.x) - 1) for index in range(count)]
        self.take_over(other, picks, self._reductions)
        self._idle = other._idle
        if self._gain and other._gain:
            self._gain.go_on_from(other._gain)
        elif self._gain:
            self._gain.restart(self.errors.generators(ADAPTIVE))

    def step(self, screening: Screening, forcing: Forcing) -> None:
        measured, gain, n = screening.measurement.measured, self._gain, self._model.n
        if gain and measured is not None:
            self._idle = 0
            if len(self.x) <= OPEN_LOOP:
                picks = [FIXED, ADAPTIVE, ADAPTIVE]
                self.take_over(self, picks, self._reductions)
                screening.residuals = screening.residuals[picks]
        IL = self._IL[: len(self.x)].copy()
        if measured is not None:
            IL[FIXED, n:] *= measured[:, None]
        if gain is None:
            self.gains: tuple[Array, Array | None] = IL, None
            self.advance(IL, screening, forcing)
            return
        if not screening.measurement.is_empty:
            IL[ADAPTIVE, n:] = gain.prediction(screening, forcing.sources)
        Ft, fresh = self.advance(IL, screening, forcing)
        gain.advance(Ft[ADAPTIVE], fresh[ADAPTIVE])
        self.gains = IL, gain.Kt
        if len(self.x) > OPEN_LOOP:
            useful = peak(self.widths[ADAPTIVE] - self.widths[OPEN_LOOP]) > 0
            self._idle = 0 if useful else self._idle + 1
            if self._idle > _IDLE_STEPS:
                self.take_over(self, [FIXED, ADAPTIVE], self._reductions)

    def has_settled(self) -> bool:
        """Say whether the latest `gains`, ``[I L]'`` and K', may stay. That is decided at folds."""
        if not self.errors.fold_is_due:
            return False
        still = self._gain is None or self._gain.has_settled()
        same = len(self.gains[0]) == len(self.x) and not (len(self.x) > OPEN_LOOP and self._idle)
        return still and same and not self.is_far_behind

    def corrected_widths(self) -> Array:
        """Return the widths of ``(I - K C) e`` under the latest gain, if there is one."""
        if (Kt := self.gains[1]) is None:
            return np.zeros(0)
        mapped, along = self._directions.identity - self._model.C.T.dot(Kt), self._directions.matrix
        return self.errors.widths(mapped if along is None else mapped @ along)[ADAPTIVE]

    def predict(self, x: Array, measurement: Measurement, forcing: Forcing) -> Array:
        """Return the paper's estimate that would follow `x`, and change nothing."""
        r = measurement.y - self._model.C.dot(x)
        if measurement.measured is not None:
            r *= measurement.measured
        Lt = self._model.L.T
        return paper.update(self._model, Lt, x, forcing.u, r, forcing.x_j, forcing.r_j)

    def best(self, X: Enclosure | None, *, mix: bool = False) -> Enclosure:
        """Return the narrowest enclosure. The state bound X counts where it is narrower still.

        With `filter: fixed` the estimate is always the paper's, unless `mix` is set. Then the
        result is also no wider than X in any direction.
        """
        directions, x, widths = self._directions, self.x, self.widths
        best = directions.narrowest([(x[index], widths[index]) for index in range(len(x))])
        if X is None or peak(best[1] - X[1]) <= 0:
            return best
        if not (self._mixes or mix):
            return directions.around(best[0], [best, X])
        best = directions.narrowest([best, X])
        return X if mix and peak(directions.facets @ (best[1] - X[1])) > 0 else best

    def revive(self, best: Enclosure) -> bool:
        """Restart from `best` each filter that is far behind it. False if none is of use."""
        if not (narrowest := peak(best[1])) <= _HOPELESS:
            return False
        rows = np.diag(best[1][: self._model.n])
        for index in np.flatnonzero(~(self.widths.max(axis=1) <= _FAR_BEHIND * max(narrowest, 1))):
            self.restart_one(int(index), best[0], rows)
            if self._gain and index == ADAPTIVE:
                self._gain.restart(rows)
        return True

    def corrected(self, predicted: Enclosure, screening: Screening) -> Enclosure:
        """Return the narrowest enclosure of the present state that also uses the present output."""
        if screening.measurement.is_empty:
            return predicted
        enclosures = [predicted]
        if self._gain:
            enclosures.append(self._corrected(self._gain.correction(screening), screening))
        if self.direct.exists and screening.outlier is None:
            enclosures.append(self.direct.read(screening.measurement, screening.tolerance))
        return self._directions.narrowest(enclosures)

    def _corrected(self, Kt: Array, screening: Screening) -> Enclosure:
        """``x + K r`` has the error ``(I - K C) e - K H' d``."""
        directions, H, gains = self._directions, screening.measurement.H, Kt.ravel()
        mapped, gained = directions.identity - self._model.C.T.dot(Kt), Kt
        if directions.matrix is not None:
            mapped, gained = mapped.dot(directions.matrix), Kt.dot(directions.matrix)
        gain = math.sqrt(gains.dot(gains))
        rounding = self.allowance.of_correction(
            self.size, gain, screening.tolerance, self.errors.ball
        )
        widths = self.errors.widths_of(ADAPTIVE, mapped) + directions.longest * rounding
        if H.size:
            widths += np.ones(len(H)).dot(np.abs(H.dot(gained)))
        if screening.outlier is not None:
            present = screening.outlier[-1].dot(np.abs(gained))
            widths += self.outliers[ADAPTIVE].widths(mapped, present)[0]
        return self.x[ADAPTIVE] + screening.residuals[ADAPTIVE].dot(Kt), widths


class _DirectReading:
    """An output that is a multiple of one state gives that state to within its noise."""

    def __init__(self, model: ScaledModel, directions: Directions) -> None:
        self._inverse, self._directions = np.zeros((model.n, model.p)), directions
        for output in np.argsort(-np.abs(model.V).sum(axis=1)):  # The least noisy comes last.
            if len(states := np.flatnonzero(model.C[output])) == 1:
                self._inverse[states[0]] = 0
                self._inverse[states[0], output] = 1 / model.C[output, states[0]]
        self._spread = np.abs(self._inverse)
        self._unseen = np.where(self._inverse.any(axis=1), 0.0, _HOPELESS**2)
        self.exists = bool(self._inverse.any())

    def read(self, measurement: Measurement, tolerance: float) -> Enclosure:
        noise = measurement.noise + tolerance
        if measurement.measured is not None:
            noise += _HOPELESS**2 * (1 - measurement.measured)
        widths = self._spread.dot(noise) + self._unseen
        return self._inverse.dot(measurement.y), self._directions.of_box(widths)
