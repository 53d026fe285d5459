"""A network together with how to design for it and how to simulate it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from pnp_estimator.errors import InputError
from pnp_estimator.model.arrays import vector
from pnp_estimator.model.network import Change, Network
from pnp_estimator.model.sensors import LogOptions


def _one_of(value: str, key: str, *choices: str) -> None:
    if value not in choices:
        raise InputError(f"must be {' or '.join(choices)}, but is {value!r}", key)


@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """The `design` section of a scenario file."""

    method: str = "direct"
    parent_outputs: bool | None = None
    coupling_norm: str = "frobenius"
    margin: float = 1e-3
    decay_rate: float | None = None
    filter: str | None = None

    def __post_init__(self) -> None:
        _one_of(self.method, "method", "direct", "lq")
        _one_of(self.coupling_norm, "coupling_norm", "frobenius", "l1")
        if self.filter is not None:
            _one_of(self.filter, "filter", "adaptive", "fixed")
        if not 0 <= self.margin <= 1:
            raise InputError("must lie between 0 and 1", "margin")
        if self.decay_rate is not None and not 0 < self.decay_rate < 1:
            raise InputError("must lie strictly between 0 and 1", "decay_rate")

    @property
    def adaptive(self) -> bool:
        """Whether the adaptive filter runs beside the paper's estimator. By default not for lq."""
        return self.method != "lq" if self.filter is None else self.filter == "adaptive"

    def may_use_output(self, link_allows: bool) -> bool:
        """Return delta_ij: `parent_outputs`, where it is set, overrules the link."""
        return link_allows if self.parent_outputs is None else self.parent_outputs


@dataclass(frozen=True, kw_only=True)
class Signal:
    """``u(k) = offset + amplitude * sin(frequency * k + phase)``; one value, or one per input."""

    offset: tuple[float, ...] = (0.0,)
    amplitude: tuple[float, ...] = (0.0,)
    frequency: tuple[float, ...] = (1.0,)
    phase: tuple[float, ...] = (0.0,)


@dataclass(frozen=True, kw_only=True)
class SimulationOptions:
    """The `simulation` section of a scenario file."""

    steps: int = 1000
    seed: int = 0
    disturbance: str = "uniform"
    disturbance_scale: float = 1.0
    dropout: float = 0.0
    physical: bool = False
    input: Signal = Signal()
    inputs: Mapping[str, Signal] = field(default_factory=dict)
    initial_states: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _one_of(self.disturbance, "disturbance", "uniform", "vertex", "none")
        if self.steps < 1:
            raise InputError("must be at least 1", "steps")
        if self.seed < 0:
            raise InputError("cannot be negative", "seed")
        if not (math.isfinite(self.disturbance_scale) and self.disturbance_scale >= 0):
            raise InputError("must be a finite number, 0 or more", "disturbance_scale")
        if not 0 <= self.dropout <= 1:
            raise InputError("must lie between 0 and 1", "dropout")


@dataclass(frozen=True, eq=False)
class Event:
    """A change that takes effect at `step`."""

    step: int
    change: Change


@dataclass(frozen=True, eq=False)
class Scenario:
    """What a scenario file holds."""

    network: Network
    _: KW_ONLY
    title: str = ""
    design: DesignOptions = field(default_factory=DesignOptions)
    simulation: SimulationOptions = field(default_factory=SimulationOptions)
    schedule: tuple[Event, ...] = ()
    log: LogOptions = field(default_factory=LogOptions)

    def __post_init__(self) -> None:
        network = self.network
        for index, event in enumerate(self.schedule):
            try:
                if event.step < (self.schedule[index - 1].step if index else 0):
                    raise InputError("steps start at 0 and cannot go back", "step")
                network = network.after(event.change)
            except InputError as error:
                raise error.under("schedule", index) from None
        try:
            self._check_simulation(network)
        except InputError as error:
            raise error.under("simulation") from None

    def _check_simulation(self, network: Network) -> None:
        options = self.simulation
        if options.physical and not network.continuous:
            raise InputError("needs `continuous: true`", "physical")
        for key, names in (("inputs", options.inputs), ("initial_states", options.initial_states)):
            for name in names:
                if name not in network:
                    raise InputError("there is no such subsystem", key, name)
        for s in network.subsystems:
            place = ("inputs", s.name) if s.name in options.inputs else ("input",)
            try:
                for key, values in vars(options.inputs.get(s.name, options.input)).items():
                    vector(values[0] if len(values) == 1 else values, key, s.B.shape[1])
            except InputError as error:
                raise error.under(*place) from None
            if s.name in options.initial_states:
                try:
                    vector(options.initial_states[s.name], s.name, len(s.A))
                except InputError as error:
                    raise error.under("initial_states") from None
