"""Stein control variates in the coordinates (t, w) of an interpolated normal."""
