"""The models that the benchmarks of cost and evidence run on, and the choice of models."""

import argparse
import logging
from functools import partial

import numpy as np
import pymc as pm

from benchmarks.everyday import EVERYDAY
from examples.regression import build


def groups(count=1000):
    rng = np.random.default_rng(0)
    member = np.repeat(np.arange(count), 5)
    counts = rng.poisson(np.exp(rng.normal(1, 0.6, count)[member]))
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mu", 0, 2), pm.HalfNormal("tau"), shape=count)
        pm.Poisson("counts", pm.math.exp(effect[member]), observed=counts)
    return model


def chosen_models(description, runs=None, built_in=None):
    """The functions that build the models named on the command line, and its arguments."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--data", help="a folder of public data: see everyday.py")
    if runs:
        parser.add_argument("--runs", type=int, default=runs)
    args = parser.parse_args()
    models = built_in or {"returns": build, "groups": groups}
    if args.data:
        models = models | {each.__name__: partial(each, args.data) for each in EVERYDAY}
    logging.getLogger("pymc").setLevel(logging.ERROR)
    return {name: models[name] for name in args.names or models}, args
