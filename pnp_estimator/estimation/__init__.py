"""The estimator with its live bound, and all estimators of a network in one process."""
