"""The mass array, the simulated plant, and a network of estimators in one process."""
