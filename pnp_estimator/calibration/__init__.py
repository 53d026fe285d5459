"""Bounds from a recording: `validate` tests them, and `calibrate` finds them."""
