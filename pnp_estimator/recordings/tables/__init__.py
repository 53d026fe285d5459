"""Logs that are tables: text files, and the arrays of .mat and .npz files."""
