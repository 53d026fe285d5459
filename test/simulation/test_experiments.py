"""The paper's four experiments."""

import argparse

import numpy as np
import pytest

from pnp_estimator.cli import experiments as command
from pnp_estimator.design.invariant import invariant_set
from pnp_estimator.errors import InputError
from pnp_estimator.simulation.experiments import paper_experiments

E = np.tile([1.0, 1.5], 8)


def test_errors_start_in_s_stay_in_e_and_vanish_without_disturbance():
    experiments = paper_experiments(steps=1000)
    kinds = [(e.disturbed, e.parent_outputs) for e in experiments]
    assert kinds == [(False, False), (False, True), (True, False), (True, True)]
    for experiment in experiments:
        assert experiment.held
        assert experiment.shares[0] > 0.3
        for name, design in experiment.designs.items():
            assert max(design.certificate.beta, design.certificate.gamma) < 1
            assert bool(design.gains.parents) == experiment.parent_outputs
            assert not experiment.truth[name][0].any()
            errors = experiment.truth[name] - experiment.estimates[name]
            assert (np.abs(errors) <= experiment.bounds[name]).all()
            assert (experiment.bounds[name] <= E).all()
            late = np.abs(errors[-100:]).max()
            if experiment.disturbed:
                assert late > 1e-2
            else:
                assert late < 1e-6
                assert invariant_set(design).contains(errors[0], tolerance=1e-6)


@pytest.mark.parametrize(("option", "value"), [("steps", 1), ("steps", 10**9), ("seed", -1)])
def test_bad_options_are_named(option, value):
    with pytest.raises(InputError, match=option):
        paper_experiments(**{option: value})


def test_the_command_draws_all_four(tmp_path, capsys):
    page = tmp_path / "paper.html"
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    assert command.run(parser.parse_args(["--report", str(page), "--steps", "40"])) == 0
    assert "Every error stayed inside E" in capsys.readouterr().out
    assert page.read_text(encoding="utf-8").count("All 64 errors") == 4
