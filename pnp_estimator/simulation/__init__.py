"""The mass array, the simulated plant and the paper's experiments."""
