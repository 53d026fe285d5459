"""A lifecycle node that only shows the transitions which its estimator has made."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from lifecycle_msgs.srv import ChangeState
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn

from pnp_estimator.nodes.ros.deferred import Respond, defer


class MirroredLifecycleNode(LifecycleNode):
    """rclpy's own `change_state` cannot wait for a design, and dies of an invalid request."""

    def __init__(self, name: str, **options: Any) -> None:
        super().__init__(name, **options)
        self._result = TransitionCallbackReturn.SUCCESS
        defer(self._service_change_state, self._on_change_state)

    def request_transition(self, label: str, done: Callable[[bool], None]) -> None:
        """Take a user's request, and call `done` with its success."""
        raise NotImplementedError

    def transition(self, label: str, failure: str = "") -> None:
        """Show a transition to ROS, with its events."""
        if failure:
            self.get_logger().error(f"{label} failed: {failure}")
        results = TransitionCallbackReturn
        self._result = results.FAILURE if failure else results.SUCCESS
        getattr(self, f"trigger_{label}")()

    def on_configure(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self._result

    def _on_change_state(self, request: ChangeState.Request, respond: Respond) -> None:
        asked, (_, state) = request.transition, self._state_machine.current_state
        for number, label, *_ in self._state_machine.available_transitions:
            if label == asked.label or (not asked.label and number == asked.id):
                self.request_transition(label, lambda ok: respond(ChangeState.Response(success=ok)))
                return
        name = asked.label[:40] or asked.id
        self.get_logger().warning(f"the transition {name} is refused: it is {state}")
        respond(ChangeState.Response())
