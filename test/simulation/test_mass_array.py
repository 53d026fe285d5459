import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pnp_estimator.errors import InputError
from pnp_estimator.model.network import PlugIn, Unplug
from pnp_estimator.model.scenario import Signal, SimulationOptions
from pnp_estimator.simulation.mass_array import mass_array
from pnp_estimator.simulation.plant import SimulatedPlant

MASSES = np.arange(5.0, 20.0).reshape(3, 5)


def newton(grid, forces, present, clamped):
    """d/dt of (x, vx, y, vy) per mass, from the forces of its four neighbours."""
    rates = np.zeros_like(grid)
    for (r, c), m in np.ndenumerate(MASSES):
        for axis, (k, d), steps in ((0, (0.5, 0.2), (0, 1)), (1, (0.7, 0.3), (1, 0))):
            own, force = grid[r, c, 2 * axis : 2 * axis + 2], 100 * forces
            for sign in (-1, 1):
                other = r + sign * steps[0], c + sign * steps[1]
                inside = 0 <= other[0] < 3 and 0 <= other[1] < 5
                if other in present:
                    force = force + (grid[other][2 * axis : 2 * axis + 2] - own) @ (k, d)
                elif clamped or not inside:
                    force = force - own @ (k, d)
            rates[r, c, 2 * axis : 2 * axis + 2] = own[1], force / m
    return rates


@pytest.mark.parametrize("removal", ["clamped", "detached"])
def test_the_physical_plant_follows_newtons_law_also_with_a_group_removed(removal):
    network = mass_array(
        rows=3, columns=5, masses=MASSES, spring=(0.5, 0.7), damper=(0.2, 0.3), removal=removal
    ).after(Unplug("s2"))
    options = SimulationOptions(physical=True, disturbance="none", input=Signal(offset=(0.1,)))
    plant = SimulatedPlant(network, options)

    def grid():
        whole = np.zeros((3, 5, 4))
        for name, state in plant.states.items():
            whole[tuple(zip(*network[name].grid_cells, strict=True))] = state.reshape(-1, 4)
        return whole

    present = {cell for name in network.plugged for cell in network[name].grid_cells}
    expected = solve_ivp(
        lambda _, z: newton(z.reshape(3, 5, 4), 0.1, present, removal == "clamped").ravel(),
        (0, 1.0),
        grid().ravel(),
        rtol=1e-10,
        atol=1e-12,
    ).y[:, -1]
    for _ in range(5):
        plant.advance()
    for cell in present:
        np.testing.assert_allclose(grid()[cell], expected.reshape(3, 5, 4)[cell], atol=1e-8)


def test_the_default_is_the_papers_example():
    network = mass_array()
    assert {name: set(network.parents(name)) for name in network.plugged} == {
        "s1": {"s2", "s3"},
        "s2": {"s1", "s4"},
        "s3": {"s1", "s4"},
        "s4": {"s2", "s3"},
    }
    s1 = network["s1"]
    assert s1.output_names == ("m1.x", "m1.y", "m2.vx", "m2.vy", "m5.vx", "m5.vy", "m6.x", "m6.y")
    np.testing.assert_allclose(s1.A[1, :6], np.array([-1, -1, 0, 0, 0.5, 0.5]) / 8.18)


def test_a_subsystems_disturbance_depends_on_the_seed_and_not_on_who_else_is_plugged():
    def first_state(network, seed):
        return SimulatedPlant(network, SimulationOptions(seed=seed)).states["s1"]

    few = mass_array(unplugged=["s4"])
    assert np.array_equal(first_state(few, 1), first_state(few.after(PlugIn("s4")), 1))
    assert not np.array_equal(first_state(few, 1), first_state(few, 2))


@pytest.mark.parametrize(
    "keys",
    [{"rows": 0}, {"masses": -1}, {"group": (5, 5)}, {"sensors": "sonar"}, {"unplugged": ["x"]}],
)
def test_a_bad_array_names_the_key(keys):
    with pytest.raises(InputError, match=f"^{next(iter(keys))}: "):
        mass_array(**keys)
