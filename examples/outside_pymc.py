"""Draws from any sampler, here ten lines of Metropolis, with the gradient as a function."""

import numpy as np
import xarray as xr

import arviz_cv as azcv


def log_density(x):
    """Of x = log(rate), where rate ~ Gamma(5, 2). The Jacobian adds x to 4x - 2 exp(x)."""
    return 5 * x - 2 * np.exp(x)


def gradient(x):
    return 5 - 2 * np.exp(x)


rng = np.random.default_rng(1)
x, draws = np.ones(4), []
for _ in range(3000):
    proposal = x + rng.standard_normal(4)
    x = np.where(np.log(rng.random(4)) < log_density(proposal) - log_density(x), proposal, x)
    draws.append(x)
position = xr.DataArray(np.transpose(draws[500:]), dims=("chain", "draw"))

posterior = xr.Dataset({"rate": np.exp(position), "scale": np.exp(-position)})  # means 2.5, 0.5
trace = xr.DataTree.from_dict({"posterior": posterior})
azcv.add_gradients(trace, position=position, gradient=gradient)
print(azcv.summary(trace))
