"""A model's graph, run by NumPy on many points at once, with nothing to compile."""
