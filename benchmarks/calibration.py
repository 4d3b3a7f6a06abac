"""How often the 95% intervals for the mean and sd hold the exact answer, with the defaults.

usage: python -m benchmarks.calibration [--runs 200] [--function] [--basis ORDER] [TARGET ...]
"""

import argparse
import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import nutpie
from scipy import integrate, special, stats

import arviz_cv as azcv
from benchmarks.chains import as_trace, run, table, true_gain
from benchmarks.sampled import PROBABILITIES, SAMPLED


class Case(NamedTuple):
    target: Callable
    values: Callable
    mean: np.ndarray
    sd: np.ndarray
    dimension: int
    sampler: str = "HMC"
    step: float = 0.3
    draws: int = 1000


def independent(logp, score, value=lambda x: x, dimension=3, **sampling):
    """Identical, independent coordinates, whose moments come from quadrature."""

    def moment(power):
        def integrand(x):
            return value(x) ** power * np.exp(logp(x))

        edges = [-np.inf, -30, -5, 0, 5, 30, np.inf]
        with np.errstate(all="ignore"):
            return sum(
                integrate.quad(
                    lambda x: np.nan_to_num(integrand(x)), a, b, epsabs=1e-14, epsrel=1e-13
                )[0]
                for a, b in pairwise(edges)
            )

    mean = moment(1) / moment(0)
    sd = np.sqrt(moment(2) / moment(0) - mean**2)
    return Case(lambda x: (logp(x).sum(1), score(x)), value, mean, sd, dimension, **sampling)


def gamma(shape, **more):
    return independent(lambda x: shape * x - np.exp(x), lambda x: shape - np.exp(x), **more)


def student(nu, **more):
    return independent(
        lambda x: -(nu + 1) / 2 * np.log1p(x * x / nu),
        lambda x: -(nu + 1) * x / (nu + x * x),
        **more,
    )


def skew_normal(**more):
    return independent(
        lambda x: -x * x / 2 + special.log_ndtr(4 * x),
        lambda x: -x + 4 * np.exp(-8 * x * x - special.log_ndtr(4 * x)) / np.sqrt(2 * np.pi),
        **more,
    )


def two_modes(centre, **more):
    return independent(
        lambda x: -x * x / 2 + np.logaddexp(centre * x, -centre * x),
        lambda x: -x + centre * np.tanh(centre * x),
        **more,
    )


def correlated(dimension):
    covariance = 0.7 ** np.abs(np.subtract.outer(*[np.arange(dimension)] * 2))
    precision, law = np.linalg.inv(covariance), stats.lognorm(0.5)
    return Case(
        lambda x: (-(x @ precision * x).sum(1) / 2, -x @ precision),
        lambda x: np.exp(x / 2),
        law.mean(),
        law.std(),
        dimension,
    )


def banana():
    def target(x):
        gap = x[:, 1] - 0.3 * x[:, 0] ** 2
        score = np.column_stack([-x[:, 0] + 0.6 * x[:, 0] * gap, -gap])
        return -(x[:, 0] ** 2 + gap**2) / 2, score

    return Case(target, lambda x: x, np.array([0, 0.3]), np.sqrt([1, 1.18]), 2)


def funnel(groups, scale=0.5):
    def target(x):
        v, rest = x[:, :1], x[:, 1:]
        squares = (rest**2).sum(1, keepdims=True) * np.exp(-v)
        logp = -((v / scale) ** 2 + squares + groups * v) / 2
        return logp[:, 0], np.hstack([-v / scale**2 + (squares - groups) / 2, -rest * np.exp(-v)])

    sd = np.r_[scale, np.full(groups, np.exp(scale**2 / 4))]
    return Case(target, lambda x: x, 0.0, sd, groups + 1, step=0.2)


def beta(a, b):
    return independent(
        lambda x: a * x - (a + b) * np.logaddexp(0, x),
        lambda x: a - (a + b) * special.expit(x),
        special.expit,
    )


CASES = {
    "normal, 5 correlated, lognormal values": lambda: correlated(5),
    "gamma(2), skewed": lambda: gamma(2, value=np.exp),
    "log of gamma(1), skewed": lambda: gamma(1),
    "beta(2, 8), skewed": lambda: beta(2, 8),
    "skew normal": lambda: skew_normal(step=0.2),
    "Student t(6), heavy tails": lambda: student(6, step=0.4),
    "Student t(10), heavy tails, 12 dimensions": lambda: student(10, dimension=12, step=0.4),
    "Laplace, a kink": lambda: independent(lambda x: -np.abs(x), lambda x: -np.sign(x), step=0.4),
    "two modes at ±1.5": lambda: two_modes(1.5, dimension=1, step=0.5),
    "banana": banana,
    "funnel, 21 dimensions": lambda: funnel(20),
    "skew normal, slow RWM": lambda: skew_normal(sampler="RWM", step=0.1, draws=2500),
    "log of gamma(3), slow MALA": lambda: gamma(3, sampler="MALA", step=0.02, draws=2500),
    "gamma(2), 4 x 100 draws": lambda: gamma(2, value=np.exp, draws=100),
}


def measure(case, runs, rng, function):
    def gradient(point):
        return case.target(point[None])[1][0]

    start = 0.3 * rng.standard_normal((4 * runs, case.dimension))
    x, s = run(case.target, start, case.sampler, case.step, case.draws, 1000, rng)
    tables, warned = [], 0
    for chains in np.split(np.arange(4 * runs), runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", azcv.ControlVariateWarning)
            trace = as_trace(x[chains], gradient if function else s[chains], case.values(x[chains]))
            tables.append(azcv.summary(trace, round_to="none"))
        warned += bool(caught)

    def column(name):
        return np.array([t[name] for t in tables])

    covered = [
        np.mean(np.abs(column(name) - truth) <= 1.96 * column(f"mcse_{name}"))
        for name, truth in (("mean", case.mean), ("sd", case.sd))
    ]
    gains = true_gain(column("plain_mean"), column("mean"), case.mean)
    return [*(f"{share:.1%}" for share in covered), warned, float(np.median(gains))]


def measure_sampled(exact, runs, basis):
    """Coverage is that of the worst variable, since a scale is one entry among many."""
    compiled, results, warned = nutpie.compile_pymc_model(exact.model), [], 0
    for seed in range(1, runs + 1):
        trace = nutpie.sample(
            compiled, chains=4, cores=1, seed=seed, target_accept=0.9, progress_bar=False
        )
        options = {"var_names": exact.names, "basis": basis, "progressbar": False}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", azcv.ControlVariateWarning)
            azcv.add_control_variates(trace, exact.model, **options)
            points = azcv.quantile(trace, PROBABILITIES, **options)
        warned += any(w.category is azcv.ControlVariateWarning for w in caught)
        results.append((trace["cv_stats"], points))

    def column(part, entry):
        shape = (len(PROBABILITIES), -1) if part else (1, -1)
        found = (
            [r[part][n].sel(summary=entry).values.reshape(shape) for n in exact.names]
            for r in results
        )
        return np.array([np.concatenate(each, axis=1) for each in found])

    owners = np.repeat(exact.names, [results[0][0][name].size // 8 for name in exact.names])
    row = []
    for part, value, error, truth in (
        (0, "mean", "mcse_mean", exact.mean),
        (0, "sd", "mcse_sd", exact.sd),
        (1, "value", "mcse", exact.quantiles),
    ):
        covered = np.abs(column(part, value) - truth) <= 1.96 * column(part, error)
        row.append(f"{min(covered[..., owners == name].mean() for name in exact.names):.1%}")
    gains = true_gain(column(0, "plain_mean"), column(0, "mean"), exact.mean)
    return [*row, warned, float(gains.min())]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", help="parts of names")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--function", action="store_true", help="pass the gradient as a function")
    parser.add_argument("--basis", type=int, help="a polynomial order, for the targets of NUTS")
    args = parser.parse_args()

    def chosen(cases):
        numbered = enumerate(cases.items())
        return [(i, n, b) for i, (n, b) in numbered if any(p in n for p in args.targets or [""])]

    if cases := chosen(CASES):
        rows = (
            [n, *measure(b(), args.runs, np.random.default_rng(i), args.function)]
            for i, n, b in cases
        )
        table(["target", "mean covered", "sd covered", "runs that warned", "true gain"], rows)
    if cases := chosen({f"NUTS: {name}": build for name, build in SAMPLED.items()}):
        rows = ([n, *measure_sampled(b(), args.runs, args.basis or "auto")] for _, n, b in cases)
        table(
            ["target", "mean covered", "sd", "quantiles", "runs that warned", "least true gain"],
            rows,
        )
