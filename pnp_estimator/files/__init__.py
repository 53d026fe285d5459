"""Scenario files, design files and logs."""
