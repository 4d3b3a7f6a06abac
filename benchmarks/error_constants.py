"""The coverage of 95% intervals when each constant of an error is halved, and doubled.

usage: python -m benchmarks.error_constants [--runs 12] [CONSTANT ...]
Every problem has an exact answer, and the same draws serve at each value of a constant.
"""

import argparse
import sys
import warnings
from contextlib import ExitStack
from functools import cache
from unittest import mock

import numpy as np
import scipy

import arviz_cv as azcv
from arviz_cv.sample import error_constants
from benchmarks.calibration import CASES
from benchmarks.chains import as_trace, run, table
from tests.helpers import trace_of
from tests.integrated import CENTRED, centred_model, centred_trace, counts

QUIET = {"progressbar": False}
PROBABILITIES = np.array([0.05, 0.5, 0.95])


def moments(trace, mean, sd, **options):
    """The misses of the means and the sds, in errors."""
    found = azcv.summary(trace, round_to="none", **options)
    return [(found[n] - truth) / found[f"mcse_{n}"] for n, truth in (("mean", mean), ("sd", sd))]


@cache
def draws_of(name, seed):
    case, rng = CASES[name](), np.random.default_rng(seed)
    start = 0.3 * rng.standard_normal((4, case.dimension))
    return case, *run(case.target, start, case.sampler, case.step, case.draws, 300, rng)


def on_chains(*names):
    def misses(seed):
        for case, x, score in (draws_of(name, seed) for name in names):
            yield from moments(as_trace(x, score, case.values(x)), case.mean, case.sd)

    return misses


def no_gradient(seed):
    case, x, _ = draws_of("beta(2, 8), skewed", seed)
    logs = case.target(x.reshape(-1, x.shape[2]))[0].reshape(x.shape[:2])
    return moments(as_trace(x, None, case.values(x), log_density=logs), case.mean, case.sd)


def necks(seed):
    """Exact draws of a funnel that lack up to 6% of it, with the gradients as arrays."""
    x, variables = CENTRED.draws(seed=seed, missed=0.02 * (seed % 4))
    score = np.apply_along_axis(CENTRED.gradient, 2, x)
    trace = azcv.add_gradients(trace_of(**variables), position=x, gradient=score, **QUIET)
    return moments(trace, *CENTRED.moments)


def interpolated(seed):
    """The same, with the gradient as a function."""
    return moments(CENTRED.trace(seed=seed, missed=0.02 * (seed % 4)), *CENTRED.moments)


def importance(seed):
    """Counts with Student t effects, whose errors lie above the floor."""
    exact = counts()
    mean, square = exact.mean(lambda z: z), exact.mean(np.square)
    trace = azcv.add_gradients(exact.trace(seed), exact.model, **QUIET)
    return moments(trace, mean, np.sqrt(square - mean**2), var_names="effect")


def quantiles(seed):
    """Of gamma variables on a chain, and of a funnel on its importance sample."""
    _, x, score = draws_of("gamma(2), skewed", seed)
    found = azcv.quantile(as_trace(x, score, np.exp(x)), PROBABILITIES, **QUIET)["f"]
    value, error = found.sel(summary=["value", "mcse"]).transpose("summary", ..., "quantile").values
    yield (value - scipy.stats.gamma(2).ppf(PROBABILITIES)) / error
    options = {"model": centred_model(), "var_names": ["tau", "mu"]} | QUIET
    found = azcv.quantile(centred_trace(seed=seed), PROBABILITIES, **options)
    for entry, name in enumerate(found):
        each = zip(PROBABILITIES, *found[name].sel(summary=["value", "mcse"]).values, strict=True)
        for probability, value, error in each:
            low, high = (CENTRED.chance(entry, value + side * error) for side in (-1, 1))
            yield (low + high - 2 * probability) / (high - low)


def densities(seed):
    """Of a funnel's mean."""
    places = np.linspace(-2, 4, 7)
    mean, variance = (part[1] for part in CENTRED.normals)
    exact = scipy.stats.norm.pdf(places[:, None], mean, variance**0.5) @ CENTRED.mass
    options = {"var_names": "mu", "points": places} | QUIET
    found = azcv.density(centred_trace(seed=seed), centred_model(), **options)["mu"]
    value, error = found.sel(summary=["value", "mcse"]).values
    return [(value - exact) / error]


PROBLEMS = {
    "chains": (
        on_chains("Student t(6), heavy tails", "skew normal", "gamma(2), 4 x 100 draws"),
        "CHANCE_GAP RIVAL_SHARE AS_PRECISE TAIL_WEIGHT MOST_FOR_TAILS BETWEEN_CHAINS",
    ),
    "a kink": (on_chains("Laplace, a kink"), "MISPLACED_KINK"),
    "no gradient": (no_gradient, "HIDDEN_WALL"),
    "necks": (
        necks,
        "SPARSE_TAIL BORDER_SLACK TAIL_GAP NECK_GAP SEEN_TAIL LEAST_SIZE FASTER_THAN_LINEAR "
        "STEEPENING STEEPEST_GROWTH",
    ),
    "interpolated": (interpolated, "UNSEEN_NECK NECK_RESIDUAL"),
    "importance": (
        importance,
        "LARGEST_GAIN RIVAL DISAGREEMENT POINTS_FOR_A_VARIATE RIDGE EDGE_SHARE EDGE_WEIGHT",
    ),
    "quantiles": (quantiles, "FIRST_SLOPE_DOUBT MOST_SLOPE_DOUBT"),
    "densities": (densities, "DENSITY_PRECISION KERNEL_VARIANCE"),
}


@cache
def coverage(problem, runs, name=None, factor=1):
    """With the constant scaled in every module that has imported it."""
    with ExitStack() as stack:
        if name:
            value = getattr(error_constants, name)
            scaled = [factor * v for v in value] if isinstance(value, tuple) else factor * value
            scaled = int(scaled) if name == "SEEN_TAIL" else scaled
            for module in [m for key, m in sys.modules.items() if key.startswith("arviz_cv.")]:
                if vars(module).get(name) is value:
                    stack.enter_context(mock.patch.object(module, name, scaled))
        misses = [np.ravel(each) for seed in range(runs) for each in problem(seed)]
    return f"{np.mean(np.abs(np.concatenate(misses)) <= 1.96):.1%}"


def rows(names, runs):
    for title, (problem, constants) in PROBLEMS.items():
        for name in (n for n in constants.split() if n in names or not names):
            usual = coverage(problem, runs)  # it also imports all that the problem needs
            halved, doubled = (coverage(problem, runs, name, factor) for factor in (0.5, 2))
            yield name, title, halved, usual, doubled


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--runs", type=int, default=12)
    args = parser.parse_args()
    warnings.simplefilter("ignore", azcv.ControlVariateWarning)
    table(["constant", "problem", "halved", "as it is", "doubled"], rows(args.names, args.runs))
