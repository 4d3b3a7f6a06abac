"""Draws the picture in the README, from the regression example."""

import runpy
from pathlib import Path

import pymc as pm

import arviz_cv as azcv

if __name__ == "__main__":
    here = Path(__file__).parent
    with runpy.run_path(str(here.parent / "examples" / "regression.py"))["build"]():
        idata = azcv.add_control_variates(pm.sample(chains=4, random_seed=1))
    azcv.plot_running_mean(idata)[0].figure.savefig(here / "running-mean.png", dpi=80)
