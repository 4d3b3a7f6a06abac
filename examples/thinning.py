"""The same prediction, sooner: a slow simulator runs on 400 draws in place of 4,000."""

import time

import numpy as np
import pymc as pm
from scipy.integrate import solve_ivp

import arviz_cv as azcv

rng = np.random.default_rng(1)
hours = np.array([0.5, 1, 2, 3, 4, 6, 8, 12])
measured = 9 * (np.exp(-0.2 * hours) - np.exp(-1.2 * hours)) * rng.lognormal(0, 0.15, 8)

with pm.Model() as model:  # the level of a drug in the blood, after one dose
    gain = pm.LogNormal("gain", 2, 0.5)
    loss = pm.LogNormal("loss", -1.5, 0.5)
    uptake = loss + pm.LogNormal("faster", 0, 0.5)
    level = gain * (pm.math.exp(-loss * hours) - pm.math.exp(-uptake * hours))
    pm.LogNormal("level", pm.math.log(level), 0.15, observed=measured)
    idata = pm.sample(chains=4, random_seed=1)
    few = azcv.thin(idata, draws=400)


def after_a_drip(gain, loss, faster):
    """The level after six hours of a steady supply, if the liver saturates."""

    def change(hour, state):
        absorbed = (loss + faster) * state[0]
        return [gain / 4 - absorbed, absorbed - loss * state[1] / (1 + state[1] / 20)]

    return solve_ivp(change, (0, 6), [0, 0], rtol=1e-5).y[1, -1]


def predict(title, posterior):
    start = time.perf_counter()
    draws = (posterior[name].values.ravel() for name in ("gain", "loss", "faster"))
    levels = np.array([after_a_drip(*draw) for draw in zip(*draws, strict=True)])
    print(f"{title:12} {levels.mean():.3f} in {time.perf_counter() - start:.1f} s")
    return levels


every = predict("all draws", idata["posterior"])
tenth = predict("every tenth", idata["posterior"].isel(draw=slice(None, None, 10)))
chosen = predict("thin", few["posterior"])

levels = idata["posterior"]["gain"].copy(data=every.reshape(4, -1)).rename("level")
exact = azcv.expectation(idata, levels, model=model, progressbar=False)
exact = exact["level"].sel(summary="mean").item()
print(f"{'the answer':12} {exact:.3f}")
