"""The time of the whole call against that of sampling 4 x 1,000 draws.

usage: python -m benchmarks.cost [--data FOLDER] [NAME ...]
"""

import time
import warnings
from contextlib import ExitStack
from pkgutil import resolve_name
from unittest.mock import patch

import pymc as pm

import arviz_cv as azcv
from benchmarks.chains import table
from benchmarks.models import chosen_models

CHECKS = [
    "arviz_cv.model.switches.Switches",
    "arviz_cv.checks.walls.check_walls",
    "arviz_cv.sources.sampled_data.changed_data",
    "arviz_cv.checks.model_match.check_model",
    "arviz_cv.checks.model_match.check_slopes",
    "arviz_cv.plan.planner.search",
    "arviz_cv.plan.pipeline.check",
    "arviz_cv.plan.tails.check_tails",
]


def timed(function, *args, **options):
    begun = time.perf_counter()
    return function(*args, **options), time.perf_counter() - begun


def call_and_checks(trace, model):
    spent = []

    def counted(function):
        def wrapper(*args):
            result, seconds = timed(function, *args)
            spent.append(seconds)
            return result

        return wrapper

    with ExitStack() as stack:
        for name in CHECKS:
            stack.enter_context(patch(name, counted(resolve_name(name))))
        return timed(azcv.add_control_variates, trace, model, progressbar=False)[1], sum(spent)


def measure(build):
    times = {}
    for sampler in ("nutpie", "pymc"):
        with build() as model:
            options = {"chains": 4, "cores": 2, "random_seed": 1, "progressbar": False}
            trace, sampling = timed(pm.sample, nuts_sampler=sampler, target_accept=0.9, **options)
        times[sampler] = sampling, *call_and_checks(trace, model)
    sampling, call, checks = times["pymc"]
    fit = min(timed(azcv.add_control_variates, trace, progressbar=False)[1] for _ in range(2))
    size = trace["gradients"].sizes["unconstrained_parameter"]
    ratios = call / sampling, times["nutpie"][1] / times["nutpie"][0], checks / (call - checks)
    return [size, sampling, call, fit, *ratios]


if __name__ == "__main__":
    models, _ = chosen_models(__doc__)
    warnings.simplefilter("ignore", FutureWarning)
    header = ["model", "d", "NUTS, s", "call, s", "fit alone, s", "call / NUTS", "call / nutpie"]
    table([*header, "checks add"], ([name, *measure(b)] for name, b in models.items()))
