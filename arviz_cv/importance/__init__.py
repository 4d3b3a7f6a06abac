"""Posterior means from the model itself, at points that need not be the sampler's.

The coordinates are split into a few hyperparameters t and the other coordinates z. A conditional
integrates z out at any t (`lattice`, `normal`). Weighted points then cover all of t (`proposal`),
and Stein control variates in t cancel what varies between them (`fields`, `regression`).

Arrays here have the points on their last axis.
"""
