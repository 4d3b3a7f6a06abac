"""Writes a small trace for each route to an estimate, and beside it the answers that it gave.

usage: python -m tests.saved.routes [ROUTE ...]

A released file is never written again.
"""

import json
import sys
import warnings
from pathlib import Path
from unittest import mock

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import arviz_cv as azcv
from tests.helpers import QUIET, entry, sample, trace_of
from tests.hierarchy import Groups

HERE = Path(__file__).parent
SHORT = {"draws": 250, "chains": 2, "nuts_sampler": "pymc"}
COUNTS = [3, 12, 7, 5, 16, 8]


def corrected(trace, model, **options):
    return azcv.add_control_variates(trace, model, progressbar=False, **options)


def laplace():
    """Crossed normal effects, which no lattice can take apart."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(3, 1)) + rng.normal(size=3) + rng.normal(size=(3, 3))
    with pm.Model() as model:
        tau = pm.Gamma("tau", 6, 6)
        row, column = (pm.Normal(name, 0, tau, shape=3) for name in ("row", "column"))
        pm.Normal("y", row[:, None] + column, 1, observed=y)
    return corrected(sample(model, **SHORT), model)


def hubs():
    """Two skewed parameters, and nothing to integrate out."""
    with pm.Model() as model:
        tau, shape = pm.HalfNormal("tau", 2), pm.HalfNormal("shape", 3)
        pm.Gamma("y", shape, tau, observed=[0.4, 2.5, 1.1])
    return corrected(sample(model, **SHORT), model)


def counts():
    with pm.Model() as model:
        tau = pm.Gamma("tau", 4, 8)
        pm.Poisson("y", pm.math.exp(2 + tau * pm.Normal("z", shape=6)), observed=COUNTS)
    return sample(model, **SHORT), model


def interpolated():
    """With no importance sample."""
    return corrected(*counts(), importance_points=0)


def through():
    """A lattice at the draws, which serves where there is no interpolated normal either."""
    with mock.patch("arviz_cv.plan.planner.interpolation", return_value=None):
        return interpolated()


def neck():
    """Exact draws of centred effects, but for the lowest 8% of their scale."""
    groups = Groups()
    y, noise = groups.data
    with pm.Model() as model:
        tau, mu = pm.HalfNormal("tau", 3), pm.Normal("mu", 0, 5)
        pm.Normal("y", pm.Normal("theta", mu, tau, shape=8), noise, observed=y)
    return corrected(trace_of(**groups.draws(missed=0.08, shape=(2, 300))[1]), model)


def weights():
    """Draws of Gamma(3, 2), weighted towards Gamma(4, 3)."""
    tau = np.random.default_rng(0).gamma(3, 1 / 2, (2, 250))
    with pm.Model() as model:
        pm.Gamma("tau", 4, 3)
    return corrected(trace_of(tau=tau), model, log_weights=np.log(tau) - tau)


def bambi():
    """With a shifted intercept, and without the offsets."""
    import bambi as bmb

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(3, 1, 24), "site": np.repeat(list("abcd"), 6)})
    data["y"] = 1 + 2 * data["x"] + np.repeat(rng.normal(size=4), 6) + rng.normal(size=24)
    scale = bmb.Prior("Gamma", alpha=4, beta=4)
    priors = {"1|site": bmb.Prior("Normal", mu=0, sigma=scale)}
    model = bmb.Model("y ~ x + (1|site)", data, priors=priors)
    trace = model.fit(250, 400, chains=2, target_accept=0.95, inference_method="pymc", **QUIET)
    return corrected(trace, model)


ROUTES = {f.__name__: f for f in (laplace, hubs, interpolated, through, neck, weights, bambi)}


def answers(trace):
    """With no model. Each estimate is a list of its values, errors and gains."""
    name = "tau" if "tau" in trace["posterior"] else "sigma"
    options = {}
    if "log_weight" in trace["gradients"]:
        options["log_weights"] = trace["gradients"]["log_weight"]

    def means(some):
        table = azcv.summary(some, round_to="none")
        return table, [table[column].tolist() for column in ("mean", "mcse_mean", "vrf")]

    def listed(result, *names):
        return [np.ravel(entry(result[name], each)).tolist() for each in (*names, "vrf")]

    table, stored = means(trace)
    quantiles = azcv.quantile(trace, [0.1, 0.5, 0.9], var_names=name, **options)
    event = azcv.expectation(trace, trace["posterior"][name] < 1, **options)
    kept = azcv.thin(trace, draws=100)["posterior"]
    return {
        "labels": list(table.index),
        "basis": table["basis"].tolist(),
        "sd": table["sd"].tolist(),
        "summary": stored,
        "quantile": listed(quantiles, "value", "mcse"),
        "event": listed(event, "mean", "mcse_mean"),
        "slice": means(trace.isel(draw=slice(20, None)))[1],
        "thin": {key: float(kept.attrs[key]) for key in ("mean_gap", "sd_gap", "new_draws")},
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", azcv.ControlVariateWarning)
    for route in sys.argv[1:] or ROUTES:
        made = ROUTES[route]()
        version = made["cv_stats"].attrs["format_version"]
        path = HERE / f"format{version}-pymc{pm.__version__[0]}-{route}.nc"
        assert not path.exists(), "A new format needs a new FORMAT_VERSION."
        made.to_netcdf(str(path))
        found = answers(az.from_netcdf(str(path)))
        path.with_suffix(".json").write_text(json.dumps(found) + "\n")
        print(route, set(found["basis"]), found["thin"])
