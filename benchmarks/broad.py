"""The true gain of the default call on many kinds of model, with its cost and its coverage.

usage: python -m benchmarks.broad [--runs 10] [--data FOLDER] [NAME ...]
Each run is 4 x 1,000 draws of nutpie, and those that warn count. The answer is taken to be the mean
of the other runs' corrected means.
"""

import warnings

import numpy as np
import nutpie

import arviz_cv as azcv
from benchmarks.chains import DRAWS, TUNE, in_errors, table, timed, true_gain
from benchmarks.kinds import KINDS
from benchmarks.models import chosen_models


def corrected_runs(compiled, model, runs):
    """The names, each run's results, the number that warned, and the call's time over nutpie's."""
    found, costs, warned = [], [], 0
    names = [variable.name for variable in model.free_RVs + model.deterministics]
    options = {"draws": DRAWS, "tune": TUNE, "chains": 4, "cores": 1, "target_accept": 0.9}
    for seed in range(1, runs + 1):
        trace, sampling = timed(nutpie.sample, compiled, seed=seed, progress_bar=False, **options)
        with warnings.catch_warnings(record=True, action="always") as caught:
            call = timed(
                azcv.add_control_variates, trace, model, var_names=names, progressbar=False
            )
        warned += any(w.category is azcv.ControlVariateWarning for w in caught)
        costs.append(call[1] / sampling)
        found.append(trace["cv_stats"])
    return names, found, warned, float(np.median(costs[1:]))


def measure(model, runs):
    names, found, warned, cost = corrected_runs(nutpie.compile_pymc_model(model), model, runs)
    gains, held, far = {}, [], 0.0
    for name in names:
        plain, mean, error = (
            np.array([stats[name].sel(summary=entry).values.ravel() for stats in found])
            for entry in ("plain_mean", "mean", "mcse_mean")
        )
        gains[name] = float(np.median(true_gain(plain, mean)))
        apart = in_errors(mean, error)
        held.append((apart <= 1.96).mean())
        far = max(far, apart.max())
    worst, typical = min(gains, key=gains.get), float(np.median(list(gains.values())))
    return [typical, gains[worst], worst, float(np.mean(held)), far, warned, cost]


def rows(models, runs):
    every = []
    for name, build in models.items():
        every.append(measure(build(), runs))
        yield [name, *every[-1]]
    typical, worst, _, held, far, _, cost = zip(*every, strict=True)
    for title, low, high in (("median", np.median, np.median), ("worst", np.min, np.max)):
        gains = [float(low(each)) for each in (typical, worst)]
        yield [
            f"**{title}**",
            *gains,
            "",
            float(low(held)),
            float(high(far)),
            "",
            float(high(cost)),
        ]


if __name__ == "__main__":
    models, args = chosen_models(__doc__, runs=10, built_in=KINDS)
    header = ["model", "true gain, median variable", "worst variable", "which", "coverage"]
    table(
        [*header, "largest miss", "runs that warned", "time / sampling's"], rows(models, args.runs)
    )
