"""The importance sample: whole points with calibrated weights, which serve any function.

The points have the weights W ∝ π / q. For control variates C, whose posterior mean is zero, the
calibrated weights are W exp(λ·W C), with the λ that makes their means of C zero (Deville and
Särndal, 1992). Any weighted mean is then that function's regression estimate, with no fit of its
own, and the probabilities of a partition add up to 1.

The error is the jackknife's over the independent sets. Each set in turn is left out, and the
weights of the rest are calibrated again (Rust and Rao, 1996).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.importance import fields
from arviz_cv.importance.points import Points, effective_count
from arviz_cv.importance.proposal import Margins, Proposal
from arviz_cv.sample.sample import Array
from arviz_cv.sample.sobol import SETS
from arviz_cv.stein.fitting.solve import cholesky, inverse_norms
from arviz_cv.stein.variance.mcse import student_factor

COUNTING_FOR_A_VARIATE = 20
"""In Kish's effective points. The coefficients' noise then adds 5% to a variance."""
MOST_HYPER_VARIATES = 60
"""With as many of the latent variables' as there are, a calibration takes 0.05 s."""
TERMS = 4
"""Measured. For each pair of hyperparameters. Fields of a higher degree are large only where the
points thin out, and no positive weights give those a mean of zero."""
STEPS = (12, 4)
"""Measured. Of Newton's method with its first Hessian: for all points, and from there without one
set. With a single step there, the error of a well fitted mean is 80 times too large."""


class HyperPoints(NamedTuple):
    """The hyperparameters t, as (hyperparameter, point). Those that failed come last."""

    t: Array
    log_density: Array
    """log π(t), or an unbiased estimate of π(t). It is NaN where the model failed."""
    log_proposal: Array
    score: Array
    """The marginal score."""
    margins: Margins
    root: Array
    """The lower factor of the proposal's correlation."""

    @classmethod
    def of(cls, points: Points, proposal: Proposal) -> "HyperPoints":
        """With the proposal that they were drawn from."""
        t = np.c_[points.t, points.failed]
        unknown = np.full(points.failed.shape, np.nan)
        found = points.integrals
        logs = np.r_[found.log_mass, unknown[0]], proposal.log_density(t)
        return cls(t, *logs, np.c_[found.score, unknown], proposal.margins, proposal.root)

    @property
    def sound(self) -> slice:
        """Those at which the model worked."""
        return slice(int(np.isfinite(self.log_density).sum()))

    @property
    def log_scale(self) -> float:
        """The log of the mean weight, which estimates the log evidence."""
        logs = (self.log_density - self.log_proposal)[self.sound]
        return float(np.logaddexp.reduce(logs) - np.log(len(self.log_density)))

    def hypers(self, count: int | None = None) -> fields.WeightedHypers:
        """The first so many that are sound, as the fields see them."""
        sound = self.sound
        logs = (self.log_density - self.log_proposal)[sound] - self.log_scale
        own = self.t[:, sound], self.score[:, sound], logs, self.log_proposal[sound]
        return fields.WeightedHypers(
            *(part[..., :count] for part in fields.WeightedHypers.of(self.margins, *own))
        )


@dataclass(frozen=True)
class ImportanceSample:
    """Each value of the hyperparameters has the same number of points, which follow each other."""

    values: Array
    """(target, point)"""
    raw_log_weights: Array
    log_weights: Array
    replicates: Array
    """(set, point): the log weights without each set."""
    sets: Array
    parents: Array
    """The place of each point's hyperparameters among the `HyperPoints`."""

    @classmethod
    def of(cls, points: Points, margins: Margins) -> "ImportanceSample":
        """Calibrated on fields in the hyperparameters, and on the latent variables' scores."""
        whole = points.integrals.whole
        copies = len(whole.shares)
        parents = np.repeat(np.arange(len(points.weights)), copies)
        weights = (points.weights * whole.shares).T.ravel()
        raw = np.log(weights, out=np.full(len(weights), -np.inf), where=weights > 0)
        room = int(effective_count(points.log_weights) / COUNTING_FOR_A_VARIATE)
        x, score, counted, _ = points.hypers(margins)
        most = min(room, MOST_HYPER_VARIATES, TERMS * len(x) ** 2)
        own = fields.fields(x, score * (counted > 0), fields.WIDE, most)
        variates = own[1].reshape(-1, x.shape[1])[:room, parents]
        if len(variates) + len(whole.variates) <= effective_count(raw) / COUNTING_FOR_A_VARIATE:
            variates = np.r_[variates, _in_turn(whole.variates)]
        sets = points.sets[parents]
        tilt, others = _calibrated(np.where(weights > 0, variates * weights, 0), sets)
        return cls(_in_turn(whole.values), raw, raw + tilt, raw + others, sets, parents)

    @property
    def grain(self) -> float:
        """The weight of a typical point, below which no probability can be told from none."""
        return 1 / effective_count(self.log_weights)

    def means(self, values: Array) -> tuple[Array, Array]:
        """Of values (function, point), and their errors."""
        weights = scipy.special.softmax(np.r_[[self.log_weights], self.replicates], axis=1)
        found = np.where(np.isfinite(self.raw_log_weights), values, 0) @ weights.T
        count = len(self.replicates)
        variance = (count - 1) / count * ((found[:, 1:] - found[:, :1]) ** 2).sum(1)
        return found[:, 0], np.sqrt(variance) * student_factor(np.array(1 / (count - 1)))


def _in_turn(values: Array) -> Array:
    """From (row, copy, point) to (row, point and copy)."""
    return values.swapaxes(1, 2).reshape(len(values), values.shape[1] * values.shape[2])


def _calibrated(weighted: Array, sets: Array) -> tuple[Array, Array]:
    """λ·W C for all points, and without each set. λ minimises the convex Σ exp(λ·W C)."""
    weighted = weighted[np.isfinite(weighted).all(1)]
    weighted = weighted * inverse_norms(np.einsum("cp,cp->c", weighted, weighted))[:, None]
    left_out = sets == np.arange(SETS)[:, None]
    grams = np.array([own @ own.T for own in (weighted[:, each] for each in left_out)])
    tilt = _solved(np.zeros((1, len(sets))), grams.sum(0, keepdims=True), weighted, STEPS[0])
    others = _solved(np.where(left_out, -np.inf, tilt), grams.sum(0) - grams, weighted, STEPS[1])
    return tilt[0], others


def _solved(tilts: Array, hessians: Array, weighted: Array, steps: int) -> Array:
    """For each row of the tilts. A step is halved until it lowers the sum."""
    roots = [(cholesky(hessian, 1e-8), True) for hessian in hessians] if len(weighted) else []
    factors = np.exp(tilts)
    for _ in range(steps if roots else 0):
        pairs = zip(roots, factors @ weighted.T, strict=True)
        moves = -np.array([scipy.linalg.cho_solve(*pair) for pair in pairs]) @ weighted
        limit = factors.sum(1) * (1 + 1e-12)
        while (worse := (factors := np.exp(tilts + moves)).sum(1) > limit).any():
            moves[worse] /= 2
        tilts = tilts + moves
    return tilts
