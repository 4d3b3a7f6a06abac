"""The papers' protocol: fit on one chain, and correct others."""

import argparse
import logging
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr

import arviz_cv as azcv
from benchmarks.chains import as_trace, run, with_ula_record
from benchmarks.martingale import QUIET


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("experiments", nargs="*", default=[""], help="parts of names")
    parser.add_argument("--data", type=Path, help="folder of pima.csv, eeg.csv and swiss.csv")
    parser.add_argument("--quick", action="store_true", help="a tenth of the draws")
    warnings.simplefilter("ignore", azcv.ControlVariateWarning)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    return parser.parse_args()


def traces(target, values, start, sampler, step, *, chains, draws, burn, seed, density=False):
    starts = np.tile(start, (chains, 1))
    x, s = run(target, starts, sampler, step, draws, burn, np.random.default_rng(seed))
    more = {"log_density": np.array([target(chain)[0] for chain in x])} if density else {}
    trace = as_trace(x, s, np.atleast_3d(values(x)), **more)
    return with_ula_record(trace, step) if sampler == "ULA" else trace


def own_traces(model, target, values, sampler, step, *, chains, draws, burn, seed):
    """From ``pm.sample`` with this package's step method, for a model of a vector x.

    The gradients are arrays. With the model, an estimate would come from points of its own, and
    the variance of the corrected draws would only repeat the reported gain.
    """
    how = {"tune": burn, "chains": chains, "random_seed": seed, "var_names": ["x"]}
    method = getattr(azcv, sampler)(step_size=step, model=model)
    trace = pm.sample(draws, step=method, model=model, **how, **QUIET)
    x = trace["posterior"]["x"].values
    trace["posterior"]["f"] = xr.DataArray(
        np.atleast_3d(values(x)), dims=("chain", "draw", "entry")
    )
    gradient = np.array([target(chain)[1] for chain in x])
    return azcv.add_gradients(trace, position=x, gradient=gradient, progressbar=False)


def corrected(test, train, **options):
    """f and f - g, on the test chains."""
    done = azcv.add_control_variates(test, train=train, inplace=False, progressbar=False, **options)
    f = done["posterior"]["f"]
    return f, f - done["control_variates"]["f"]
