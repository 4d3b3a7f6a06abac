"""Stein columns in the coordinates (t, w) of a conditional normal."""
