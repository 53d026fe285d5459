"""Programs and files of the release keep working. Commit 14eade7 wrote released/library/."""

import ast
import csv
import inspect
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pnp_estimator

RELEASED = Path(__file__).parent / "released" / "library"
SCENARIO = RELEASED / "scenario.yaml"


def command(*arguments):
    line = [sys.executable, "-m", "pnp_estimator", *arguments]
    return subprocess.run(line, capture_output=True, text=True, check=True).stdout


def test_every_call_that_the_release_allowed_binds_in_the_same_way():
    for line in (RELEASED / "public_api.txt").read_text().splitlines():
        label, _, rest = line.partition("(")
        name, _, member = label.partition(".")
        thing = getattr(pnp_estimator, name)
        if not rest:
            assert not member or hasattr(thing, member) or member in thing.__annotations__, line
            continue
        given = inspect.signature(getattr(thing, member) if member else thing)
        now = given.replace(parameters=[p for p in given.parameters.values() if p.name != "self"])
        then = ast.parse(f"def f({rest}: pass").body[0].args
        positional = [a.arg for a in then.args]
        keywords = dict(zip((a.arg for a in then.kwonlyargs), then.kw_defaults, strict=True))
        assert list(now.bind(*positional, **keywords).arguments)[: len(positional)] == positional
        now.bind(**dict.fromkeys([*positional, *keywords]), **({"any": 0} if then.kwarg else {}))
        required = positional[: len(positional) - len(then.defaults)]
        now.bind(*required, **{key: 0 for key, default in keywords.items() if default is None})


def test_a_released_scenario_opens_whole_and_is_written_as_it_was():
    assert (
        pnp_estimator.dump_scenario(pnp_estimator.load_scenario(SCENARIO)) == SCENARIO.read_text()
    )


def test_the_digests_in_released_messages_still_name_the_same_adverts():
    network = pnp_estimator.load_scenario(SCENARIO).network
    digests = {name: network.local(name).advert.digest for name in network.plugged}
    assert digests == json.loads((RELEASED / "digests.json").read_text())


def test_the_design_file_has_the_released_keys_and_gains():
    def compare(then, now):
        if isinstance(then, dict):
            for key in then:
                compare(then[key], now[key])
        elif isinstance(then, list | float):
            np.testing.assert_allclose(now, then, rtol=1e-3, atol=1e-6)
        else:
            assert now == then

    now = json.loads(command("design", SCENARIO, "--json", "--filter", "fixed"))
    compare(json.loads((RELEASED / "design.json").read_text()), now)


def test_the_fixed_filter_gives_the_released_estimates(tmp_path):
    command("simulate", SCENARIO, "--filter", "fixed", "--out", tmp_path / "estimates.csv")
    then, now = (
        list(csv.DictReader((folder / "estimates.csv").read_text().splitlines()))
        for folder in (RELEASED, tmp_path)
    )
    assert list(now[0]) == list(then[0])
    for old, new in zip(then, now, strict=True):
        for key, text in old.items():
            if key.endswith("status") or not text:
                assert new[key] == text
            else:
                assert float(new[key]) == pytest.approx(float(text), rel=1e-3, abs=1e-6)
