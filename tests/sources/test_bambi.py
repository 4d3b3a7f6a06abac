"""Bambi's traces, from which the offsets are dropped and in which the intercept has moved."""

import warnings

import bambi as bmb
import numpy as np
import pandas as pd
import pytest

import arviz_cv as azcv
from arviz_cv.store.container import group
from tests.helpers import QUIET, assert_honest, changed, refused, table_of

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(3, 1, 80), "kind": np.tile(list("abcd"), 20)})
DATA["site"] = np.repeat(np.arange(8), 10)
DATA["z"] = ((DATA["x"] - DATA["x"].mean()) / DATA["x"].std()).round(2)
DATA["y"] = 1 + 2 * DATA["x"] + RNG.normal(size=8)[DATA["site"]] + RNG.normal(size=80)


def fitted(model, **options):
    return model.fit(400, 400, chains=2, target_accept=0.95, **QUIET | options)


@pytest.mark.parametrize(("x", "centred"), [("x", True), ("x", False), ("z", True)])
def test_flat_priors_give_least_squares(x, centred):
    priors = {name: bmb.Prior("Flat") for name in ("Intercept", x, "kind")}
    model = bmb.Model(f"y ~ {x} + kind", DATA, priors=priors, center_predictors=centred)
    model.set_alias({"Intercept": "level"})
    trace = fitted(model)
    design = np.column_stack([np.ones(80), DATA[x], *(DATA["kind"] == k for k in "bcd")])
    exact, silent = np.linalg.lstsq(design, DATA["y"])[0], changed(trace, "sample_stats")
    for each, given in ((trace, model), (trace, model.backend.model), (silent, model)):
        assert_honest(table_of(each, given, var_names=["level", x, "kind"]), exact, gain=100)
    forecast = azcv.predict(trace, model, progressbar=False)["y"]
    mean, error = forecast.sel(summary=["mean", "mcse_mean"]).values
    assert (abs(mean - design @ exact) < 4 * error).all()
    assert error.max() < 0.003
    if centred:
        with refused("Pass the Bambi model itself.*center_predictors=False"):
            table_of(silent, model.backend.model)


MODELS = {
    "bounded": lambda: bmb.Model(
        "y ~ x",
        DATA,
        priors={name: bmb.Prior("HalfNormal", sigma=9) for name in ("x", "Intercept")},
    ),
    "distributional": lambda: bmb.Model(bmb.Formula("y ~ x", "sigma ~ x"), DATA),
    "categorical": lambda: bmb.Model("kind ~ x + y", DATA, family="categorical"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_recorded_density_gives_the_means_that_bambi_subtracted(name):
    trace = fitted(model := MODELS[name]())
    known, found = table_of(trace, model), table_of(trace, model.backend.model)
    assert_honest(found, known["mean"], gain=30)
    assert (np.abs(known["mean"] - known["plain_mean"]) < 4 * known["plain_mcse_mean"]).all()


@pytest.mark.filterwarnings("ignore:.*the sampler missed")
def test_offsets_are_rebuilt():
    model = bmb.Model("y ~ x + (1|site)", DATA)
    kept = fitted(model, omit_offsets=False)
    names = [name for name in group(kept, "posterior") if not name.endswith("_offset")]
    dropped = changed(kept, how=lambda data: data[names])
    wanted = table_of(kept, model, var_names=names)
    assert_honest(table_of(dropped, model.backend.model), wanted["mean"], gain=30)
    with refused("omit_offsets=False"):
        table_of(changed(dropped, how=lambda data: data.drop_vars("1|site")), model)


def test_thinning_and_model_checks():
    model = bmb.Model("y ~ x + (1|site)", DATA)
    trace = fitted(model)
    with warnings.catch_warnings(action="ignore", category=azcv.ControlVariateWarning):
        table = table_of(trace, model, var_names="Intercept")
        few = azcv.thin(trace, model, draws=100, progressbar=False)
        x, value, _ = azcv.density(trace, model, var_names="Intercept")["Intercept"].values
        groups = azcv.loo(trace, model, leave_out="group", progressbar=False)
    for mean in (few["posterior"]["Intercept"].mean(), np.average(x, weights=value)):
        assert abs(mean - table["mean"].item()) < 0.02 * table["sd"].item()
    predicted = model.predict(few, kind="response", inplace=False)
    assert predicted["posterior_predictive"]["y"].shape == (1, 100, 80)
    assert groups["pareto_k"].shape == (8,)


def test_groups_whose_offsets_were_dropped_keep_their_labels():
    model = bmb.Model("y ~ x + (1|site)", DATA.assign(site=DATA["site"] + 3))
    found = azcv.loo(fitted(model), model, leave_out="group", progressbar=False)["pareto_k"]
    assert list(map(int, found["group"].values)) == list(range(3, 11))
