"""`replay` on a long log."""

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROWS = (10_000, 1_000_000)
SCENARIO = """\
format: 1
sample_time: 0.002
subsystems:
  tank:
    {A: 0.9, B: 0.1, C: 1, error_bound: 1, disturbance_bound: 0.01, noise_bound: 0.01,
     state_bound: 2, sensors: {u: {column: valve}, y: {column: level}}}
"""


def write_log(path: Path, rows: int) -> None:
    """The times are dates, and jitter by a twentieth of a step."""
    with path.open("w") as file:
        file.write("time [ns],valve,level\n")
        x = 0.0
        for k in range(rows):
            u = math.sin(k / 50)
            file.write(f"{1_790_000_000 * 10**9 + 2_000_000 * k + k * 7919 % 100_000},{u},{x}\n")
            x = 0.9 * x + 0.1 * u


def replay_row() -> Iterator[str]:
    """the peak memory and the CPU time of `replay`, for a short log and for a million rows"""
    with tempfile.TemporaryDirectory() as folder:
        scenario, log, out = (Path(folder, name) for name in ("rig.yaml", "log.csv", "out.csv"))
        scenario.write_text(SCENARIO)
        program, quiet = [sys.executable, "-m", "pnp_estimator"], subprocess.DEVNULL
        # Designing takes more memory than replaying, so both runs get the design from the cache.
        subprocess.run([*program, "design", scenario], stdout=quiet, stderr=quiet, check=True)
        for rows in ROWS:
            write_log(log, rows)
            command = [*program, "replay", scenario, "--data", log, "--out", out]
            with subprocess.Popen(command, stdout=quiet, stderr=quiet) as child:
                _, status, usage = os.wait4(child.pid, 0)
            with out.open() as file:
                certified = sum(line.endswith(",certified\n") for line in file)
            yield (
                f"{rows:,} rows: {usage.ru_maxrss / 1024:.0f} MiB, "
                f"{usage.ru_utime + usage.ru_stime:.1f} s, {certified:,} certified, "
                f"exit status {os.waitstatus_to_exitcode(status)}"
            )
