"""Where a network lives: its namespace, and a ROS domain of its own for demos and tests."""

from __future__ import annotations

import contextlib
import random
import re
import socket
from collections.abc import Iterator

from pnp_estimator.errors import InputError

DEFAULT_NAMESPACE = "/pnp"

# Their DDS ports lie clear of those that Linux hands out by itself.
_PRIVATE_DOMAINS = (*range(70, 101), *range(215, 231))


def check_namespace(namespace: str) -> str:
    """Return the namespace as an absolute one."""
    tokens = namespace.strip("/").split("/") if namespace.strip("/") else []
    if len(namespace) > 128 or not all(
        re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", token) and "__" not in token for token in tokens
    ):
        raise InputError(
            f"{namespace[:128]!r} cannot be a namespace: use names of letters, digits and single "
            "underscores that start with a letter, with / between them"
        )
    return "/" + "/".join(tokens)


def nested_namespace(pushed: str, namespace: str) -> str:
    """Return `namespace` under `pushed`, unless it is absolute. ``.`` is `pushed` itself.

    >>> [nested_namespace("/robot1", name) for name in ("pnp", "/lab", ".")]
    ['/robot1/pnp', '/lab', '/robot1']
    """
    if namespace.startswith("/"):
        return check_namespace(namespace)
    return check_namespace(pushed if namespace == "." else f"{pushed.rstrip('/')}/{namespace}")


@contextlib.contextmanager
def private_domain() -> Iterator[dict[str, str]]:
    """Reserve a domain that nothing on this machine uses, and yield the environment for it."""
    for domain in random.SystemRandom().sample(_PRIVATE_DOMAINS, len(_PRIVATE_DOMAINS)):
        with socket.socket(socket.AF_UNIX) as lock:
            try:
                lock.bind(f"\0pnp-estimator-domain-{domain}")
                for participant in range(32):  # Their discovery ports, by the RTPS standard.
                    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                        probe.bind(("127.0.0.1", 7410 + 250 * domain + 2 * participant))
            except OSError:
                continue
            yield {
                "ROS_DOMAIN_ID": str(domain),
                "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
                "ROS_STATIC_PEERS": "",
                "ROS_DISCOVERY_SERVER": "",
            }
            return
    raise InputError("every private ROS domain on this machine is in use")
