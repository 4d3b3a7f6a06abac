"""Stein control variates from Gaussian bumps whose centres and widths are trained by ESVM."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from arviz_cv.errors import require_count
from arviz_cv.sample.frames import Frame, whitening_frame
from arviz_cv.sample.gaps import has_gap
from arviz_cv.sample.sample import Array, Rows
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.bases.polynomial import affordable, refuse_if_too_large
from arviz_cv.stein.fitting.esvm import LearnedBasis, NestedBasis
from arviz_cv.stein.fitting.fit import Candidate, Estimator, Stacked
from arviz_cv.stein.fitting.folds import Training
from arviz_cv.stein.fitting.solve import regress
from arviz_cv.stein.pilot import Pilot

_TRAINED_TARGETS = 16
"""So many targets place the bumps."""
_MOST_VALUES = 2**24
"""Control variates times training draws: 128 MB."""


@dataclass(frozen=True)
class RBF:
    """Stein control variates from radial fields, for modes and bends that polynomials miss.

    Each centre c gives the field (x - c) exp(-‖x - c‖² / 2w²) of Belomestny et al. (2020), and
    the same bump along each axis. A bump has a width for each axis. All are fitted beside a
    low-order polynomial.

    Parameters
    ----------
    centres : int
        The number of bumps. Their places and widths minimise the spectral variance. More than ten
        are held to eight training draws for each control variate, and to the memory.

    Examples
    --------
    >>> RBF(20)
    RBF(centres=20)
    """

    centres: int = 10

    def __post_init__(self) -> None:
        require_count("The number of centres", self.centres)

    def _estimator(self, pilot: Pilot, iterations: int = 40) -> Estimator:
        request = f"RBF({self.centres}) in {pilot.dimension} dimensions"
        refuse_if_too_large(request, (self.centres + 1) * (pilot.dimension + 1))
        draws = 3 * pilot.sample.size // 4
        room = min(draws // 8, _MOST_VALUES // draws) // (pilot.dimension + 1)
        centres = min(self.centres, max(room, RBF.centres))
        trend = affordable(pilot, 2, max(pilot.dimension, 30))
        assert trend is not None
        frame = whitening_frame(pilot.rows["position"])
        return LearnedBasis(partial(_learn, frame, trend, centres, iterations, pilot.seed))


@dataclass(frozen=True)
class Bumps:
    """For each centre, the control variate of the radial field and then one for each axis."""

    frame: Frame
    shapes: Array
    """(2, centre, dimension): the places, and the logs of the widths along each axis."""

    def __call__(self, rows: Rows) -> Array:
        """The control variates on some draws."""
        columns = _columns(self.shapes, *self.frame(rows))[0]
        return columns.reshape(-1, columns.shape[-1])


def _columns(shapes: Array, y: Array, u: Array) -> tuple[Array, Array, Array, Array]:
    """The variates (centre, field, draw), the bumps, the offsets from the centres, and 1 / w²."""
    offset = y - shapes[0, ..., None]
    precision = np.exp(-2 * shapes[1, ..., None])
    bump = np.exp(-np.minimum((offset * offset * precision).sum(1, keepdims=True) / 2, 200))
    axial = u - offset * precision
    radial = (offset * axial).sum(1, keepdims=True) + len(y)
    return np.concatenate([radial, axial], axis=1) * bump, bump, offset, precision


def _learn(
    frame: Frame, trend: NestedBasis, centres: int, iterations: int, seed: int, training: Training
) -> NestedBasis:
    y, u = frame(training.rows)
    start = _spread_out(y, centres, np.random.default_rng([seed, training.fit + 1]))
    f = training.targets(training.rows)[0, training.targets.varies]
    f = training.smooth(f[:: -(-len(f) // _TRAINED_TARGETS)])
    loss = partial(_loss, training, y, u, f, training.smooth(trend.columns(training.rows)))
    low, high = ((start + np.reshape(r, (2, 1, 1))).ravel() for r in ((-1, -1.5), (1, 2.5)))
    found = scipy.optimize.minimize(
        loss,
        start.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(low, high),
        options={"maxfun": iterations, "maxiter": iterations},
    )
    columns = Stacked((trend.columns, Bumps(frame, found.x.reshape(start.shape))))
    candidates = [Candidate(f"RBF({centres})", trend.width + centres * (len(y) + 1))]
    return NestedBasis(columns, candidates, (1e-2, 1e-4, 1e-6, 1e-9), unpenalised=trend.width)


def _spread_out(y: Array, count: int, rng: np.random.Generator) -> Array:
    """Starting shapes: k-means centres, of which every other reaches well past its neighbours."""
    points = y.T[rng.permutation(y.shape[1])[:2000]]
    centres = points[:1]
    nearest = ((points - centres) ** 2).sum(1)
    for _ in range(count - 1):
        chances = nearest + 1e-12
        centres = np.vstack([centres, points[rng.choice(len(points), p=chances / chances.sum())]])
        nearest = np.minimum(nearest, ((points - centres[-1]) ** 2).sum(1))
    for _ in range(3):
        member = scipy.cluster.vq.vq(points, centres)[0] == np.arange(count)[:, None]
        centres = (member @ points + centres) / (member.sum(1, keepdims=True) + 1)
    distances = np.sort(scipy.spatial.distance.cdist(centres, centres), axis=1)
    width = 2 * np.median(distances[:, 1]) if count > 1 else 1.0
    widths = max(width, 0.05) * np.resize([1.0, 0.5], count)
    return np.stack([centres, np.log(widths)[:, None] * np.ones(len(y))])


def _loss(
    training: Training, y: Array, u: Array, f: Array, trend: Array, flat: Array
) -> tuple[float, Array]:
    """The summed log of the least spectral variances, and its gradient in the shapes.

    The coefficients are at their optimum, so their own change adds nothing to the gradient.
    """
    columns, bump, offset, precision = _columns(flat.reshape(2, -1, len(y)), y, u)
    basis = np.concatenate([training.smooth(columns.reshape(-1, y.shape[1])), trend])
    theta = regress(basis, f, 1e-11)
    left = f - theta @ basis
    variances = (left * left).sum(1) + 1e-300
    pull = theta[:, : -len(trend)].T @ training.transposed(-2 * left / variances[:, None])
    pull = pull.reshape(columns.shape)
    value = (pull * columns).sum(1, keepdims=True)
    radial = pull[:, :1] * bump
    axial = pull[:, 1:] * bump
    inward = (value + 2 * radial) * offset + axial
    places = (inward * precision - radial * u).sum(-1)
    widths = ((inward + axial) * offset * precision).sum(-1)
    return float(np.log(variances).sum()), np.stack([places, widths]).ravel()


class FewBumps:
    """The family, for smooth targets in up to three dimensions."""

    needs = frozenset({"gradient"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """Not across an empty valley, where bumps would weigh the modes with no draw to tell."""
        pilot = problem.pilot
        if problem.events or pilot.dimension > 3 or pilot.training_draws < 1000:
            return []
        if has_gap(pilot.rows):
            return []
        return [replace(RBF(10)._estimator(pilot, iterations=12), skip_at=100)]
