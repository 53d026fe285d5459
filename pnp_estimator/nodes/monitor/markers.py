"""Shapes as rviz markers: one namespace per subsystem, and one id per part."""

from __future__ import annotations

from collections.abc import Iterable

from builtin_interfaces.msg import Duration
from geometry_msgs.msg import Point
from visualization_msgs.msg import Marker, MarkerArray

from pnp_estimator.nodes.monitor.drawing import Part, Shape

_TYPES = {Part.BODY: Marker.SPHERE_LIST, Part.LABEL: Marker.TEXT_VIEW_FACING}


class Markers:
    """Makes each array in turn, deleting what the one before had and this one lacks.

    Markers last `lifetime` seconds, so that a monitor that dies leaves no status on the screen.
    """

    def __init__(self, frame: str, lifetime: float) -> None:
        self._frame = frame
        self._lifetime = Duration(sec=int(lifetime), nanosec=int(lifetime % 1 * 1e9))
        self._shown: set[tuple[str, int]] = set()

    def update(self, shapes: Iterable[Shape]) -> MarkerArray:
        markers = [self._marker(shape) for shape in shapes]
        before, self._shown = self._shown, {(marker.ns, marker.id) for marker in markers}
        gone = sorted(before - self._shown)
        markers += [Marker(ns=ns, id=part, action=Marker.DELETE) for ns, part in gone]
        return MarkerArray(markers=markers)

    def _marker(self, shape: Shape) -> Marker:
        kind, size = _TYPES.get(shape.part, Marker.LINE_LIST), float(shape.size)
        marker = Marker(ns=shape.owner, id=int(shape.part), type=kind, lifetime=self._lifetime)
        marker.header.frame_id = self._frame  # The stamp stays zero: the latest transform.
        colour, scale, position = marker.color, marker.scale, marker.pose.position
        colour.r, colour.g, colour.b = (byte / 255 for byte in bytes.fromhex(shape.colour[1:]))
        colour.a = 1.0
        position.z = 0.01 * (shape.part - Part.BODY)
        if kind == Marker.TEXT_VIEW_FACING:
            position.x, position.y = shape.points[0].tolist()
            scale.x, scale.z = 0.6 * size, size  # x is twice the width of a space.
            marker.text = shape.text
            return marker
        marker.points = [Point(x=x, y=y) for x, y in shape.points.tolist()]
        if kind == Marker.SPHERE_LIST:
            scale.x = scale.y = scale.z = size
            position.z = -size / 2  # Below all that is drawn over it.
        else:
            scale.x = size
        return marker
