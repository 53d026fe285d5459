"""What differs between the distributions of ROS 2."""

from __future__ import annotations

import os
from pathlib import Path
from xml.etree import ElementTree

from ament_index_python import PackageNotFoundError, get_package_share_directory

from pnp_estimator.errors import InputError
from pnp_estimator.shipped import CONFIG

_RCLPY_AFTER_HUMBLE = (4,)
_RMW_WITH_FAST_DDS_3 = (9, 2)


def version(package: str) -> tuple[int, ...] | None:
    """Return the version of an installed ROS package, or None if it cannot be found."""
    try:
        manifest = ElementTree.parse(Path(get_package_share_directory(package), "package.xml"))
    except (PackageNotFoundError, OSError):
        return None
    return tuple(map(int, manifest.findtext("version", "0").split(".")))


def check_distribution() -> None:
    if (found := version("rclpy")) and found < _RCLPY_AFTER_HUMBLE:
        raise InputError(
            f"the nodes need ROS 2 Jazzy or later, but this is rclpy {'.'.join(map(str, found))}"
        )


def choose_profile() -> None:
    """Have Fast DDS load our profile, unless the user has one. Other middleware ignores it."""
    if (version("rmw_fastrtps_shared_cpp") or ()) >= _RMW_WITH_FAST_DDS_3:
        names, profile = ["FASTDDS", "FASTRTPS"], "fastdds3.xml"  # Kilted still reads the old name.
    else:
        names, profile = ["FASTRTPS"], "fastdds.xml"
    if not any(
        f"{name}_DEFAULT_PROFILES_FILE" in os.environ
        or os.path.exists(f"DEFAULT_{name}_PROFILES.xml")
        for name in names
    ):
        os.environ[f"{names[0]}_DEFAULT_PROFILES_FILE"] = str(CONFIG / profile)
