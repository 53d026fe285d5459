"""Zero-order hold, and a bound on what holding a parent's state leaves out."""

from __future__ import annotations

import numpy as np

from pnp_estimator.errors import InputError
from pnp_estimator.model.arrays import LARGEST, Array
from pnp_estimator.model.local import Coupling, LocalModel, LocalProblem

_SEGMENTS = 2


def discretise(problem: LocalProblem) -> LocalModel:
    """Return the discrete model, with u, w and the parents' states held over each sample."""
    s, T = problem.subsystem, problem.sample_time
    n = len(s.A)
    own = s.A + sum(link.A_self for link in s.parents.values() if link.A_self is not None)
    A, hold = own, np.eye(n)
    scale = s.error_bound.half_widths[:, None]
    if problem.continuous:
        A, hold = (scale * M / scale.T for M in zero_order_hold(own * scale.T / scale, T))
        if not (np.abs(A) < LARGEST).all():
            raise InputError("grows beyond all measure within one sample", s.name, "A")
    parents = {}
    for j, link in s.parents.items():
        advert, error = problem.adverts[j], np.zeros((n, 0))
        if problem.continuous and advert.rate_bound is not None:
            rates = link.A @ advert.rate_bound.generators
            error = scale * _hold_error(own * scale.T / scale, rates / scale, T)
            if not (np.abs(error) < LARGEST).all():
                raise InputError("is too stiff to bound the hold error", s.name, "A")
        C = np.zeros((len(s.C), link.A.shape[1])) if link.C is None else link.C
        C = np.where(problem.blind[:, None], 0.0, C)
        parents[j] = Coupling(hold @ link.A, link.use_output, advert, error, C)
    D = s.D if s.disturbance_per_step else hold @ s.D
    rounding = np.zeros((n, n + s.B.shape[1] + sum(k.A.shape[1] for k in parents.values())))
    return LocalModel(s, A, hold @ s.B, D, parents, T, problem.continuous, problem.blind, rounding)


def zero_order_hold(A: Array, T: float) -> tuple[Array, Array]:
    """Return ``exp(A T)`` and ``G(T)``, the integral of ``exp(A t)`` from 0 to T."""
    from scipy.linalg import expm

    n = len(A)
    lifted = np.zeros((2 * n, 2 * n))
    lifted[:n] = np.hstack([A * T, np.eye(n)])
    with np.errstate(over="ignore", invalid="ignore"):
        top = expm(lifted)[:n]
    return top[:, :n], top[:, n:] * T


def _hold_error(A: Array, rates: Array, T: float) -> Array:
    """Return generators around all integrals of ``G(t) @ rates @ d(t)`` over [0, T], |d| <= 1.

    That is the effect of a parent's drift during a sample. On a fine grid, G(t) lies within a known
    radius of its value at the middle of each cell. Within a segment, each column of the middle
    values is a multiple of one direction plus a remainder. The multiples add up to one generator;
    the remainders and radii go into a box.
    """
    rates = rates[:, rates.any(axis=0)]
    cells = int(np.clip(4 * T * np.abs(A).sum(axis=1).max(), 128, 8192))
    dt = T / (cells * _SEGMENTS)
    step, step_integral = zero_order_hold(A, dt)
    power, integral = zero_order_hold(A, dt / 2)
    reach = zero_order_hold(np.abs(A), dt / 2)[1] @ np.abs(rates).sum(axis=1)
    generators, box = [], np.zeros(len(A))
    for _ in range(_SEGMENTS):
        values = np.empty((cells, *rates.shape))
        for cell in range(cells):
            values[cell] = integral @ rates
            box += dt * np.abs(power) @ reach
            power, integral = step @ power, integral + power @ step_integral
        mean = values.mean(axis=0)
        multiples = (values * mean).sum(axis=1) / np.maximum((mean**2).sum(axis=0), 1e-300)
        generators.append(dt * mean * np.abs(multiples).sum(axis=0))
        box += dt * np.abs(values - multiples[:, None] * mean).sum(axis=(0, 2))
    return np.hstack([*generators, np.diag(box)[:, box > 0]])
