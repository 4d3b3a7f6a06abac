"""Density columns and importance weights, against exact means, over independent runs.

usage: python -m benchmarks.density [--runs 40] [--data FOLDER] [TARGET ...]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import special, stats

import arviz_cv as azcv
from benchmarks.chains import as_trace, run, table, true_gain
from benchmarks.papers import targets


def isolated_modes(runs, rng):
    """The ESVM paper's, with its sampler. Two chains start in each mode."""
    target = targets.mixture([0.4, 0.6], [[-3], [4]], [[[1]], [[0.25]]])
    x, s = run(target, np.tile([[-3.0], [4.0]], (2 * runs, 1)), "RWM", 1.0, 10_000, 1000, rng)
    for chains in np.split(np.arange(4 * runs), runs):
        values = np.array([target(chain)[0] for chain in x[chains]])
        yield as_trace(x[chains], s[chains], x[chains] ** 3, log_density=values), {}, 25.8


def skewed_modes(runs, rng, gradient=True):
    """Logs of gamma variables, mixed in five dimensions. Three chains sit in the lighter mode."""
    shapes, places = np.array([[3.0], [6.0]]), np.array([[0.0], [5.0]]) * [1, -1, 0.5, 0, 1]
    weights, mixing = np.array([0.35, 0.65]), np.eye(5) + 0.25 * np.tri(5, k=-1)

    def target(x):
        z = x @ np.linalg.inv(mixing) - places[:, None]
        logs = np.log(weights)[:, None] + stats.loggamma.logpdf(z, shapes[..., None]).sum(2)
        pulls = special.softmax(logs, axis=0)[..., None] * (shapes[..., None] - np.exp(z))
        return special.logsumexp(logs, axis=0), pulls.sum(0) @ np.linalg.inv(mixing).T

    means = (places + special.digamma(shapes)) @ mixing
    x, s = run(target, np.tile(means[[0, 0, 0, 1]], (runs, 1)), "HMC", 0.2, 1000, 100, rng)
    for chains in np.split(np.arange(4 * runs), runs):
        values = np.array([target(chain)[0] for chain in x[chains]])
        score = s[chains] if gradient else None
        yield as_trace(x[chains], score, x[chains], log_density=values), {}, weights @ means


def walled(inside, dimension):
    """A standard normal on a region, with no gradient. The truth is from four million draws."""

    def some(count, rng):
        return (z := rng.standard_normal((count, dimension)))[inside(z.T)]

    def traces(runs, rng):
        sobol = stats.qmc.MultivariateNormalQMC(np.zeros(dimension), seed=0).random(2**22)
        truth = sobol[inside(sobol.T)].mean(0)
        for _ in range(runs):
            x = some(60_000, rng)[:4000].reshape(4, 1000, dimension)
            yield as_trace(x, None, x, log_density=-(x * x).sum(2) / 2), {}, truth

    return traces


def pima(folder):
    """A logistic regression with its gradient withheld. The truth is from all runs with it."""

    def traces(runs, rng):
        data = np.loadtxt(folder / "pima.csv", delimiter=",")
        z = np.c_[np.ones(len(data)), stats.zscore(data[:, :-1])]
        target = targets.binary(z * (2 * data[:, -1:] - 1), "logistic")
        x, s = run(target, np.zeros((4 * runs, 9)), "HMC", 0.035, 1000, 200, rng)
        truth = azcv.summary(as_trace(x[:16], s[:16], x[:16]), round_to="none")["mean"].to_numpy()
        for chains in np.split(np.arange(4 * runs), runs):
            values = np.array([target(chain)[0] for chain in x[chains]])
            yield as_trace(x[chains], None, x[chains], log_density=values), {}, truth

    return traces


def tempered(runs, rng, power=0.6, shapes=(3.0, 5.0, 8.0)):
    """Logs of gamma variables, drawn from a power of their density."""
    shapes = np.array(shapes)
    for _ in range(runs):
        x = np.log(rng.gamma(power * shapes, 1 / power, (4, 1000, 3)))
        weights = {"log_weights": (1 - power) * (shapes * x - np.exp(x)).sum(2)}
        yield as_trace(x, shapes - np.exp(x), x), weights, special.digamma(shapes)


TARGETS = {
    "the paper's isolated modes, x³": isolated_modes,
    "two skewed modes, d = 5, stuck three to one": skewed_modes,
    "the same, no gradient": lambda runs, rng: skewed_modes(runs, rng, gradient=False),
    "no gradient, a box, d = 3": walled(lambda z: (z[0] > 0) & (np.abs(z[1] - 0.5) < 1), 3),
    "no gradient, ordered, d = 4": walled(lambda z: z[0] < z[1], 4),
    "no gradient, a far slanted wall, d = 6": walled(lambda z: z.sum(0) < 2.4 * 6**0.5, 6),
    "no gradient, a disc, d = 3": walled(lambda z: (z[0] - 0.5) ** 2 + z[1] ** 2 < 2, 3),
    "tempered draws, d = 3": tempered,
}


def measure(traces):
    found, warned, seconds = [], 0, []
    for trace, options, truth in traces:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", azcv.ControlVariateWarning)
            begun = time.process_time()
            azcv.add_control_variates(trace, progressbar=False, **options)
        seconds.append(time.process_time() - begun)
        warned += any(w.category is azcv.ControlVariateWarning for w in caught)
        rows = trace["cv_stats"]["f"].sel(summary=["mean", "plain_mean", "mcse_mean"]).values
        found.append([rows[0] - truth, rows[1] - truth, rows[2]])
    miss, plain, error = np.swapaxes(found, 0, 1)
    vrf = true_gain(plain, miss, 0)
    return [
        np.median(vrf),
        vrf.min(),
        (abs(miss) <= 1.96 * error).mean(),
        warned,
        np.median(seconds),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=[""], help="parts of names")
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--data", type=Path, help="a folder with pima.csv")
    args = parser.parse_args()
    every = TARGETS | ({"no gradient, pima, d = 9": pima(args.data)} if args.data else {})
    rows = (
        [name, *measure(traces(args.runs, np.random.default_rng(i)))]
        for i, (name, traces) in enumerate(every.items())
        if any(part in name for part in args.targets)
    )
    table(["target", "median true gain", "least", "coverage", "runs that warned", "seconds"], rows)
