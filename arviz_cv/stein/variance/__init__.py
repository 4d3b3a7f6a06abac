"""Lag windows, spectral variance, and standard errors."""
