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
    """One step of a run: the estimates of all subsystems that are plugged at that step.

    Attributes
    ----------
    step : int
    estimates : mapping of str to Estimate
        By subsystem, from the data of earlier steps.
    designs : mapping of str to Design
        The designs in force.
    truth : mapping of str to (n,) array
        The true states. Empty unless the plant is simulated.
    outcomes : tuple of Outcome
        The answers to the plug changes that were asked for this step.
    samples : mapping of str to ((m,) array, (p,) array)
        This step's (u, y), which the next estimates will use.
    current : mapping of str to Estimate
        The estimates that also use this step's sample. Empty unless they were asked for.

    Examples
    --------
    >>> from pnp_estimator import load_scenario, simulate
    >>> frame = next(simulate(load_scenario("quadruple_tank")))
    >>> frame.step, sorted(frame.estimates), frame.truth["pump1"].shape
    (0, ['pump1', 'pump2'], (2,))
    """

    step: int
    estimates: Mapping[str, Estimate]
    designs: Mapping[str, Design]
    truth: Mapping[str, Array]
    outcomes: tuple[Outcome, ...] = ()
    samples: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)
    current: Mapping[str, Estimate] = field(default_factory=dict)
