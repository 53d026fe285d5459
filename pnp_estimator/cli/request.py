"""What the clients of the manager share."""

from __future__ import annotations

import argparse
import importlib
from typing import Any

from pnp_estimator.cli.common import add_namespace
from pnp_estimator.cli.summary import print_verdicts
from pnp_estimator.cli.terminal import progress, say
from pnp_estimator.errors import InputError
from pnp_estimator.model.names import check_name

_FIND_MANAGER = 10.0


def add_client_options(parser: argparse.ArgumentParser) -> None:
    add_namespace(parser)
    parser.add_argument(
        "--timeout", type=float, default=600.0, metavar="S", help="seconds to wait for the reply"
    )


def add_step(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--step", type=int, default=0, metavar="K", help="default: at once")


def add_change_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dry-run", action="store_true", help="answer, but change nothing")
    add_step(parser)
    add_client_options(parser)


def call(args: argparse.Namespace, kind: str, service: str, **fields: object) -> Any:
    """Call a service of type `kind` in the network's namespace, and return the reply."""
    if not args.timeout > 0:
        raise InputError("must be a positive number of seconds", "--timeout")
    if not 0 <= getattr(args, "step", 0) < 2**62:
        raise InputError("must be a step from 0 on", "--step")
    from pnp_estimator.nodes.clients.client import Client

    service_type = getattr(importlib.import_module("pnp_estimator.srv"), kind)

    with Client(args.namespace) as client, progress("waiting for the reply", None):
        client.manager(min(args.timeout, _FIND_MANAGER))
        request = service_type.Request(**fields)
        return client.call(service_type, service, request, args.timeout)


def change(args: argparse.Namespace, kind: str, service: str, **fields: object) -> int:
    """Ask for a plug change, print the answer, and return the exit status."""
    name = check_name(args.name)
    reply = call(args, kind, service, name=name, dry_run=args.dry_run, step=args.step, **fields)
    if reply.bad_request:
        raise InputError(reply.message)
    if reply.verdicts:
        print_verdicts(reply.verdicts)
    say(reply.message)
    return 0 if reply.accepted else 1
