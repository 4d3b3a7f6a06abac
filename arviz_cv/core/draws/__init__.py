"""Samples, frames and transitions."""
