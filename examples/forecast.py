"""Simulated sales against price: a gain in revenue, more and fewer draws, and a forecast."""

import numpy as np
import pymc as pm
import xarray as xr

import arviz_cv as azcv

rng = np.random.default_rng(0)
prices = rng.uniform(1, 3, 40)
sold = rng.normal(140 - 20 * prices, 8)

with pm.Model(coords={"term": ["level", "slope"]}) as model:
    price = pm.Data("price", prices)
    line = pm.Normal("line", [100, 0], 50, dims="term")
    noise = pm.HalfNormal("noise", 20)
    pm.Normal("sales", line[0] + line[1] * price, noise, observed=sold, shape=price.shape)
idata = pm.sample(chains=4, cores=1, random_seed=1, model=model)

azcv.add_control_variates(idata, model)


def revenue(trace):
    level, slope = (trace["posterior"]["line"].isel(term=i, drop=True) for i in (0, 1))
    gain = 3.4 * (level + 3.4 * slope) - 3 * (level + 3 * slope)
    return xr.Dataset({"gain": gain, "raising pays": gain > 0})


table = azcv.summary(idata, model, values=revenue, ci_prob=0.9)

many = azcv.resample(idata, model)
few = azcv.thin(idata, model, draws=400)

pm.set_data({"price": [1.5, 2.0, 2.5]}, model)
found = azcv.predict(idata, model, ci_prob=0.9, above=100)
forecast = found["sales"].to_pandas().T[["mean", "eti_5%", "eti_95%", "mcse_eti_5%", "prob_above"]]
print(table, forecast, sep="\n")
