"""Laplace's approximation at a few values of t, and interpolation between them."""
