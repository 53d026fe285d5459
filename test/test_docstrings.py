"""Every public name explains its parameters, and has an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import pnp_estimator

RECORDED = (Path(__file__).parent / "public_api.txt").read_text().splitlines()


def described(text):
    """The names that head an entry of a numpydoc section."""
    sections = re.findall(r"^(?:Parameters|Attributes)\n-+\n(.*?)(?:\n\n|\Z)", text, re.M | re.S)
    heads = re.findall(r"^\**(\w[\w, ]*?)(?: : .*)?$", "\n".join(sections), re.M)
    return {name for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("name", pnp_estimator.__all__)
def test_a_public_name_has_an_example_that_runs(name):
    thing = getattr(pnp_estimator, name)
    assert re.search(r"^Examples\n-+\n.*>>> ", inspect.getdoc(thing), re.M | re.S)
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(thing, name, globs={}):
        runner.run(example)
    assert runner.tries and not runner.failures


def test_every_public_parameter_and_attribute_is_described():
    lacking = []
    for line in RECORDED:
        label, _, parameters = line.partition("(")
        name, _, member = label.partition(".")
        owner = getattr(pnp_estimator, name)
        thing = getattr(owner, member, None) if member else owner
        if parameters:
            missing = set(re.findall(r"\w+", parameters)) - described(inspect.getdoc(thing) or "")
            lacking += [f"{label}({parameter})" for parameter in sorted(missing)]
        elif member and not (hasattr(thing, "__get__") and thing.__doc__):
            lacking += [] if member in described(inspect.getdoc(owner)) else [label]
    assert not lacking, " ".join(lacking)
