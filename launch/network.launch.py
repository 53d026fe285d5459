"""Any scenario: a manager, its estimators and, unless simulator:=false, a simulated plant."""

from pnp_estimator.nodes.startup.launching import network_description


def generate_launch_description():
    return network_description()
