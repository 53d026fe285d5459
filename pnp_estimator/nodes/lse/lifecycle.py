"""A lifecycle node that refuses invalid transitions, and whose `configure` may take long."""

from __future__ import annotations

from typing import Any

from lifecycle_msgs.srv import ChangeState
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.lifecycle import LifecycleNode


class PatientLifecycleNode(LifecycleNode):
    """rclpy's own `change_state` raises on an invalid request, which ends the process."""

    def __init__(self, name: str, **options: Any) -> None:
        self.reentrant = ReentrantCallbackGroup()
        super().__init__(name, **options)
        service = self._service_change_state
        self._change_state, service.callback = service.callback, self._on_change_state
        self.reentrant.add_entity(service)
        service.callback_group = self.reentrant

    @property
    def state(self) -> str:
        return str(self._state_machine.current_state[1])

    async def before_configure(self) -> None:
        """Do the slow part. Other callbacks go on meanwhile."""

    def after_transition(self) -> None:
        """The new state, or the old one after a failure, is in force."""

    def _requested(self, transition: Any) -> str | None:
        for number, label, *_ in self._state_machine.available_transitions:
            if label == transition.label or (not transition.label and number == transition.id):
                return str(label)
        return None

    async def _on_change_state(
        self, request: ChangeState.Request, response: ChangeState.Response
    ) -> ChangeState.Response:
        if (label := self._requested(request.transition)) is None:
            asked = request.transition.label[:40] or request.transition.id
            self.get_logger().warning(f"the transition {asked} is refused: it is {self.state}")
            return response
        if label == "configure":
            await self.before_configure()
        if self._requested(request.transition) == label:
            response = self._change_state(request, response)
            self.after_transition()
        return response
