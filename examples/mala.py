"""MALA records its noise, from which martingale control variates are built."""

import pymc as pm

import arviz_cv as azcv

if __name__ == "__main__":
    with pm.Model():
        pm.NormalMixture("x", w=[0.4, 0.6], mu=[-0.7, 0.7], sigma=1)  # its mean is 0.14
        idata = pm.sample(5000, chains=4, step=azcv.MALA(step_size=0.2), random_seed=1)
        for method in ("martingale", "esvm", "combined"):
            azcv.add_control_variates(idata, method=method)
            print(azcv.summary(idata))
