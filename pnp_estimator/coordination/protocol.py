"""The payloads of srv/Command.srv."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from pnp_estimator.design.result import Design, Job
from pnp_estimator.model.network import Change, Network, PlugIn, Unplug
from pnp_estimator.model.scenario import SimulationOptions


@dataclass(frozen=True, eq=False)
class Assignment:
    """ASSIGN to an estimator. With a `change`, it waits for that switch before it starts."""

    job: Job
    change: int = 0
    decided_step: int | None = None
    vouched: bool = False
    even_uncertified: bool = False


@dataclass(frozen=True, eq=False)
class Preparation:
    """PREPARE to an estimator. It adds its own gains to `job`. Without a job, it is to leave."""

    job: Job | None
    forced: bool = False


@dataclass(frozen=True, eq=False)
class Listeners:
    """LINK: the nodes that must be matched, by the subsystem whose topic they read."""

    nodes: Mapping[str, tuple[str, ...]]
    parents_too: bool = False  # An estimator's own subscriptions to estimates must be matched,
    samples_too: bool = False  # and those to samples.


@dataclass(frozen=True, eq=False)
class Description:
    """The reply to DESCRIBE. `failure` says why `configure` failed."""

    instance: int
    state: str
    change: int = 0
    wiring: int = 0
    design: Design | None = None
    failure: str = ""


@dataclass(frozen=True, eq=False)
class Plant:
    """ASSIGN to the simulator."""

    network: Network
    options: SimulationOptions


@dataclass(frozen=True, eq=False)
class AnyChange:
    """A change in a form that can be encoded. PREPARE to the simulator."""

    plug_in: PlugIn | None
    unplug: Unplug | None

    @classmethod
    def of(cls, change: Change) -> AnyChange:
        return cls(change, None) if isinstance(change, PlugIn) else cls(None, change)

    @property
    def change(self) -> Change:
        change = self.plug_in or self.unplug
        assert change is not None
        return change
