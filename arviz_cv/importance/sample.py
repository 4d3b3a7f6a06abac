"""The importance sample: whole points with calibrated weights, which serve any function.

The points have the weights W ∝ π / q. For control variates C, whose posterior mean is zero, the
calibrated weights are W exp(λ·W C), with the λ that makes their means of C zero (Deville and
Särndal, 1992). Any weighted mean is then that function's regression estimate, with no fit of its
own, and the probabilities of a partition add up to 1.

The error is the jackknife's over the independent sets. Each set in turn is left out, and the
weights of the rest are calibrated again (Rust and Rao, 1996).
"""

from dataclasses import dataclass
from dataclasses import fields as fields_of
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.conditional.integrals import Whole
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
MOST_IN_DOUBLES = 2**22
"""Variates times points. More are calibrated in single precision, far below their noise."""
SLOPE_REACH = 0.25
"""Of the nearer tail's probability, on each side of a quantile. A normal's slope is then 2% off."""


class HyperPoints(NamedTuple):
    """The hyperparameters t, as (hyperparameter, point). Those that failed come last."""

    t: Array
    log_density: Array
    """log π(t), or an unbiased estimate of π(t). It is NaN where the model failed."""
    log_proposal: Array
    score: Array
    """The marginal score."""
    margins: Margins
    defensive: Array
    """The centres of the proposal's defensive mixture."""

    @classmethod
    def of(cls, points: Points, proposal: Proposal) -> "HyperPoints":
        """With the proposal that they were drawn from."""
        t = np.c_[points.t, points.failed]
        unknown = np.full(points.failed.shape, np.nan)
        found = points.integrals
        logs = np.r_[found.log_mass, unknown[0]], proposal.log_density(t)
        return cls(t, *logs, np.c_[found.score, unknown], proposal.margins, proposal.defensive)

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
    def of(cls, hypers: fields.WeightedHypers, whole: Whole, sets: Array) -> "ImportanceSample":
        """Calibrated on fields in the hyperparameters, and on the latent variables' scores."""
        x, score, counted, _ = hypers
        parents = np.repeat(np.arange(len(counted)), len(whole.shares))
        weights = (counted * whole.shares).T.ravel()
        raw = np.log(weights, out=np.full(len(weights), -np.inf), where=weights > 0)
        room = int(counted.sum() ** 2 / (counted @ counted) / COUNTING_FOR_A_VARIATE)
        most = min(room, MOST_HYPER_VARIATES, TERMS * len(x) ** 2)
        variates = fields.fields(x, score * (counted > 0), fields.WIDE, most)[:room]
        fits = len(variates) + len(whole.variates) <= effective_count(raw) / COUNTING_FOR_A_VARIATE
        sets = sets[parents]
        tilt, others = _calibrated(
            _weighted(variates, whole.variates[: None if fits else 0], weights), sets
        )
        return cls(_in_turn(whole.values), raw, raw + tilt, raw + others, sets, parents)

    @classmethod
    def of_chains(cls, values: Array, weights: Array, variates: Array) -> "ImportanceSample":
        """Draws, end to end, in the same form. Their sets are batches, and nearly independent."""
        raw = np.log(weights, out=np.full(len(weights), -np.inf), where=weights > 0)
        every = np.arange(len(weights))
        sets = every * SETS // len(weights)
        tilt, others = _calibrated(variates * weights, sets)
        return cls(values, raw, raw + tilt, raw + others, sets, every)

    def taken(self, places: Array) -> "ImportanceSample":
        """Some of the points, each as often as it is named."""
        return ImportanceSample(*(getattr(self, f.name)[..., places] for f in fields_of(self)))

    @cached_property
    def grain(self) -> float:
        """The weight of a typical point, below which no probability can be told from none."""
        return 1 / effective_count(self.log_weights)

    @cached_property
    def weights(self) -> Array:
        """(all or without a set, point), with sums of 1."""
        return scipy.special.softmax(np.r_[[self.log_weights], self.replicates], axis=1)

    def means(self, values: Array) -> tuple[Array, Array]:
        """Of values (function, point), and their errors."""
        found = np.where(np.isfinite(self.raw_log_weights), values, 0) @ self.weights.T
        return found[:, 0], jackknife_error(found)

    def quantiles(self, values: Array, probabilities: Array) -> tuple[Array, Array, Array]:
        """(probability, function), for probabilities of that shape; their errors; their chances'.

        The error of the chance below a quantile becomes the quantile's by Woodruff's (1952) slope.
        Where the values jump, as counts do, it spans the steps that its interval may reach.
        """
        found = np.empty((3, *probabilities.shape))
        for own, wanted, out in zip(values, probabilities.T, found.T, strict=True):
            order = np.argsort(own)
            ranked = own[order]
            below = self.weights[0, order].cumsum()

            def at(chances: Array, ranked: Array = ranked, below: Array = below) -> Array:
                return ranked[np.searchsorted(below, chances.clip(1e-12, below[-1] - 1e-12))]

            value = at(wanted)
            error = np.hypot(self.means(own <= value[:, None])[1], self.grain / 2)
            reach = np.minimum(wanted, 1 - wanted) * SLOPE_REACH
            smooth = error * (at(wanted + reach) - at(wanted - reach)) / (2 * reach)
            span = np.maximum(at(wanted + 2 * error) - value, value - at(wanted - 2 * error)) / 1.96
            steps = (span > 3 * smooth) | (span == 0) & (value == np.round(value))
            out[:] = np.transpose([value, np.where(steps, span, smooth), error])
        return found[0], found[1], found[2]


def jackknife_error(estimates: Array) -> Array:
    """From estimates (..., all or without a set)."""
    count = estimates.shape[-1] - 1
    variance = (count - 1) / count * ((estimates[..., 1:] - estimates[..., :1]) ** 2).sum(-1)
    return np.sqrt(variance) * student_factor(np.array(1 / (count - 1)))


def _in_turn(values: Array) -> Array:
    """From (row, copy, point) to (row, point and copy)."""
    return values.swapaxes(1, 2).reshape(len(values), values.shape[1] * values.shape[2])


def _weighted(hyper: Array, latent: Array, weights: Array) -> Array:
    """W C, from variates (row, t) and (row, copy, t)."""
    rows = len(hyper) + len(latent)
    kind = np.float32 if rows * len(weights) > MOST_IN_DOUBLES else float
    weights = weights.reshape(hyper.shape[1], -1)
    found = np.empty((rows, *weights.shape), kind)
    np.multiply(hyper[..., None], weights, out=found[: len(hyper)])
    np.multiply(latent.swapaxes(1, 2), weights, out=found[len(hyper) :])
    found[:, ~(weights > 0)] = 0
    return found.reshape(rows, weights.size)


def _calibrated(weighted: Array, sets: Array) -> tuple[Array, Array]:
    """λ·W C for all points, and without each set. λ minimises the convex Σ exp(λ·W C).

    ``weighted`` is overwritten.
    """
    squares = np.einsum("cp,cp->c", weighted, weighted)
    if not (finite := np.isfinite(squares)).all():
        weighted, squares = weighted[finite], squares[finite]
    weighted *= inverse_norms(squares)[:, None]
    left_out = sets == np.arange(SETS)[:, None]
    each_set = (weighted.compress(each, axis=1).astype(float, copy=False) for each in left_out)
    grams = np.array([own @ own.T for own in each_set])
    tilt = _solved(np.zeros((1, len(sets))), grams.sum(0, keepdims=True), weighted, STEPS[0])
    others = _solved(np.where(left_out, -np.inf, tilt), grams.sum(0) - grams, weighted, STEPS[1])
    return tilt[0], others


def _solved(tilts: Array, hessians: Array, weighted: Array, steps: int) -> Array:
    """For each row of the tilts. A step is halved until it lowers the sum."""
    kind = weighted.dtype
    ridge, slack = (1e-8, 1e-12) if kind == np.float64 else (1e-6, 1e-9)
    roots = [(cholesky(hessian, ridge), True) for hessian in hessians] if len(weighted) else []
    factors = np.exp(tilts)
    for _ in range(steps if roots else 0):
        pairs = zip(roots, factors.astype(kind, copy=False) @ weighted.T, strict=True)
        moves = np.array([-scipy.linalg.cho_solve(*pair) for pair in pairs], kind) @ weighted
        limit = factors.sum(1) * (1 + slack)
        while (worse := (factors := np.exp(trial := tilts + moves)).sum(1) > limit).any():
            moves[worse] /= 2
        tilts = trial
        if np.abs(moves).max() < slack**0.5:
            break
    return tilts
