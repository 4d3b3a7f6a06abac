"""Traces in and out: groups, labels, and the public functions."""
