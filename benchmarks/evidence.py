"""The error of `log_evidence` beside that of plain bridge sampling, over independent nutpie runs.

usage: python -m benchmarks.evidence [--data FOLDER] [--runs 30] [NAME ...]
"""

import time
import warnings

import numpy as np
import nutpie
import pymc as pm
from scipy import special, stats

import arviz_cv as azcv
from benchmarks.chains import table
from benchmarks.models import chosen_models


def regression():
    """Normal and inverse gamma, whose evidence is a multivariate t density."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 4))
    y = x @ [1, -1, 0.5, 0] + rng.normal(size=30)
    with pm.Model() as model:
        sd = pm.InverseGamma("variance", 3, 2) ** 0.5
        pm.Normal("y", x @ pm.Normal("beta", 0, sd, shape=4), sd, observed=y)
    return model, stats.multivariate_t(shape=2 / 3 * (np.eye(30) + x @ x.T), df=6).logpdf(y)


def mixture():
    """Two means whose labels can switch, so that the posterior has two modes. By quadrature."""
    y, grid = np.random.default_rng(0).normal(np.tile([-1.5, 1.5], 20)), np.linspace(-6, 6, 601)
    with pm.Model() as model:
        pm.NormalMixture("y", [0.45, 0.55], pm.Normal("mu", 0, 2, shape=2), 1, observed=y)
    each, prior = stats.norm.pdf(y, grid[:, None]), stats.norm.logpdf(grid, 0, 2)
    logs = np.log(0.45 * each[:, None] + 0.55 * each).sum(2) + prior[:, None] + prior
    return model, special.logsumexp(logs) + 2 * np.log(grid[1] - grid[0])


def groups():
    """Eight non-centred groups with weak data. By quadrature over the scale."""
    rng, logs = np.random.default_rng(1), np.linspace(-14, 7, 2101)
    y = rng.normal(5, noise := rng.uniform(9, 18, 8))
    with pm.Model() as model:
        effects = pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
        pm.Normal("y", pm.Normal("mu", 0, 5) + effects, noise, observed=y)
    given = [stats.multivariate_normal(cov=25 + np.diag(noise**2 + np.exp(2 * t))) for t in logs]
    prior = stats.halfcauchy.logpdf(np.exp(logs), scale=5) + logs
    return model, special.logsumexp([law.logpdf(y) for law in given] + prior) + np.log(0.01)


def shoulder():
    """One effect in a mixture likelihood, as from summing out indicators. By quadrature."""
    y, grid = np.array([0.3, 2.5, 1.9, -0.4]), np.linspace(-12, 12, 4801)
    with pm.Model() as model:
        means = pm.math.stack([pm.Normal("effect", 1, 1), 0])
        pm.NormalMixture("y", [0.6, 0.4], means, 1, observed=y)
    each = 0.6 * stats.norm.pdf(y, grid[:, None]) + 0.4 * stats.norm.pdf(y)
    return model, np.log(stats.norm.pdf(grid, 1) @ each.prod(1) * (grid[1] - grid[0]))


def student():
    """A Student t prior with no data, whose evidence is 1."""
    with pm.Model() as model:
        pm.StudentT("x", 4)
    return model, 0.0


def timed(function, *args, **options):
    begun = time.process_time()
    return function(*args, progressbar=False, **options), time.process_time() - begun


def measure(built, runs):
    """Without an exact value, the truth is the mean of the other runs.

    Runs that lack a mode, and say so, count for the coverage alone.
    """
    model, exact = built if isinstance(built, tuple) else (built, None)
    compiled, found, ratios = nutpie.compile_pymc_model(model), [], []
    for seed in range(1, runs + 1):
        how = {"chains": 8, "draws": 500, "seed": seed, "target_accept": 0.9}  # to find both modes
        trace = nutpie.sample(compiled, cores=1, progress_bar=False, save_warmup=False, **how)
        result, seconds = timed(azcv.log_evidence, trace, model, random_seed=seed)
        lacking = "another mode" in result.attrs["note"]
        found.append([*result.sel(summary=["value", "mcse", "plain_value"]).values, lacking])
        ratios.append(seconds / timed(azcv.add_control_variates, trace, model)[1])
    value, error, plain, lacking = np.transpose(found)
    truth = (value.sum() - value) / (runs - 1) if exact is None else exact
    errors = [np.sqrt(np.mean((each - truth)[lacking == 0] ** 2)) for each in (value, plain)]
    covered = np.mean(np.abs(value - truth) <= 1.96 * error)
    return [
        "other runs" if exact is None else "exact",
        *errors,
        covered,
        np.median(ratios),
        lacking.sum(),
    ]


if __name__ == "__main__":
    known = {build.__name__: build for build in (regression, mixture, groups, shoulder, student)}
    models, args = chosen_models(__doc__, runs=30, built_in=known)
    warnings.simplefilter("ignore", azcv.ControlVariateWarning)
    header = ["model", "truth", "error", "plain bridge's", "coverage", "time / the call's"]
    header.append("runs that lacked a mode")
    table(header, ([name, *measure(build(), args.runs)] for name, build in models.items()))
