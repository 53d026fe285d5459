"""The filters that one estimator runs side by side. Each bound is true, so the narrowest is too."""

from __future__ import annotations

import numpy as np

from pnp_estimator.design.result import Design
from pnp_estimator.estimation.adaptive import AdaptiveFilter
from pnp_estimator.estimation.error_set import Reduction
from pnp_estimator.estimation.filter import Filter
from pnp_estimator.estimation.forcing import Forcing
from pnp_estimator.estimation.live_bound import Directions, Enclosure
from pnp_estimator.estimation.measurement import Measurement
from pnp_estimator.estimation.residuals import Screening
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import Array, peak

_FOLDED_SHARE = 0.08
_HOPELESS = 1e30  # Times E. A set this wide is dropped before it overflows.
_FAR_BEYOND = 1e6  # Times the state bound.
_IDLE_STEPS = 64


class FilterBank:
    """The paper's filter, and with `filter: adaptive` the adaptive one and one without feedback.

    The last sees to it that a poor or slow sensor is never worse than none. It rests once it has
    not been the narrowest for a while, and wakes when an output goes missing.
    """

    def __init__(
        self, design: Design, model: ScaledModel, directions: Directions, usual_sources: Array
    ) -> None:
        self._directions, self._model = directions, model
        # Whatever the ellipsoid loses comes back through the parents, 1 / (1 - usage) times over.
        room = float(np.clip(1 - design.certificate.usage, 0.01, 1))
        fresh = usual_sources @ np.vstack([np.eye(model.n), model.L.T])
        F = model.A + model.L @ model.C
        reduction = Reduction.for_fixed_gain(F, fresh, _FOLDED_SHARE * room**2)
        self.fixed = Filter(model, directions, model.L, reduction)
        self.running = [self.fixed]
        self.adaptive: AdaptiveFilter | None = None
        if design.options.adaptive and model.p:
            self.adaptive = AdaptiveFilter(model, directions, design.options.margin)
            varying = Reduction.for_varying_gain(model.n)
            self._open_loop = Filter(model, directions, 0 * model.L, varying)
            self.running += [self.adaptive, self._open_loop]
        self._all, self._idle = list(self.running), 0
        self._mixes = design.options.adaptive
        self._direct = _direct_outputs(model)

    def restart(self, x: Array, centre: Array, generators: Array) -> None:
        """Start afresh: the state lies in the zonotope with this centre and these rows.

        The paper's filter goes on from its own estimate `x`, and counts the distance as error.
        """
        rounding = self._directions.rounding(np.abs(x) + np.abs(centre)) * self._directions.identity
        generators = np.vstack([generators, rounding])
        self.fixed.restart(x, np.vstack([generators, x - centre]))
        self.running, self._idle = list(self._all), 0
        for other in self.running[1:]:
            other.restart(centre, generators)

    def take_over(self, other: FilterBank) -> None:
        self.running, self._idle = self._all[: max(len(other.running), 2)], other._idle
        for index, own in enumerate(self.running):
            own.take_over(other.running[min(index, len(other.running) - 1)])

    def advance(self, screening: Screening, forcing: Forcing) -> None:
        measurement, residuals = screening.measurement, screening.residuals
        if self.adaptive and measurement.measured is not None:
            self._idle = 0
            if self._open_loop not in self.running:
                self._open_loop.take_over(self.adaptive)
                self.running, residuals = list(self._all), [*residuals, residuals[-1]]
        for each, r in zip(self.running, residuals, strict=True):
            each.advance(measurement, r, forcing, screening.outlier)
        if self.adaptive and self._open_loop in self.running:
            useful = peak(self.adaptive.widths - self._open_loop.widths) > 0
            self._idle = 0 if useful else self._idle + 1
            if self._idle > _IDLE_STEPS:
                self.running.remove(self._open_loop)

    def best(self, X: Enclosure | None, *, mix: bool = False) -> Enclosure:
        """Return the narrowest enclosure. The state bound X counts where it is narrower still.

        With `filter: fixed` the estimate is always the paper's, unless `mix` is set.
        """
        directions = self._directions
        best = directions.narrowest([(each.x, each.widths) for each in self.running])
        if X is None or peak(best[1] - X[1]) <= 0:
            return best
        if self._mixes or mix:
            best = directions.narrowest([best, X])
            return X if mix and peak(directions.facets @ (best[1] - X[1])) > 0 else best
        return directions.around(best[0], [best, X])

    def revive(self, best: Enclosure, X: Enclosure | None) -> bool:
        """Restart from `best` each filter whose error has grown beyond use. False if all have."""
        limit = _HOPELESS if X is None else min(_HOPELESS, _FAR_BEYOND * (1 + peak(X[1])))
        if not (hopeless := [each for each in self.running if not each.widest <= limit]):
            return True
        if not peak(best[1]) <= limit or len(hopeless) == len(self.running):
            return False
        for each in hopeless:
            each.restart(best[0], np.diag(best[1][: self._model.n]))
        return True

    def corrected(self, predicted: Enclosure, screening: Screening) -> Enclosure:
        """Return the narrowest enclosure of the present state that also uses the present output."""
        measurement, enclosures = screening.measurement, [predicted]
        if self.adaptive:
            r = screening.residuals[1]
            enclosures.append(self.adaptive.corrected(measurement, r, screening.outlier))
        if self._direct is not None and screening.outlier is None:
            enclosures.append(self._read_directly(measurement, *self._direct))
        return self._directions.narrowest(enclosures)

    def _read_directly(self, measurement: Measurement, inverse: Array, unseen: Array) -> Enclosure:
        """An output that is a multiple of one state gives that state to within its noise."""
        noise = measurement.noise + self.fixed.tolerance(measurement)
        if measurement.measured is not None:
            noise = noise + _HOPELESS * (1 - measurement.measured)
        widths = np.abs(inverse).dot(noise) + unseen
        return inverse.dot(measurement.y), self._directions.of_box(widths)


def _direct_outputs(model: ScaledModel) -> tuple[Array, Array] | None:
    """Return the map from outputs to the states that they read alone, and widths for the others."""
    inverse = np.zeros((model.n, model.p))
    noise = np.abs(model.V).sum(axis=1)
    for output in np.argsort(-noise):  # The least noisy output of a state comes last.
        if len(states := np.flatnonzero(model.C[output])) == 1:
            inverse[states[0]] = 0
            inverse[states[0], output] = 1 / model.C[output, states[0]]
    return (inverse, np.where(inverse.any(axis=1), 0.0, _HOPELESS)) if inverse.any() else None
