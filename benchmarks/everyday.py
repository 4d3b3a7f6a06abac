"""Everyday models on public data, from a folder with pima.csv and posteriordb/NAME.json.zip."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats


def columns(folder, name, *keys):
    (member,) = zipfile.Path(Path(folder, "posteriordb", f"{name}.json.zip")).glob("*.json")
    data = json.loads(member.read_text())
    return [np.array(data[key]) for key in keys]


def linear(outcome, *predictors):
    design = np.c_[np.ones(len(outcome)), *predictors]
    with pm.Model() as model:
        weights = pm.Normal("weights", 0, 100, shape=design.shape[1])
        pm.Normal("outcome", design @ weights, pm.HalfNormal("noise", 30), observed=outcome)
    return model


def kidiq(folder):
    return linear(*columns(folder, "kidiq", "kid_score", "mom_iq"))


def mesquite(folder):
    keys = "group weight diam1 diam2 canopy_height total_height density".split()  # noqa: SIM905
    group, *sizes = columns(folder, "mesquite", *keys)
    return linear(*np.log(sizes), group)


def pima(folder):
    *features, ill = np.loadtxt(Path(folder, "pima.csv"), delimiter=",", unpack=True)
    design = np.c_[np.ones(len(ill)), stats.zscore(features, axis=1).T]
    with pm.Model() as model:
        pm.Bernoulli("ill", logit_p=design @ pm.Normal("weights", 0, 2.5, shape=9), observed=ill)
    return model


def effects(count, centre, scale):
    return pm.Deterministic("effect", centre + scale * pm.Normal("offset", shape=count))


def schools(folder):
    gain, error = columns(folder, "eight_schools", "y", "sigma")
    with pm.Model() as model:
        each = effects(8, pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5))
        pm.Normal("gain", each, error, observed=gain)
    return model


def radon(folder):
    level, county, floor = columns(folder, "radon_mn", "log_radon", "county_idx", "floor_measure")
    with pm.Model() as model:
        each = effects(int(county.max()), pm.Normal("mu", 0, 10), pm.HalfNormal("tau"))
        expected = each[county - 1] + pm.Normal("slope", 0, 10) * floor
        pm.Normal("level", expected, pm.HalfNormal("noise"), observed=level)
    return model


EVERYDAY = kidiq, mesquite, pima, schools, radon
