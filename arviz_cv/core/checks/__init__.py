"""Tests of the draws, on arrays shaped (chain, draw, coordinate)."""
