"""Services whose reply comes after their callback has returned, without a coroutine."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.service import Service

Respond = Callable[[Any], None]
Handler = Callable[[Any, Respond], None]


def defer(service: Service, handler: Handler) -> None:
    """Give each request to `handler`, with a function that any thread may call with the response.

    rclpy shows a request's return address only to `send_response`, so the handler takes its place.
    """
    send = service.send_response

    def take(request: Any, header: Any) -> None:
        handler(request, lambda response: send(response, header))

    service.callback, service.send_response = lambda request, _: request, take


def deferred_service(node: Node, kind: Any, name: str, handler: Handler) -> None:
    defer(node.create_service(kind, name, lambda _, response: response), handler)
