"""Files that are written whole or not at all."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from pnp_estimator.errors import InputError


@contextlib.contextmanager
def write_whole(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """Open a UTF-8 file that takes the place of `path` only if the block ends without an error."""
    target = Path(path)
    if target.is_dir():
        raise InputError("cannot write: it is a folder", file=str(path))
    if target.exists() and not target.is_file():  # A pipe or a device must not be replaced.
        with target.open("w", encoding="utf-8", newline="") as file:
            yield file
        return
    target = target.resolve()
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.part")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write: {error.strerror}", file=str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
