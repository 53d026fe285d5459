"""Seeded random networks, and brute-force figures to compare with."""

import numpy as np
from scipy.spatial import ConvexHull

from pnp_estimator.model.network import Network
from pnp_estimator.model.subsystem import Link, Subsystem
from pnp_estimator.model.zonotope import Zonotope


def random_network(seed, *, units=True, count=4, state_bounds=False):
    """Unequal sizes, some unstable, skewed sets, one-way links; the last one is not plugged.

    With `units`, the same plant has each state and output in a unit of its own, up to 1e6 apart.
    """
    rng, unit_rng = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    sizes = rng.integers(1, 5, count)
    scales = [10 ** unit_rng.uniform(-3, 3, (n, 1)) if units else np.ones((n, 1)) for n in sizes]
    subsystems = []
    for i, (n, T) in enumerate(zip(sizes, scales, strict=True)):
        p = max(n - rng.integers(0, 2), 1)
        Y = 10 ** unit_rng.uniform(-3, 3, (p, 1)) if units else np.ones((p, 1))
        A = rng.normal(size=(n, n))
        A *= (0.7 if state_bounds else rng.uniform(0.6, 1.06)) / (
            np.abs(A).sum(axis=1).max() if state_bounds else np.abs(np.linalg.eigvals(A)).max()
        )
        E = np.hstack([np.eye(n), rng.normal(size=(n, rng.integers(0, 2)))])
        E[:, :n] += 0.2 * rng.normal(size=(n, n)) * rng.integers(0, 2)
        parents = {}
        for j in range(count):
            if j != i and (j == (i - 1) % count or rng.random() < 0.3):
                own = 0.01 * rng.normal(size=(n, n))
                parents[f"n{j}"] = Link(
                    T * 0.015 * rng.uniform(-1, 1, (n, sizes[j])) / scales[j].T,
                    A_self=T * own / T.T if rng.random() < 0.5 else None,
                    use_output=rng.random() < 0.7,
                )
        subsystems.append(
            Subsystem(
                f"n{i}",
                A=T * A / T.T,
                B=T * rng.uniform(-0.2, 0.2, (n, 1)),
                C=Y * (np.eye(n)[:p] + 0.3 * rng.normal(size=(p, n))) / T.T,
                D=T * rng.uniform(-1, 1, (n, 2)),
                error_bound=Zonotope(T * E),
                disturbance_bound=Zonotope(0.004 * rng.uniform(-1, 1, (2, 3))),
                noise_bound=Zonotope(Y * 0.002 * rng.normal(size=(p, p))),
                state_bound=20 * T.ravel() if state_bounds else None,
                input_bound=1.0,
                plugged=i < count - 1,
                parents=parents,
            )
        )
    return Network(subsystems, sample_time=0.1)


def corners(G):
    """Every signed sum of the generators; the vertices are among them."""
    signs = np.array(np.meshgrid(*[[-1, 1]] * G.shape[1])).reshape(G.shape[1], -1)
    return (G @ signs).T


def hull_facets(G):
    """H with |H e| <= 1, from the convex hull of the corners."""
    widths = np.abs(G).sum(axis=1)
    if len(G) == 1:
        return 1 / widths[:, None]
    equations = ConvexHull(corners(G / widths[:, None])).equations
    return equations[:, :-1] / -equations[:, -1:] / widths


def error_system(design):
    """Return the error matrix, the couplings by parent, and all else that drives the error."""
    model, gains = design.model, design.gains
    s = model.subsystem
    outside = [model.D @ s.disturbance_bound.generators, gains.L @ s.noise_bound.generators]
    couplings = {}
    for j, link in model.parents.items():
        L = gains.parents.get(j, np.zeros((len(s.A), len(link.advert.C))))
        couplings[j] = link.A + gains.L @ link.C + L @ link.advert.C
        outside += [L @ link.advert.noise_bound.generators, link.hold_error]
    return model.A + gains.L @ s.C, couplings, np.hstack(outside)


def driving_set(design):
    """The generators of all that drives the error while the parents' errors stay in their E."""
    _, couplings, outside = error_system(design)
    parents = design.model.parents
    return np.hstack(
        [outside, *(M @ parents[j].advert.error_bound.generators for j, M in couplings.items())]
    )


def whole_error_system(designs):
    """Return the network's error matrix and outside generators, in the order of `designs`."""
    from scipy.linalg import block_diag

    systems = {name: error_system(design) for name, design in designs.items()}
    rows = [
        [A if i == j else couplings.get(j, np.zeros((len(A), len(systems[j][0])))) for j in designs]
        for i, (A, couplings, _) in systems.items()
    ]
    return np.block(rows), block_diag(*(outside for _, _, outside in systems.values()))


def at_rest(network):
    """The samples of a plant that stands still at zero."""
    plugged = map(network.__getitem__, network.plugged)
    return {s.name: (np.zeros(s.B.shape[1]), np.zeros(len(s.C))) for s in plugged}
