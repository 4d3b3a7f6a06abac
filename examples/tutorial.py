"""Do eight simulated sites differ? From a centred model's warning to a Bayes factor."""

# data
import numpy as np
import pymc as pm

import arviz_cv as azcv

rng = np.random.default_rng(0)
noise = rng.uniform(1, 2, 8)
measured = rng.normal(rng.normal(2, 1.5, 8), noise)
how = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}

# centred
with pm.Model():
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2)
    effect = pm.Normal("effect", mu, tau, shape=8)
    pm.Normal("measured", effect, noise, observed=measured)
    centred = azcv.add_control_variates(pm.sample(**how))
print(azcv.summary(centred, var_names=["mu", "tau"]))
azcv.plot_missed_mass(centred)[0].figure.savefig("missed-mass.png")

# non-centred
with pm.Model() as varying:
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2)
    effect = pm.Deterministic("effect", mu + tau * pm.Normal("offset", shape=8))
    pm.Normal("measured", effect, noise, observed=measured)
    idata = azcv.add_control_variates(pm.sample(target_accept=0.9, **how))

# intervals
intervals = azcv.summary(idata, var_names=["mu", "tau"], kind="stats", ci_prob=0.9)
chance = azcv.expectation(idata, idata["posterior"]["tau"] > 1)["tau"]
print(intervals, chance.sel(summary=["mean", "mcse_mean"]).values, sep="\n")

# Bayes factor
with pm.Model() as pooled:
    pm.Normal("measured", pm.Normal("mu", 0, 5), noise, observed=measured)
    simpler = pm.sample(**how)
first, second = azcv.log_evidence(idata, varying), azcv.log_evidence(simpler, pooled)
log_factor = float((first - second).sel(summary="value"))
error = float(np.hypot(first, second).sel(summary="mcse"))
print(f"Bayes factor {np.exp(log_factor):.4f}, to within a share of {error:.1g}")
