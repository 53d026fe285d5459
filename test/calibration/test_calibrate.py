"""`calibrate` on logs whose true bounds are known, and the choice of E."""

from dataclasses import replace

import numpy as np
import pytest

from pnp_estimator import (
    DesignOptions,
    EstimatorNetwork,
    Event,
    InfeasibleError,
    InputError,
    Link,
    Network,
    PlugIn,
    Scenario,
    Signal,
    SimulationOptions,
    Subsystem,
    calibrate,
    design_network,
    simulate,
    validate,
)
from support.logged import carts, changed, random_scenario, record


def widths(result, name, key):
    return getattr(result.scenario.network[name], key).half_widths


def reason(result, name, key):
    return next(r.reason for r in result.revisions if (r.name, r.key) == (name, key))


def usages(scenario):
    designs = design_network(scenario.network, scenario.design).values()
    assert all(design.feasible for design in designs)
    return [design.certificate.usage for design in designs]


@pytest.mark.parametrize(("vertex", "tolerance"), [(True, 0.05), (False, 0.25)])
def test_it_comes_close_to_the_true_bounds(vertex, tolerance):
    truly = carts(C=np.eye(2), D=[0, 1], disturbance_bound=0.02, noise_bound=[0.001, 0.01])
    log, truth = record(truly, 500, vertex=vertex)
    result = calibrate(changed(truly, disturbance_bound=0, noise_bound=0), log, factor=1)
    assert widths(result, "c0", "disturbance_bound") == pytest.approx([0.02], rel=tolerance)
    assert widths(result, "c0", "noise_bound") == pytest.approx([0.001, 0.01], rel=2 * tolerance)
    assert widths(result, "c0", "input_bound") == pytest.approx([1], rel=0.01)
    peaks, rates = (
        np.abs(x).max(axis=0) for x in (truth["c0"], np.diff(truth["c0"], axis=0) / 0.1)
    )
    assert (peaks <= widths(result, "c0", "state_bound")).all()
    assert widths(result, "c0", "state_bound") == pytest.approx(peaks, rel=0.1)
    assert widths(result, "c0", "rate_bound") == pytest.approx(rates, rel=0.15)
    assert validate(result.scenario, log).consistent


@pytest.mark.parametrize("seed", range(3))
def test_a_calibrated_random_network_holds_its_bounds_on_another_run(seed):
    truly = random_scenario(seed)
    unknown = dict.fromkeys(("state_bound", "rate_bound", "input_bound"))
    draft = changed(truly, disturbance_bound=0, noise_bound=0, error_bound=1, **unknown)
    log, _ = record(truly, 200, seed, vertex=False)
    for u, y, _ in log.values():
        u[7::31] = y[5::17] = y[90:110] = np.nan
    scenario = calibrate(draft, log, choose=truly.network.plugged).scenario
    assert max(usages(scenario)) < 0.6
    log, truth = record(truly, 100, seed + 100)
    estimators = EstimatorNetwork(scenario.network)
    for k in range(99):
        for name, e in estimators.step({n: (u[k], y[k]) for n, (u, y, _) in log.items()}).items():
            assert e.status != "inconsistent" and (abs(truth[name][k + 1] - e.x) <= e.bound).all()


@pytest.mark.parametrize("physical", [False, True])
def test_the_motion_of_a_parent_within_a_sample_is_not_taken_for_a_disturbance(physical):
    keys = {"A": [[0, 1], [-6, -2]], "B": [0, 5], "rate_bound": [9, 30], "error_bound": [0.5, 2]}
    truly = carts(**keys, disturbance_bound=[0, 0.03], noise_bound=1e-5)
    spring = Link([[0, 0], [3, 0]])
    truly = changed(changed(truly, "c0", parents={"c1": spring}), "c1", parents={"c0": spring})
    sine = Signal(amplitude=(1,), frequency=(0.2,))
    options = SimulationOptions(steps=200, physical=physical, disturbance="vertex", input=sine)
    truly = Scenario(replace(truly.network, continuous=True), simulation=options)
    result = calibrate(truly, simulate(truly), factor=1)
    # The parent's speed alone would add 0.15. Its acceleration, 3 * 5 * 0.1**2 / 12, does count.
    assert 0.028 < widths(result, "c0", "disturbance_bound")[1] < 0.032 + 0.0125 * physical


@pytest.mark.parametrize("stated", [0, [0.01, 0.07]])
def test_a_channel_that_the_logs_cannot_see_is_not_zero(stated):
    keys = {"A": np.diag([0.9, 0.8]), "B": [0.1, 0.1], "disturbance_bound": 0.01}
    log, _ = record(carts(1, **keys), 300)
    result = calibrate(carts(1, **keys | {"disturbance_bound": stated}), log, factor=3)
    seen, unseen = widths(result, "c0", "disturbance_bound")
    assert seen == pytest.approx(0.03, rel=0.05)
    assert unseen == pytest.approx(0.07, rel=0.02) if stated else 0.01 < unseen < 0.2
    assert "entry 1 is a GUESS" in reason(result, "c0", "disturbance_bound")
    assert any("no sensor or reference sees x1" in note for note in result.notes)


def test_a_few_wild_readings_become_outliers_and_inflate_nothing():
    scenario = carts()
    log, _ = record(scenario, 400)
    for step, size in {60: 0.2, 200: -1e7, 201: 3, 399: 0.5}.items():
        log["c0"][1][step] += size
    result = calibrate(scenario, log, factor=3)
    assert widths(result, "c0", "disturbance_bound") == pytest.approx([0, 0.06], rel=0.05)
    assert widths(result, "c0", "state_bound").max() < 5
    (note,) = (note for note in result.notes if "wild" in note)
    assert "step 60 (6 s), 200 (20 s), 201 (20.1 s), 399 (39.9 s)." in note
    assert [s.outliers and s.outliers.at_most for s in result.scenario.network.subsystems] == [
        2,
        None,
    ]
    checked = validate(result.scenario, log)
    assert checked.consistent and checked.decided


def test_a_jolt_is_a_disturbance_and_the_check_on_the_last_part_reports_it():
    log, _ = record(carts(), 400, strength=lambda name, k: 30 if (name, k) == ("c0", 350) else 1)
    result = calibrate(carts(), log, factor=2)
    assert result.scenario.network["c0"].outliers is None
    assert widths(result, "c0", "disturbance_bound")[1] == pytest.approx(1.2, rel=0.05)
    assert result.held_out == pytest.approx({"c0": 30, "c1": 1}, rel=0.06)
    assert [note[:2] for note in result.notes if "NOT have covered" in note] == ["c0"]


def test_stated_bounds_stay_unless_the_logs_contradict_them():
    log, _ = record(changed(carts(), initial_estimate=[0.5, 0]), 200)
    draft = changed(carts(), state_bound=[0.1, 40], input_bound={"min": -1, "max": 3})
    result = calibrate(changed(draft, "c1", initial_estimate=[0.5, 0]), log, factor=2)
    s = result.scenario.network["c0"]
    assert (s.input_bound.min, s.input_bound.max, s.noise_bound.half_widths) == (-1, 3, 0.0004)
    assert s.state_bound.half_widths[0] > 1 and s.state_bound.half_widths[1] == 40
    assert s.initial_error_bound.half_widths[0] == pytest.approx(1, rel=0.05)
    assert reason(result, "c0", "initial_error_bound").startswith("WIDENED")
    assert reason(result, "c1", "initial_error_bound").startswith("kept")
    assert s.disturbance_bound.half_widths == pytest.approx([0, 0.04], rel=0.05)


def test_several_logs_and_plug_changes_all_count():
    scenario = replace(changed(carts(3), "c2", plugged=False), schedule=(Event(50, PlugIn("c2")),))
    logs = [record(scenario, 150, strength=lambda n, _, i=i: 1 + (n == i))[0] for i in ("c0", "c2")]
    result = calibrate(scenario, *logs, factor=1)
    found = [widths(result, name, "disturbance_bound")[1] for name in ("c0", "c1", "c2")]
    assert found == pytest.approx([0.04, 0.02, 0.04], rel=0.05)


@pytest.mark.parametrize("method", ["direct", "lq"])
def test_without_a_log_e_is_chosen_with_room_for_a_plug_in(method):
    draft = changed(carts(3, error_bound=1e3), "c2", plugged=False)
    draft = replace(draft, design=DesignOptions(method=method))
    scenario = calibrate(draft, choose=["c0", "c1", "c2"]).scenario
    after = replace(scenario, network=scenario.network.after(PlugIn("c2")))
    assert max(usages(scenario)) < 0.6 and 0.25 < min(usages(after)) <= max(usages(after)) < 0.6
    assert scenario.network["c0"].disturbance_bound.half_widths.tolist() == [0, 0.02]


def test_a_stated_e_grows_only_where_it_cannot_certify():
    result = calibrate(changed(carts(), "c0", error_bound=[0.05, 0.001]))
    assert max(usages(result.scenario)) < 1
    assert widths(result, "c0", "error_bound")[0] == 0.05
    assert reason(result, "c0", "error_bound").startswith("WIDENED")
    assert widths(result, "c1", "error_bound").tolist() == [0.05, 0.5]


def test_an_undisturbed_network_gets_an_e_too():
    draft = carts(disturbance_bound=0, noise_bound=0)
    assert max(usages(calibrate(draft, choose=["c0", "c1"]).scenario)) < 0.6


def test_it_names_the_link_or_the_sensor_that_prevents_a_certificate():
    def pair(gain, **keys):
        bounds = {"A": 0.5, "C": [], "error_bound": 1, "disturbance_bound": 0.1} | keys
        links = {"a": {"b": Link(gain)}, "b": {"a": Link(gain)}, "c": {"a": Link(50)}}
        subsystems = [Subsystem(name, parents=parents, **bounds) for name, parents in links.items()]
        return Scenario(Network(subsystems, sample_time=1))

    assert max(usages(calibrate(pair(0.4), choose=["a", "b", "c"]).scenario)) < 0.96
    with pytest.raises(InfeasibleError, match=r"gain of 1\.20.* from (a to b|b to a)"):
        calibrate(pair(0.6), choose=["a", "b", "c"])
    with pytest.raises(InfeasibleError, match=r"a: .*undetectable"):
        calibrate(pair(0.1, A=1.1), choose=["a", "b", "c"])


@pytest.mark.parametrize("keys", [{"factor": 0.5}, {"factor": np.nan}, {"choose": ["c7"]}])
def test_bad_arguments_are_named(keys):
    with pytest.raises(InputError, match=f"^{next(iter(keys))}: "):
        calibrate(carts(), **keys)


def test_a_log_in_which_nothing_moves_is_refused():
    with pytest.raises(InputError, match="no reading ever changes"):
        calibrate(carts(1), {"c0": (np.zeros(50), np.zeros(50))})
