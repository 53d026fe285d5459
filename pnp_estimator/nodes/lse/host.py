"""A process with one estimator or many."""

from __future__ import annotations

import argparse

from rclpy.utilities import remove_ros_args

from pnp_estimator.design.pool import DesignPool
from pnp_estimator.errors import InputError
from pnp_estimator.model.names import check_name
from pnp_estimator.nodes.lse.node import LseNode
from pnp_estimator.nodes.ros.runtime import Runtime, serve
from pnp_estimator.nodes.startup.namespaces import DEFAULT_NAMESPACE, check_namespace

_TICK = 0.2


def main(argv: list[str]) -> int:
    def build(runtime: Runtime) -> None:
        parser = argparse.ArgumentParser("lse", description="Host the estimators of subsystems.")
        parser.add_argument("names", nargs="+", metavar="NAME")
        parser.add_argument("--namespace", default=DEFAULT_NAMESPACE, help="of the network")
        args = parser.parse_args(remove_ros_args(argv)[1:])
        if len(set(args.names)) < len(args.names):
            raise InputError("a subsystem is named twice")
        namespace, pool = check_namespace(args.namespace), DesignPool()
        runtime.on_close.append(pool.close)
        nodes = [LseNode(check_name(name), namespace, runtime, pool) for name in args.names]
        for node in nodes:
            runtime.add(node)
            runtime.on_close.append(node.leave)

        def tick(seconds: float) -> None:
            for node in nodes:
                node.tick(seconds)
            if all(node.state == "finalized" for node in nodes):
                runtime.finish()

        runtime.topic_executor.every(_TICK, tick)

    return serve(argv, build)
