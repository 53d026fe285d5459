"""The local state estimator: the same object in `simulate`, `replay` and the ROS node.

The arithmetic is in `paper`, `filters` and `adaptive`. This file decides what may be claimed.
"""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pnp_estimator.design.result import Design
from pnp_estimator.errors import InputError
from pnp_estimator.estimation.assumptions import Assumptions, Standing
from pnp_estimator.estimation.bank import FIXED, FilterBank
from pnp_estimator.estimation.estimate import CERTIFIED, CONVERGING, INCONSISTENT, Estimate
from pnp_estimator.estimation.faults import FaultMonitor, Finding
from pnp_estimator.estimation.forcing import Forcing, StateEquation
from pnp_estimator.estimation.forecast import stays_inside
from pnp_estimator.estimation.live_bound import Directions, Enclosure
from pnp_estimator.estimation.measurement import OutputEquation
from pnp_estimator.estimation.residuals import ResidualCheck, Screening
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.estimation.window import UncertainLinks
from pnp_estimator.model import zonotope
from pnp_estimator.model.arrays import LARGEST, Array, vector

_NOTHING: Mapping[str, Any] = MappingProxyType({})


class Mode(enum.Enum):
    """What the published bound rests on."""

    TRACKING = enum.auto()  # On the filters.
    FALLEN_BACK = enum.auto()  # On the state bound alone.
    LOST = enum.auto()  # On nothing: it is infinite.


class Estimator:
    """Estimates one subsystem's state, with a bound that holds while the model's bounds do.

    It starts from the subsystem's `initial_estimate`. The state is taken to lie within
    `initial_error_bound` of that if it is stated, else in `state_bound`, else within E.

    Parameters
    ----------
    design : Design
        From `design_network`.
    step : int
        The step of the first estimate.

    Attributes
    ----------
    estimate : Estimate
        The latest result, from the data of the steps before its own.
    had_all_data : bool
        Whether nothing was missing in the latest step.

    Examples
    --------
    >>> from pnp_estimator import Estimator, Network, Subsystem, design_network
    >>> tank = Subsystem("tank", A=0.9, B=1, C=1, error_bound=1, noise_bound=0.1, state_bound=20)
    >>> estimator = Estimator(design_network(Network([tank], sample_time=1))["tank"])
    >>> estimator.estimate.status, estimator.current(u=[1], y=[10]).x.round(2)
    ('converging', array([10.]))
    >>> estimate = estimator.step(u=[1], y=[10])
    >>> estimate.step, estimate.status, estimate.x.round(1), estimate.bound.round(1)
    (1, 'certified', array([10.]), array([0.1]))
    """

    estimate: Estimate
    had_all_data = True
    _mode: Mode
    _best: Enclosure | None  # What `estimate` says, in scaled states.
    _settled: bool
    _examined: tuple[object, Screening, Finding] | None
    _links: UncertainLinks | None

    def __init__(self, design: Design, *, step: int = 0) -> None:
        self._faults = FaultMonitor(self._load(design))
        self.estimate = self._claim(step, None, "", "", self._model.x0)
        self.start(step=step)

    @property
    def design(self) -> Design:
        """The design in force."""
        return self._design

    @property
    def known_settled(self) -> bool:
        """Whether an earlier `stays_inside` has said yes, and still holds."""
        return self._settled

    @property
    def output_parents(self) -> tuple[str, ...]:
        """The parents whose states some outputs depend on."""
        return self._outputs.parents

    @property
    def residual_use(self) -> Array:
        """For each output, the largest share of its allowed residual in the last 100 steps.

        Above 1 is a contradiction. Samples that were rejected as stated outliers do not count.
        """
        return self._check.use

    def step(
        self,
        u: ArrayLike,
        y: ArrayLike,
        parents: Mapping[str, Estimate] = _NOTHING,
        outputs: Mapping[str, Array] = _NOTHING,
        uncertain: Collection[str] = (),
    ) -> Estimate:
        """Use the data of the step that `estimate` is for, and return the next estimate.

        Parameters
        ----------
        u : (m,) array_like
        y : (p,) array_like
            The sample, in absolute values. NaN is a missing value.
        parents : mapping of str to Estimate
            The parents' estimates for that step. A parent that was not heard is left out.
        outputs : mapping of str to (p_j,) array
            The parents' y. Any may be left out.
        uncertain : collection of str
            Parents whose links may be made or opened at any time during this sample.
        """
        now, faults = self.estimate, self._faults
        u, screening, finding = self._examine(u, y, parents, uncertain)
        faults.hear(step := now.step + 1, parents)
        faults.act(now.step, finding, screening, self._mode is Mode.LOST)
        self._check.record(now.step, screening)
        forcing = self._dynamics.read(u, parents, outputs, faults.trust)
        if forcing.contradiction and not finding.contradiction:
            faults.withdraw(step, forcing.contradiction)
        self.had_all_data = forcing.complete and screening.sample.measured is None

        if obstacle := self._obstacle(step, forcing):
            x = self._model.deviation(now.x)
            x = self._filters.predict(x, screening.measurement, forcing)
            return self._fall_back(step, x, obstacle)
        if uncertain:
            if self._links is None or self._links.names != sorted(uncertain):
                self._links = UncertainLinks(self._design, self._model, uncertain)
            self._links.add_to(forcing, now, u, parents, faults.trust)
        if self._settled:
            inside = all(parent.share <= 1 for parent in parents.values())
            self._settled = inside and self.had_all_data and not uncertain
        self._filters.step(screening, forcing)
        best = self._filters.best(faults.X, mix=bool(uncertain))
        if not self._filters.revive(best):
            return self._fall_back(step, best[0], "the bound has grown beyond use")
        faults.check_estimate(step, best, self._filters.size)
        self._mode = Mode.TRACKING
        return self._publish(step, best, "")

    def current(
        self,
        u: ArrayLike,
        y: ArrayLike,
        parents: Mapping[str, Estimate] = _NOTHING,
        uncertain: Collection[str] = (),
    ) -> Estimate:
        """Return the estimate for the step of `estimate` that also uses that step's own sample.

        It changes nothing, so call it before `step`, whose arguments it shares. It needs no parent,
        except that an output which sees one of `output_parents` is left out without it.
        """
        now, faults, best = self.estimate, self._faults, self._best
        u, screening, finding = self._examine(u, y, parents, uncertain)
        alarm = faults.alarm or finding.text
        if finding.contradiction:
            X, alarm = None if finding.outside else faults.X, finding.contradiction
            best = best and X and self._directions.around(best[0], [X])
        elif best is not None and now.step > faults.held_until:
            predicted = self._filters.best(None) if finding.outside else best
            best = self._filters.corrected(predicted, screening)
        return self._claim(now.step, best, now.reason, alarm, now.x)

    def start(self, *, step: int = 0) -> Estimate:
        """Start afresh from the subsystem's `initial_estimate`, as a new estimator does."""
        return self.reset(estimate=self._model.subsystem.initial_estimate, step=step)

    def reset(
        self,
        *,
        estimate: ArrayLike | None = None,
        bound: zonotope.Bound | None = None,
        step: int | None = None,
    ) -> Estimate:
        """Start afresh: the caller vouches that the state is within `bound` of `estimate`.

        Parameters
        ----------
        estimate : (n,) array_like, optional
            By default the running estimate.
        bound : float, (n,) array_like or Zonotope, optional
            By default `initial_error_bound`. Without that the state is anywhere in `state_bound`,
            and without that within E of the estimate.
        step : int, optional
            By default the present step.
        """
        model, s = self._model, self._model.subsystem
        x = self.estimate.x if estimate is None else vector(estimate, "estimate", model.n)
        start = s.start_set if bound is None else bound
        if not (isinstance(start, zonotope.Zonotope) and len(start.generators) == model.n):
            start = zonotope.bound(start, "bound", model.n)
        step = self._turn_to(step)
        self._faults.clear()
        self._settled, x, X = False, model.deviation(x), self._faults.X
        if bound is not None or s.starts_known:
            self._mode = Mode.TRACKING
            self._filters.start(x, x, start.generators.T / model.state_scale)
        elif X is not None:
            self._mode = Mode.FALLEN_BACK
            self._filters.start(x, X[0], self._faults.assumptions.X_rows)
        else:
            return self._fall_back(step, x, "the data have contradicted state_bound")
        return self._publish(step, (x, self._filters.widths[FIXED]), "")

    def lose_track(
        self, reason: str, *, step: int | None = None, withdraw: bool = False
    ) -> Estimate:
        """Rely on `state_bound` alone from here, or claim nothing if there is none.

        Parameters
        ----------
        reason : str
            What the estimate gives as the cause.
        step : int, optional
            Jump to this step.
        withdraw : bool
            Tell the descendants that earlier bounds may have been false.
        """
        step = self._turn_to(step)
        if withdraw:
            self._faults.withdraw(step, reason)
        return self._fall_back(step, self._model.deviation(self.estimate.x), reason)

    def switch(self, design: Design) -> None:
        """Go on under another design for the same subsystem, keeping the estimate and its bound."""
        old, new = self._design.model, design.model
        a, b = old.subsystem, new.subsystem
        pairs = (a.error_bound.generators, b.error_bound.generators), (a.C, b.C), (a.x0, b.x0)
        if not all(np.array_equal(*pair) for pair in pairs):
            raise InputError("a switch cannot change C, error_bound or operating_point", b.name)
        filters, check = self._filters, self._check
        self._faults.switch(self._load(design), old.parents.keys() - new.parents.keys())
        self._filters.go_on_from(filters)
        self._check.take_over(check)
        self._settled = False
        if self._best is not None:
            self._best = self._best[0], self._directions.of_box(self._best[1][: self._model.n])

    def stays_inside(self, design: Design | None = None, *, step: int | None = None) -> bool:
        """Say whether the error provably stays in E from now on, also through a switch at `step`.

        That is, as long as no data go missing and the parents' errors stay in theirs.
        """
        if self.estimate.share > 1 or self.estimate.step <= self._faults.held_until:
            return False
        errors = self._filters.errors.generators(FIXED)
        if design is None:
            # The set that was checked contains all later ones, for as long as the premise holds.
            self._settled = self._settled or stays_inside(errors, self._design)
            return self._settled
        steps = 0 if step is None else step - self.estimate.step
        return stays_inside(errors, design, self._design, steps)

    def _load(self, design: Design) -> Assumptions:
        self._design, self._model = design, (model := ScaledModel(design))
        self._directions = directions = Directions(model)
        self._outputs, self._dynamics = OutputEquation(model), StateEquation(model)
        usual = self._dynamics.usual
        self._filters = FilterBank(design, model, directions, usual.rows(np.ones(usual.factors)))
        self._check = ResidualCheck(model, directions)
        self._links = self._examined = None
        return Assumptions(model, directions, design.model.advert.drift)

    def _translate(self, delta: Array) -> None:
        """Move the estimate by `delta`, because the state itself has jumped by just that."""
        scaled = delta / self._model.state_scale
        self._filters.x = self._filters.x + scaled
        self._faults.translate(self._model.C @ scaled)
        self._best = self._best and (self._best[0] + scaled, self._best[1])
        self.estimate = dataclasses.replace(self.estimate, x=self.estimate.x + delta)

    def _turn_to(self, step: int | None) -> int:
        if step is None or step == self.estimate.step:
            return self.estimate.step
        self._faults.jump(back=step < self.estimate.step)
        self._check = ResidualCheck(self._model, self._directions)
        return step

    def _examine(
        self,
        u: ArrayLike,
        y: ArrayLike,
        parents: Mapping[str, Estimate],
        uncertain: Collection[str],
    ) -> tuple[Array, Screening, Finding]:
        """Check the arguments, then the sample. `step` reuses what `current` has found."""
        u, y, model = np.asarray(u, dtype=float), np.asarray(y, dtype=float), self._model
        if u.shape != (model.m,) or y.shape != (model.p,):
            raise InputError(
                f"u and y must be lists of {model.m} and {model.p}, but are {u.shape} and {y.shape}"
            )
        step = self.estimate.step
        for name, parent in parents.items():
            if parent.step != step:
                raise InputError(f"the estimate is for step {parent.step}, not {step}", name)
        for name in uncertain:
            if name not in self._design.model.parents:
                raise InputError("is no parent under the design in force", "uncertain", name)
        key = self.estimate, u.tobytes(), y.tobytes()
        if self._examined is None or self._examined[0] != key or self._outputs.parents:
            sample = self._outputs.read(u, y, parents, uncertain)
            filters = None if self._mode is Mode.LOST else self._filters
            screening = self._check.screen(step, sample, filters)
            finding = self._faults.examine(step, u, screening, self._mode is Mode.TRACKING)
            self._examined = key, screening, finding
        return u, self._examined[1], self._examined[2]

    def _obstacle(self, step: int, forcing: Forcing) -> str:
        """Return why the filters cannot give the bound of `step`, if they cannot."""
        if step <= self._faults.held_until:
            return self._faults.held_for
        if self._mode is Mode.LOST:
            return self.estimate.reason or "it has lost track"
        return forcing.unbounded

    def _fall_back(self, step: int, x: Array, reason: str) -> Estimate:
        """Give up what the filters know. `x` is the running estimate."""
        x, X, filters = np.where(np.abs(x) <= LARGEST, x, 0.0), self._faults.X, self._filters
        self._settled = False
        if X is None:
            self._mode, self._best, x = Mode.LOST, None, self._model.absolute(x)
            self.estimate = self._claim(step, None, reason, self._faults.alarm, x)
            return self.estimate
        x = np.clip(x, X[0] - X[1][: len(x)], X[0] + X[1][: len(x)])
        filters.start(x, X[0], self._faults.assumptions.X_rows)
        self._mode = Mode.FALLEN_BACK
        # A withdrawal lasts for steps on end, during which the running estimate is of more use
        # than the middle of the state bound.
        held = step <= self._faults.held_until
        return self._publish(step, (x, filters.widths[FIXED]) if held else filters.best(X), reason)

    def _publish(self, step: int, best: Enclosure, reason: str) -> Estimate:
        self._best = best
        self.estimate = self._claim(step, best, reason, self._faults.alarm, self.estimate.x)
        return self.estimate

    def _claim(
        self, step: int, best: Enclosure | None, reason: str, alarm: str, x: Array
    ) -> Estimate:
        """Without an enclosure, the estimate is the absolute `x`, and nothing is claimed of it."""
        if best is None:
            generators = self._model.subsystem.error_bound.generators.shape[1]
            bound, share, extent = np.full(len(x), np.inf), np.inf, np.full(generators, np.inf)
        else:
            x, bound, share, extent = self._directions.read(best)
        withdrawal, trust = self._faults.withdrawal, self._faults.trust
        return Estimate(
            step,
            x,
            bound,
            INCONSISTENT if alarm else CERTIFIED if share <= 1 else CONVERGING,
            share,
            alarm or reason,
            extent,
            withdrawal.until,
            withdrawal.span,
            trust.state_bound is not Standing.KEPT,
            not trust.rate_bound,
        )
