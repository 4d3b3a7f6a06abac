"""What each mechanism that shares its job with another is worth.

usage: python -m benchmarks.mechanisms [--runs 8] [NAME ...]
The true gain over nutpie runs of 4 x 1,000 draws, with the mechanism and without it, of a model's
worst variable or of the one that is named. The answer is the mean of the other runs' estimates
with it.
"""

import argparse
import logging
import warnings
from contextlib import nullcontext
from functools import cache, partial
from unittest import mock

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

import arviz_cv as azcv
from arviz_cv.conditional import choice
from arviz_cv.conditional.interpolated.hyperparameters import find_hypers
from arviz_cv.importance import integration
from arviz_cv.mass.funnels import find_scales
from arviz_cv.sample.target import Target
from benchmarks.chains import DRAWS, TUNE, misses, table
from benchmarks.kinds import KINDS
from benchmarks.models import groups


def covariates(count=120, width=36):
    """Counts in groups with heavy-tailed effects, which many slopes tie together."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, count, width))
    y = rng.poisson(np.exp(x @ rng.normal(0, 0.1, width) + 0.6 * rng.standard_t(5, count)))
    with pm.Model() as model:
        effect = pm.StudentT("effect", 3, sigma=pm.Gamma("tau", 4, 8), shape=count)
        pm.Poisson("y", pm.math.exp(x @ pm.Normal("slope", shape=width) + effect), observed=y)
    return model


def risks(count=150, width=36):
    """Likewise, with skewed effects that few counts bear on."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3, count, width))
    y = rng.poisson(np.exp(x @ rng.normal(0, 0.1, width)) * rng.gamma(0.5, 2, count))
    with pm.Model() as model:
        shape = pm.Gamma("shape", 2, 2)
        risk = pm.Gamma("risk", shape, shape, shape=count)
        pm.Poisson("y", risk * pm.math.exp(x @ pm.Normal("slope", shape=width)), observed=y)
    return model


MODELS = KINDS | {"groups": partial(groups, 300), "covariates": covariates, "risks": risks}
QUIET = {"progressbar": False}


@cache
def runs_of(name, count):
    model = MODELS[name]()
    compiled = nutpie.compile_pymc_model(model)
    options = {"draws": DRAWS, "tune": TUNE, "chains": 4, "cores": 1, "progress_bar": False}
    names = [variable.name for variable in model.free_RVs + model.deterministics]
    traces = [nutpie.sample(compiled, seed=seed + 1, **options) for seed in range(count)]
    for trace in traces:
        trace["posterior"] = trace["posterior"].to_dataset()[names]
    return model, traces


def means(stats):
    return {name: v.sel(summary=["plain_mean", "mean"]).values for name, v in stats.items()}


def by_model(trace, model, **options):
    found = azcv.add_control_variates(trace, model, inplace=False, **QUIET, **options)
    return means(found["cv_stats"])


@cache
def compiled_gradient(model):
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return lambda x: function(x)[1]


def by_gradient(trace, model, function=True):
    own = azcv.add_gradients(trace, model, inplace=False, importance_points=0, **QUIET)["gradients"]
    gradient = compiled_gradient(model) if function else own["gradient"].values
    bare = xr.DataTree.from_dict({"posterior": trace["posterior"].to_dataset()})
    azcv.add_gradients(bare, position=own["position"].values, gradient=gradient, **QUIET)
    return by_model(bare, None)


by_arrays = partial(by_gradient, function=False)


def doubled(trace, model, on_points=True):
    """Twice each variable, which no name or value gives away."""

    def values(each):
        return 2 * each["posterior"].to_dataset()

    found = azcv.expectation(trace, values if on_points else values(trace), model=model, **QUIET)
    return means(found / 2)


def evidence(trace, model):
    found = azcv.log_evidence(trace, model, **QUIET)
    return {"evidence": found.sel(summary=["plain_value", "value"]).values}


def off(name, value):
    return partial(mock.patch, f"arviz_cv.{name}", lambda *_, **__: value)


def searching_coordinates():
    def conditionals(given, variables):
        joint, _, x, score = given
        bounded = np.concatenate([[v.bounded] * len(v.coordinates) for v in variables])
        target = Target.of_gradient(lambda points: joint.gradient(points.T).T, 2.0**-52)
        found = find_hypers(target, x.T, score.T, bounded)

        def splits(departure, _):
            return [(found, departure(found))] if len(found) else []

        with mock.patch.object(choice, "_normal_splits", splits):
            return choice.conditionals(given, variables)

    return mock.patch("arviz_cv.plan.planner.conditionals", conditionals)


def never_at_the_draws():
    return mock.patch.object(integration, "by_draws", side_effect=integration.UnsuitedError)


def scales_as_hypers():
    def found(x, score):
        return np.array(
            [*find_scales(x, score, np.ones(x.shape[1], bool), np.empty(0, int))] or [0]
        )

    return mock.patch("arviz_cv.stein.bases.sparse.find_hypers", found)


ROWS = {  # the model; the call with the mechanism; the call or the patch that does without it
    "importance sample": ("funnel", by_model, partial(by_model, importance_points=0)),
    "Rao-Blackwellised chain": ("covariates", by_model, never_at_the_draws),
    "that chain, on a lattice": ("risks", by_model, never_at_the_draws),
    "quadrature": ("groups", by_model, off("conditional.choice.independent_blocks", None)),
    "Laplace at each point": ("correlated", by_model, off("conditional.choice._normal_splits", [])),
    "interpolated normal": ("crossed", by_gradient, off("conditional.approximations.build", None)),
    "search by variables": ("survival", by_model, searching_coordinates),
    "search by coordinates": (
        "intercepts",
        by_gradient,
        off("conditional.approximations.find_hypers", []),
    ),
    "search in arrays": ("groups: effect", by_arrays, scales_as_hypers),
    "recognised formulas": (
        "intercepts",
        by_gradient,
        partial(mock.patch, "arviz_cv.conditional.variates.recognition.EXACT", -1.0),
    ),
    "curvature at the draws": (
        "wide",
        by_model,
        off("conditional.approximations._curvature", None),
    ),
    "regression for each variable": ("counts", by_model, doubled),
    "calibrated weights": ("counts", doubled, partial(doubled, on_points=False)),
    "shared control variates": (
        "linear",
        by_arrays,
        off("stein.bases.polynomial.Polynomials.propose", []),
    ),
    "own control variates": ("groups", by_arrays, off("stein.bases.sparse.Sparse.propose", [])),
    "evidence from the weights": ("funnel", evidence, off("api.log_evidence.by_points", None)),
}


@cache
def results(name, runs, call, patch=nullcontext):
    model, traces = runs_of(name, runs)
    with patch():
        found = [call(trace, model) for trace in traces]
    return {key: np.array([each[key].reshape(2, -1) for each in found]) for key in found[0]}


def worst_gain(found, best):
    def squares(key, row):
        return (misses(found[key][:, row], best[key][:, 1]) ** 2).mean(0)

    return float(min(np.median(squares(key, 0) / squares(key, 1)) for key in best))


def row(title, runs):
    label, call, other = ROWS[title]
    name, _, variable = label.partition(": ")
    is_call = getattr(other, "func", other) in (by_model, doubled)
    best = results(name, runs, call)
    without = results(name, runs, other) if is_call else results(name, runs, call, other)
    best = {variable: best[variable]} if variable else best
    return title, label, worst_gain(best, best), worst_gain(without, best)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of names")
    parser.add_argument("--runs", type=int, default=8)
    args = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", azcv.ControlVariateWarning)
    chosen = [title for title in ROWS if any(part in title for part in args.names or [""])]
    table(["mechanism", "model", "with", "without"], (row(title, args.runs) for title in chosen))
