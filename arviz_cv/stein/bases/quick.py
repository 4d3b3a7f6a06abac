"""Means of thousands of targets, by the polynomials that are quick to fit to them all."""

from typing import NamedTuple

import numpy as np

from arviz_cv.sample.sample import Array, Sample
from arviz_cv.stein.bases.polynomial import affordable
from arviz_cv.stein.fitting.estimate import estimate
from arviz_cv.stein.fitting.esvm import Fixed
from arviz_cv.stein.fitting.table import Accuracy
from arviz_cv.stein.pilot import Pilot
from arviz_cv.stein.variance.windows import LagWindow

MOST_COLUMNS = 600
"""Control variates."""
MOST_PRODUCTS = 1e9
"""For about half a second: the draws times the targets times the control variates."""


class Means(NamedTuple):
    """For each target."""

    mean: Array
    error: Array
    plain: Array


def quick_means(sample: Sample, values: Array) -> Means:
    """Of values (draw, target). They stay plain unless the sample has a ``gradient``."""
    pilot = Pilot.of(sample)
    count = values.shape[1]
    estimators = []
    if "gradient" in sample.fields:
        most = min(MOST_COLUMNS, MOST_PRODUCTS / values.size, pilot.training_draws / 4)
        basis = affordable(pilot, min(pilot.trusted_order, 3), most)
        basis = basis or affordable(pilot, 1, pilot.training_draws / 2)
        estimators = [Fixed(basis, automatic=True)] if basis else []
    window = LagWindow(correlation_time=pilot.correlation_time)
    accuracy = Accuracy(np.full(count, 1e-12), np.zeros(count))
    sample = sample.having(values=values.reshape(*sample.shape, count))
    table = estimate(sample, estimators, window, accuracy, powers=1, keep=False).table
    return Means(table["mean"], table["mcse_mean"], table["plain_mean"])
