"""`status`: the state of a running network, once or for as long as one looks."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import json
import os
import sys
import time
import uuid
from collections.abc import Generator, Iterable, Iterator

from pnp_estimator.cli import status_view
from pnp_estimator.cli.common import add_namespace
from pnp_estimator.errors import InputError, NetworkError
from pnp_estimator.nodes.namespaces import check_namespace
from pnp_estimator.nodes.view import SILENT, UNKNOWN, NetworkView

EXAMPLE = "status --watch --namespace /lab"

_REFRESH = 0.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--watch", action="store_true", help="go on until Ctrl-C; in a pipe, print what changes"
    )
    parser.add_argument(
        "--json", action="store_true", help="print JSON; with --watch, one line a second"
    )
    add_namespace(parser)
    parser.add_argument(
        "--timeout", type=float, default=10.0, metavar="S", help="seconds to look for the manager"
    )


def run(args: argparse.Namespace) -> int:
    namespace = check_namespace(args.namespace)
    if not args.timeout > 0:
        raise InputError("must be a positive number of seconds", "--timeout")
    with contextlib.closing(_views(namespace)) as views:
        view = _first_look(views, args.timeout)
        if args.json:
            print(json.dumps(status_view.as_json(view, namespace)), flush=True)
        if view.topology is None:
            raise NetworkError(
                f"no manager was found in {namespace}, in ROS domain "
                f"{os.environ.get('ROS_DOMAIN_ID') or 0}, within {args.timeout:g} s"
            )
        if args.watch:
            with contextlib.suppress(KeyboardInterrupt):
                _watch(views, namespace, as_json=args.json)
            return 0
    if not args.json:
        status_view.print_once(view, namespace)
    return int(view.state in (SILENT, UNKNOWN, "failed"))


def _views(namespace: str) -> Generator[NetworkView, None, None]:
    from rclpy.node import Node

    from pnp_estimator.nodes.runtime import Runtime
    from pnp_estimator.nodes.watch import Watch

    with contextlib.closing(Runtime()) as runtime:
        node = Node(
            f"_status_{uuid.uuid4().hex[:8]}",
            namespace=namespace,
            context=runtime.context,
            start_parameter_services=False,
            enable_rosout=False,
        )
        runtime.add(node)
        watch = Watch(node)
        while True:
            due = time.monotonic() + _REFRESH
            while (left := due - time.monotonic()) > 0:
                runtime.executor.spin_once(left)
            yield watch.view()


def _first_look(views: Iterator[NetworkView], timeout: float) -> NetworkView:
    """Wait for the topology, and then until each node has shown life or has had the time to."""
    deadline = time.monotonic() + timeout
    while (view := next(views)).topology is None:
        if time.monotonic() >= deadline:
            return view
    deadline = time.monotonic() + 10.0
    while (
        UNKNOWN in (view.state, *(m.status for m in view.members)) and time.monotonic() < deadline
    ):
        view = next(views)
    return view


def _watch(views: Iterable[NetworkView], namespace: str, *, as_json: bool) -> None:
    if as_json:
        for view in itertools.islice(views, 3, None, round(1 / _REFRESH)):
            print(json.dumps(status_view.as_json(view, namespace)), flush=True)
    elif sys.stdout.isatty():
        status_view.show_live(views, namespace)
    else:
        status_view.print_changes(views, namespace)
