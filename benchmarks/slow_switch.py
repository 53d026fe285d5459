"""An Ethernet switch in user space that delays and drops frames, between new network namespaces.

It does what `tc netem` does, on kernels that lack it too. Run it inside a namespace of its own.
"""

import contextlib
import fcntl
import heapq
import itertools
import multiprocessing
import os
import random
import select
import struct
import subprocess
import time
from collections.abc import Iterator

_TUNSETIFF, _TAP_WITHOUT_HEADER = 0x400454CA, 0x1002


@contextlib.contextmanager
def hosts(count: int, delay: float, jitter: float, loss: float) -> Iterator[list[list[str]]]:
    """Yield, for each new namespace, the words that run a command there.

    A frame between two of them takes `delay` plus or minus `jitter` seconds, and is lost with the
    probability `loss`. The caller's own namespace reaches them all without delay or loss.
    """
    with contextlib.ExitStack() as stack:
        ports, prefixes = [_tap("port0", stack)], []
        _set_up(0, [])
        for number in range(1, count + 1):
            holder = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            host = stack.enter_context(subprocess.Popen(holder, **pipes))
            host.stdout.readline()
            ports.append(_tap(f"port{number}", stack))
            subprocess.run(
                ["ip", "link", "set", f"port{number}", "netns", str(host.pid)], check=True
            )
            prefixes.append(["nsenter", "--target", str(host.pid), "--net"])
            _set_up(number, prefixes[-1])
        switch = multiprocessing.get_context("fork").Process(
            target=_forward, args=(ports, delay, jitter, loss), daemon=True
        )
        switch.start()
        stack.callback(switch.join)
        stack.callback(switch.kill)
        yield prefixes


def _tap(name: str, stack: contextlib.ExitStack) -> int:
    port = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    stack.callback(os.close, port)
    fcntl.ioctl(port, _TUNSETIFF, struct.pack("16sH", name.encode(), _TAP_WITHOUT_HEADER))
    return port


def _set_up(number: int, prefix: list[str]) -> None:
    """The last byte of a port's Ethernet address is its number."""
    device = f"port{number}"
    script = (
        f"ip link set lo up; ip link set {device} address 02:00:00:00:00:{number:02x};"
        f"ip address add 192.0.2.{number + 1}/24 dev {device}; ip link set {device} up;"
        f"ip route add 224.0.0.0/4 dev {device}"
    )
    subprocess.run([*prefix, "sh", "-ec", script], check=True)


def _forward(ports: list[int], delay: float, jitter: float, loss: float) -> None:
    rng, order = random.Random(0), itertools.count()
    queue: list[tuple[float, int, int, bytes]] = []
    while True:
        wait = max(queue[0][0] - time.monotonic(), 0) if queue else None
        for port in select.select(ports, [], [], wait)[0]:
            source = ports.index(port)
            with contextlib.suppress(BlockingIOError):
                while frame := os.read(port, 2048):
                    for target in range(len(ports)) if frame[0] & 1 else (frame[5],):
                        if target == source:
                            continue
                        if not (source and target):
                            os.write(ports[target], frame)
                        elif rng.random() >= loss:
                            due = time.monotonic() + delay + rng.uniform(-jitter, jitter)
                            heapq.heappush(queue, (due, next(order), ports[target], frame))
        while queue and queue[0][0] <= time.monotonic():
            os.write(*heapq.heappop(queue)[2:])
