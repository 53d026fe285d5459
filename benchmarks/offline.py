"""One design, against the plain way to do it."""

import os
import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize

from pnp_estimator.design.gains import ErrorDynamics
from pnp_estimator.design.local import run_job
from pnp_estimator.design.result import Design, Job
from pnp_estimator.model.local import LocalModel
from pnp_estimator.model.scenario import DesignOptions
from pnp_estimator.simulation.mass_array import mass_array


def seconds(work: Callable[[], object], calls: int = 1) -> float:
    began = time.perf_counter()
    for _ in range(calls):
        work()
    return (time.perf_counter() - began) / calls


def design_row() -> Iterator[str]:
    """the default design of one 16-state estimator, without the cache"""
    os.environ["PNP_CACHE"] = "off"
    network = mass_array()
    for outputs in (True, False):
        jobs = [
            Job(network.local(n), DesignOptions(parent_outputs=outputs)) for n in network.plugged
        ]
        designs = [run_job(job) for job in jobs]
        slowest = max(seconds(lambda job=job: run_job(job), 3) for job in jobs)
        usage = max(design.certificate.usage for design in designs)
        yield (
            f"parents' outputs {'on' if outputs else 'off'}, worst of four: {slowest:.3f} s, "
            f"usage {usage:.3f}, stressed {max(map(stressed, designs)):.3f}"
        )
    began = time.perf_counter()
    evaluations, reached = plain_recipe(designs[0].model)
    plain = time.perf_counter() - began
    yield f"the plain recipe, outputs off: {plain:.1f} s, {evaluations} evaluations, {reached=:.2f}"
    yield f"{plain / slowest:.0f} times faster"


def stressed(design: Design) -> float:
    dynamics, C = ErrorDynamics.of(design.model, design.gains), design.model.subsystem.C
    noise = design.gains.L * (np.abs(C) @ dynamics.scale) / dynamics.scale[:, None]
    term, total = np.hstack([dynamics.Psi, 1e-3 * np.eye(len(noise)), 1e-3 * noise]), 0.0
    for _ in range(4000):
        term, total = dynamics.A @ term, total + np.abs(term).sum(axis=1)
    return float(np.max(total))


def plain_recipe(model: LocalModel) -> tuple[int, float]:
    """Minimise max(beta, gamma) over log-diagonal Q and R, by finite differences."""
    A, s = model.A, model.subsystem
    n, E = len(A), s.error_bound.half_widths
    couplings = [link.A * link.advert.error_bound.half_widths for link in model.parents.values()]
    Psi = np.hstack([*couplings, model.D @ s.disturbance_bound.generators])

    def objective(weights: np.ndarray) -> float:
        Q, R = np.diag(np.exp(weights[:n])), np.diag(np.exp(weights[n:]))
        P = solve_discrete_are(A.T, s.C.T, Q, R)
        closed = A - A @ P @ s.C.T @ np.linalg.inv(R + s.C @ P @ s.C.T) @ s.C
        H, beta, gamma = np.diag(1 / E), 0.0, 0.0
        for _ in range(400):
            beta += sum(np.abs(H @ M).sum(axis=1).max() for M in couplings)
            gamma += np.abs(H @ Psi).sum(axis=1).max()
            H = H @ closed
        return max(beta, gamma)

    size = n + len(s.C)
    options = {"maxfun": 1200, "ftol": 0, "gtol": 0}
    result = minimize(
        objective, np.zeros(size), method="L-BFGS-B", bounds=[(-12, 12)] * size, options=options
    )
    return result.nfev, result.fun
