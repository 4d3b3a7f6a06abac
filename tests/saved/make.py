"""Writes the stored trace for the installed stack. A released file is never written again."""

from pathlib import Path

import pymc as pm

import arviz_cv as azcv

if __name__ == "__main__":
    with pm.Model(coords={"kind": ["a", "b"]}):
        pm.Gamma("x", [3, 5], 1, dims="kind")
        step = azcv.MALA(step_size=0.1)
        idata = pm.sample(150, tune=50, chains=2, cores=1, step=step, random_seed=1)
        azcv.add_control_variates(idata, basis=2)
    version = idata["cv_stats"].attrs["format_version"]
    idata.to_netcdf(str(Path(__file__).parent / f"format{version}-pymc{pm.__version__[0]}.nc"))
