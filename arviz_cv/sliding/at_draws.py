"""Densities as means over a run's own draws."""

from collections.abc import Sequence

import numpy as np

from arviz_cv.sample.sample import Sample
from arviz_cv.sliding.curves import Curve
from arviz_cv.sliding.lines import Conditionals
from arviz_cv.stein.bases.quick import quick_means


def over_draws(sample: Sample, found: Sequence[Conditionals]) -> list[Curve]:
    """For several targets at once, each with a line through every draw of the sample."""
    weights = np.ravel(sample.fields.get("weight", np.ones(sample.size)))
    means = quick_means(sample, np.hstack([each.densities for each in found]))
    ends = np.cumsum([len(each.shift) for each in found])[:-1]
    own = zip(found, np.split(means.mean, ends), np.split(means.error, ends), strict=True)
    return [Curve.of(each, weights / weights.sum(), mean, error) for each, mean, error in own]
