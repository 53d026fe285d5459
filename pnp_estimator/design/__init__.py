"""Gains and their certificates."""
