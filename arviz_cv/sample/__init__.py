"""Samples, the density that they are from, and the parts of an error."""
