"""Stationary moments of a diffusion with a rotating drift, for which no density is known."""

import numpy as np

import arviz_cv as azcv


def drift(x):
    return np.array([1 - x[0] - x[1], np.sin(x[0]) - x[1]])


trace = azcv.simulate_sde(drift, [0.0, 0.0], step_size=0.05, draws=10_000, burn=200, random_seed=1)
azcv.add_control_variates(trace, method="martingale")
print(azcv.summary(trace))
