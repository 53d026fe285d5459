"""Small plants that design in milliseconds."""

import yaml


def member(*parents, **keys):
    """A stable subsystem whose state stays within 3 under the input and one or two parents."""
    return {
        "A": [[0.6, 0.2], [0.0, 0.5]],
        "B": [[0.0], [0.2]],
        "C": [[1.0, 0.0]],
        "error_bound": 1.0,
        "disturbance_bound": 0.01,
        "noise_bound": 0.001,
        "state_bound": 3.0,
        "input_bound": 1.0,
        "parents": {name: link() for name in parents},
        **keys,
    }


def link(strength=0.05, **keys):
    return {"A": [[strength, 0.0], [0.0, strength]], **keys}


def ring(**more):
    """a -> b -> c -> a at 50 steps a second, where c may not use b's output.

    `d` waits to be plugged in, with parent a and child b.
    """
    subsystems = {
        "a": member("c"),
        "b": member("a", "d"),
        "c": member(parents={"b": link(use_output=False)}),
        "d": member("a", plugged=False),
        **more,
    }
    return {
        "format": 1,
        "sample_time": 0.02,
        "subsystems": subsystems,
        "simulation": {"disturbance": "vertex", "input": {"amplitude": 1.0, "frequency": 0.3}},
    }


def write(path, scenario):
    path.write_text(yaml.safe_dump(scenario, sort_keys=False), encoding="utf-8")
    return str(path)
