"""Subsystems from the state-space objects of python-control and scipy.signal."""

from __future__ import annotations

import math
from typing import Any

from pnp_estimator.errors import InputError
from pnp_estimator.model.arrays import numbers
from pnp_estimator.model.subsystem import Subsystem


def from_state_space(
    name: str, system: Any, *, sample_time: float | None = None, **keys: Any
) -> Subsystem:
    """Return the subsystem with the A, B and C of `system`. `keys` go on to Subsystem.

    For a discrete network, `sample_time` is the network's, and `system` must agree with it. The D
    of `system` is its feed-through and must be zero; a D among `keys` is that of the disturbance.
    """
    if not all(hasattr(system, key) for key in "ABCD"):
        raise InputError(f"a {type(system).__name__} is not in state-space form; convert it", name)
    if numbers(system.D, "D").any():
        raise InputError("has feed-through; subtract D u from the outputs and set D to zero", name)
    dt = getattr(system, "dt", None)  # None or 0: continuous. True: discrete, at any rate.
    if sample_time is None and dt:
        raise InputError("is discrete; pass the network's sample_time", name)
    if sample_time is not None and not dt:
        raise InputError("is continuous; use it in a continuous network, or discretise it", name)
    if sample_time is not None and dt is not True and not math.isclose(dt or 0, sample_time):
        raise InputError(f"is sampled every {dt:g} s, not every {sample_time:g} s", name)
    return Subsystem(name, A=system.A, B=system.B, C=system.C, **keys)
