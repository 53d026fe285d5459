"""What the launch files return. Only they import this module, for it needs `launch_ros`."""

from __future__ import annotations

import os
from typing import Any

from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    OpaqueFunction,
    Shutdown,
    TimerAction,
    UnsetLaunchConfiguration,
)
from launch_ros.actions import Node

from launch import LaunchContext, LaunchDescription
from pnp_estimator.errors import InputError
from pnp_estimator.model.names import check_name
from pnp_estimator.nodes.startup.namespaces import check_namespace
from pnp_estimator.nodes.startup.processes import (
    MEANINGS,
    RESTART_DELAY,
    Fate,
    Process,
    RunOptions,
    lse_process,
    network_processes,
)
from pnp_estimator.nodes.startup.signals import OWNER
from pnp_estimator.scenario.load import find_scenario, load_scenario
from pnp_estimator.shipped import CONFIG

_DEFAULTS = vars(RunOptions())


def network_description(scenario: str | None = None) -> LaunchDescription:
    def actions(context: LaunchContext) -> list[Any]:
        given = context.launch_configurations
        options = RunOptions(**{key: _value(given, key, like) for key, like in _DEFAULTS.items()})
        path = str(find_scenario(given["scenario"]).resolve())
        started = [_node(p) for p in network_processes(path, load_scenario(path).network, options)]
        if _value(given, "rviz", False):
            markers = check_namespace(options.namespace).rstrip("/") + "/markers"
            started.append(
                Node(
                    package="rviz2",
                    executable="rviz2",
                    arguments=["-d", str(CONFIG / "pnp.rviz")],
                    remappings=[("/pnp/markers", markers)],
                    parameters=[{"use_sim_time": options.use_sim_time}],
                )
            )
        return started

    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "scenario", default_value=scenario, description="A path, or a shipped name."
            ),
            *map(_argument, _DEFAULTS),
            DeclareLaunchArgument("rviz", default_value="false", description="Start rviz2."),
            OpaqueFunction(function=actions),
        ]
    )


def lse_description() -> LaunchDescription:
    def actions(context: LaunchContext) -> list[Any]:
        given = context.launch_configurations
        if not (names := [check_name(name) for name in _value(given, "name", ())]):
            raise InputError("needs the name of a subsystem", "name")
        waits = {key: _value(given, key, 0.0) for key in ("patience", "deadline")}
        return [_node(lse_process(names, given["namespace"], **waits))]

    return LaunchDescription(
        [
            DeclareLaunchArgument("name", description="The subsystem, or several with commas."),
            *map(_argument, ("namespace", "patience", "deadline")),
            OpaqueFunction(function=actions),
        ]
    )


def _argument(key: str) -> DeclareLaunchArgument:
    default = _DEFAULTS[key]
    text = ",".join(default) if isinstance(default, tuple) else str(default).lower()
    return DeclareLaunchArgument(key, default_value=text, description=MEANINGS[key])


def _value(given: dict[str, str], key: str, like: object) -> Any:
    text = given[key]
    try:
        if isinstance(like, bool):
            return {"true": True, "1": True, "false": False, "0": False}[text.lower()]
        if isinstance(like, tuple):
            return tuple(text.replace(",", " ").split())
        return type(like)(text)  # type: ignore[call-arg]
    except (KeyError, ValueError):
        raise InputError(f"must be of type {type(like).__name__}, but is {text!r}", key) from None


def _node(process: Process) -> GroupAction:
    def on_exit(event: Any, context: LaunchContext) -> list[Any]:
        if context.is_shutdown or (fate := process.fate(event.returncode)) is Fate.LEAVE:
            return []
        if fate is Fate.END_ALL:
            return [Shutdown(reason=f"{process.label} has ended")]
        return [TimerAction(period=RESTART_DELAY, actions=[_node(process)])]

    node = Node(
        package="pnp_estimator",
        executable=process.executable,
        exec_name=process.label,
        arguments=list(process.arguments),
        additional_env={OWNER: str(os.getpid())},
        output="screen",
        on_exit=on_exit,
    )
    # A pushed namespace would give all the estimators of a process one name.
    return GroupAction([UnsetLaunchConfiguration("ros_namespace"), node])
