"""The papers' protocol: fit on one chain, and correct others."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import arviz_cv as azcv
from benchmarks.chains import as_trace, run, with_ula_record


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("experiments", nargs="*", default=[""], help="parts of names")
    parser.add_argument("--data", type=Path, help="folder of pima.csv, eeg.csv and swiss.csv")
    parser.add_argument("--quick", action="store_true", help="a tenth of the draws")
    warnings.simplefilter("ignore", azcv.ControlVariateWarning)
    return parser.parse_args()


def traces(target, values, start, sampler, step, *, chains, draws, burn, seed):
    starts = np.tile(start, (chains, 1))
    x, s = run(target, starts, sampler, step, draws, burn, np.random.default_rng(seed))
    trace = as_trace(x, s, np.atleast_3d(values(x)))
    return with_ula_record(trace, step) if sampler == "ULA" else trace


def corrected(test, train, **options):
    """f and f - g, on the test chains."""
    done = azcv.add_control_variates(test, train=train, inplace=False, progressbar=False, **options)
    f = done["posterior"]["f"]
    return f, f - done["control_variates"]["f"]
