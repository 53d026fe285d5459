"""The plant as the user states it: sets, subsystems, networks and their discretisation."""
