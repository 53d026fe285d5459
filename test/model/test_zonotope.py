import numpy as np
import pytest

from pnp_estimator.errors import InputError
from pnp_estimator.model.zonotope import Zonotope, bound
from support.networks import corners, hull_facets


@pytest.mark.parametrize("seed", range(8))
def test_facets_measure_as_those_of_the_convex_hull(seed):
    rng = np.random.default_rng(seed)
    n = 1 + seed % 4
    G = rng.normal(size=(n, n + seed // 3)) * 10 ** rng.uniform(-3, 3, (n, 1))
    points = G @ rng.uniform(-2, 2, (G.shape[1], 50))
    ours, theirs = (np.abs(H @ points).max(axis=0) for H in (Zonotope(G).facets, hull_facets(G)))
    np.testing.assert_allclose(ours, theirs, rtol=1e-8)


def test_membership_agrees_with_zonoopt():
    zonoopt = pytest.importorskip("zonoopt")
    from scipy import sparse

    rng = np.random.default_rng(0)
    G = rng.normal(size=(3, 6))
    theirs, ours = zonoopt.Zono(sparse.csc_matrix(G), np.zeros(3)), Zonotope(G)
    for direction in rng.normal(size=(10, 3)):
        vertex = ours.vertex(direction)
        assert direction @ vertex == pytest.approx(theirs.support(direction), rel=1e-6)
        assert ours.contains(0.999 * vertex) and not ours.contains(1.001 * vertex)


def test_a_flat_set_contains_its_samples_and_nothing_beside_it():
    flat = Zonotope([[1e-6, 2e-6], [1e3, 2e3]])
    assert flat.contains(flat.sample(np.random.default_rng(0)))
    assert not flat.contains([1e-6, -1e3])
    np.testing.assert_allclose(flat.half_widths, corners(flat.generators).max(axis=0))


@pytest.mark.parametrize(
    ("generators", "cause"),
    [
        (np.random.default_rng(0).normal(size=(8, 16)), "the limit is 1000"),
        ([[1, 2], [1, 2]], "positive width in every direction"),
    ],
)
def test_facets_are_refused_with_the_cause(generators, cause):
    with pytest.raises(InputError, match=cause):
        _ = Zonotope(generators).facets


@pytest.mark.parametrize("value", [-1, [1, 2, 3], "wide", np.nan, Zonotope([[1.0]])])
def test_a_bad_bound_names_its_key(value):
    with pytest.raises(InputError, match=r"^noise_bound: "):
        bound(value, "noise_bound", 2)
