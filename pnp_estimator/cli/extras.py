"""`extras`: install the optional libraries where only this package finds them."""

from __future__ import annotations

import argparse
import importlib.metadata
import importlib.util
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from pnp_estimator.errors import InputError
from pnp_estimator.optional import EXTRAS, extras_folder

EXAMPLE = "extras"

_SHARED = ("numpy", "scipy")  # The extras must work with the versions that are installed.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none. pip takes its settings from the environment and from its own files."""


def run(args: argparse.Namespace) -> int:
    if importlib.util.find_spec("pip") is None:
        raise InputError("pip is missing (sudo apt install python3-pip)")
    folder = extras_folder()
    pins = [f"{name}=={importlib.metadata.version(name)}" for name in _SHARED]
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            fresh = Path(scratch, "fresh")
            pip = [sys.executable, "-m", "pip", "install", "--no-user", "--no-warn-conflicts"]
            if subprocess.run([*pip, "--target", fresh, *EXTRAS, *pins]).returncode:
                print("error: pip failed, and nothing was changed", file=sys.stderr)
                return 1
            for name in _SHARED:  # pip brings its own copies into a target folder.
                for copy in (fresh / name, *fresh.glob(f"{name}[.-]*")):
                    shutil.rmtree(copy, ignore_errors=True)
            if folder.exists():
                folder.rename(Path(scratch, "old"))
            fresh.rename(folder)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", file=str(folder)) from None
    print(f"installed into {folder}; delete that folder to remove them")
    return 0
