"""Clients of a running network, for the commands, the monitor and tests."""
