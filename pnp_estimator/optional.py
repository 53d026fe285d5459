"""The libraries that Ubuntu does not package, and that only some commands need.

pip and ``./run`` install them with the rest. In a ROS workspace, ``pnp-estimator extras`` puts
them into a folder that no other program reads, so they cannot disturb the system's packages.
"""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType

from pnp_estimator.errors import InputError

EXTRAS = ("cvxpy>=1.4", "rosbags>=0.11")


def extras_folder() -> Path:
    """Return where ``pnp-estimator extras`` installs, for this version of Python."""
    data = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share"
    return Path(data, "pnp_estimator", sys.implementation.cache_tag)


def use_extras() -> None:
    """Make what ``pnp-estimator extras`` has installed importable in this process."""
    if (folder := extras_folder()).is_dir() and str(folder) not in sys.path:
        sys.path.insert(0, str(folder))


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional library, or raise an InputError that says how to get it.

    `purpose` is the subject of the error's sentence, such as "reading a bag".
    """
    library = module.partition(".")[0]
    if importlib.util.find_spec(library) is None:
        use_extras()
    try:
        return importlib.import_module(module)
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name in (library, module)
        trouble = "is not installed" if absent else f"cannot be loaded ({error})"
        raise InputError(
            f"{purpose} needs the Python library {library}, which {trouble}. "
            "Run `pnp-estimator extras`: it installs the library for this package alone"
        ) from error
