"""`status`: the state of a running network, once or for as long as one looks."""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import sys
import time
from collections.abc import Callable, Iterator

from pnp_estimator.cli import status_output
from pnp_estimator.cli.common import add_namespace
from pnp_estimator.errors import InputError, NetworkError
from pnp_estimator.nodes.clients.network_status import SILENT, UNKNOWN, NetworkStatus
from pnp_estimator.nodes.startup.namespaces import check_namespace

EXAMPLE = "status --watch --namespace /lab"

_REFRESH = 0.25
_PATIENCE = 10.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--watch", action="store_true", help="go on until Ctrl-C; in a pipe, print what changes"
    )
    parser.add_argument(
        "--json", action="store_true", help="print JSON; with --watch, one line a second"
    )
    parser.add_argument(
        "--residuals",
        action="store_true",
        help="add to the table how much of its allowed residual each output has lately used",
    )
    add_namespace(parser)
    parser.add_argument(
        "--timeout", type=float, default=10.0, metavar="S", help="seconds to look for the manager"
    )


def run(args: argparse.Namespace) -> int:
    namespace = check_namespace(args.namespace)
    if not args.timeout > 0:
        raise InputError("must be a positive number of seconds", "--timeout")
    from pnp_estimator.nodes.clients.client import Client
    from pnp_estimator.nodes.clients.status_listener import StatusListener

    _reserve_stdout()
    with Client(namespace) as client:
        look = StatusListener(client.node).view
        try:
            client.manager(args.timeout)
            with contextlib.suppress(NetworkError):  # Who is still unknown then is shown so.
                client.wait_for(lambda: _is_complete(look()), _PATIENCE, "")
        finally:
            view = look()
            if args.json:
                _print_json(view, namespace)
        if args.watch:
            with contextlib.suppress(KeyboardInterrupt):
                _watch(look, namespace, as_json=args.json, residuals=args.residuals)
            return 0
    if not args.json:
        status_output.print_once(view, namespace, residuals=args.residuals)
    return int(view.state in (SILENT, UNKNOWN, "failed"))


def _reserve_stdout() -> None:
    """Fast DDS logs to descriptor 1. Send that to standard error, and print through a copy."""
    encoding = sys.stdout.encoding
    if sys.stdout is sys.__stdout__:
        sys.stdout = os.fdopen(os.dup(1), "w", encoding=encoding, errors="replace")
        os.dup2(2, 1)


def _is_complete(view: NetworkStatus) -> bool:
    """Say whether each node has shown life, or has had the time to."""
    states = (view.state, *(m.status for m in view.members))
    return view.topology is not None and UNKNOWN not in states


def _print_json(view: NetworkStatus, namespace: str) -> None:
    print(json.dumps(status_output.as_json(view, namespace)), flush=True)


def _watch(
    look: Callable[[], NetworkStatus], namespace: str, *, as_json: bool, residuals: bool
) -> None:
    def views(period: float) -> Iterator[NetworkStatus]:
        while True:
            time.sleep(period)
            yield look()

    if as_json:
        for view in views(1.0):
            _print_json(view, namespace)
    elif sys.stdout.isatty():
        status_output.show_live(views(_REFRESH), namespace, residuals=residuals)
    else:
        status_output.print_changes(views(_REFRESH), namespace)
