"""Subsystems from the state-space objects of python-control and scipy.signal."""

from __future__ import annotations

import math
from typing import Any

from pnp_estimator.errors import InputError
from pnp_estimator.model.subsystem import Subsystem


def from_state_space(
    name: str, system: Any, *, sample_time: float | None = None, **keys: Any
) -> Subsystem:
    """Return the subsystem with the matrices of a state-space object.

    Parameters
    ----------
    name : str
    system : control.StateSpace or scipy.signal.StateSpace
        Its A, B and C are taken as they are, and its D becomes `feedthrough`.
    sample_time : float, optional
        That of a discrete network, with which `system` must agree. None for a continuous one.
    **keys
        Further arguments of `Subsystem`, such as its bounds, `operating_point` and `parents`.
        A `D` among them says how the disturbance enters.

    Returns
    -------
    Subsystem

    Examples
    --------
    >>> from scipy import signal
    >>> from pnp_estimator import from_state_space
    >>> system = signal.StateSpace([[-1]], [[1]], [[1]], [[0.5]])
    >>> from_state_space("filter", system, error_bound=1).feedthrough.tolist()
    [[0.5]]
    """
    if not all(hasattr(system, key) for key in "ABCD"):
        raise InputError(f"a {type(system).__name__} is not in state-space form; convert it", name)
    dt = getattr(system, "dt", None)  # None or 0: continuous. True: discrete, at any rate.
    if sample_time is None and dt:
        raise InputError("is discrete; pass the network's sample_time", name)
    if sample_time is not None and not dt:
        raise InputError("is continuous; use it in a continuous network, or discretise it", name)
    if sample_time is not None and dt is not True and not math.isclose(dt or 0, sample_time):
        raise InputError(f"is sampled every {dt:g} s, not every {sample_time:g} s", name)
    return Subsystem(name, A=system.A, B=system.B, C=system.C, **{"feedthrough": system.D, **keys})
