import numpy as np
import pytest

from pnp_estimator.design.certificate import certify
from pnp_estimator.design.gains import Gains
from pnp_estimator.design.invariant import invariant_set
from pnp_estimator.design.network import design_network
from pnp_estimator.model.discretise import discretise
from pnp_estimator.model.network import Network
from pnp_estimator.model.scenario import DesignOptions
from pnp_estimator.model.subsystem import Subsystem
from pnp_estimator.simulation.mass_array import mass_array
from support.networks import driving_set, error_system, hull_facets, random_network


def brute_force(design, terms=3000):
    A, couplings, _ = error_system(design)
    H, Psi = hull_facets(design.model.subsystem.error_bound.generators), driving_set(design)
    rows, gamma = np.zeros(len(H)), 0.0
    for _ in range(terms):
        rows += np.abs(H @ Psi).sum(axis=1)
        gamma += np.abs(H @ Psi).sum(axis=1).max()
        H = H @ A
    return rows.max(), gamma, couplings


@pytest.mark.parametrize("seed", range(6))
def test_usage_and_gamma_are_tight_upper_bounds(seed):
    for design in design_network(random_network(seed)).values():
        usage, gamma, _ = brute_force(design, 500)
        assert usage <= design.certificate.usage <= 1.01 * usage
        assert gamma <= design.certificate.gamma <= 1.01 * gamma


def test_beta_is_the_papers_sum():
    design = design_network(mass_array(rows=2), DesignOptions(parent_outputs=False))["s1"]
    A, couplings, _ = error_system(design)
    E = design.model.subsystem.error_bound.half_widths
    H, beta = np.diag(1 / E), 0.0
    for _ in range(3000):
        beta += sum(np.linalg.norm(H @ M * E, np.inf) for M in couplings.values())
        H = H @ A
    assert beta <= design.certificate.beta <= 1.01 * beta


@pytest.mark.parametrize(("a", "L"), [(0.5, 0.0), (1.2, -0.2001), (0.9, -1.89)])
def test_a_scalar_system_has_the_geometric_sum_even_when_it_is_slow(a, L):
    s = Subsystem("s", A=a, C=1, error_bound=4, disturbance_bound=0.3, noise_bound=0.1)
    model = discretise(Network([s], sample_time=1).local("s"))
    exact = (0.3 + 0.1 * abs(L)) / (1 - abs(a + L)) / 4
    assert exact <= certify(model, Gains(np.array([[L]]), {})).usage <= 1.001 * exact
    assert certify(model, Gains(np.array([[1 - a]]), {})).usage == np.inf


@pytest.mark.parametrize("seed", range(4))
def test_s_is_invariant_and_inside_e_under_the_worst_disturbance(seed):
    rng = np.random.default_rng(seed)
    for design in design_network(random_network(seed), DesignOptions(method="lq")).values():
        S, Psi, A = invariant_set(design), driving_set(design), error_system(design)[0]
        H = hull_facets(design.model.subsystem.error_bound.generators)
        assert np.abs(H @ S.generators).sum(axis=1).max() < 1
        directions = np.vstack([H, rng.normal(size=(200, len(A))) / S.half_widths])
        successor = np.hstack([A @ S.generators, Psi])
        reach, room = (np.abs(directions @ G).sum(axis=1) for G in (successor, S.generators))
        assert (reach <= room).all()
        assert S.contains(successor @ np.sign(H[0] @ successor)) and S.contains(S.sample(rng))


def test_s_of_the_papers_example_copes_with_a_flat_disturbance():
    design = design_network(mass_array(rows=2), DesignOptions(method="lq"))["s1"]
    S, Psi, A = invariant_set(design), driving_set(design), error_system(design)[0]
    assert np.linalg.matrix_rank(Psi) < 16
    assert (S.half_widths < design.model.subsystem.error_bound.half_widths).all()
    directions = np.random.default_rng(0).normal(size=(100, 16))
    reach = np.abs(directions @ np.hstack([A @ S.generators, Psi])).sum(axis=1)
    assert (reach <= np.abs(directions @ S.generators).sum(axis=1)).all()
