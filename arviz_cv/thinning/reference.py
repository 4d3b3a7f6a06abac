"""The means μ of the features, under weights that give the draws the corrected moments.

Let k hold z and z² - 1 of the corrected entries, whose means are 0 with errors e. Let k̄ and C be
their mean and covariance under the weights w of N draws. The nearest weights that fit are

    w (1 + λ·(k - k̄)),    λ = -(C + N diag(e²))⁻¹ k̄.

That is the regression estimator of survey sampling. It passes the correction on to any function
of the draws, as far as that is correlated with k.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
import scipy

from arviz_cv.sample.sample import Array, Rows, Sample, Span, add, blocks
from arviz_cv.stein.fitting.solve import cholesky
from arviz_cv.thinning.features import EntryFacts, Features

MOST_CALIBRATED = 200
"""Entries whose corrected moments the weights have to give."""
DRAWS_FOR_AN_ENTRY = 16
"""With fewer, the weights would add more noise than they remove."""


def feature_means(samples: Sequence[Sample], features: Features, entries: EntryFacts) -> Array:
    """Over samples with ``values`` and ``weight``, which are read twice, a block at a time."""
    size = sum(sample.size for sample in samples)
    corrected = np.isfinite(entries.mean + entries.sd + entries.sd_error) & ~entries.heavy
    order = np.argsort(-entries.priority, kind="stable")
    some = order[corrected[order]][: min(MOST_CALIBRATED, size // DRAWS_FOR_AN_ENTRY)]
    moments = partial(_moments, features, some)

    def total(job: Callable[[Rows, Span], Sequence[Array]]) -> Sequence[Array]:
        width = len(features.sizes)
        return reduce(add, (s.total(job, blocks(s.chains, width))[0] for s in samples))

    shift, slopes = np.zeros((2, 2 * len(some)))
    if len(some):
        weight, sums, products = total(partial(_products, moments))
        shift = sums / weight
        errors = np.r_[entries.mean_error[some], 2 * entries.sd_error[some]]
        ridge = size * (errors / np.tile(entries.sd[some], 2)) ** 2
        lower = cholesky(products / weight - np.outer(shift, shift), ridge)
        slopes = -scipy.linalg.cho_solve((lower, True), shift)
    weight, sums = total(partial(_calibrated_sums, features, moments, shift, slopes))
    means = sums / weight
    means[: 2 * len(corrected)][np.tile(corrected, 2)] = 0
    return means


def _moments(features: Features, some: Array, values: Array) -> Array:
    z = (values[:, some] - features.centre[some]) / features.scale[some]
    return np.c_[z, z * z - 1]


def _products(moments: Callable[[Array], Array], rows: Rows, span: Span) -> list[Array]:
    k = moments(rows["values"])
    weight = rows["weight"]
    return [weight.sum(), weight @ k, (k.T * weight) @ k]


def _calibrated_sums(
    features: Features,
    moments: Callable[[Array], Array],
    shift: Array,
    slopes: Array,
    rows: Rows,
    span: Span,
) -> list[Array]:
    weight = rows["weight"] * (1 + (moments(rows["values"]) - shift) @ slopes)
    return [weight.sum(), (weight.astype(np.float32) @ features(rows["values"])).astype(float)]
