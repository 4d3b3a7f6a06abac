"""Counts in 50 groups, on simulated data: means, intervals, a probability, and a plot."""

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
        idata = pm.sample(chains=4, random_seed=1)
        azcv.add_control_variates(idata)

    print(azcv.summary(idata, var_names=["mu", "tau"], ci_prob=0.9).to_string())
    print(azcv.expectation(idata, idata["posterior"]["tau"] > 0.6).to_pandas())
    azcv.plot_vrf(idata).figure.savefig("vrf.png")
