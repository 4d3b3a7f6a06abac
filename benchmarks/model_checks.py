"""Densities, Bayes factors and leave-one-out, against quadrature and beside ArviZ's own.

usage: python -m benchmarks.model_checks [--runs 20] [NAME ...]
Each run is 4 x 1,000 draws of nutpie. Errors are the largest over the runs, and times are medians
of CPU time over that of `add_control_variates` on the same run.
"""

import argparse
import warnings

import arviz as az
import numpy as np
import nutpie
import pymc as pm
from scipy import stats
from scipy.special import expit, log_expit, logsumexp

import arviz_cv as azcv
from arviz_cv.store.container import kernel_density
from benchmarks.chains import DRAWS, TUNE, table, timed

QUIET = {"progressbar": False}
HEADER = ["what", "error", "ArviZ's error", "95% intervals that hold", "time / the main call's"]


def runs_of(model, count):
    """Each run, and the seconds of the main call on it."""
    compiled = nutpie.compile_pymc_model(model)
    options = {"draws": DRAWS, "tune": TUNE, "chains": 4, "cores": 1, "progress_bar": False}
    for run in range(count):
        trace = nutpie.sample(compiled, seed=run + 1, target_accept=0.9, **options)
        yield trace, timed(azcv.add_control_variates, trace, model, inplace=False, **QUIET)[1]


def row(what, misses, theirs, errors, times):
    cover = "" if errors is None else float(np.mean(np.abs(misses) <= 1.96 * np.array(errors)))
    theirs = "" if theirs is None else float(np.abs(theirs).max())
    return [what, float(np.abs(misses).max()), theirs, cover, float(np.median(times))]


def densities(model, name, entry, x, exact, unit, runs):
    """Errors are in some ``unit``. Also the Bayes factor at zero, if ``exact`` starts there."""
    found, factors = [], []
    for trace, main in runs_of(model, runs):
        options = {"var_names": name, "coords": entry, "points": x} | QUIET
        result, seconds = timed(azcv.density, trace, model, **options)
        _, value, error = result[name].values.reshape(3, -1)
        plain = kernel_density(trace["posterior"][name].sel(entry).values.ravel(), x)
        found.append([(value - exact) / unit, (plain - exact) / unit, error / unit, seconds / main])
        result, seconds = timed(azcv.bayes_factor, trace, model, var_names=name, **QUIET)
        factors.append([*result[name].values, seconds / main])
    return list(zip(*found, strict=True)), np.array(factors).T


def logistic(runs):
    """An intercept and two correlated slopes. The first has a log Bayes factor of about 15."""
    rng = np.random.default_rng(4)
    x = rng.normal(size=(200, 2)) + 0.7 * rng.normal(size=(200, 1))
    y = rng.random(200) < expit(0.3 + x @ [0.8, -0.3])
    with pm.Model() as model:
        level, slope, other = (pm.Normal(name, 0, 2) for name in ("level", "slope", "other"))
        pm.Bernoulli("y", logit_p=level + slope * x[:, 0] + other * x[:, 1], observed=y)
    axis, places = np.linspace(-2.5, 2.5, 101), np.linspace(0, 2.5, 101)
    rest = axis[:, None, None] + axis[:, None] * x[:, 1]
    priors = stats.norm.logpdf(axis, 0, 2)
    logs = np.array(
        [
            logsumexp(
                log_expit((2 * y - 1) * (rest + b * x[:, 0])).sum(2) + priors + priors[:, None]
            )
            for b in places
        ]
    )
    logs += stats.norm.logpdf(places, 0, 2)
    exact = np.exp(logs - logsumexp(logs)) / (places[1] - places[0])
    inner = exact > 1e-3 * exact.max()
    curves, factors = densities(model, "slope", {}, places[inner], exact[inner], exact.max(), runs)
    yield row("a logistic slope's density / its peak", *curves)
    truth = stats.norm.logpdf(0, 0, 2) - np.log(exact[0])
    what = f"its log Bayes factor of {truth:.1f}"
    yield row(what, factors[0] - truth, factors[2] - truth, factors[1], factors[3])


def schools(runs):
    """Eight groups with little data, centred and not, on the data of Rubin (1981)."""
    y, noise = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], float)

    def joint(tau):
        evidence = [
            stats.multivariate_normal(cov=25 + np.diag(noise**2 + t * t)).pdf(y) for t in tau
        ]
        return stats.halfcauchy.pdf(tau, scale=5) * evidence

    logs, places = np.linspace(-14, 7, 800), np.linspace(0.1, 12, 40)
    total = np.trapezoid(joint(np.exp(logs)) * np.exp(logs), logs)
    exact, truth = (
        joint(places) / total,
        np.log(total * 2 / (5 * np.pi) / joint(np.zeros(1)).item()),
    )
    for form in ("centred", "non-centred"):
        with pm.Model() as model:
            mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
            if form == "centred":
                theta = pm.Normal("theta", mu, tau, shape=8)
            else:
                theta = mu + tau * pm.Normal("z", shape=8)
            pm.Normal("y", theta, noise, observed=y)
        curves, factors = densities(model, "tau", {}, places, exact, exact, runs)
        yield row(f"{form} schools: tau's density / itself, 0.1 to 12", *curves)
        what = f"its log Bayes factor of {truth:.2f} at zero"
        yield row(what, factors[0] - truth, factors[2] - truth, factors[1], factors[3])


def left_out(y, leave_out, runs):
    """Counts (observation, group) with a normal effect for each group."""
    with pm.Model() as model:
        effect = pm.Normal("mu", 0, 3) + pm.HalfNormal("sigma", 2) * pm.Normal(
            "z", shape=y.shape[1]
        )
        pm.Poisson("y", pm.math.exp(effect), observed=y if len(y) > 1 else y[0])
    mu, sigma, eta = np.linspace(0, 4.5, 91), np.linspace(0.1, 4, 118), np.linspace(-12, 9, 2101)
    given = np.exp(stats.poisson.logpmf(y[..., None], np.exp(eta)).sum(0)) * (eta[1] - eta[0])
    each = np.log([stats.norm.pdf(eta, mu[:, None], s) @ given.T + 1e-300 for s in sigma])
    prior = stats.halfnorm.logpdf(sigma, scale=2)[:, None] + stats.norm.logpdf(mu, 0, 3)
    whole = (prior + each.sum(2))[..., None]
    exact = (logsumexp(whole) - logsumexp(whole - each, axis=(0, 1))).sum()  # refitted without each
    found = []
    for trace, main in runs_of(model, runs):
        ours, seconds = timed(azcv.loo, trace, model, leave_out=leave_out, **QUIET)
        logs = pm.compute_log_likelihood(trace, model=model, **QUIET)["log_likelihood"]
        if leave_out == "group":
            logs["y"] = logs["y"].sum("y_dim_0")
        theirs = az.loo(trace, pointwise=True)
        totals = [r["elpd" if hasattr(r, "elpd") else "elpd_loo"] - exact for r in (ours, theirs)]
        found.append([*totals, seconds / main, ours["pareto_k"].max(), theirs["pareto_k"].max()])
    misses, theirs, times, *shapes = np.array(found, dtype=float).T
    yield row(f"elpd of {exact:.1f}, leaving out each {leave_out}", misses, theirs, None, times)
    yield ["its largest Pareto k", float(shapes[0].max()), float(shapes[1].max()), "", ""]


def counts(runs):
    """50 counts with an effect each, and 20 groups of five."""
    rng = np.random.default_rng(0)
    yield from left_out(rng.poisson(np.exp(rng.normal(2.5, 1, (1, 50)))), "observation", runs)
    yield from left_out(rng.poisson(np.exp(rng.normal(2, 0.7, 20)), (5, 20)), "group", runs)


def many(runs):
    """The densities of 100 slopes of a linear regression, whose scale is known."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(500, 100)) + 0.3 * rng.normal(size=(500, 1))
    y = x @ rng.normal(size=100) + rng.normal(size=500)
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Normal("beta", shape=100), observed=y)
    covariance, found = np.linalg.inv(x.T @ x + np.eye(100)), []
    law = stats.norm(covariance @ x.T @ y, np.diag(covariance) ** 0.5)
    for trace, main in runs_of(model, min(runs, 5)):
        result, seconds = timed(azcv.density, trace, model, **QUIET)
        (places, value, error), peak = result["beta"].values, law.pdf(law.mean())
        found.append([(value - law.pdf(places)) / peak, error / peak, seconds / main])
    misses, errors, times = zip(*found, strict=True)
    yield row("100 normal slopes' densities / their peaks", misses, None, errors, times)


CASES = {case.__name__: case for case in (logistic, schools, counts, many)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=20)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # runs that warn count
    table(HEADER, (each for name in args.names for each in CASES[name](args.runs)))
