"""The manager: it keeps the topology and orders the steps of a change."""
