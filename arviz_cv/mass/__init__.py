"""Posterior mass that lies where the sampler did not go."""
