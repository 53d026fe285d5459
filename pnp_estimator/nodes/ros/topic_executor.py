"""A lean loop for the busy topics: those with a message every step, and the heartbeats.

rclpy's executor gathers all the services, timers and events of all its nodes again after every
callback, which costs more than an estimator's step. This loop waits on the streams alone.
"""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.context import Context
from rclpy.guard_condition import GuardCondition
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.subscription import Subscription

Callback = Callable[[Any, dict[str, Any]], None]


class NotForExecutors(ReentrantCallbackGroup):
    """Hides a subscription's events too, for in Fast DDS every message wakes who waits on those."""

    def can_execute(self, entity: object) -> bool:
        return False


@dataclass
class Ticker:
    """Gets the seconds that passed, up to two periods: a suspended process heard nothing."""

    period: float
    callback: Callable[[float], None]
    last: float = field(default_factory=time.monotonic)


class TopicExecutor:
    """`run` calls back while it holds `lock`. Call the other methods while holding it too."""

    def __init__(self, context: Context, lock: threading.Lock) -> None:
        self._context, self._lock = context, lock
        self._guard = GuardCondition(None, None, context=context)
        self._group = NotForExecutors()
        self._streams: dict[Subscription, Callback] = {}
        self._tickers: list[Ticker] = []
        self._changed = self._stopped = False
        self.after_messages: Callable[[], None] = lambda: None

    def subscribe(
        self,
        node: Node,
        kind: type,
        topic: str,
        callback: Callback,
        qos: QoSProfile,
        *,
        raw: bool = False,
    ) -> Subscription:
        """`callback` gets the message, or its bytes if `raw`, and the middleware's facts on it."""
        subscription = node.create_subscription(
            kind, topic, callback, qos, callback_group=self._group, raw=raw
        )
        self._streams[subscription] = callback
        self._wake()
        return subscription

    def unsubscribe(self, node: Node, subscription: Subscription) -> None:
        del self._streams[subscription]
        node.destroy_subscription(subscription)
        self._wake()

    def every(self, period: float, callback: Callable[[float], None]) -> Ticker:
        self._tickers.append(ticker := Ticker(period, callback))
        self._wake()
        return ticker

    def set_period(self, ticker: Ticker, period: float) -> None:
        ticker.period, ticker.last = period, time.monotonic()
        self._wake()

    def stop(self) -> None:
        self._stopped = True
        self._guard.trigger()

    def close(self) -> None:
        self._guard.destroy()

    def run(self) -> None:
        while not self._stopped:
            with contextlib.ExitStack() as held:  # A handle that is held is not destroyed.
                with self._lock:
                    self._changed = False
                    streams = {s.handle.pointer: s for s in self._streams}
                    for handle in (self._context.handle, *(s.handle for s in self._streams)):
                        held.enter_context(handle)
                self._serve(streams)

    def _serve(self, streams: dict[int, Subscription]) -> None:
        handles = [subscription.handle for subscription in streams.values()]
        waiting = rclpy_implementation.WaitSet(len(handles), 1, 0, 0, 0, 0, self._context.handle)
        due = 0.0
        while not (self._changed or self._stopped):
            waiting.clear_entities()
            waiting.add_guard_condition(self._guard.handle)
            for handle in handles:
                waiting.add_subscription(handle)
            waiting.wait(int(min(max(due - time.monotonic(), 0), 1) * 1e9))
            with self._lock:
                # One message from each in turn keeps the topics level while they catch up.
                for pointer in (ready := waiting.get_ready_entities("subscription")):
                    stream = streams[pointer]
                    callback = self._streams.get(stream)
                    taken = callback and stream.handle.take_message(stream.msg_type, stream.raw)
                    if callback and taken:
                        callback(*taken)
                if ready:
                    self.after_messages()
                if time.monotonic() >= due:
                    due = self._tick()

    def _tick(self) -> float:
        """Call the tickers that are due, and return when the next one is."""
        for ticker in self._tickers:
            now, period = time.monotonic(), ticker.period
            if (passed := now - ticker.last) >= period:
                ticker.last = ticker.last + period if passed < 2 * period else now
                ticker.callback(period if passed < 2 * period else 2 * period)
        return min((ticker.last + ticker.period for ticker in self._tickers), default=math.inf)

    def _wake(self) -> None:
        if not self._changed:
            self._changed = True
            self._guard.trigger()
