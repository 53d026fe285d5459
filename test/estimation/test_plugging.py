"""The rules of a plug change, in one process."""

import numpy as np
import pytest

from pnp_estimator.errors import InfeasibleError
from pnp_estimator.estimation.network import EstimatorNetwork
from pnp_estimator.model.network import Network, PlugIn, Unplug
from pnp_estimator.model.subsystem import Link, Subsystem
from pnp_estimator.simulation.mass_array import mass_array


def designs(estimators):
    return {name: estimator.design for name, estimator in estimators.estimators.items()}


def propped():
    """`b` has an unmeasured state that is stable only while `a` holds it."""
    link = Link(np.zeros((2, 1)), A_self=np.diag([0, -0.6]))
    a = Subsystem("a", A=0.5, C=1, error_bound=1)
    b = Subsystem("b", A=np.diag([0.5, 1.1]), C=[1, 0], error_bound=1, parents={"a": link})
    return Network([a, b], sample_time=1)


def test_only_the_newcomer_and_its_children_design_and_a_dry_run_says_the_same():
    estimators = EstimatorNetwork(mass_array(unplugged=["s4"]))
    before, estimates = designs(estimators), estimators.estimates
    rehearsal = estimators.apply(PlugIn("s4"), dry_run=True)
    assert rehearsal.accepted and not rehearsal.changed and designs(estimators) == before
    outcome = estimators.apply(PlugIn("s4"))
    assert [vars(v) for v in outcome.verdicts] == [vars(v) for v in rehearsal.verdicts]
    assert {n for n, d in designs(estimators).items() if d is not before.get(n)} == {
        "s2",
        "s3",
        "s4",
    }
    assert all(estimators.estimates[name] is estimate for name, estimate in estimates.items())
    assert not estimators.apply(PlugIn("s4")).changed


def test_children_keep_their_gains_unless_asked_to_redesign():
    kept, improved = (EstimatorNetwork(mass_array()) for _ in range(2))
    old = designs(kept)["s2"]
    assert all(verdict.kept_gain for verdict in kept.apply(Unplug("s4")).verdicts)
    assert np.array_equal(designs(kept)["s2"].gains.L, old.gains.L)
    assert not all(v.kept_gain for v in improved.apply(Unplug("s4", redesign=True)).verdicts)
    assert designs(improved)["s2"].certificate.usage <= designs(kept)["s2"].certificate.usage


def test_detached_springs_change_the_neighbours_models():
    estimators = EstimatorNetwork(mass_array(removal="detached"))
    before = designs(estimators)
    assert estimators.apply(Unplug("s4")).changed
    after = designs(estimators)
    assert after["s1"] is before["s1"] and not np.allclose(
        after["s2"].model.A, before["s2"].model.A
    )


def test_an_unplug_that_leaves_a_neighbour_uncertified_needs_force():
    estimators = EstimatorNetwork(propped())
    refusal = estimators.apply(Unplug("a"))
    assert not refusal.accepted and "b refuses" in refusal.message
    assert estimators.network.plugged == ("a", "b")
    forced = estimators.apply(Unplug("a", force=True))
    assert forced.changed and not forced.e_guaranteed and "b is left UNCERTIFIED" in forced.message
    assert estimators.step({"b": (np.zeros(0), np.zeros(1))})["b"].status == "converging"


def test_a_network_that_is_infeasible_does_not_start():
    with pytest.raises(InfeasibleError, match=r"b: .*undetectable"):
        EstimatorNetwork(propped().after(Unplug("a")))
