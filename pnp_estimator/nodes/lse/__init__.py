"""The local state estimator as a lifecycle node."""
