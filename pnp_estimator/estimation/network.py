"""All estimators of a network in one process, plugged by the same rules as on ROS."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from pnp_estimator.design import changes
from pnp_estimator.design.network import design_network, run_jobs
from pnp_estimator.design.result import Design, Job, Outcome
from pnp_estimator.errors import InfeasibleError, InputError
from pnp_estimator.estimation.estimate import CERTIFIED, Estimate
from pnp_estimator.estimation.estimator import Estimator
from pnp_estimator.estimation.forecast import newcomer_stays_inside
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.network import Change, Network
from pnp_estimator.model.scenario import DesignOptions, Event

Samples = Mapping[str, tuple[Array, Array]]
Progress = Callable[[Design], None] | None


class EstimatorNetwork:
    """Designs an estimator for each plugged subsystem, and steps them together from `step` on.

    Raises InfeasibleError unless all are certified. `progress` is called with each design.
    """

    def __init__(
        self,
        network: Network,
        options: DesignOptions | None = None,
        *,
        step: int = 0,
        progress: Progress = None,
    ) -> None:
        self._network, self._options, self._step = network, options or DesignOptions(), step
        designs = design_network(network, options, progress=progress)
        if failures := [f"{name}: {d.reason}" for name, d in designs.items() if not d.feasible]:
            raise InfeasibleError("\n".join(failures))
        self._estimators = {name: Estimator(d, step=step) for name, d in designs.items()}

    @property
    def network(self) -> Network:
        return self._network

    @property
    def estimators(self) -> Mapping[str, Estimator]:
        return self._estimators

    @property
    def estimates(self) -> dict[str, Estimate]:
        return {name: estimator.estimate for name, estimator in self._estimators.items()}

    @property
    def designs(self) -> dict[str, Design]:
        return {name: estimator.design for name, estimator in self._estimators.items()}

    def step(self, samples: Samples) -> dict[str, Estimate]:
        """Use this step's (u, y) by subsystem, and return the estimates of the next step."""
        for name, sample in samples.items():
            s = self._network[name]
            if (len(sample[0]), len(sample[1])) != (s.B.shape[1], len(s.C)):
                raise InputError(f"u and y must be lists of {s.B.shape[1]} and {len(s.C)}", name)
        _step_all(self._estimators, samples)
        self._step += 1
        return self.estimates

    def apply(self, change: Change, *, dry_run: bool = False) -> Outcome:
        """Make a plug change before this step's data are used, all or nothing."""
        after = self._network.after(change)
        if after is self._network:
            return changes.unchanged(change)
        running = self._estimators
        designs = run_jobs(
            {
                name: Job(
                    after.local(name),
                    self._options,
                    running[name].design.gains if name in running else None,
                    changes.keeps_gains(change),
                )
                for name in changes.touched(after, change)
            }
        )
        verdicts = [design.verdict for design in designs.values()]
        if not changes.admitted(change, verdicts):
            return changes.refused(change, verdicts)
        guaranteed = all(
            running[name].stays_inside(designs.get(name))
            if name in running
            else newcomer_stays_inside(designs[name])
            for name in after.plugged
        )
        if not dry_run:
            for name in designs.keys() & running.keys():
                running[name].switch(designs[name])
            self._network = after
            self._estimators = {
                name: running.get(name) or Estimator(designs[name], step=self._step)
                for name in after.plugged
            }
        return changes.accepted(change, verdicts, self._step, guaranteed, dry_run=dry_run)

    def apply_due(self, events: deque[Event]) -> Iterator[Outcome]:
        """Take the events that are due off a schedule, and make their changes one by one."""
        while events and events[0].step <= self._step:
            change = events.popleft().change
            try:
                yield self.apply(change)
            except InputError as error:  # It names a subsystem whose own plug-in was refused.
                yield changes.refused(change, cause=str(error))


def _step_all(estimators: Mapping[str, Estimator], samples: Samples) -> None:
    before = {name: estimator.estimate for name, estimator in estimators.items()}
    outputs = {name: y for name, (_, y) in samples.items()}
    for name, estimator in estimators.items():
        model = estimator.design.model
        u, y = samples.get(name) or (
            np.full(model.B.shape[1], np.nan),
            np.full(len(model.subsystem.C), np.nan),
        )
        estimator.step(u, y, {j: before[j] for j in model.parents}, outputs)


def cold_start_steps(designs: Mapping[str, Design], limit: int = 20_000) -> dict[str, int | None]:
    """Return the step from which each estimator is `certified` for good, after a start at step 0.

    With no data missing, the bounds do not depend on the data, so the plant may as well be at rest.
    None stands for a subsystem that is still not certified at `limit`.
    """
    estimators = {name: Estimator(design) for name, design in designs.items()}
    rest = {}
    for name, design in designs.items():
        estimators[name].reset(estimate=0.0)
        rest[name] = np.zeros(design.model.B.shape[1]), np.zeros(len(design.model.subsystem.C))
    first = dict.fromkeys(designs, 0)
    for step in range(limit):
        for name, estimator in estimators.items():
            if estimator.estimate.status != CERTIFIED:
                first[name] = step + 1
        inside = step % 16 == 0 and max(first.values(), default=0) <= step
        if inside and all(estimator.stays_inside() for estimator in estimators.values()):
            break
        _step_all(estimators, rest)
    return {name: step if step < limit else None for name, step in first.items()}
