"""What a manager must not forget when it is killed."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field

from pnp_estimator.coordination.protocol import AnyChange
from pnp_estimator.design.gains import Gains
from pnp_estimator.model.network import Network
from pnp_estimator.model.scenario import DesignOptions, Scenario, SimulationOptions


@dataclass(frozen=True, eq=False)
class Base:
    """The scenario as it was at the start; its file may have been edited since."""

    network: Network
    title: str
    design: DesignOptions
    simulation: SimulationOptions

    def scenario(self, network: Network) -> Scenario:
        """Return the scenario for `network`, without a schedule."""
        options = self.simulation
        options = dataclasses.replace(
            options,
            inputs={k: v for k, v in options.inputs.items() if k in network},
            initial_states={k: v for k, v in options.initial_states.items() if k in network},
        )
        return Scenario(network, title=self.title, design=self.design, simulation=options)


@dataclass(frozen=True, eq=False)
class Entry:
    """A change at `step`, or within `window` steps from there.

    `gains` are those that a new design might not find again, by subsystem. `forced`: the plant had
    changed already. `undoes`: the change before it was still under way, and is taken back.
    """

    number: int
    what: AnyChange
    step: int
    gains: Mapping[str, Gains]
    uncertified: tuple[str, ...]
    window: int = 0
    forced: bool = False
    undoes: bool = False

    @property
    def name(self) -> str:
        return self.what.change.name


@dataclass(frozen=True)
class Started:
    """A process of the manager's own. It is written down before it starts, and so has no id.

    A journal that does give an id, with the time of its birth, is taken at its word.
    """

    pid: int = 0
    birth: str = ""


@dataclass(frozen=True, eq=False)
class Ledger:
    """`undecided` has been put to the simulator. `passed`: the latest change has taken effect."""

    decided: tuple[Entry, ...] = ()
    undecided: Entry | None = None
    passed: bool = True
    processes: Mapping[str, Started] = field(default_factory=dict)
