"""Simulated complaints in 50 shops, and how much worse the first is than a typical one."""

import time

import numpy as np
import pymc as pm
import xarray as xr

import arviz_cv as azcv


def question(trace):
    posterior = trace["posterior"]
    ratio = np.exp(posterior["effect"].sel(shop=0) - posterior["mu"])
    return xr.Dataset({"ratio": ratio, "a fifth worse": ratio > 1.2})


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    shop = np.repeat(np.arange(50), 6)
    counts = rng.poisson(np.exp(rng.normal(1, 0.6, 50)[shop]))

    with pm.Model(coords={"shop": np.arange(50)}) as model:
        mu = pm.Normal("mu", 0, 2)
        tau = pm.HalfNormal("tau", 1)
        effect = pm.Normal("effect", mu, tau, dims="shop")
        pm.Poisson("complaints", pm.math.exp(effect[shop]), observed=counts)

    begun = time.perf_counter()
    idata = pm.sample(chains=4, random_seed=1, model=model)
    sampled = time.perf_counter()
    azcv.add_control_variates(idata, model)
    corrected = time.perf_counter()
    answer = azcv.summary(idata, model, values=question, ci_prob=0.9)

    print(answer, azcv.summary(idata, var_names=["mu", "tau"]), sep="\n\n")
    print(f"\nSampling took {sampled - begun:.1f} s, and correcting {corrected - sampled:.1f} s.")
    azcv.plot_vrf(idata).figure.savefig("vrf.png")
