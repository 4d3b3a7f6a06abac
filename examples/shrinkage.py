"""A simulated regression with a horseshoe prior gains little, and `explain` says why."""

import numpy as np
import pymc as pm

import arviz_cv as azcv

rng = np.random.default_rng(0)
x = rng.normal(size=(60, 20))
y = x[:, :2] @ [1, -0.5] + rng.normal(size=60)

with pm.Model():
    scale = pm.HalfNormal("tau", 0.1) * pm.HalfStudentT("local", nu=4, shape=20)
    pm.Normal("y", x @ (scale * pm.Normal("z", shape=20)), observed=y)
    idata = pm.sample(chains=4, cores=1, target_accept=0.95, random_seed=1)
    azcv.add_control_variates(idata)
print(azcv.explain(idata))
