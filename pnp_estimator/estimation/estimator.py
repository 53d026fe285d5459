"""The local state estimator: the same object in `simulate`, `replay` and the ROS node."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pnp_estimator.design.result import Design
from pnp_estimator.errors import InputError
from pnp_estimator.estimation.estimate import CERTIFIED, CONVERGING, INCONSISTENT, Estimate
from pnp_estimator.estimation.forecast import stays_inside
from pnp_estimator.estimation.live_bound import LiveBound
from pnp_estimator.estimation.update import Update
from pnp_estimator.estimation.withdrawal import Withdrawal
from pnp_estimator.model import zonotope
from pnp_estimator.model.arrays import LARGEST, Array, vector

_NOTHING: Mapping[str, Any] = MappingProxyType({})
_HOPELESS = 1e30  # Times E. A set this wide is dropped before it overflows.


class Estimator:
    """Estimates one subsystem's state, with a bound that holds while the model's bounds do.

    It starts at `step` from the subsystem's `initial_estimate` and `initial_error_bound`.
    `estimate` is always the latest result.
    """

    estimate: Estimate
    had_all_data = True  # In the latest step.

    def __init__(self, design: Design, *, step: int = 0) -> None:
        self._load(design)
        self._doubt = Withdrawal()
        self._hold_until, self._hold_reason, self._inconsistent = -1, "", False
        self.reset(estimate=design.model.subsystem.initial_estimate, step=step)

    @property
    def design(self) -> Design:
        return self._design

    @property
    def known_settled(self) -> bool:
        """Whether an earlier `stays_inside` has said yes, and still holds."""
        return self._settled

    def step(
        self,
        u: ArrayLike,
        y: ArrayLike,
        parents: Mapping[str, Estimate] = _NOTHING,
        outputs: Mapping[str, Array] = _NOTHING,
    ) -> Estimate:
        """Use the data of the step that `estimate` is for, and return the next estimate.

        `parents` holds the parents' estimates for that step and `outputs` their y. NaN in u or y is
        a missing value, and a parent may be left out of either.
        """
        now = self.estimate
        u, y = np.asarray(u, dtype=float), np.asarray(y, dtype=float)
        if (u.shape, y.shape) != self._shapes:
            wanted = " and ".join(str(size) for (size,) in self._shapes)
            raise InputError(f"u and y must be lists of {wanted}, but are {u.shape} and {y.shape}")
        for name, parent in parents.items():
            if parent.step != now.step:
                raise InputError(f"the estimate is for step {parent.step}, not {now.step}", name)
            if parent.share > 1:
                self._settled = False
        terms = self._update(now, self._reach, u, y, parents, outputs)
        step = now.step + 1
        self.had_all_data = terms.complete

        if source := self._doubt.hear(step, parents):
            self._hold(f"{source} has withdrawn its bounds")
        if terms.impossible is not None:
            return self._contradicted(step, terms.x, *self._update.outputs[terms.impossible])
        if step <= self._hold_until:
            return self._fall_back(step, terms.x, self._hold_reason)
        if self._is_void:
            return self._fall_back(step, terms.x, now.reason)
        self._inconsistent = False
        if terms.unbounded:
            return self._fall_back(step, terms.x, terms.unbounded)
        self._is_wide = False
        if terms.unusual is None:
            self._tube.set.advance(terms.sizes, terms.rounding)
        else:
            self._tube.set.advance_by(*terms.unusual, terms.rounding)
            self._settled = False
        if self._publish(step, terms.x, "").share > _HOPELESS:
            return self._fall_back(step, terms.x, "the bound has grown beyond use")
        return self.estimate

    def reset(
        self,
        *,
        estimate: ArrayLike | None = None,
        bound: zonotope.Bound | None = None,
        step: int | None = None,
    ) -> Estimate:
        """Start afresh: the caller vouches that the state is within `bound` of `estimate`.

        The defaults are the running estimate, `initial_error_bound` and the current step.
        """
        s = self._design.model.subsystem
        x = self.estimate.x if estimate is None else vector(estimate, "estimate", len(s.A))
        start = s.start_set if bound is None else zonotope.bound(bound, "bound", len(s.A))
        step = self.estimate.step if step is None else step
        self._turn_to(step)
        self._doubt.forget_parents()
        self._hold_until, self._inconsistent = -1, False
        self._is_void = self._is_wide = self._settled = False
        # The second block covers the rounding of state - estimate.
        rows = np.vstack([start.generators.T, np.diag(4 * np.spacing(np.abs(x)))[x != 0]])
        self._tube.set.restart(rows / self._tube.scale)
        return self._publish(step, x, "")

    def lose_track(
        self, reason: str, *, step: int | None = None, withdraw: bool = False
    ) -> Estimate:
        """Rely on `state_bound` alone from here, or claim nothing if there is none.

        `step` jumps to another step. `withdraw` tells the descendants that earlier bounds may have
        been false.
        """
        step = self.estimate.step if step is None else step
        self._turn_to(step)
        if withdraw:
            self._doubt.begin(step)
            self._hold(reason)
        return self._fall_back(step, self.estimate.x, reason)

    def switch(self, design: Design) -> None:
        """Go on under another design for the same subsystem, keeping the estimate and its bound."""
        old, new = self._design.model, design.model
        if not np.array_equal(
            old.subsystem.error_bound.generators, new.subsystem.error_bound.generators
        ) or not np.array_equal(old.subsystem.C, new.subsystem.C):
            raise InputError("a switch cannot change C or error_bound", new.subsystem.name)
        errors = self._tube.set
        self._load(design)
        self._tube.set.take_over(errors)
        self._settled = False
        for name in old.parents.keys() - new.parents.keys():
            self._doubt.forget(name)

    def stays_inside(self, design: Design | None = None, *, step: int | None = None) -> bool:
        """Say whether the error provably stays in E from now on, also through a switch at `step`.

        That is, as long as no data go missing and the parents' errors stay in theirs.
        """
        if self.estimate.share > 1:
            return False
        if design is None:
            # The set that was checked contains all later ones, for as long as the premise holds.
            self._settled = self._settled or stays_inside(self._tube.set.generators(), self._design)
            return self._settled
        steps = 0 if step is None else step - self.estimate.step
        return stays_inside(self._tube.set.generators(), design, self._design, steps)

    def _load(self, design: Design) -> None:
        self._design = design
        self._update = Update(design)
        self._tube = LiveBound(design, self._update)
        self._shapes = (design.model.B.shape[1],), (len(design.model.subsystem.C),)

    def _turn_to(self, step: int) -> None:
        if hasattr(self, "estimate") and step < self.estimate.step:
            self._doubt, self._hold_until = Withdrawal(), -1  # Its steps were those of another run.

    def _hold(self, reason: str) -> None:
        self._hold_until = self._doubt.until
        if not self._inconsistent:
            self._hold_reason = reason

    def _contradicted(self, step: int, x: Array, owner: str, index: int) -> Estimate:
        self._doubt.begin(step)
        if owner:
            self._hold(f"output {index} of {owner} contradicts that estimator's bound")
            return self._fall_back(step, x, self._hold_reason)
        output = self._design.model.subsystem.output_names[index]
        # A second contradiction in a row is one of state_bound itself, or the sensor is broken.
        trusted = not (self._is_wide and self._inconsistent)
        self._inconsistent = False
        self._hold(f"the model and its bounds cannot explain the output {output}")
        self._inconsistent = True
        self._fall_back(step, x, self._hold_reason)
        if not trusted:
            self.estimate = self._void(step, self.estimate.x, f"{output} contradicts state_bound")
        return self.estimate

    def _fall_back(self, step: int, x: Array, reason: str) -> Estimate:
        X = self._design.model.subsystem.state_bound
        x = np.where(np.abs(x) <= LARGEST, x, 0.0)
        self._settled = False
        if X is None:
            self._is_void, self._reach = True, np.full(self._shapes[1], np.inf)
            self.estimate = self._void(step, x, reason)
            return self.estimate
        x = np.clip(x, -X.half_widths, X.half_widths)
        self._is_wide = True
        self._tube.set.restart(np.vstack([X.generators.T, x]) / self._tube.scale)
        return self._publish(step, x, reason)

    def _void(self, step: int, x: Array, reason: str) -> Estimate:
        status = INCONSISTENT if self._inconsistent else CONVERGING
        extent = np.full(self._design.model.subsystem.error_bound.generators.shape[1], np.inf)
        bound, doubt = np.full(len(x), np.inf), self._doubt
        return Estimate(step, x, bound, status, np.inf, reason, extent, doubt.until, doubt.span)

    def _publish(self, step: int, x: Array, reason: str) -> Estimate:
        bound, share, extent, self._reach = self._tube.read(x)
        status = INCONSISTENT if self._inconsistent else CERTIFIED if share <= 1 else CONVERGING
        doubt = self._doubt
        self.estimate = Estimate(
            step, x, bound, status, share, reason, extent, doubt.until, doubt.span
        )
        return self.estimate
