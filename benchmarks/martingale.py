"""Martingale control variates on a mixture of two normals, over independent runs.

usage: python -m benchmarks.martingale [--runs 100]
"""

import argparse
import logging
import time
import timeit
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import arviz_cv as azcv
from benchmarks.chains import figure, table, true_gain

STEP, DRAWS, BURN = 0.2, 5000, 200
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def mixture():
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        pm.Potential(
            "mixture", pt.logaddexp(-((x - 0.5) ** 2).sum() / 2, -((x + 0.5) ** 2).sum() / 2)
        )
        pm.Deterministic("f", pt.stack([x.sum(), (x**2).sum()]))
    return model


def exact_means(adjusted):
    """For ULA, the means of its own law, from its kernel on a grid through the modes."""
    if adjusted:
        return np.array([0, 2.5])
    v, shift = np.linspace(-10, 10, 801), np.sqrt(0.5)
    centre = v + STEP * (shift * np.tanh(shift * v) - v)
    kernel = np.exp(-((v - centre[:, None]) ** 2) / (4 * STEP))
    law = np.linalg.matrix_power(kernel / kernel.sum(1, keepdims=True), 1024)[400]
    return np.array([0, law @ v**2 + 1 / (1 - STEP / 2)])


def gains(sampler, size, bases, runs):
    with mixture():
        step, begun, tune = sampler(step_size=size), time.perf_counter(), BURN if size else 1000
        trace = pm.sample(DRAWS, tune=tune, chains=4 * runs, step=step, random_seed=1, **QUIET)
    sampling, truth = (time.perf_counter() - begun) / runs, exact_means(sampler is azcv.MALA)
    traces = [trace.isel(chain=slice(4 * run, 4 * run + 4)) for run in range(runs)]
    for name, basis in bases.items():
        begun = time.perf_counter()
        options = {"method": "martingale", "basis": basis, "progressbar": False}
        found = [azcv.expectation(t, t["posterior"]["f"], **options)["f"] for t in traces]
        cost = 1 + (time.perf_counter() - begun) / runs / sampling
        plain, mean, error = (
            np.array([f.sel(summary=entry) for f in found])
            for entry in ("plain_mean", "mean", "mcse_mean")
        )
        vrf = true_gain(plain, mean, truth)
        covered = (np.abs(mean - truth) <= 1.96 * error).mean(0)
        cells = (" / ".join(map(figure, pair)) for pair in (vrf, covered, vrf / cost))
        yield [sampler.__name__ + ", tuned" * (size is None), name, *cells]


def step_costs():
    with mixture() as model:
        steps = {"MALA": azcv.MALA(step_size=STEP), "Metropolis": pm.Metropolis(blocked=True)}
    gradient, point = model.logp_dlogp_function(ravel_inputs=True), model.initial_point()
    gradient.set_extra_values({})

    def advance(step):
        point.update(step.step(point)[0])

    calls = {name: lambda s=step: advance(s) for name, step in steps.items()}
    calls["gradient"] = lambda: gradient(point["x"])
    costs = {
        name: 1e3 * min(timeit.repeat(call, number=1000, repeat=9)) for name, call in calls.items()
    }
    return [*costs.values(), costs["MALA"] / (costs["Metropolis"] + costs["gradient"])]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs = parser.parse_args().runs
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", azcv.ControlVariateWarning)
    table(["MALA step, µs", "Metropolis step", "gradient", "ratio to their sum"], [step_costs()])
    published = {f"MAD-CV, n₀ = {n}": azcv.Martingale(truncation=n) for n in (10, 20, 30, 50)}
    published["MAD-CV, n₀ chosen"] = azcv.Martingale(scheme="lags")
    rows = (
        row
        for *step, bases in (
            (azcv.ULA, STEP, published),
            (azcv.MALA, STEP, {}),
            (azcv.MALA, None, {}),
        )
        for row in gains(*step, {"default": "auto", **bases}, runs)
    )
    table(["sampler", "fit", "true gain", "coverage", "cost-to-variance ratio"], rows)
