"""True errors of 400 of 4,000 draws, by `thin` and by its rivals, over independent runs.

usage: python -m benchmarks.thinning [--runs 20] [--scaling] [NAME ...]
Each figure is the mean squared error of all 4,000 draws over that of the kept ones, so higher is
better. The errors are in units of each entry's sd, and averaged over the entries. The true means
and sds are the averages of the runs' corrected ones, and all else comes from the pooled draws.
``az.thin`` needs ArviZ 1, and kernel thinning ``pip install goodpoints``; that keeps 500 draws.
"""

import argparse
import tracemalloc
from importlib.util import find_spec

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import scipy
import xarray as xr
from scipy.special import expit

import arviz_cv as azcv
from benchmarks.chains import DRAWS, TUNE, as_trace, table, timed

KEPT, TAIL = 400, 0.055


def logistic():
    """30 correlated coefficients. The prediction is the chance at 20 new rows."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(420, 30)) + 0.5 * rng.normal(size=(420, 1))
    y = rng.random(400) < expit(x[:400] @ rng.normal(0, 0.3, 30))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=x[:400] @ pm.Normal("beta", 0, 1, shape=30), observed=y)
    return model, lambda draws: expit(draws["beta"] @ x[400:].T), None


def counts():
    """Poisson counts in 25 groups. The prediction is each group's chance of a zero at x = -1."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(5, 25))
    y = rng.poisson(np.exp(0.8 + 0.3 * x + rng.normal(0, 0.6, 25)))
    with pm.Model() as model:
        level = pm.Normal("mu", 0, 2) + pm.HalfNormal("tau") * pm.Normal("z", shape=25)
        pm.Poisson("y", pm.math.exp(level + pm.Normal("slope") * x), observed=y)

    def predict(draws):
        level = draws["mu"] + draws["tau"] * draws["z"]
        return np.exp(-np.exp(level - draws["slope"]))

    return model, predict, None


def marketing():
    """Three channels that carry over and saturate. The prediction is the sales at 8 budgets."""
    rng = np.random.default_rng(2)
    spent, lags = rng.gamma(1, 0.5, (3, 112)), np.arange(8)
    recent = np.stack([spent[:, 8 - lag : 112 - lag] for lag in lags], axis=2)

    def response(decay, rate, ceiling, maths):
        weights = decay[:, None] ** lags
        stock = (recent * weights[:, None]).sum(2) / weights.sum(1)[:, None]
        return (ceiling[:, None] * maths.tanh(rate[:, None] * stock)).sum(0)

    true = np.array([[0.2, 0.4, 0.5], [1.5, 1.0, 0.8], [1.0, 1.4, 1.8]])
    sales = 2 + response(*true, np) + rng.normal(0, 0.2, 104)
    with pm.Model() as model:
        decay, rate = pm.Beta("decay", 2, 3, shape=3), pm.Gamma("rate", 4, 4, shape=3)
        mean = response(decay, rate, pm.HalfNormal("ceiling", 2, shape=3), pm.math)
        pm.Normal("sales", pm.Normal("base", 2, 1) + mean, pm.HalfNormal("sigma"), observed=sales)

    def steady(draws, budget):
        return (draws["ceiling"] * np.tanh(draws["rate"] * budget)).sum(1)

    def best_budget(draws):
        def loss(two):
            return -steady(draws, np.r_[two, 2 - two.sum()]).mean()

        two = scipy.optimize.minimize(loss, [0.6, 0.6], method="BFGS", options={"gtol": 1e-7}).x
        return np.r_[two, 2 - two.sum()]

    budgets = rng.uniform(0.2, 1.5, (8, 3))
    return model, lambda draws: np.array([steady(draws, b) for b in budgets]).T, best_budget


MODELS = {"logistic": logistic, "counts": counts, "marketing": marketing}


def flat(trace, names):
    posterior = trace["posterior"]
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    return {name: posterior[name].values.reshape(size, -1) for name in names}


def kernel_thinned(draws, seed):
    """Three halvings under a Gaussian kernel, on standardised draws."""
    from goodpoints import kt

    x = np.hstack(list(draws.values()))
    x = (x - x.mean(0)) / x.std(0)

    def kernel(one, others):
        return np.exp(-((one - others) ** 2).sum(1) / (4 * x.shape[1]))

    kept = kt.thin(x, 3, kernel, kernel, seed=seed, store_K=True)
    return {name: values[kept] for name, values in draws.items()}


def figures(draws, predict, decide):
    x, predicted = np.hstack(list(draws.values())), predict(draws)
    found = {"means": x.mean(0), "sds": x.std(0), "5.5% quantiles": np.quantile(x, TAIL, axis=0)}
    found["prediction's mean"], found["its sd"] = predicted.mean(0), predicted.std(0)
    found["its 5.5% quantile"] = np.quantile(predicted, TAIL, axis=0)
    return found | ({"best budget": decide(draws)} if decide else {})


def compare(name, runs):
    model, predict, decide = MODELS[name]()
    names, compiled = [v.name for v in model.free_RVs], nutpie.compile_pymc_model(model)
    options = {"draws": DRAWS, "tune": TUNE, "chains": 4, "cores": 1, "target_accept": 0.9}
    found, pooled, corrected, seconds = {}, [], [], []
    for run in range(runs):
        trace = nutpie.sample(compiled, seed=run + 1, progress_bar=False, **options)
        call = timed(azcv.add_control_variates, trace, model, var_names=names, progressbar=False)
        few, choosing = timed(azcv.thin, trace, model, draws=KEPT, progressbar=False)
        seconds.append([call[1], choosing])
        every = flat(trace, names)
        kept = {"all": every, "`thin`": flat(few, names)}
        kept["every tenth"] = {name: values[::10] for name, values in every.items()}
        if hasattr(az, "thin"):
            thinned = az.thin(trace["posterior"].to_dataset()[names], sample_dims="draw", factor=10)
            kept["`az.thin`"] = flat({"posterior": thinned}, names)
        if find_spec("goodpoints"):
            kept["`goodpoints`"] = kernel_thinned(every, run)
        for method, draws in kept.items():
            found.setdefault(method, []).append(figures(draws, predict, decide))
        pooled.append(every)
        corrected.append(azcv.summary(trace, names, round_to="none")[["mean", "sd"]].to_numpy())
    pooled = {name: np.concatenate([each[name] for each in pooled]) for name in names}
    truth = figures(pooled, predict, decide)
    units = dict.fromkeys(truth, truth["its sd"]) | dict.fromkeys(list(truth)[:3], truth["sds"])
    units["best budget"] = 1.0
    truth["means"], truth["sds"] = np.mean(corrected, axis=0).T

    def error(method, what):
        return np.mean([((each[what] - truth[what]) / units[what]) ** 2 for each in found[method]])

    rows = [
        [name, method, *(float(error("all", what) / error(method, what)) for what in truth)]
        for method in list(found)[1:]
    ]
    table(["model", "kept by", *truth], rows)
    call, choosing = np.median(seconds[1:], axis=0)
    print(f"add_control_variates {call:.2f} s, then thin {choosing:.2f} s\n", flush=True)


def cost(draws, dimension):
    """Of choosing alone, from independent normal draws."""
    x = np.random.default_rng(0).standard_normal((4, draws // 4, dimension))
    trace = azcv.add_control_variates(as_trace(x, -x, x), progressbar=False)
    seconds = timed(azcv.thin, trace, progressbar=False)[1]
    tracemalloc.start()
    assert isinstance(azcv.thin(trace, progressbar=False), xr.DataTree)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return [f"{draws:,}", f"{dimension:,}", seconds, peak]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--scaling", action="store_true")
    args = parser.parse_args()
    if args.scaling:
        sizes = [(4000, 3), (4000, 30), (40_000, 30), (400_000, 30), (4000, 300), (4000, 3000)]
        table(["draws", "parameters", "seconds", "peak MiB"], (cost(*size) for size in sizes))
    else:
        for name in args.names:
            compare(name, args.runs)
