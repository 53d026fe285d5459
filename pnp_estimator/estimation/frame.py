"""One step of a run, as `simulate`, `replay` and the demo hand it to writers and reports."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from pnp_estimator.design.result import Design, Outcome
from pnp_estimator.estimation.estimate import Estimate
from pnp_estimator.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Row:
    """One step of a log: (u, y) by subsystem. NaN, or an absent subsystem, is missing data."""

    step: int
    samples: Mapping[str, tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Frame:
    """The estimates of all subsystems that are plugged at `step`, and the designs in force.

    `truth` is empty unless the plant is simulated. `outcomes` answers the plug changes that were
    asked for this step. `samples` holds the step's (u, y), which the next estimates will use.
    """

    step: int
    estimates: Mapping[str, Estimate]
    designs: Mapping[str, Design]
    truth: Mapping[str, Array]
    outcomes: tuple[Outcome, ...] = ()
    samples: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)
