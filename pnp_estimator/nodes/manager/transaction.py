"""One plug change on a running network, all or nothing. docs/plugging.md has the protocol."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import random
from collections.abc import Callable
from typing import TypeVar

from pnp_estimator.coordination.protocol import AnyChange, Assignment, Preparation
from pnp_estimator.design import changes
from pnp_estimator.design.result import Design, Job, Outcome, Verdict
from pnp_estimator.errors import InputError, NetworkError
from pnp_estimator.model.codec import decode
from pnp_estimator.model.network import Change, PlugIn
from pnp_estimator.nodes.manager.journal import Entry
from pnp_estimator.nodes.manager.peer import Verb
from pnp_estimator.nodes.manager.reconciler import Reconciler
from pnp_estimator.nodes.manager.registry import side_by_side

T = TypeVar("T")


class Transaction:
    """`step` is the one asked for, or 0. `phase` is told what the manager is doing."""

    def __init__(
        self,
        reconciler: Reconciler,
        change: Change,
        step: int,
        lead: float,
        phase: Callable[[str], None],
    ) -> None:
        self._reconciler, self._registry, self._change = reconciler, reconciler.registry, change
        self._asked, self._lead, self._phase = step, lead, phase
        self._number = random.SystemRandom().randrange(1, 2**63)
        self._newcomer = change.name if isinstance(change, PlugIn) else None
        self._involved: list[str] = []  # Who must hear the decision.
        self._designs: dict[str, Design] = {}
        self._verdicts: dict[str, Verdict] = {}

    def run(self, *, dry_run: bool) -> Outcome:
        """Raises InputError if the request does not fit the network."""
        reconciler, change = self._reconciler, self._change
        if self._asked < 0:
            raise InputError("cannot be negative", "step")
        try:
            reconciler.resolve()
            self._after = reconciler.network.after(change)
            if self._after is reconciler.network:
                return changes.unchanged(change)
            if self._registry.simulator is not None:
                reconciler.base.scenario(self._after)  # The simulated inputs must fit the newcomer.
            self._phase("waiting for the change before it")
            reconciler.await_switch()
        except NetworkError as error:
            return changes.refused(change, cause=str(error))
        decided = False
        try:
            self._prepare()
            if not changes.admitted(change, self._verdicts.values()):
                return changes.refused(change, list(self._verdicts.values()))
            if not dry_run:
                self._link()
            step, guaranteed = self._agree(dry_run)
            decided = not dry_run and self._decide(step)
            verdicts = list(self._verdicts.values())
            return changes.accepted(change, verdicts, step, guaranteed, dry_run=dry_run)
        except NetworkError as error:
            outcome = changes.refused(change, list(self._verdicts.values()), str(error))
            if reconciler.journal.ledger.undecided is None:
                return outcome
            message = f"{error}. It decides the change once it is back; the topology will tell."
            return dataclasses.replace(outcome, message=message)
        finally:
            if reconciler.journal.ledger.undecided is None:
                self._announce(decided)

    def _each(self, work: Callable[[str], T | None]) -> dict[str, T]:
        """Work with all involved. A forced change goes on without those that fail."""

        def attempt(name: str) -> T | None:
            try:
                return work(name)
            except NetworkError as error:
                if not changes.is_forced(self._change):
                    raise
                self._involved.remove(name)
                if name != self._change.name:
                    self._designs.pop(name, None)
                    figures = (math.inf,) * 3
                    self._verdicts[name] = Verdict(name, False, str(error), *figures, False)
                return None

        results = side_by_side(self._involved, attempt)
        return {name: result for name, result in results.items() if result is not None}

    def _prepare(self) -> None:
        self._phase("designing")
        touched = changes.touched(self._after, self._change)
        self._involved = list(dict.fromkeys((self._change.name, *touched)))
        self._registry[self._change.name]
        if (simulator := self._registry.simulator) is not None:
            simulator.tell(Verb.PREPARE, self._number, payload=AnyChange.of(self._change))
        self._designs = self._each(self._design)
        self._verdicts = {
            name: self._verdicts.get(name) or self._designs[name].verdict for name in touched
        }

    def _design(self, name: str) -> Design | None:
        peer, job = self._registry[name], None
        if self._after[name].plugged:
            keep = changes.keeps_gains(self._change)
            job = Job(self._after.local(name), self._reconciler.base.design, None, keep)
        if job is not None and name == self._newcomer:
            self._registry.summon(name)
            vouched = self._after[name].starts_known
            now = self._reconciler.adopt(name, Assignment(job, self._number, vouched=vouched))
            if now.design is None:
                raise NetworkError(f"{peer.label} cannot configure: {now.failure}")
            return now.design
        if not (beat := peer.alive) or beat.state != "active":
            hint = "" if job else "; if the subsystem is gone, unplug it by force"
            raise NetworkError(f"{peer.label} is {beat.state if beat else 'silent'}{hint}")
        preparation = Preparation(job, changes.is_forced(self._change))
        reply = peer.tell(Verb.PREPARE, self._number, payload=preparation)
        return decode(Design, reply.payload) if job else None

    def _link(self) -> None:
        self._phase("linking")
        registry, timeout = self._registry, self._registry.deadlines.answer
        if self._newcomer is not None:
            registry[self._newcomer].transition("activate")
            registry.link(self._designs, self._number, timeout)
            registry.link_samples(self._designs, self._number, timeout)
            # On a slow plant, the parents may have published the step of the switch already.
            parents = self._designs[self._newcomer].model.parents
            side_by_side(parents, lambda name: registry[name].tell(Verb.REPEAT))
            self._phase("waiting for the newcomer's subscribers")
            registry.await_subscribers([self._newcomer])
        else:
            # An unplug adds no parent, at most an output; it must not hang on a node that is down.
            with contextlib.suppress(NetworkError):
                registry.link(self._designs, self._number, 1.0)
                registry.link_samples(self._designs, self._number, 1.0)

    def _agree(self, dry_run: bool) -> tuple[int, bool]:
        """Return the step of the switch, and whether E is guaranteed throughout it."""
        self._phase("agreeing on the step")
        registry, network = self._registry, self._reconciler.network
        if (simulator := registry.simulator) is None:
            step = self._asked or registry.step_ahead(
                self._involved, self._lead, network.sample_time
            )
        elif dry_run:
            step = self._asked or simulator.step()
        else:
            step = simulator.tell(Verb.ARM, self._number, self._asked).step
        verb = Verb.FORECAST if dry_run else Verb.ARM
        forecasts = self._each(
            lambda name: decode(bool, registry[name].tell(verb, self._number, step).payload)
        )
        others = [registry[name].alive for name in network.plugged if name not in self._designs]
        known_start = not self._newcomer or simulator or self._after[self._newcomer].starts_known
        return step, (
            all(forecasts.values())
            and all(beat and beat.settled for beat in others)
            and bool(known_start)
            and not (changes.is_forced(self._change) and simulator is None)
        )

    def _decide(self, step: int) -> bool:
        self._phase("deciding")
        entry = Entry(
            self._number,
            AnyChange.of(self._change),
            step,
            {name: design.gains for name, design in self._designs.items()},
            tuple(name for name, design in self._designs.items() if not design.feasible),
        )
        try:
            if not self._reconciler.decide(entry):
                raise NetworkError("the simulator gave up waiting for the decision")
        except InputError as error:
            raise NetworkError(f"the manager cannot keep its journal: {error}") from None
        self._reconciler.verdicts.update(self._verdicts)
        for name, design in self._designs.items():
            self._reconciler.note_design(name, design)
        return True

    def _announce(self, decided: bool) -> None:
        """Tell whoever listens. The reconciler tells the others when they are heard again."""
        registry = self._registry
        with contextlib.suppress(NetworkError):
            if not decided and registry.simulator is not None and registry.simulator.alive:
                registry.simulator.ask(Verb.ABORT, self._number)
        with contextlib.suppress(NetworkError):
            heard = [name for name in self._involved if registry[name].alive]
            if decided:
                side_by_side(heard, lambda name: self._reconciler.commit(name, self._number))
            else:
                side_by_side(heard, lambda name: registry[name].ask(Verb.ABORT, self._number))
        if not decided and self._newcomer is not None:
            with contextlib.suppress(NetworkError):
                self._reconciler.retire(self._newcomer)
