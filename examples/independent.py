"""Empirical variance minimisation on independent draws: the price of an option on a basket."""

import numpy as np
import xarray as xr

import arviz_cv as azcv

z = np.random.default_rng(1).standard_normal((1, 20_000, 4))
basket = np.exp(0.2 * z - 0.02).mean(axis=2)
posterior = xr.Dataset({"payoff": (("chain", "draw"), np.maximum(basket - 0.95, 0))})

trace = xr.DataTree.from_dict({"posterior": posterior})
azcv.add_gradients(trace, position=z, gradient=-z)
azcv.add_control_variates(trace, method="evm")
print(azcv.summary(trace))
