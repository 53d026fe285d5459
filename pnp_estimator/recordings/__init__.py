"""Logs and live messages, from stamped values to one sample a step.

A reader in `tables` or `bags` gives a `Source`, whose readings `log_in` sorts in a `Spool`. The
bridge gives its messages to a `Sampler`. Both let one `Track` for each signal decide its values.
"""
