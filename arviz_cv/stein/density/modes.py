"""Separated modes, and their weights, which the log density tells and the draws do not."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from arviz_cv.sample.frames import Frame, matrix_power, whitening_frame
from arviz_cv.sample.sample import Array, Rows, Sample
from arviz_cv.stein.density.clusters import find_clusters
from arviz_cv.stein.density.patch import Patch
from arviz_cv.stein.density.surface import DRAWS_PER_TERM, Surface, distinct
from arviz_cv.stein.hermite import count_terms

MOST_DIMENSIONS = 24
"""Beyond, a mode's draws are too few to tell its shape, and with that its mass."""
NEARLY_NORMAL = 0.15
"""If a normal follows a mode's log density this closely, its tails are trusted too."""
SETTLED = 0.45
"""Over a whole mode the score has mean 0, and covariance -1 with the draws. A chain that has seen
only a part of one misses that by about 1."""


@dataclass(frozen=True)
class Mode:
    """A normal that stands for a mode, and the function q that weighs it."""

    frame: Frame
    height: float
    """Of the normal's log density, on the scale of the posterior's."""
    misfit: float
    patch: Patch | None = None
    """q, unless that is the normal."""
    log_mass: float = 0.0
    """Of q."""
    doubt: float = 0.0
    """About that."""

    def normal(self, x: Array) -> tuple[Array, Array]:
        """The normal's log density at draws (draw, coordinate), and its gradient."""
        y = self.frame.position(x)
        return self.height - (y * y).sum(0) / 2, -y.T @ self.frame.forward

    def ratio(self, rows: Rows) -> Array:
        """q / p. Its mean is q's integral over p's."""
        x = rows["position"]
        values = rows["log_density"]
        if self.patch is not None:
            return self.patch(x, values)[0]
        return np.exp(np.minimum(self.normal(x)[0] - values, 50))


@dataclass(frozen=True)
class Modes:
    """Two or more."""

    modes: list[Mode]
    shares: Array
    """Of the posterior."""
    visits: Array
    """Their shares of the draws."""

    def memberships(self, x: Array) -> tuple[Array, Array]:
        """Smooth functions (mode, draw) that add up to 1, and the gradients of their logs."""
        logs, slopes = map(np.array, zip(*(mode.normal(x) for mode in self.modes), strict=True))
        shares = scipy.special.softmax(logs, axis=0)
        return shares, slopes - np.einsum("kn,knd->nd", shares, slopes)

    def labels(self, x: Array) -> Array:
        """The mode of each of some draws (..., coordinate)."""
        flat = np.reshape(x, (-1, x.shape[-1]))
        return np.argmax([mode.normal(flat)[0] for mode in self.modes], axis=0).reshape(
            x.shape[:-1]
        )

    def weights(self, x: Array) -> Array:
        """(..., 1), under which the draws are in the posterior's proportions."""
        return (self.shares / self.visits)[self.labels(x), None]

    def standardised(self, x: Array) -> Array:
        """Draws (..., coordinate), each in the frame of its own mode."""
        y = np.empty(x.shape)
        labels = self.labels(x)
        for k, mode in enumerate(self.modes):
            y[labels == k] = mode.frame.position(x[labels == k]).T
        return y


def find_modes(pilot: Sample) -> Modes | None:
    """None unless the draws fall into groups, each of which covers a whole mode."""
    rows = pilot.rows
    every = rows["position"]
    kept = distinct(rows["position"])
    if every.shape[1] > MOST_DIMENSIONS or not np.isfinite(rows["log_density"]).all():
        return None
    x = every[kept]
    values = rows["log_density"][kept]
    score = rows.get("gradient")
    labels = find_clusters(x, kept // pilot.shape[1], None if score is None else score[kept])
    if not labels.any() or np.bincount(labels).min() < 10 * x.shape[1]:
        return None
    none = np.ones(labels.max() + 1)
    groups = range(labels.max() + 1)
    found = Modes([_normal(x[labels == k], values[labels == k]) for k in groups], none, none)
    for _ in range(4):  # each mode's part of the density leaves out the others' tails
        own = values + np.log(found.memberships(x)[0][labels, np.arange(len(x))] + 1e-300)
        found = replace(found, modes=[_normal(x[labels == k], own[labels == k]) for k in groups])

    modes = []
    masses = []
    placed = found.labels(every)
    for k, mode in enumerate(found.modes):
        here = {name: value[placed == k] for name, value in rows.items()}
        weighed = _weighed(mode, x[labels == k], own[labels == k], score is not None)
        if weighed is None or not len(here["position"]) or not _settled(weighed, here):
            return None
        modes.append(weighed)
        masses.append(weighed.log_mass - np.log(weighed.ratio(here).mean()))
    return Modes(modes, scipy.special.softmax(masses), np.bincount(placed) / len(placed))


def _normal(x: Array, values: Array) -> Mode:
    """From a quadratic through the log density if that fits, or else from the moments."""
    dimension = x.shape[1]
    size = count_terms(x.shape[1] + 1, 2)
    surface = Surface.fit(x, values, size) if DRAWS_PER_TERM * size <= len(x) else None
    frame = whitening_frame(x)
    if surface is not None and surface.misfit < NEARLY_NORMAL:
        slope = surface.slopes[:, 0]
        precision = -surface.slopes[:, 1 : 1 + dimension]
        if np.linalg.eigvalsh(precision).min() > 0.5:
            centre = frame.centre + np.linalg.solve(precision, slope) @ frame.dual
            forward = matrix_power(precision, 0.5) @ frame.forward
            frame = Frame(centre, forward, np.linalg.inv(forward).T)
    heights = values + (frame.position(x) ** 2).sum(0) / 2
    return Mode(frame, float(np.median(heights)), float(heights.std()))


def _weighed(mode: Mode, x: Array, values: Array, smooth: bool) -> Mode | None:
    """With its q. Unless the density is known to be ``smooth``, that has to end with the draws."""
    if smooth and mode.misfit < NEARLY_NORMAL:
        volume = x.shape[1] * np.log(2 * np.pi) / 2 + np.linalg.slogdet(mode.frame.dual)[1]
        return replace(mode, log_mass=mode.height + volume)
    patch = Patch.fit(x, values)
    if patch is None:
        return None
    log_mass, doubt = patch.log_mass(x)
    return replace(mode, patch=patch, log_mass=log_mass, doubt=doubt)


def _settled(mode: Mode, rows: Rows) -> bool:
    if "gradient" in rows:
        y, u = whitening_frame(rows["position"])(rows)
    else:
        assert mode.patch is not None
        ratio, y, u = mode.patch(rows["position"], rows["log_density"])
        y = y - y @ ratio[:, None] / ratio.sum()
        u = u * ratio / ratio.mean()
    spread = -(y @ u.T + u @ y.T) / 2 / y.shape[1]
    moments = (
        np.r_[u.mean(1), np.linalg.eigvalsh(spread).clip(0, 1) - 1]
        / np.r_[np.maximum(u.std(1), 1), np.full(len(y), 1 + len(y) / 20)]
    )
    return bool(np.abs(moments).max() < SETTLED)
