"""Time, memory and gain against the number of groups: binomial data with Student t effects.

usage: python -m benchmarks.groups [COUNT ...]
Each size runs in a process of its own, on 4 x 1,000 draws of nutpie. Compiling is left out. The
true gain is from the gap between two runs, as a median over the effects.
"""

import sys
import tracemalloc

import numpy as np
import nutpie
import pymc as pm
from scipy.special import expit

import arviz_cv as azcv
from benchmarks.chains import DRAWS, TUNE, table, timed
from benchmarks.scaling import apart


def binomial_groups(count):
    rng = np.random.default_rng(0)
    trials = rng.integers(10, 60, count)
    successes = rng.binomial(trials, expit(-0.5 + 0.6 * rng.standard_t(4, count)))
    with pm.Model() as model:
        mu, tau, nu = pm.Normal("mu", 0, 2), pm.HalfNormal("tau"), pm.Gamma("nu", 2, 0.1)
        effect = pm.StudentT("effect", nu=nu, mu=mu, sigma=tau, shape=count)
        pm.Binomial("y", trials, logit_p=effect, observed=successes)
    return model


def measure(count):
    model, quiet = binomial_groups(count), {"inplace": False, "progressbar": False}
    compiled = nutpie.compile_pymc_model(model)
    options = {"chains": 4, "cores": 1, "progress_bar": False, "save_warmup": False}
    options |= {"draws": DRAWS, "tune": TUNE}
    trace = nutpie.sample(compiled, seed=1, **options)
    tracemalloc.start()
    first = azcv.add_control_variates(trace, model, random_seed=1, **quiet)["cv_stats"].copy()
    peak = tracemalloc.get_traced_memory()[1] / trace["posterior"].nbytes
    tracemalloc.stop()
    trace, sampling = timed(nutpie.sample, compiled, seed=2, **options)
    trace, call = timed(azcv.add_control_variates, trace, model, random_seed=2, **quiet)
    second = trace["cv_stats"]
    least = min(float(second[name].sel(summary="vrf").median()) for name in second.data_vars)
    gaps = (first["effect"] - second["effect"]).sel(summary=["plain_mean", "mean"]).values
    true = np.median(gaps[0] ** 2) / np.median(gaps[1] ** 2)
    return sampling, call, peak, least, float(true)


if __name__ == "__main__":
    counts = [int(word) for word in sys.argv[1:]] or [100, 1000, 10_000]
    header = ["groups", "nutpie, s", "call, s", "peak memory / the draws'"]
    header += ["worst variable's reported gain", "effects' true gain"]
    table(header, ([f"{count:,}", *apart(measure, count)] for count in counts))
