"""The integral Z of the density, from the weighted points.

The mean weight is one estimate. For any normalised density n of the hyperparameters, the posterior
mean of n / π is 1 / Z, and that is another. On draws its variance is often infinite. On the points
it is not, as weight × n / π = n / q is bounded, and Stein control variates cancel most of it.
"""

import numpy as np

from arviz_cv.evidence.bridge import Evidence
from arviz_cv.importance import fields
from arviz_cv.importance.sample import HyperPoints
from arviz_cv.sample.budget import ErrorBudget

NARROWER = 0.85
"""The sd of the normal n over the posterior's, which keeps n / π small in short tails."""


def by_points(points: HyperPoints, lost: float) -> Evidence:
    """``lost`` is a bound on the share of the mass at which the model failed."""
    hypers = points.hypers()
    y = points.margins.scores(points.t[:, points.sound])[0].clip(-4, 4)
    covariance = np.atleast_2d(np.cov(y, aweights=hypers.weights, ddof=0))
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / sd / sd[:, None] + 1e-12 * np.eye(len(sd))
    root = NARROWER * points.margins.scale * np.linalg.cholesky(correlation)
    white = np.linalg.solve(root, points.t - points.margins.centre)
    normal = -((white**2).sum(0) + len(root) * np.log(2 * np.pi)) / 2 - np.log(np.diag(root)).sum()
    ratios, failed = np.split(np.exp(normal - points.log_proposal), [len(hypers.weights)])
    count = len(normal)
    found = []
    unseen = failed.sum() / count
    for family in (fields.WIDE, fields.NARROW):
        fit = fields.regression(hypers, family)
        mean, error = (part.item() for part in fit.of_weighted(ratios[None]))
        found.append((ErrorBudget(error / abs(mean), failed_mass=unseen).total, -np.log(mean)))
        # One over the weight has the mean 1 / E_q[W], in the same way.
        mean, error = (part.item() for part in fit.of_weighted(np.ones((1, len(ratios)))))
        found.append((error / abs(mean), np.log(len(ratios) / count / mean)))
    error, value = min(pair for pair in found if np.isfinite(pair[1]))
    return Evidence(
        float(points.log_scale + value), float(ErrorBudget(error, failed_mass=lost).total)
    )
