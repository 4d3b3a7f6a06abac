"""Targets that are functions of the hyperparameters alone, and their values beyond the draws."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.conditional.variates.recognition import EXACT
from arviz_cv.sample.sample import Array
from arviz_cv.stein.fitting.solve import regress

_ALONE = (0.1, 3e-3)
"""The variance that a function of the hyperparameters may leave: to a polynomial, and to the
interpolant."""


class Levels(NamedTuple):
    """Standardised, as (target, point) at the normal's points. Zero for other targets."""

    alone: Array
    """Which targets are functions of the hyperparameters."""
    exact: Array
    """Which of those have a formula."""
    values: Array
    onward: Array
    """Without a formula, ``values`` stop at the draws' edge, and these go straight on."""


def of_hypers_alone(interpolated: InterpolatedNormal, t: Array, f: Array, raw: Array) -> Levels:
    """For t as (hyperparameter, draw), and targets (target, draw) both standardised and raw."""
    terms = interpolated.transport.terms.having(min(40, t.shape[1] // 10), even=True).bounded(t)
    alone = (f - regress(terms, f, 1e-10) @ terms).var(1) < _ALONE[0]
    values, onward = np.zeros((2, len(f), len(interpolated.weights)))
    exact = np.zeros_like(alone)
    if not alone.any():
        return Levels(alone, exact, values, onward)
    hypers = interpolated.own_hypers(np.concatenate([t, interpolated.points], axis=1))
    for i in np.flatnonzero(alone):
        found = _formula(hypers, raw[i])
        if found is not None:
            standard = (found - raw[i].mean()) / raw[i].std()
            values[i] = onward[i] = f[i].mean() + f[i].std() * standard
            exact[i] = True
    rest = np.flatnonzero(alone & ~exact)
    if len(rest):
        alone[rest], values[rest], onward[rest] = _interpolated(interpolated.points, t, f[rest])
    return Levels(alone, exact, values * alone[:, None], onward * alone[:, None])


def _formula(hypers: Array, f: Array) -> Array | None:
    """The values at the points, if the target has a shape that models give to hyperparameters.

    ``hypers`` are the model's own, at the draws and then at the points.
    """
    for linked, features, back in _shapes(hypers, f):
        centre = features[:, : len(f)].mean(1)
        scale = features[:, : len(f)].std(1)
        features = (features - centre[:, None]) / np.where(scale > 0, scale, 1)[:, None]
        fitted = regress(features[:, : len(f)], linked[None] - linked.mean())[0] @ features
        if (linked - fitted[: len(f)]).var() < EXACT * linked.var():
            with np.errstate(over="ignore"):
                values = back(fitted[len(f) :] + linked.mean())
            return values if np.isfinite(values).all() else None
    return None


def _shapes(hypers: Array, f: Array) -> Iterator[tuple[Array, Array, Callable[[Array], Array]]]:
    """A function of the target, features in which that may be linear, and its inverse.

    They cover products of powers of scales, shares of variance, and the transforms of bounds.
    """
    if f.min() > 0:
        yield np.log(f), hypers, np.exp
        if f.max() < 1:
            yield scipy.special.logit(f), hypers, scipy.special.expit
    for hyper in hypers:
        for shape in (scipy.special.expit(hyper), np.tanh(hyper), np.exp(np.minimum(hyper, 150))):
            yield f, shape[None], np.asarray


def _interpolated(points: Array, t: Array, f: Array) -> tuple[Array, Array, Array]:
    """Whether a radial interpolant follows each target, and its two guesses at the points."""
    sd = t.std(1)
    _, distinct = np.unique(t[0], return_index=True)
    order = distinct[np.argsort(-np.abs((t.T - t.mean(1)) / sd).max(1)[distinct])]
    nodes = np.r_[order[:200], order[200 :: 1 + len(order) // 600]]
    fit = _cubic_spline(t.T[nodes] / sd, f.T[nodes])
    close = (fit(t.T[1::7] / sd) - f.T[1::7]).var(0) < _ALONE[1]
    held = fit(points.T.clip(t.min(1), t.max(1)) / sd).clip(f.min(1), f.max(1))
    return close, held.T, fit(points.T / sd).T


def _cubic_spline(nodes: Array, values: Array) -> Callable[[Array], Array]:
    """As SciPy's ``RBFInterpolator``, whose import alone can take longer than the whole fit."""

    def features(points: Array) -> Array:
        return np.c_[scipy.spatial.distance.cdist(points, nodes) ** 3, np.ones(len(points)), points]

    top = features(nodes)
    size = nodes.shape[1] + 1
    system = np.r_[top, np.pad(top[:, -size:].T, ((0, 0), (0, size)))]
    theta = np.linalg.solve(
        system + 1e-6 * np.eye(len(system)), np.pad(values, ((0, size), (0, 0)))
    )
    return lambda points: features(points) @ theta
