"""Simulated counts in 50 groups: the gain on their scale, what it costs, and a picture."""

import time

import numpy as np
import pymc as pm

import arviz_cv as azcv

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    member = np.repeat(np.arange(50), 6)
    counts = rng.poisson(np.exp(rng.normal(1, 0.6, 50)[member]))

    with pm.Model(coords={"group": np.arange(50)}):
        mu = pm.Normal("mu", 0, 2)
        tau = pm.HalfNormal("tau", 1)
        effect = pm.Normal("effect", mu, tau, dims="group")
        pm.Poisson("counts", pm.math.exp(effect[member]), observed=counts)

        begun = time.perf_counter()
        idata = pm.sample(chains=4, random_seed=1)
        sampled = time.perf_counter()
        azcv.add_control_variates(idata)
        corrected = time.perf_counter()

    print(azcv.summary(idata, var_names=["mu", "tau"]))
    print(f"\nSampling took {sampled - begun:.1f} s, and correcting {corrected - sampled:.1f} s.")
    azcv.plot_vrf(idata).figure.savefig("vrf.png")
