"""What goes into the design of one estimator, and what comes out."""

from __future__ import annotations

from dataclasses import dataclass, field

from pnp_estimator.design.certificate import Certificate
from pnp_estimator.design.gains import Gains
from pnp_estimator.model.local import LocalModel, LocalProblem
from pnp_estimator.model.scenario import DesignOptions


@dataclass(frozen=True, eq=False)
class Job:
    """One design to do. `old` gains are a candidate; with `keep`, they stay if they certify."""

    problem: LocalProblem
    options: DesignOptions
    old: Gains | None = None
    keep: bool = False


@dataclass(frozen=True, eq=False)
class Verdict:
    """What others learn of a design; msg/Verdict.msg has the same fields."""

    name: str
    feasible: bool
    reason: str
    beta: float
    gamma: float
    usage: float
    kept_gain: bool


@dataclass(frozen=True, eq=False)
class Design:
    """A discrete model with gains and their certificate.

    `reason` is None if the design is feasible. Otherwise it says why not and what would help, and
    `gains` are the best that were found. `kept_gain`: L_ii is the one from before a plug change.
    """

    model: LocalModel
    gains: Gains
    certificate: Certificate
    reason: str | None
    kept_gain: bool = False
    options: DesignOptions = field(default_factory=DesignOptions)

    @property
    def feasible(self) -> bool:
        return self.reason is None

    @property
    def verdict(self) -> Verdict:
        c, name = self.certificate, self.model.subsystem.name
        return Verdict(
            name, self.feasible, self.reason or "", c.beta, c.gamma, c.usage, self.kept_gain
        )


@dataclass(frozen=True, eq=False)
class Outcome:
    """The answer to a plug change; srv/PlugIn.srv describes the fields."""

    name: str
    plug_in: bool
    accepted: bool
    changed: bool
    message: str
    step: int = 0
    e_guaranteed: bool = False
    verdicts: tuple[Verdict, ...] = ()
