"""Operating points, ranges, feed-through and shared signals, from the file to the plant."""

import struct
import subprocess
import sys

import numpy as np
import pytest
from scipy import io

from pnp_estimator import (
    InputError,
    Network,
    PlugIn,
    Scenario,
    Signal,
    SimulationOptions,
    Subsystem,
    Zonotope,
    design_network,
    dump_scenario,
    load_scenario,
    split_plant,
)
from pnp_estimator.model.codec import decode, encode
from pnp_estimator.model.notes import likely_mistakes, notes
from pnp_estimator.scenario.load import load_draft, parse_scenario, shipped_scenarios
from pnp_estimator.simulation.plant import SimulatedPlant
from support import engineered

HEATERS = """\
format: 1
sample_time: 3
continuous: true
design: {filter: fixed}
subsystems:
  h1:
    A: [[-0.006, 0], [0.07, -0.07]]
    B: [0.003, 0]
    C: [0, 1]
    error_bound: 5
    feedthrough: 0.01
    operating_point: {x: [21, 22], u: [10]}
    input_bound: {min: 0, max: 100}
    state_bound: 60
    outliers: {at_most: 1, within: 20}
    state_names: [heater, sensor]
    joints: [{name: hinge, position: sensor, velocity: 0}]
    parents:
      h2: {C: 0.5}
  h2: {A: -0.01, C: 1, error_bound: 1, operating_point: {x: 4}, state_bound: {min: 0.1, max: 0.7}}
"""


def test_the_keys_mean_what_the_manual_says():
    scenario = parse_scenario(HEATERS)
    s = scenario.network["h1"]
    assert s.initial_estimate.tolist() == s.state_centre.tolist() == [21, 22]
    assert (s.input_centre.tolist(), s.input_bound.half_widths.tolist()) == ([50], [50])
    assert (s.joints[0].position, s.joints[0].velocity, s.outliers.within) == (1, 0, 20)
    assert design_network(scenario.network)["h1"].model.y0 == pytest.approx(22 + 0.1 + 2)
    assert not scenario.design.adaptive


@pytest.mark.parametrize(
    "scenario", [parse_scenario(HEATERS), Scenario(engineered.engineered_network(0))]
)
def test_nothing_is_lost_in_a_file_or_between_processes(scenario):
    network = scenario.network
    assert encode(parse_scenario(dump_scenario(scenario))) == encode(scenario)
    assert dump_scenario(Scenario(decode(Network, encode(network)))) == dump_scenario(
        Scenario(network)
    )
    design = design_network(network, scenario.design)[network.plugged[0]]
    again = decode(type(design), encode(design))
    assert encode(again) == encode(design) and again.model.blind.dtype == bool


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("min: 0, max: 100", "min: 100, max: 0", ":13: .*input_bound: min 100 lies above max 0"),
        ("min: 0, max: 100", "min: 0", ":13: .*needs both min and max"),
        ("error_bound: 5", "error_bound: {min: 0, max: 5}", ":10: .*only state_bound and input"),
        ("x: [21, 22]", "x: [21, 22, 23]", ":12: .*operating_point.x: .*a list of 2"),
        ("feedthrough: 0.01", "feedthrough: [1, 2]", ":11: .*feedthrough: .*1 x 1"),
        ("feedthrough: 0.01", "D: [[0]]", ":11: .*the D of MATLAB is called feedthrough"),
        ("at_most: 1", "at_most: 20", ":15: .*outliers.at_most: .*between 0 and 19"),
        ("position: sensor", "position: 2", ":17: .*joints.0.position: .*from 0 to 1"),
        ("{C: 0.5}", "{C: [1, 2]}", ":19: .*parents.h2.C: .*1 x 1"),
        ("{C: 0.5}", "{use_output: no}", ":19: .*lacks the key A, or C"),
        ("filter: fixed", "filter: kalman", ":4: design.filter: must be adaptive or fixed"),
    ],
)
def test_a_mistake_is_named_with_its_line(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_scenario(HEATERS.replace(old, new))


def test_a_draft_may_lack_its_error_bounds(tmp_path):
    (path := tmp_path / "rig.yaml").write_text(HEATERS.replace("    error_bound: 5\n", ""))
    stated = load_draft(path).stated
    assert "error_bound" in stated["h2"] - stated["h1"]
    with pytest.raises(InputError, match="lacks the key error_bound"):
        load_scenario(path)


@pytest.mark.parametrize("order", [("a", "b", "c"), ("c", "b", "a"), ("b", "c", "a")])
def test_a_gap_goes_to_the_car_that_needs_it_in_whatever_order(order):
    states = {"a": [0, 1], "b": [2, 3], "c": [4, 5]}
    keys = {
        "A": np.kron(np.eye(3), [[1, 0.1], [0, 1]]),
        "C": [[0, 0, 1, 0, -1, 0], [1, 0, -1, 0, 0, 0], [1, 0, 0, 0, 0, 0]],
        "partition": {name: states[name] for name in order},
    }
    parts = split_plant(**keys)
    assert [list(parts[name]["parents"]) for name in "abc"] == [[], ["a"], ["b"]]
    assert list(split_plant(**keys, outputs={"a": [1]})["a"]["parents"]) == ["b"]


def test_the_parts_of_a_plant_move_and_measure_as_the_whole_does():
    rng = np.random.default_rng(0)
    A, x0, u0 = 0.3 * rng.normal(size=(3, 3)), rng.normal(size=3), rng.normal(size=2)
    B, C, F = np.array([[1, 0], [2, 0], [0, 3]]), rng.normal(size=(2, 3)), rng.normal(size=(2, 2))
    parts = split_plant(
        A=A, B=B, C=C, feedthrough=F, partition={"a": [0], "b": [1, 2]},
        outputs={"a": [0], "b": [1]}, operating_point={"x": x0, "u": u0, "y": [5, 6]},
    )  # fmt: skip
    network = Network(
        [Subsystem(name, **keys, error_bound=1) for name, keys in parts.items()], sample_time=1
    )
    plant = SimulatedPlant(network, SimulationOptions())
    x = np.concatenate(list(plant.states.values()))
    for u in rng.normal(size=(5, 2)):
        for name in parts:
            plant.drive(name, u)
        y = np.concatenate([y for _, y in plant.samples().values()])
        np.testing.assert_allclose(y, [5, 6] + C @ (x - x0) + F @ (u - u0))
        plant.advance()
        x = x0 + A @ (x - x0) + B @ (u - u0)


def test_the_simulated_plant_gives_nothing_for_an_output_that_sees_an_absent_parent():
    network = engineered.engineered_network(1)
    plant = SimulatedPlant(
        network, SimulationOptions(disturbance="none", input=Signal(offset=(1,)))
    )
    assert np.isnan(plant.samples()["n0"][1]).tolist() == [False, False, True]
    plant.switch(network := network.after(PlugIn("n3")))
    for name, (u, y) in plant.samples().items():
        np.testing.assert_allclose(y, engineered.measure(network, name, plant.states, u, 0))


@pytest.mark.parametrize(
    ("keys", "low", "high"),
    [
        ({"operating_point": {"x": 20}}, 15, 25),
        ({"state_bound": 0.1}, -0.1, 0.1),
        ({"state_bound": {"min": 30, "max": 31}}, 30, 31),
        ({"state_bound": {"min": 1, "max": 9}, "initial_error_bound": 2}, 1, 2),
    ],
)
def test_the_simulated_plant_starts_where_its_estimator_assumes(keys, low, high):
    network = Network([Subsystem("s", A=1, C=1, error_bound=5, **keys)], sample_time=1)
    for seed in range(6):
        plant = SimulatedPlant(network, SimulationOptions(seed=seed, disturbance="vertex"))
        assert low <= plant.states["s"][0] <= high


def test_only_a_start_that_is_taken_from_e_gets_a_note():
    starts = {"a": {}, "b": {"state_bound": 1}, "c": {"initial_error_bound": 1}}
    subsystems = [Subsystem(name, A=1, C=1, error_bound=1, **keys) for name, keys in starts.items()]
    (note,) = notes(Network(subsystems, sample_time=1))
    assert note.startswith("the start of a is taken from E")


@pytest.mark.parametrize("name", shipped_scenarios())
def test_shipped_scenarios_state_their_start(name):
    network = load_scenario(name).network
    assert all(s.initial_error_bound for s in network.subsystems) and not likely_mistakes(network)


@pytest.mark.parametrize("keys", [{"D": 0, "disturbance_bound": 0.1}, {"D": 0.5}])
def test_a_d_that_is_meant_as_feedthrough_is_warned_of(keys, tmp_path):
    network = Network([Subsystem("s", A=0.5, B=1, C=1, error_bound=1, **keys)], sample_time=1)
    with pytest.warns(UserWarning, match="the D of s .* feedthrough"):
        design_network(network)
    (path := tmp_path / "rig.yaml").write_text(dump_scenario(Scenario(network)))
    command = [sys.executable, "-m", "pnp_estimator", "design", path]
    assert subprocess.run(command, capture_output=True, text=True).stderr.count("feedthrough") == 1


def test_the_plain_variables_beside_a_matlab_object_are_read(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data.ljust(-(-len(data) // 8) * 8, b"\0")

    # An opaque variable (class 17) has no dimensions: its name, its system and its class follow.
    names = b"".join(element(1, text) for text in (b"sys", b"MCOS", b"ss"))
    io.savemat(path := tmp_path / "model.mat", {"A": 0.5})
    plain = path.read_bytes()
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + plain[128:])
    path.write_bytes(plain[:128] + opaque + plain[128:])
    text = "format: 1\nsample_time: 1\nsubsystems: {s: {A: model.mat, C: 1, error_bound: 1}}"
    (tmp_path / "rig.yaml").write_text(text)
    assert load_scenario(tmp_path / "rig.yaml").network["s"].A == 0.5
    (tmp_path / "rig.yaml").write_text(text.replace("C: 1", "C: model.mat"))
    with pytest.raises(InputError, match=r"has no variable 'C'.*ssdata"):
        load_scenario(tmp_path / "rig.yaml")


def test_input_beyond_the_limits_is_refused():
    def hub(count, **keys):
        leaves = [
            Subsystem(f"s{i}", **{"A": 0.5, "C": 1, "error_bound": 1} | keys) for i in range(count)
        ]
        links = dict.fromkeys((s.name for s in leaves), engineered.Link())
        return Network(
            [*leaves, Subsystem("hub", A=0.5, C=1, error_bound=1, parents=links)], sample_time=1
        )

    assert len(hub(1024)["hub"].parents) == 1024
    with pytest.raises(InputError, match="1,025 parents; the limit is 1,024"):
        hub(1025)
    with pytest.raises(InputError, match="the limit is 8,192"):
        hub(9, noise_bound=Zonotope(np.ones((1, 1000))))
    with pytest.raises(InputError, match="noise_bound: has 1,025 generators"):
        hub(1, noise_bound=Zonotope(np.ones((1, 1025))))
    wide = Subsystem("s", A=0.5, B=np.ones(256), C=np.ones(256), error_bound=1)
    with pytest.raises(InputError, match="50,000,000 entries in all"):
        Network([wide] * 4000, sample_time=1)
