"""The monitor: markers, diagnostics and plots. No other node depends on it."""

from __future__ import annotations

from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from visualization_msgs.msg import MarkerArray

from pnp_estimator.errors import InputError
from pnp_estimator.nodes.diagnostics import diagnose
from pnp_estimator.nodes.feed import Feed
from pnp_estimator.nodes.markers import Markers
from pnp_estimator.nodes.namespaces import DEFAULT_NAMESPACE
from pnp_estimator.nodes.parameters import declare
from pnp_estimator.nodes.runtime import Runtime, every, serve
from pnp_estimator.nodes.scene import Scene, is_mass_array
from pnp_estimator.nodes.topics import HEARTBEAT_PERIOD, SILENT_AFTER
from pnp_estimator.nodes.view import NetworkView
from pnp_estimator.nodes.watch import Watch

_ATTEND = 1.0  # Seconds between looks at who listens.


class Monitor(Node):
    def __init__(self, runtime: Runtime) -> None:
        super().__init__("monitor", namespace=DEFAULT_NAMESPACE, context=runtime.context)
        period = declare(self, "marker_period", 0.1, "Seconds between marker arrays.", least=0.01)
        diagnostic_period = declare(
            self, "diagnostic_period", 1.0, "Seconds between diagnostics.", least=0.01
        )
        self._timeout = declare(
            self,
            "timeout",
            SILENT_AFTER,
            "Seconds without a heartbeat after which a node is shown as silent.",
            least=1.5 * HEARTBEAT_PERIOD,
        )
        self._spacing = declare(
            self, "spacing", 5.0, "Metres between the masses of an array at rest.", least=1e-9
        )
        frame = declare(self, "frame_id", "map", "Of the markers.")
        if not frame.strip("/"):
            raise InputError("cannot be empty", "parameter", "frame_id")
        if max(period, diagnostic_period) > 60:
            raise InputError("marker_period and diagnostic_period can be at most 60 s", "parameter")
        self._watch = Watch(self, self._timeout)
        self._markers = Markers(frame, lifetime=2 + 2 * period)
        self._members: list[Any] = []
        self._scene: Scene | None = None
        self._feeds: dict[tuple[str, int], Feed] = {}
        self._pictures = self.create_publisher(MarkerArray, "markers", 5)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._drawing = every(self, period, lambda _: self._draw())
        every(self, _ATTEND, lambda _: self._attend())
        every(self, diagnostic_period, lambda _: self._diagnose())

    def _diagnose(self) -> None:
        report = DiagnosticArray(status=diagnose(self._watch.view(), self.get_namespace()))
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)

    def _attend(self) -> None:
        """Work only for those who listen."""
        self._follow(self._watch.view())
        if not self._pictures.get_subscription_count():
            self._drawing.cancel()
        elif self._drawing.is_canceled():
            self._drawing.reset()

    def _draw(self) -> None:
        view = self._watch.view()
        self._follow(view)
        self._scene = self._scene or Scene(self._members, self._spacing)
        readings = {}
        for m in self._members:
            feed = self._feeds.get(_key(m))
            if feed and (reading := feed.reading(self._timeout + view.topology.sample_time)):
                readings[m.name] = reading
        self._pictures.publish(self._markers.update(self._scene.draw(view, readings)))

    def _follow(self, view: NetworkView) -> None:
        """Have a feed for each plugged subsystem, and a scene for this topology or none."""
        members = [m.member for m in view.members]
        if list(map(_outline, members)) != list(map(_outline, self._members)):
            self._members, self._scene = members, None
            wanted = {_key(m) for m in members if m.plugged}
            for key in self._feeds.keys() - wanted:
                self._feeds.pop(key).close()
            for key in wanted - self._feeds.keys():
                self._feeds[key] = Feed(self, *key)
        drawn = self._pictures.get_subscription_count() > 0 and is_mass_array(members)
        for feed in self._feeds.values():
            feed.adjust(drawn=drawn)


def _key(member: Any) -> tuple[str, int]:
    return member.token, len(member.error_bound)


def _outline(member: Any) -> object:
    return member.name, _key(member), member.plugged, member.parents, member.grid_cells


def main(argv: list[str]) -> int:
    return serve(argv, lambda runtime: runtime.add(Monitor(runtime)))
