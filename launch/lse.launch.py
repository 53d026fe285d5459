"""The estimator of one subsystem, for its own computer. A manager elsewhere adopts it."""

from pnp_estimator.nodes.startup.launching import lse_description


def generate_launch_description():
    return lse_description()
