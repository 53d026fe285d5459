import importlib.util
import os
import re
import signal

import pytest

from pnp_estimator.optional import use_extras
from pnp_estimator.threads import limit_blas

limit_blas()
# A run in the background ignores SIGINT, and would hand that on to what the tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)

# A workspace from apt lacks these, which ./run installs. The tests that need one skip there.
if importlib.util.find_spec("rosbags") is None:
    use_extras()
NOT_FROM_APT = ["cvxpy", "control", "filterpy", "zonoopt", "mujoco", "hypothesis"]
NOT_FROM_APT += ["rosbags", "lz4", "zstandard", "backports"]  # With the codecs of rosbags.
ABSENT = [name for name in NOT_FROM_APT if importlib.util.find_spec(name) is None]


def skip_for_an_absent_library(report):
    said = f"{report.longreprtext} {report.capstderr}" if report.failed else ""
    for name in ABSENT:
        if re.search(rf"No module named '{name}'|library {name}, which is not installed", said):
            report.outcome, report.longrepr = "skipped", (report.fspath, 0, f"needs {name}")


@pytest.hookimpl(hookwrapper=True)
def pytest_make_collect_report():
    skip_for_an_absent_library((yield).get_result())


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    skip_for_an_absent_library((yield).get_result())


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    """Keep caches, journals and logs out of the user's home, and DDS on this machine."""
    home = tmp_path_factory.mktemp("home")
    # The workers of one parallel run have their folders side by side, and share their designs.
    run = home.parents[1] if "PYTEST_XDIST_WORKER" in os.environ else home.parent
    os.environ.update(
        PNP_CACHE=str(run / "cache"),
        ROS_HOME=str(home / "ros"),
        ROS_LOG_DIR=str(home / "log"),
        ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST",
        ROS_STATIC_PEERS="",
        ROS_DISCOVERY_SERVER="",
    )


@pytest.fixture
def rig(tmp_path):
    """A ROS domain of its own. Afterwards no process may be left, and none printed a traceback."""
    pytest.importorskip("rclpy", reason="needs ROS 2")
    from support.rig import Rig

    with Rig(tmp_path) as made:
        yield made
