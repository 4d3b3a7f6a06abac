"""Derived intervals, new draws and forecasts, beside nutpie for the same CPU time.

usage: python -m benchmarks.answers [--runs 16] [--schools]
The answers come from 20 long plain chains, whose own error counts against every gain.
With --schools: the share of the centred eight schools' neck that thin and resample keep.
"""

import argparse
import logging
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import nutpie
import pymc as pm
import scipy
import xarray as xr

import arviz_cv as azcv
from benchmarks.chains import DRAWS, TUNE, table, timed

QUIET = {"progressbar": False}
LOW = 0.03
LONG = 20
"""The chains that give the answers."""


class Problem(NamedTuple):
    """The functions take a posterior."""

    model: pm.Model
    question: Callable
    new_data: dict
    forecast: Callable
    """The mean of y at the new data."""
    long: int
    """The draws of a long chain."""


def regression():
    """Log sales in 20 shops against the log price. The question is each shop's lead."""
    rng = np.random.default_rng(1)
    shops, prices = np.repeat(np.arange(20), 8), rng.normal(size=160)
    sales = rng.normal(2 + rng.normal(0, 0.4, 20)[shops] - 0.7 * prices, 0.6)
    with pm.Model(coords={"shop": range(20)}) as model:
        shop, price = pm.Data("which", shops), pm.Data("price", prices)
        level = pm.Normal("mu", 0, 5) + pm.HalfNormal("tau") * pm.Normal("z", dims="shop")
        mean = level[shop] + pm.Normal("slope", 0, 2) * price
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=sales, shape=price.shape)
    new = xr.DataArray(rng.normal(0, 2, 20), dims="shop")
    return Problem(
        model,
        lambda p: np.expm1(p["tau"] * p["z"]),
        {"which": np.arange(20), "price": new.values},
        lambda p: p["mu"] + p["tau"] * p["z"] + p["slope"] * new,
        200_000,
    )


def marketing():
    """Three channels with decay and saturation. The question is each one's return on spend."""
    rng = np.random.default_rng(2)
    spend = rng.gamma([2, 5, 1.5], size=(122, 3)) / [8, 12, 7]
    lagged = np.lib.stride_tricks.sliding_window_view(spend, 6, axis=0)[..., ::-1]

    def effects(lagged, decay, rate, beta, tanh=np.tanh):
        memory = decay[..., None, :, None] ** np.arange(6)
        carried = (lagged * memory).sum(-1) / memory.sum(-1)
        return beta[..., None, :] * tanh(rate[..., None, :] * carried)

    truth = np.array([[0.5, 0.2, 0.3], [2, 1.5, 2], [0.3, 0.2, 0.1]])
    sales = rng.normal(0.5 + effects(lagged[:104], *truth).sum(-1), 0.03)
    with pm.Model(coords={"channel": range(3)}) as model:
        weeks = pm.Data("weeks", lagged[:104])
        decay, rate = pm.Beta("decay", 1, 3, dims="channel"), pm.Gamma("rate", 3, 2, dims="channel")
        each = effects(weeks, decay, rate, pm.HalfNormal("beta", dims="channel"), pm.math.tanh)
        mean = pm.Normal("base", 0, 2) + each.sum(-1)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=sales, shape=weeks.shape[:1])

    def at(p, some):
        own = (p[name].values for name in ("decay", "rate", "beta"))
        return xr.DataArray(effects(lagged[some], *own), dims=("chain", "draw", "week", "channel"))

    last = slice(91, 104)
    return Problem(
        model,
        lambda p: at(p, last).sum("week").assign_coords(p.coords) / lagged[last, :, 0].sum(0),
        {"weeks": lagged[104:]},
        lambda p: at(p, slice(104, None)).sum("channel") + p["base"],
        25_000,
    )


def flat(values):
    return values.stack(sample=("chain", "draw")).values


def long_answers(problem, compiled):
    """The 3% ends of the question and the forecast, with errors; and the seconds for a draw."""

    def end(mean, sd):
        def excess(y):
            return scipy.special.ndtr((y - mean) / sd).mean() - LOW

        return scipy.optimize.brentq(excess, mean.min() - 5 * sd.max(), mean.max())

    asked, ends, seconds = [], [], 0
    for seed in range(1000, 1000 + LONG):
        trace, spent = timed(run_of, compiled, seed, problem.long, 1)
        p = trace["posterior"].to_dataset()
        asked.append(plain_end(problem.question(p))[0])
        ends.append([end(mean, flat(p["sigma"])) for mean in flat(problem.forecast(p))])
        seconds += spent
    found = [(np.mean(each, 0), scipy.stats.sem(each)) for each in (asked, ends)]
    return *found, seconds / LONG / problem.long


def run_of(compiled, seed, draws=DRAWS, chains=4):
    options = {"tune": TUNE, "cores": 1, "progress_bar": False, "save_warmup": False}
    return nutpie.sample(compiled, draws=draws, chains=chains, seed=seed, **options)


def by_values(trace, problem):
    def values(each):
        return problem.question(each["posterior"].to_dataset())

    found = azcv.quantile(trace, LOW, values=values, model=problem.model, **QUIET)
    return next(iter(found.values())).sel(summary=["value", "mcse"]).squeeze("quantile").values


def by_resampling(trace, problem):
    many = azcv.resample(trace, problem.model, **QUIET)["posterior"].to_dataset()
    return plain_end(problem.question(many))


def by_predict(trace, model):
    found = azcv.predict(trace, model, ci_prob=1 - 2 * LOW, **QUIET)["y"]
    return found.sel(summary=["eti_3%", "mcse_eti_3%"]).values


def by_simulation(trace, model):
    seed = int(trace["posterior"]["sigma"][0, 0] * 1e9)
    found = pm.sample_posterior_predictive(
        trace, model, predictions=True, random_seed=seed, **QUIET
    )
    return plain_end(found["predictions"]["y"])


def plain_end(values):
    end = np.quantile(flat(values), LOW, axis=1)
    return np.array([end, np.nan * end])


def rows(make, runs):
    problem, later = make(), make().model
    pm.set_data(problem.new_data, later)
    compiled = nutpie.compile_pymc_model(problem.model)
    asked, forecast, each_draw = long_answers(problem, compiled)
    traces, sampling = zip(*(timed(run_of, compiled, i + 1) for i in range(runs)), strict=True)

    def measured(function, inputs, given):
        found, seconds = zip(*(timed(function, each, given) for each in inputs), strict=True)
        return np.array(found), float(np.median(seconds[1:]))

    def row(name, found, seconds, plain, answer, rival, each):
        truth, doubt = answer
        gains = ((plain[:, 0] - truth) ** 2).mean(0) / ((found[:, 0] - truth) ** 2).mean(0)
        covered = float(np.mean(np.abs(found[:, 0] - truth) <= 1.96 * np.hypot(found[:, 1], doubt)))
        covered = covered if np.isfinite(found).all() else ""
        longer = 1 + seconds / each / (4 * DRAWS)
        return make.__name__, name, np.median(gains), gains.min(), covered, seconds, rival, longer

    plain = np.array([plain_end(problem.question(t["posterior"].to_dataset())) for t in traces])
    for name, function in (("values=", by_values), ("resample", by_resampling)):
        found = measured(function, traces, problem)
        yield row(name, *found, plain, asked, float(np.median(sampling)), each_draw)
    plain, simulating = measured(by_simulation, traces, later)
    stored = [azcv.add_control_variates(t, problem.model, inplace=False, **QUIET) for t in traces]
    each_draw += simulating / (4 * DRAWS)
    yield row(
        "predict", *measured(by_predict, stored, later), plain, forecast, simulating, each_draw
    )


def schools(runs):
    """The data of Rubin (1981). By quadrature, the share is 0.1016."""
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        noise = [15, 10, 16, 11, 9, 11, 10, 18]
        pm.Normal("y", theta, noise, observed=[28, 8, -3, 7, -1, 1, 18, 12])
    compiled = nutpie.compile_pymc_model(model)
    options = {"model": model, "chains": 4, "cores": 1, "compute_convergence_checks": False}
    samplers = {
        "nutpie": lambda seed: run_of(compiled, seed),
        "PyMC": lambda seed: pm.sample(nuts_sampler="pymc", random_seed=seed, **options, **QUIET),
    }
    for name, sampler in samplers.items():
        shares = []
        for trace in map(sampler, range(1, runs + 1)):
            each = trace, azcv.thin(trace, model, **QUIET), azcv.resample(trace, model, **QUIET)
            shares.append([float((t["posterior"]["tau"] < 0.5).mean()) for t in each])
        yield name, *(f"{own.min():.3f} to {own.max():.3f}" for own in np.transpose(shares))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=16)
    parser.add_argument("--schools", action="store_true")
    args = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore", azcv.ControlVariateWarning)
    if args.schools:
        table(["sampler", "the run", "thin", "resample"], schools(args.runs))
    else:
        header = ["model", "by", "true gain, median entry", "worst", "coverage", "seconds"]
        header += ["plain way's", "gain of more draws in that time"]
        table(header, (row for make in (regression, marketing) for row in rows(make, args.runs)))
