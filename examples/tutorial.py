"""Do eight simulated sites differ? From a warning to a comparison of models."""

import arviz as az
import numpy as np
import pymc as pm

import arviz_cv as azcv

rng = np.random.default_rng(0)
noise = rng.uniform(1, 2, 8)
measured = rng.normal(rng.normal(2, 1.5, 8), noise)
how = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}

with pm.Model():
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2)
    effect = pm.Normal("effect", mu, tau, shape=8)
    pm.Normal("measured", effect, noise, observed=measured)
    centred = azcv.add_control_variates(pm.sample(**how))
    azcv.plot_dist(centred, var_names=["mu", "tau"])[0].figure.savefig("densities.png")
table = azcv.summary(centred, var_names=["mu", "tau"])[["mean", "plain_mean", "mcse_mean", "note"]]
print(table)

with pm.Model() as varying:
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2)
    effect = pm.Deterministic("effect", mu + tau * pm.Normal("offset", shape=8))
    pm.Normal("measured", effect, noise, observed=measured)
    idata = azcv.add_control_variates(pm.sample(target_accept=0.9, **how))

intervals = azcv.summary(idata, var_names=["mu", "tau"], kind="stats", ci_prob=0.9)
print(intervals)

factor = azcv.bayes_factor(idata, varying, var_names="tau", ref_vals=0).to_pandas().T
print(factor)

with pm.Model() as pooled:
    pm.Normal("measured", pm.Normal("mu", 0, 5), noise, observed=measured)
    simpler = pm.sample(**how)
scores = {"varying": azcv.loo(idata, varying), "pooled": azcv.loo(simpler, pooled)}
ranking = az.compare(scores).filter(regex="^(rank|elpd|dse)")
print(ranking)
