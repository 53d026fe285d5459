"""The manager's node: its services hand their work to one thread, which takes them in turn."""

from __future__ import annotations

import queue
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node

from pnp_estimator import msg, srv
from pnp_estimator.errors import InputError, NetworkError
from pnp_estimator.model.network import Change, PlugIn, Unplug
from pnp_estimator.nodes.manager.journal import Base, Journal
from pnp_estimator.nodes.manager.peer import Deadlines
from pnp_estimator.nodes.manager.reconciler import Reconciler
from pnp_estimator.nodes.manager.registry import NodeRegistry, side_by_side
from pnp_estimator.nodes.manager.topology import topology_message
from pnp_estimator.nodes.manager.transaction import Transaction
from pnp_estimator.nodes.ros.messages import verdict_message
from pnp_estimator.nodes.ros.parameters import declare, names
from pnp_estimator.nodes.ros.runtime import CRASHED, Notes, Runtime, every, serve
from pnp_estimator.nodes.ros.topics import HEARTBEAT_PERIOD, LATCHED, under
from pnp_estimator.nodes.startup.namespaces import DEFAULT_NAMESPACE
from pnp_estimator.nodes.startup.processes import MEANINGS, RunOptions
from pnp_estimator.scenario.load import dump_scenario, load_scenario, parse_newcomer

_MOST_WAITING = 32
State = msg.Topology


class Manager(Node):
    def __init__(self, runtime: Runtime) -> None:
        super().__init__("manager", namespace=DEFAULT_NAMESPACE, context=runtime.context)
        self._runtime = runtime
        runtime.add(self)

        def option(name: str, least: float = 0.1) -> Any:
            return declare(self, name, getattr(RunOptions, name), MEANINGS[name], least=least)

        path = declare(self, "scenario", "", "A path, or the name of a shipped scenario.")
        session = declare(self, "session", "", "A manager resumes the journal of its session.")
        simulated = declare(self, "simulator", False, "A simulator node is the plant.")
        external = names(declare(self, "external", "", MEANINGS["external"]))
        self._lead = declare(self, "switch_lead", 1.0, "Least seconds from agreeing to switching.")
        design = declare(self, "design_timeout", 300.0, "Seconds for one design.", least=0.1)
        self._deadlines = Deadlines(option("timeout"), option("startup_timeout"), design)

        # Without a session, a journal belongs to one scenario in one place.
        base = None if session else _load(path)
        journal = Journal(runtime.context.get_domain_id(), self.get_namespace(), session or base)
        recovered = journal.recover()
        registry = NodeRegistry(
            self,
            runtime,
            journal,
            self._deadlines,
            simulated=simulated,
            external=external,
            patience=option("patience", 0.4),
        )
        base = recovered or base or _load(path)
        self._reconciler = Reconciler(base, journal, registry, self._inform, Notes(self))

        self._requests: queue.Queue[tuple[Callable[[], None], Future[None]]] = queue.Queue()
        self._stopping, self._lock = False, threading.Lock()
        self._topology = self.create_publisher(msg.Topology, "topology", LATCHED)
        self._say(State.STARTING, "resuming" if recovered else "waiting for the estimators")
        every(self, HEARTBEAT_PERIOD, lambda _: self._say())
        group = ReentrantCallbackGroup()
        self.create_service(srv.PlugIn, "plug_in", self._on_plug_in, callback_group=group)
        self.create_service(srv.Unplug, "unplug", self._on_unplug, callback_group=group)
        self.create_service(srv.Reset, "reset", self._on_reset, callback_group=group)
        self.create_service(srv.GetScenario, "get_scenario", self._on_get, callback_group=group)

        worker = threading.Thread(target=self._work, args=(recovered is not None,), daemon=True)
        runtime.on_stop = self._stop
        runtime.on_close.append(lambda: self._abandon(worker))
        worker.start()

    def _inform(self, text: str) -> None:
        self.get_logger().info(text)

    def _say(self, state: str = "", reason: str = "") -> None:
        with self._lock:
            if state:
                self._state = state, reason
            self._topology.publish(topology_message(self._reconciler, *self._state))

    def _stop(self) -> None:
        self._stopping, self._deadlines.cutoff = True, 0.0
        self._deadlines.news.set()

    def _abandon(self, worker: threading.Thread) -> None:
        """The executor has stopped, so no reply can come: cut every wait short."""
        while worker.is_alive():
            self._stop()
            worker.join(0.05)

    def _work(self, resumed: bool) -> None:
        status, reason = 0, ""
        try:
            self._resume() if resumed else self._reconciler.bring_up()
            self._say(State.READY)
            self._inform(f"estimating: {', '.join(self._reconciler.network.plugged) or 'nothing'}")
            self._serve_requests()
        except (NetworkError, InputError) as error:
            if not self._stopping:
                status, reason = 1, str(error)
                self.get_logger().error(f"the network cannot start: {reason}")
        except Exception:
            # Die as if killed: the estimators go on, and the next manager resumes the journal.
            self.get_logger().fatal(traceback.format_exc())
            self._runtime.finish(CRASHED)
            return
        self._say(State.FAILED if status else State.STOPPED, reason)
        self._reconciler.bring_down()
        self._runtime.finish(status)

    def _resume(self) -> None:
        """Give the nodes a moment to be heard, and finish what the last manager left undone."""
        registry, deadline = self._reconciler.registry, time.monotonic() + self._deadlines.answer
        peers = [registry[name] for name in self._reconciler.network.plugged]
        peers += [registry.simulator] if registry.simulator else []
        while not all(peer.alive for peer in peers) and time.monotonic() < deadline:
            if self._stopping:
                return
            self._deadlines.news.wait(0.05)
            self._deadlines.news.clear()
        self._reconciler.mend()

    def _serve_requests(self) -> None:
        while not self._stopping:
            self._deadlines.news.clear()
            revision = len(self._reconciler.journal.ledger.decided)
            self._reconciler.mend()
            if revision != len(self._reconciler.journal.ledger.decided):
                self._say()
            if self._requests.empty():
                self._deadlines.news.wait(0.5)
            else:
                work, done = self._requests.get()
                try:
                    work()
                finally:
                    self._say(State.READY)
                    done.set_result(None)

    async def _in_turn(self, response: Any, work: Callable[[], None]) -> Any:
        if self._requests.qsize() >= _MOST_WAITING or self._stopping:
            response.message = "the manager is stopping" if self._stopping else "too many requests"
            return response
        done: Future[None] = Future()
        self._requests.put((work, done))
        self._deadlines.news.set()
        await self._runtime.awaitable(done)
        return response

    async def _on_plug_in(self, request: Any, response: Any) -> Any:
        def change() -> Change:
            if not request.definition.strip():
                return PlugIn(request.name)
            return parse_newcomer(request.definition, request.name, self._reconciler.network)

        return await self._in_turn(response, lambda: self._change(change, request, response))

    async def _on_unplug(self, request: Any, response: Any) -> Any:
        change = Unplug(request.name, request.redesign, request.force)
        return await self._in_turn(
            response, lambda: self._change(lambda: change, request, response)
        )

    async def _on_reset(self, request: Any, response: Any) -> Any:
        return await self._in_turn(response, lambda: self._reset(request, response))

    async def _on_get(self, request: Any, response: Any) -> Any:
        done: Future[None] = Future()

        def dump() -> None:  # Slow for a large network, and so not on the executor's thread.
            try:
                response.scenario = dump_scenario(
                    self._reconciler.base.scenario(self._reconciler.network)
                )
            except InputError as error:
                self.get_logger().error(f"the network is no valid scenario: {error}")
            finally:
                done.set_result(None)

        threading.Thread(target=dump, daemon=True).start()
        await self._runtime.awaitable(done)
        return response

    def _change(self, parse: Callable[[], Change], request: Any, response: Any) -> None:
        try:
            change = parse()

            def phase(text: str) -> None:
                self._say(State.CHANGING, f"{change.name}: {text}")

            transaction = Transaction(self._reconciler, change, request.step, self._lead, phase)
            outcome = transaction.run(dry_run=request.dry_run)
        except InputError as error:
            response.bad_request, response.message = True, str(error)
        else:
            for key in ("accepted", "changed", "message", "step", "e_guaranteed"):
                setattr(response, key, getattr(outcome, key))
            response.verdicts = [verdict_message(verdict) for verdict in outcome.verdicts]
        self._inform(response.message)

    def _reset(self, request: Any, response: Any) -> None:
        registry, network = self._reconciler.registry, self._reconciler.network

        def reset(name: str) -> None:
            order = srv.Reset.Request(step=response.step)
            timeout = self._deadlines.answer
            reply = registry[name].call(srv.Reset, under(name, "reset"), order, "reset", timeout)
            if not reply.accepted:
                raise NetworkError(reply.message)

        try:
            if request.estimate or request.bound:
                raise NetworkError("an estimate or a bound goes to one estimator's NAME/reset")
            ahead = registry.step_ahead(network.plugged, self._lead, network.sample_time)
            response.step = request.step or ahead
            side_by_side(network.plugged, reset)
            response.accepted = True
            response.message = f"all estimators start afresh at step {response.step}"
        except NetworkError as error:
            response.message = str(error)
        self._inform(response.message)


def _load(path: str) -> Base:
    if not path:
        raise InputError("must name a scenario", "parameter", "scenario")
    scenario = load_scenario(path)
    return Base(scenario.network, scenario.title, scenario.design, scenario.simulation)


def main(argv: list[str]) -> int:
    return serve(argv, Manager)
