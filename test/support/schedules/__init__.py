"""The machines of manager and estimators, driven through seeded schedules of faults.

`run(seed)` plays one schedule. It has real Estimators and a plant that does not wait, and replaces
only DDS, the processes and the disk. ``python -m support.schedules SEED`` shows what happens.
"""

from support.schedules.world import Violation, run

__all__ = ["Violation", "run"]
