"""The gain at equal CPU time, for a model's worst variable, over sampling longer with nutpie.

usage: python -m benchmarks.hierarchical [--runs 12] [NAME ...]
All data are simulated.
"""

import argparse
import time
import warnings

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

import arviz_cv as azcv
from benchmarks.chains import table

TUNE, DRAWS = 500, 1000


def intercepts(count=80):
    """Normal data in groups of five, non-centred."""
    rng = np.random.default_rng(1)
    y = rng.normal(1, 0.5, count) + rng.normal(size=(5, count))
    with pm.Model() as model:
        offsets = pm.HalfNormal("tau") * pm.Normal("z", shape=count)
        effect = pm.Deterministic("effect", pm.Normal("mu", 0, 5) + offsets)
        pm.Normal("y", effect, pm.HalfNormal("sigma", 2), observed=y)
    return model


def correlated(count=30):
    """Varying intercepts and slopes with an LKJ prior."""
    rng = np.random.default_rng(2)
    x, true = rng.normal(size=(8, count)), rng.normal([1, 0.5], [0.8, 0.3], (count, 2))
    y = true[:, 0] + true[:, 1] * x + rng.normal(size=x.shape)
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov(
            "chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2), store_in_trace=False
        )
        effect = pm.Normal("mu", 0, 5, shape=2) + pm.Normal("z", shape=(count, 2)) @ chol.T
        pm.Normal("y", effect[:, 0] + effect[:, 1] * x, pm.HalfNormal("sigma", 2), observed=y)
    return model


def crossed(rows=50, columns=30):
    """Binary answers with crossed effects."""
    rng = np.random.default_rng(3)
    chance = expit(rng.normal(0.4, 1, (rows, 1)) + rng.normal(0, 0.6, columns))
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", shape=2)
        row, column = pm.Normal("row", shape=rows), pm.Normal("column", shape=columns)
        logit = pm.Normal("mu", 0, 2) + sd[0] * row[:, None] + sd[1] * column
        pm.Bernoulli("y", logit_p=logit, observed=rng.random(chance.shape) < chance)
    return model


def walk(length=120):
    """A random walk seen through noise, non-centred."""
    rng = np.random.default_rng(4)
    y = np.cumsum(rng.normal(0, 0.2, length)) + rng.normal(0, 0.8, length)
    with pm.Model() as model:
        steps = pm.HalfNormal("tau") * pm.Normal("z", shape=length)
        level = pm.Deterministic("level", pm.Normal("start", 0, 3) + pt.cumsum(steps))
        pm.Normal("y", level, pm.HalfNormal("sigma", 2), observed=y)
    return model


def counts(count=40):
    """Overdispersed counts in groups of ten, centred."""
    rng = np.random.default_rng(5)
    y = rng.negative_binomial(5, 5 / (5 + np.exp(rng.normal(2, 0.6, count))), (10, count))
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mu", 0, 3), pm.HalfNormal("tau"), shape=count)
        pm.NegativeBinomial("y", mu=pt.exp(effect), alpha=pm.Exponential("alpha", 0.2), observed=y)
    return model


def wide(width=100):
    """A logistic regression with no hubs."""
    rng = np.random.default_rng(6)
    x = rng.normal(size=(800, width)) + 0.4 * rng.normal(size=(800, 1))
    y = rng.random(800) < expit(x @ rng.normal(0, 0.15, width))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pt.dot(x, pm.Normal("beta", 0, 0.5, shape=width)), observed=y)
    return model


MODELS = {build.__name__: build for build in (intercepts, correlated, crossed, walk, counts, wide)}


def timed(function, *args, **options):
    begun = time.process_time()
    return function(*args, **options), time.process_time() - begun


def measure(model, runs):
    compiled, found, seconds = nutpie.compile_pymc_model(model), [], []
    names = [variable.name for variable in model.free_RVs + model.deterministics]
    options = {"chains": 4, "cores": 1, "progress_bar": False, "target_accept": 0.9}
    for seed in range(1, runs + 1):
        trace, sampling = timed(
            nutpie.sample, compiled, draws=DRAWS, tune=TUNE, seed=seed, **options
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", azcv.ControlVariateWarning)
            call = timed(
                azcv.add_control_variates, trace, model, var_names=names, progressbar=False
            )[1]
        seconds.append((sampling, call))
        if not any(w.category is azcv.ControlVariateWarning for w in caught):
            found.append((trace["cv_stats"], trace["posterior"].mean("draw")))
    vrf, covered = {}, []
    for name in names:
        mean, error = (
            np.array([stats[name].sel(summary=entry).values.ravel() for stats, _ in found])
            for entry in ("mean", "mcse_mean")
        )
        chains = np.concatenate([means[name].values.reshape(4, -1) for _, means in found])
        vrf[name] = np.median(chains.var(0, ddof=1) / 4 / mean.var(0, ddof=1))
        weight = error**-2.0  # runs differ in precision, so the others' mean is a weighted one
        rest = weight.sum(0) - weight
        others = ((weight * mean).sum(0) - weight * mean) / rest
        covered.append(np.abs(mean - others) <= 1.96 * np.sqrt(error**2 + 1 / rest))
    (sampling, call), worst = np.median(seconds[1:], axis=0), min(vrf, key=vrf.get)
    longer = 1 + call / (sampling * DRAWS / (DRAWS + TUNE))  # a longer run needs no more tuning
    coverage = np.concatenate(covered, axis=1).mean()
    return [sampling, call, worst, vrf[worst], vrf[worst] / longer, coverage, runs - len(found)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--runs", type=int, default=12)
    args = parser.parse_args()
    header = [
        "model",
        "nutpie, s",
        "call, s",
        "worst variable",
        "its true VRF",
        "gain at equal time",
    ]
    rows = ([name, *measure(MODELS[name](), args.runs)] for name in args.names)
    table([*header, "coverage", "runs that warned"], rows)
