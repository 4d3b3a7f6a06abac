"""The true gain and coverage of the 5%, 50% and 95% quantiles, over independent nutpie runs.

usage: python -m benchmarks.quantiles [--data FOLDER] [--runs 10] [NAME ...]
"""

import warnings

import numpy as np
import nutpie

import arviz_cv as azcv
from benchmarks.chains import in_errors, table, true_gain
from benchmarks.kinds import KINDS
from benchmarks.models import chosen_models


def measure(model, runs):
    compiled, found = nutpie.compile_pymc_model(model), []
    for seed in range(runs):
        trace = nutpie.sample(compiled, chains=4, cores=1, seed=seed, progress_bar=False)
        result = azcv.quantile(trace, [0.05, 0.5, 0.95], model=model, progressbar=False)
        found.append(result.to_stacked_array("entry", ["summary", "quantile"]))
    value, error, plain = (
        np.array([f.sel(summary=name) for f in found]) for name in ("value", "mcse", "plain_value")
    )
    apart = in_errors(value, error)
    return [*np.median(true_gain(plain, value), axis=1), (apart <= 1.96).mean(), apart.max()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", azcv.ControlVariateWarning)
    models, args = chosen_models(__doc__, runs=10, built_in=KINDS)
    rows = ([name, *measure(build(), args.runs)] for name, build in models.items())
    table(["model", "true gain, 5%", "50%", "95%", "coverage", "largest miss"], rows)
