"""Bridge sampling between a density and a normal (Meng and Wong 1996), with control variates.

The warped form (Meng and Schilling 2002) makes the density symmetric first. Both of its averages
are then of even functions, and each takes the Stein control variates of odd fields under its own
law.

Those control variates are polynomials. Once they have cancelled the bulk, what is left lies in the
tails, where few points do. So the normal's points are drawn somewhat wider, and weighted. The draws
cannot be, and the mass beyond the outermost of n, about 1 / n, joins the error as a bound.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from arviz_cv.sample import wide
from arviz_cv.sample.frames import Frame, diagonal_frame, whitening_frame
from arviz_cv.sample.sample import Array, Rows, Sample
from arviz_cv.stein.fitting.estimate import estimate
from arviz_cv.stein.fitting.esvm import Fixed, NestedBasis
from arviz_cv.stein.fitting.fit import Candidate, Estimator
from arviz_cv.stein.fitting.table import Accuracy
from arviz_cv.stein.variance.windows import LagWindow

LogDensity: TypeAlias = Callable[[Array], tuple[Array, Array | None]]
"""From points (point, coordinate) to the log density, and its gradient if that is known."""
DRAWS_PER_COLUMN = 8
"""For each control variate."""
MOST_COLUMNS = 250
"""Control variates."""
TIED = 0.5
"""The correlation allowed between the errors of two halves, each of which shapes the other's
normal. It is 1 if those shapes cause all the error, and about 0.3 on small hierarchical models."""


class Evidence(NamedTuple):
    """The log of an integral, and its standard error."""

    value: float
    error: float


class BridgeDraws(NamedTuple):
    """In the order of the chains, with the score only if Stein's identity holds."""

    x: Array
    values: Array
    score: Array | None

    def some(self, chosen: Array) -> "BridgeDraws":
        """Some of them."""
        return BridgeDraws(*(None if a is None else a[chosen] for a in self))  # type: ignore[arg-type]


def plain_bridge(draws: BridgeDraws, density: LogDensity, rng: np.random.Generator) -> Evidence:
    """With a normal that has the moments of one half of the draws."""
    fitted, used = _halves(draws)
    frame = whitening_frame(fitted.x)
    y = frame.position(used.x)
    z = rng.standard_normal(used.x.shape).T
    own, new = (
        _excess(frame, *pair) for pair in ((y, used.values), (z, density(_out(frame, z))[0]))
    )
    return _solve_bridge(own, new, None, None, np.ones(len(new)))


def warped_bridge(draws: BridgeDraws, density: LogDensity, rng: np.random.Generator) -> Evidence:
    """Each half of the draws meets a normal that is fitted to the other, and to its scores.

    Without scores the fits' noise is much of the error and ties the halves, so only one is used.
    """
    halves = _halves(draws)
    turns = [halves] if draws.score is None else [halves, halves[::-1]]
    count = len(halves[0].x) // (2 * len(turns))
    found = [_warped(_frame(fitted), used, density, rng, count) for fitted, used in turns]
    own, new, weights, y, z, *u = (
        np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)
    )
    value, error = _solve_bridge(own, new, (y, u[0]) if u else None, (z, -z), weights)
    error *= (1 + TIED * (len(turns) - 1)) ** 0.5
    return Evidence(value, float(np.hypot(error, 1 / len(own))))


def _warped(
    frame: Frame, used: BridgeDraws, density: LogDensity, rng: np.random.Generator, count: int
) -> list[Array]:
    """The symmetric density's excess at the draws y and at new z; z's weights, y, z, any score."""
    y = frame.position(used.x)
    size = used.x.shape[1]
    z = wide.widened(rng.standard_normal((size, count)), size, rng)
    weights = np.exp(wide.log_weights(z, size))
    mirrored, their_score = density(_out(frame, -y))
    both = np.logaddexp(used.values, mirrored)
    new = np.logaddexp(*(density(_out(frame, sign * z))[0] for sign in (1, -1)))
    found = [_excess(frame, y, both) - np.log(2), _excess(frame, z, new) - np.log(2), weights, y, z]
    if used.score is None:
        return found
    share = np.exp(used.values - both)[:, None]
    score = used.score if their_score is None else share * used.score - (1 - share) * their_score
    return [*found, frame({"position": used.x, "gradient": score})[1]]


def _halves(draws: BridgeDraws) -> tuple[BridgeDraws, BridgeDraws]:
    first = np.arange(len(draws.x)) * 16 // len(draws.x) % 2 == 0
    return draws.some(first), draws.some(~first)


def _frame(draws: BridgeDraws) -> Frame:
    """The scores take most of the noise out of the centre and the shape."""
    x = draws.x
    score = draws.score
    if score is None:
        return whitening_frame(x)
    frame = whitening_frame(x, score=score) if 4 * x.shape[1] <= len(x) else diagonal_frame(x)
    if frame.dual.ndim == 1:
        sd = np.sqrt(x.std(0) / score.std(0))
        frame = Frame(frame.centre, 1 / sd, sd)
    shift = frame({"position": x, "gradient": score})[1].mean(1, keepdims=True)
    return Frame(_out(frame, shift)[0], frame.forward, frame.dual)


def _out(frame: Frame, y: Array) -> Array:
    return frame.centre + (y.T * frame.dual if frame.dual.ndim == 1 else y.T @ frame.dual)


def _excess(frame: Frame, y: Array, values: Array) -> Array:
    """The log of the density over the frame's normal."""
    volume = np.log(frame.dual).sum() if frame.dual.ndim == 1 else np.linalg.slogdet(frame.dual)[1]
    return values + ((y * y).sum(0) + len(y) * np.log(2 * np.pi)) / 2 + volume


def _solve_bridge(
    log_ratio_p: Array,
    log_ratio_q: Array,
    scores_p: tuple[Array, Array] | None,
    scores_q: tuple[Array, Array] | None,
    weights: Array,
) -> Evidence:
    """The log integral r, by the optimal bridge of Meng and Wong (1996).

    l = log p - log q is given at n draws x of p and at m weighted points z of the normal q. With
    c = log(n / m), r is the root of Σ expit(r - l(x) - c) = Σ expit(l(z) - r + c).
    Control variates then sharpen both means, and the log of their ratio is added.
    """
    odds = np.log(len(log_ratio_p) / len(log_ratio_q))

    def terms(level: float) -> tuple[Array, Array]:
        return scipy.special.expit(level - log_ratio_p - odds), scipy.special.expit(
            log_ratio_q - level + odds
        )

    def imbalance(level: float) -> float:
        below, above = terms(level)
        return float(below.sum() - np.average(above, weights=weights) * len(log_ratio_q))

    every = np.r_[log_ratio_p, log_ratio_q[np.isfinite(log_ratio_q)]]
    level = scipy.optimize.brentq(imbalance, every.min() - 50, every.max() + 50, xtol=1e-13)
    below, above = map(
        _mean, terms(level), (scores_p, scores_q), (np.ones(len(log_ratio_p)), weights)
    )
    if not (below[0] > 0 and above[0] > 0):
        return Evidence(level, np.inf)
    error = np.hypot(below[1] / below[0], above[1] / above[0])
    return Evidence(float(level + np.log(above[0] / below[0]) - odds), float(error))


def _mean(values: Array, scored: tuple[Array, Array] | None, weights: Array) -> tuple[float, float]:
    y, u = (a.T[None] for a in scored or (values[None], values[None]))
    sample = Sample({"position": y, "gradient": u, "values": values[None, :, None]})
    sample = sample.having(weight=weights[None] / weights.mean()) if np.ptp(weights) else sample
    estimators = [] if scored is None else [_odd_fields(y.shape[2], len(values))]
    accuracy = Accuracy(np.full(1, 1e-13), np.zeros(1))
    table = estimate(sample, estimators, LagWindow(), accuracy, powers=1, keep=False).table
    return table["mean"][0], table["mcse_mean"][0]


def _odd_fields(dimension: int, draws: int) -> Estimator:
    sizes = np.cumsum([3, dimension, dimension, *[dimension * (dimension - 1)] * 2])
    sizes = np.unique(sizes[sizes <= max(3, min(MOST_COLUMNS, draws / DRAWS_PER_COLUMN))])

    def columns(rows: Rows) -> Array:
        """Radial fields, y_j e_j and y_j³ e_j, and then y_i e_j and y_i² y_j e_j."""
        y = rows["position"].T
        u = rows["gradient"].T
        stretch = y * u + 1
        size = (y * y).mean(0)
        radial = stretch.sum(0)
        parts = [
            [radial, size * (radial + 2), size**2 * (radial + 4)],
            stretch,
            y * y * (stretch + 2),
        ]
        if sizes[-1] > 3 + 2 * dimension:
            i, j = np.nonzero(1 - np.eye(dimension))
            parts += [y[i] * u[j], y[i] ** 2 * stretch[j]]
        return np.concatenate(parts)[: sizes[-1]]

    return Fixed(NestedBasis(columns, [Candidate("", int(n)) for n in sizes]), automatic=True)
