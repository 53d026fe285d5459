"""The monitor: markers, diagnostics and plots."""
