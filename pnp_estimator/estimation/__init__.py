"""One estimator: its step, its live bound and the ordering of its inputs."""
