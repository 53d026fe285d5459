import numpy as np
import pytest
from scipy import signal
from scipy.linalg import expm

from pnp_estimator.model.discretise import discretise
from pnp_estimator.model.network import Network
from pnp_estimator.model.subsystem import Link, Subsystem


def coupled(seed, stiffness=1.0):
    rng = np.random.default_rng(seed)
    A, own, pull = (rng.normal(size=shape) for shape in ((3, 3), (3, 3), (3, 2)))
    A = stiffness * (A - 2 * np.eye(3))
    parent = Subsystem("p", A=-np.eye(2), C=[1, 0], error_bound=1, rate_bound=[2, 0.5])
    links = {"p": Link(pull, A_self=own)}
    child = Subsystem("c", A=A, B=[1, 2, 3], C=[1, 0, 0], error_bound=[1, 1e3, 1e-2], parents=links)
    network = Network([parent, child], sample_time=0.3, continuous=True)
    return discretise(network.local("c")), A + own, pull


def test_zero_order_hold_agrees_with_scipy_signal():
    model, A, pull = coupled(0)
    inputs = np.hstack([model.subsystem.B, np.eye(3), pull])
    Ad, held, *_ = signal.cont2discrete((A, inputs, np.eye(3), np.zeros((3, 6))), 0.3)
    np.testing.assert_allclose(model.A, Ad, atol=1e-11)
    np.testing.assert_allclose(
        np.hstack([model.B, model.D, model.parents["p"].A]), held, atol=1e-11
    )


@pytest.mark.parametrize(("seed", "stiffness"), [(1, 1), (2, 1), (3, 20)])
def test_the_hold_error_covers_the_worst_drift_of_a_parent(seed, stiffness):
    model, A, pull = coupled(seed, stiffness)
    dt = 0.3 / 2000
    times = (np.arange(2000) + 0.5) * dt
    # A rate d at time T - t moves the child by the integral of exp(A s) over [0, t], times A_ij d.
    kernel = np.array([np.linalg.solve(A, expm(A * t) - np.eye(3)) @ pull for t in times])
    ratios = []
    for direction in [*np.eye(3), *np.random.default_rng(seed).normal(size=(30, 3))]:
        worst = dt * (np.abs(direction @ kernel) @ [2, 0.5]).sum()
        ratios.append(np.abs(direction @ model.parents["p"].hold_error).sum() / worst)
    assert min(ratios) >= 1 and np.median(ratios) < 1.5
