"""Recorded inputs and outputs, from a CSV file or a rosbag2 recording, one row at a time."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from pnp_estimator.errors import InputError
from pnp_estimator.estimation.frame import Row
from pnp_estimator.model.scenario import Scenario
from pnp_estimator.recordings.csv_in import read_csv
from pnp_estimator.recordings.roster import roster
from pnp_estimator.text import FilePath


def read_log(path: FilePath, scenario: Scenario) -> Iterator[Row]:
    """Yield at least one row, with rising steps, or raise InputError. See docs/logs.md."""
    entries, sample_time, file = roster(scenario), scenario.network.sample_time, Path(path)
    for name, entry in entries.items():
        if entry.varies:
            raise InputError(
                f"the schedule redefines the signals of {name}, which one log cannot follow; "
                "give the new subsystem another name",
                file=str(path),
            )
    if file.name == "metadata.yaml":
        file = file.parent
    if os.path.isdir(file) or file.suffix in (".mcap", ".db3"):
        from pnp_estimator.recordings.bag_in import read_bag

        return read_bag(file, entries, sample_time)
    return read_csv(path, entries, sample_time)
