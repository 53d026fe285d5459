"""Estimators on separate hosts, which are network namespaces that end with the test."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def test_packet_loss_and_a_partition_that_heals(tmp_path):
    pytest.importorskip("rclpy", reason="needs ROS 2")
    if missing := [tool for tool in ("unshare", "nsenter", "ip", "nft") if not shutil.which(tool)]:
        pytest.skip(f"needs {', '.join(missing)} (apt install util-linux iproute2 nftables)")
    inside = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
    trial = "ip link add name near type veth peer name far && nft add table ip cable"
    if (result := subprocess.run([*inside, "sh", "-c", trial], capture_output=True)).returncode:
        pytest.skip(f"this user may not make network namespaces: {result.stderr.decode().strip()}")
    result = subprocess.run(
        [*inside, sys.executable, "-m", "support.two_hosts", tmp_path],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
