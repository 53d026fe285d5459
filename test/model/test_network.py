import numpy as np
import pytest

from pnp_estimator.errors import InputError
from pnp_estimator.model.codec import decode, encode
from pnp_estimator.model.network import Network, PlugIn, Unplug
from pnp_estimator.model.subsystem import Link, Subsystem
from support.networks import random_network


def scalar(name, **keys):
    return Subsystem(name, **{"A": 0.5, "C": 1, "error_bound": 1, **keys})


def pair(**keys):
    return Network([scalar("a"), scalar("b", parents={"a": Link(0.1)})], sample_time=1, **keys)


def test_a_link_exists_while_both_ends_are_plugged():
    network = pair()
    assert (network.children("a"), network.children("b")) == (("b",), ())
    without = network.after(Unplug("a"))
    assert without.plugged == ("b",) and not without.local("b").adverts
    assert list(without.after(PlugIn("a")).parents("b")) == ["a"]
    assert network.after(PlugIn("a")) is network


def test_a_definition_can_be_repeated_but_not_replaced_while_it_is_plugged():
    change = PlugIn("c", scalar("c", parents={"b": Link(0.1)}), {"a": Link(0.2)})
    grown = pair().after(change)
    assert grown.children("c") == ("a",) and grown.after(change) is grown
    with pytest.raises(InputError, match="another definition"):
        grown.after(PlugIn("c", scalar("c")))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: scalar("a b"), "cannot name a subsystem"),
        (lambda: scalar("a", A=[[1, 2]]), "A: must be a matrix of 1 x 1, but is 1 x 2"),
        (lambda: scalar("a", C=[[1, 2]]), "C: must be a matrix of any x 1"),
        (lambda: scalar("a", error_bound=0), "error_bound: must have a positive width"),
        (lambda: scalar("a", parents={"a": Link(1)}), "its own parent"),
        (lambda: Network([scalar("1"), scalar("s_1")], sample_time=1), "the name is taken"),
        (lambda: Network([scalar("a")], sample_time=0), "sample_time: must be a positive"),
        (lambda: pair().after(PlugIn("c", scalar("c"), {"a": Link([1, 2])})), "a.parents.c.A"),
        (lambda: pair().after(PlugIn("c", scalar("c", parents={"bb": Link(1)}))), "mean b"),
    ],
)
def test_bad_models_are_refused_with_key_and_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_only_a_continuous_network_without_rate_bounds_has_a_caveat():
    assert pair(continuous=True).caveat.endswith("rate_bound to a")
    bounded = [scalar("a", rate_bound=1), scalar("b", parents={"a": Link(0.1)})]
    assert not pair().caveat and not Network(bounded, sample_time=1, continuous=True).caveat


def test_a_local_problem_survives_the_wire_bit_for_bit():
    problem = random_network(3).local("n1")
    again = decode(type(problem), encode(problem))
    assert np.array_equal(again.subsystem.A, problem.subsystem.A)
    assert {j: a.digest for j, a in again.adverts.items()} == {
        j: a.digest for j, a in problem.adverts.items()
    }
    with pytest.raises(InputError, match="not a valid LocalProblem"):
        decode(type(problem), '{"subsystem": 3}')
