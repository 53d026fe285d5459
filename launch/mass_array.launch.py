"""The paper's 16 masses, simulated."""

from pnp_estimator.nodes.startup.launching import network_description


def generate_launch_description():
    return network_description(scenario="masses16")
