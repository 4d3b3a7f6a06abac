"""Writes the stored trace for the installed stack. A released file is never written again.

usage: python tests/saved/make.py [SUFFIX]
"""

import sys
from pathlib import Path

import pymc as pm

import arviz_cv as azcv

if __name__ == "__main__":
    with pm.Model(coords={"group": list("abcdef")}):
        tau = pm.Gamma("tau", 4, 8)
        effect = pm.Deterministic("effect", 2 + tau * pm.Normal("z", dims="group"), dims="group")
        pm.Poisson("y", pm.math.exp(effect), observed=[3, 12, 7, 5, 16, 8], dims="group")
        idata = pm.sample(250, chains=2, cores=1, nuts_sampler="pymc", random_seed=1)
        azcv.add_control_variates(idata)
    version = idata["cv_stats"].attrs["format_version"]
    name = "-".join([f"format{version}", f"pymc{pm.__version__[0]}", *sys.argv[1:]])
    path = Path(__file__).parent / f"{name}.nc"
    assert not path.exists(), "A new format needs a new FORMAT_VERSION."
    idata.to_netcdf(str(path))
