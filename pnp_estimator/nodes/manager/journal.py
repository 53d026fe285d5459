"""The files in which a manager keeps its ledger. A clean stop removes them."""

from __future__ import annotations

import contextlib
import hashlib
import os
from pathlib import Path

from pnp_estimator.atomic import write_whole
from pnp_estimator.coordination.manager.ledger import Base, Ledger
from pnp_estimator.errors import InputError
from pnp_estimator.model.codec import decode, encode


class Journal:
    """Managers with the same `key` have the same journal, which is called `name`."""

    def __init__(self, *key: object) -> None:
        home = os.environ.get("ROS_HOME") or os.path.expanduser("~/.ros")
        self.name = hashlib.sha256(encode(key).encode()).hexdigest()[:24]
        self._base, self._ledger = (
            Path(home, "pnp_estimator", f"{self.name}.{part}.json") for part in ("base", "ledger")
        )

    def recover(self) -> tuple[Base, Ledger] | None:
        """Return what a manager that was killed has left."""
        if not (self._base.exists() and self._ledger.exists()):
            return None
        try:
            ledger = decode(Ledger, self._ledger.read_text(encoding="utf-8"))
            return decode(Base, self._base.read_text(encoding="utf-8")), ledger
        except (OSError, ValueError) as error:
            cause = f"cannot read the manager's journal ({error}); delete it to start afresh"
            raise InputError(cause, file=str(self._ledger)) from None

    def write(self, ledger: Ledger, base: Base | None = None) -> None:
        """Raises InputError, and then leaves the ledger on the disk as it was."""
        if base is not None:
            with contextlib.suppress(OSError):  # Writing will name the cause.
                self._base.parent.mkdir(parents=True, exist_ok=True)
            with write_whole(self._base) as file:
                file.write(encode(base))
        with write_whole(self._ledger) as file:
            file.write(encode(ledger))

    def remove(self) -> None:
        for path in (self._ledger, self._base):
            with contextlib.suppress(OSError):
                path.unlink()
