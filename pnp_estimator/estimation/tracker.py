"""A sample's way through one estimator, under one design: checks, filters, and their enclosure."""

from __future__ import annotations

import enum
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from pnp_estimator.design.result import Design
from pnp_estimator.estimation.assumptions import Assumptions
from pnp_estimator.estimation.bank import FIXED, FilterBank
from pnp_estimator.estimation.estimate import Estimate
from pnp_estimator.estimation.faults import FaultMonitor, Finding
from pnp_estimator.estimation.forcing import StateEquation
from pnp_estimator.estimation.live_bound import Directions, Enclosure
from pnp_estimator.estimation.measurement import OutputEquation, Screening
from pnp_estimator.estimation.residuals import ResidualCheck
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.estimation.steady import Passed, SteadyState
from pnp_estimator.estimation.turns import Turns
from pnp_estimator.estimation.window import UncertainLinks
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.signal_bounds import turning_states

_NO_FINDING = Finding("", "", 0, "", "")


class Mode(enum.Enum):
    """What the published bound rests on."""

    TRACKING = enum.auto()  # On the filters.
    FALLEN_BACK = enum.auto()  # On the state bound alone.
    LOST = enum.auto()  # On nothing: it is infinite.


class Data(NamedTuple):
    """What is known of the step that the estimate `now` is for."""

    now: Estimate
    u: Array
    y: Array
    parents: Mapping[str, Estimate]
    uncertain: Collection[str]


class Obstacle(NamedTuple):
    """Why the filters cannot bound the next state, and the estimate that runs on without them."""

    x: Array
    reason: str


class Tracker:
    """Steps the filters. After a plug change, it goes on from the `earlier` design's tracker."""

    def __init__(self, design: Design, earlier: Tracker | None = None) -> None:
        self.design, self.model = design, (model := ScaledModel(design))
        self.directions = directions = Directions(model)
        self.outputs, self._dynamics = OutputEquation(model), StateEquation(model)
        usual = self._dynamics.usual
        self.filters = FilterBank(design, model, directions, usual.rows(np.ones(usual.factors)))
        self.check = ResidualCheck(model, directions)
        self.mode, self.had_all_data = Mode.LOST, True
        self._links: UncertainLinks | None = None
        self._steady: SteadyState | None = None
        self._examined: tuple[object, Screening | Passed, Finding] | None = None
        turning = turning_states(model.subsystem, design.model.continuous)
        self.turns = Turns(turning, model, directions) if turning else None
        assumptions = Assumptions(model, directions, design.model.advert.drift, list(turning))
        self.faults: FaultMonitor = earlier.faults if earlier else FaultMonitor(assumptions)
        if earlier is not None:
            earlier._leave_steady_state()
            former = earlier.design.model.parents.keys() - design.model.parents.keys()
            self.faults.switch(assumptions, former)
            self.check.take_over(earlier.check)
            self.filters.go_on_from(earlier.filters)
            self.mode, self.had_all_data = earlier.mode, earlier.had_all_data

    def start(self, x: Array, rows: Array) -> None:
        """The state is within the zonotope of these rows around `x`."""
        self._leave_steady_state()
        self.filters.start(x, x, rows)
        self.mode = Mode.TRACKING

    def start_from_state_bound(self, x: Array, *, keep_estimate: bool = False) -> bool:
        """The state may be anywhere in the state bound. False if there is none to rely on.

        The paper's filter goes on from the estimate `x`. The others go on from the middle of the
        state bound, which gives the narrower bound, unless they are to `keep_estimate`.
        """
        self._leave_steady_state()
        if (X := self.faults.X) is None:
            self.mode = Mode.LOST
            return False
        rows = self.faults.assumptions.X_rows
        if keep_estimate:
            self.filters.start(x, x, np.vstack([rows, x - X[0]]))
        else:
            self.filters.start(x, X[0], rows)
        self.mode = Mode.FALLEN_BACK
        return True

    def advance(self, data: Data, outputs: Mapping[str, Array]) -> Enclosure | Obstacle:
        """Take a step, and return where the next state lies."""
        faults, filters, step = self.faults, self.filters, data.now.step + 1
        faults.hear(step, data.parents)
        if not self._advance_steadily(data, outputs) and (
            obstacle := self._advance_plainly(data, outputs)
        ):
            return obstacle
        best = filters.best(faults.X, mix=bool(data.uncertain))
        if filters.is_far_behind:
            self._leave_steady_state()
            if not filters.revive(best):
                return Obstacle(best[0], "the bound has grown beyond use")
        faults.check_estimate(step, best, filters.size)
        return best

    def correct(self, data: Data, predicted: Enclosure | None) -> tuple[Enclosure | None, str]:
        """Return where the present state lies, given the present sample too, and the alarm."""
        (examined, finding), faults = self._examine(data), self.faults
        if finding.contradiction:
            X = None if finding.outside else faults.X
            return predicted and X and self.directions.around(
                predicted[0], [X]
            ), finding.contradiction
        if predicted is not None and data.now.step > faults.held_until:
            if finding.outside:  # Then the state bound may have no part in it.
                predicted = self.filters.best(None)
            if isinstance(examined, Screening):
                predicted = self.filters.corrected(predicted, examined)
            elif self._steady is not None:
                predicted = self._steady.corrected(predicted, examined)
        return predicted, faults.alarm or finding.text

    def paper_errors(self) -> Array:
        """Return the error generators of the paper's filter, which the certificate is for."""
        return (self._steady.errors() if self._steady else self.filters.errors).generators(FIXED)

    def jump(self, *, back: bool) -> None:
        """The next sample does not follow the last."""
        self._leave_steady_state()
        self.faults.jump(back=back)
        self.check = ResidualCheck(self.model, self.directions)

    def translate(self, delta: Array) -> None:
        """Move all estimates, because the state itself has jumped by just that."""
        self._leave_steady_state()
        self.filters.assign(self.filters.x + delta, self.filters.widths)
        self.faults.translate(self.model.C @ delta)

    def _examine(self, data: Data) -> tuple[Screening | Passed, Finding]:
        """Check the sample. `advance` reuses what `correct` has found."""
        now, u, y, parents, uncertain = data
        key, faults = (now, u.tobytes(), y.tobytes()), self.faults
        if self._examined is not None and self._examined[0] == key and not self.outputs.parents:
            return self._examined[1:]
        sample = self.outputs.read(u, y, parents, uncertain)
        usual = self._steady and not (faults.alarm or faults.assumptions.check_input(now.step, u))
        if usual and self._steady and (passed := self._steady.examine(sample)):
            self._examined = key, passed, _NO_FINDING
            return passed, _NO_FINDING
        self._leave_steady_state()
        screening = self.check.screen(
            now.step, sample, None if self.mode is Mode.LOST else self.filters
        )
        finding = faults.examine(now.step, u, screening, self.mode is Mode.TRACKING)
        self._examined = key, screening, finding
        return screening, finding

    def _advance_plainly(self, data: Data, outputs: Mapping[str, Array]) -> Obstacle | None:
        self._leave_steady_state()
        (now, u, _, parents, uncertain), faults, filters = data, self.faults, self.filters
        screening, finding = self._examine(data)
        assert isinstance(screening, Screening)
        faults.act(now.step, finding, screening, self.mode is Mode.LOST)
        self.check.record(now.step, screening)
        forcing = self._dynamics.read(u, parents, outputs, faults.trust)
        if forcing.contradiction and not finding.contradiction:
            faults.withdraw(now.step + 1, forcing.contradiction)
        self.had_all_data = forcing.complete and screening.sample.measured is None

        reason = forcing.unbounded
        if now.step < faults.held_until:
            reason = faults.held_for
        elif self.mode is Mode.LOST:
            reason = now.reason or "it has lost track"
        if reason:
            x = filters.predict(self.model.deviation(now.x), screening.measurement, forcing)
            return Obstacle(x, reason)

        if uncertain:
            if self._links is None or self._links.names != sorted(uncertain):
                self._links = UncertainLinks(self.design, self.model, uncertain)
            self._links.add_to(forcing, now, u, parents, faults.trust)
        filters.step(screening, forcing)
        self.mode = Mode.TRACKING
        usual = self.had_all_data and not (uncertain or faults.alarm)
        if filters.has_settled() and usual and SteadyState.fits(self.model, self._dynamics):
            parts = self.model, self.directions, filters, self._dynamics, faults.assumptions
            self._steady = SteadyState(*parts, screening.sample)
        return None

    def _advance_steadily(self, data: Data, outputs: Mapping[str, Array]) -> bool:
        if self._steady is None or data.uncertain or data.now.step < self.faults.held_until:
            return False
        steady, passed = self._steady, self._examine(data)[0]
        if isinstance(passed, Screening) or not steady.advance(
            passed, data.u, data.parents, outputs
        ):
            return False
        self.check.record_use(steady.residual_use(passed))
        return True

    def _leave_steady_state(self) -> None:
        if self._steady is not None:
            self.filters.errors, self.faults.previous = self._steady.errors(), self._steady.previous
            self._steady = self._examined = None
