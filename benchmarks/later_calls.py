"""The time of the calls that follow the main one, once its importance sample is stored.

usage: python -m benchmarks.later_calls [NAME ...]
Each time is the median over three runs of nutpie, after a fourth that compiles. The densities are
of six scalars, and the Bayes factors of two.
"""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pymc as pm

import arviz_cv as azcv
from benchmarks.chains import DRAWS, TUNE, table, timed
from benchmarks.models import chosen_models

QUIET = {"progressbar": False}
SCALARS = ["mu", "slope", "bend", "tau", "spread", "sigma"]


def varying(count=99):
    """Normal data with varying intercepts and slopes: six scalars, and 204 entries in all."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8, count))
    y = rng.normal(rng.normal(1, 0.7, count) + rng.normal(0.3, 0.4, count) * x)
    with pm.Model() as model:
        mu, slope, bend = (pm.Normal(name, 0, 2) for name in SCALARS[:3])
        tau, spread, sigma = (pm.HalfNormal(name) for name in SCALARS[3:])
        levels = mu + tau * pm.Normal("z", shape=count)
        slopes = slope + spread * pm.Normal("w", shape=count)
        pm.Normal("y", levels + slopes * x + bend * x**2, sigma, observed=y)
    return model


def counted(count=99):
    """Likewise for counts, whose six scalars have one scale fewer and one coefficient more."""
    rng = np.random.default_rng(1)
    x, u = rng.normal(size=(2, 8, count))
    y = rng.poisson(np.exp(rng.normal(1, 0.5, count) + rng.normal(0.2, 0.3, count) * x))
    with pm.Model() as model:
        mu, slope, bend, other = (pm.Normal(name, 0, 2) for name in [*SCALARS[:3], "other"])
        levels = mu + pm.HalfNormal("tau") * pm.Normal("z", shape=count)
        slopes = slope + pm.HalfNormal("spread") * pm.Normal("w", shape=count)
        pm.Poisson("y", pm.math.exp(levels + slopes * x + bend * x**2 + other * u), observed=y)
    return model


def runs_of(model, count):
    compiled = nutpie.compile_pymc_model(model)
    options = {"draws": DRAWS, "tune": TUNE, "chains": 4, "cores": 1, "progress_bar": False}
    return (nutpie.sample(compiled, seed=seed + 1, **options) for seed in range(count))


def times(trace, model):
    names = [rv.name for rv in model.free_RVs]
    scalars = [name for name in names if trace["posterior"][name].ndim == 2]
    calls = (
        lambda: azcv.add_control_variates(trace, model, var_names=names, **QUIET),
        lambda: azcv.summary(trace, var_names=names, kind="estimates", ci_prob=0.9),
        lambda: azcv.summary(trace, var_names=names, ci_prob=0.9),
        lambda: azcv.plot_dist(trace, model, var_names=scalars),
        lambda: azcv.bayes_factor(trace, model, var_names=SCALARS[1:3], ref_vals=0, **QUIET),
    )
    found = [timed(call)[1] for call in calls]
    plt.close("all")
    return found


def leaving_out(rows=20_000):
    """A regression has nothing to integrate. ArviZ needs its log likelihood first."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(rows, 3))
    with pm.Model() as model:
        mean = x @ pm.Normal("b", shape=3)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=rng.normal(x.sum(1)))
    (trace,) = runs_of(model, 1)
    azcv.add_control_variates(trace, model, **QUIET)
    ours = timed(azcv.loo, trace, model, **QUIET)[1]
    likelihood = timed(pm.compute_log_likelihood, trace, model=model, **QUIET)[1]
    return f"{rows:,}", ours, timed(az.loo, trace)[1], likelihood


def measure(model):
    return np.median([times(trace, model) for trace in runs_of(model, 4)][1:], axis=0).tolist()


if __name__ == "__main__":
    models, args = chosen_models(__doc__, built_in={"varying": varying, "counted": counted})
    plt.switch_backend("Agg")
    warnings.simplefilter("ignore", azcv.ControlVariateWarning)
    header = ["model", "main call, s", "intervals", "with diagnostics", "`plot_dist`"]
    table([*header, "`bayes_factor`"], ([name, *measure(b())] for name, b in models.items()))
    if not args.names:
        table(["rows", "`loo`, s", "`az.loo`", "its log likelihood"], [leaving_out()])
