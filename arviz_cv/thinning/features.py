"""The features φ that the chosen draws have to match.

With z an entry in units of its sd, they are z and z², and the indicators of z below some of its
quantiles. For the joint law they are the whitened coordinates y, and the products y_i y_j of the
leading ones. A prediction that is smooth in the parameters lies close to their span.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array


class Emphasis(NamedTuple):
    """The variance of each kind of feature. What is left of a feature falls as this rises."""

    mean: float
    square: float
    indicator: float
    whitened: float
    product: float


EMPHASIS = Emphasis(mean=8.0, square=4.0, indicator=0.6, whitened=4.0, product=0.3)
"""The weight of each kind of feature."""
SPACINGS = ((12, 100, 400), (0.2, 0.4, 0.8))
"""Among so many entries, the gap between the normal scores of their quantiles. More get none."""
REACH = 2.4
"""The normal score of the outermost quantile, beyond which lie 3 draws of 400."""
FEW_VALUES = 32
"""An entry with no more values than this has an indicator at each."""
MOST_WHITENED = 300
"""Entries whose joint law is matched."""
MOST_MULTIPLIED = 36
"""A few hundred draws cannot match more."""


class EntryFacts(NamedTuple):
    """What is known of each entry. Means and sds are NaN where the draws alone have to tell."""

    mean: Array
    sd: Array
    mean_error: Array
    sd_error: Array
    heavy: Array
    """Whether it has no variance."""
    priority: Array
    """At most 1."""


@dataclass(frozen=True)
class Features:
    """φ, in the order of `Emphasis`."""

    centre: Array
    scale: Array
    heavy: Array
    owners: Array
    thresholds: Array
    """The entry of each indicator, and the value at which it ends."""
    joint: Array
    whiten: Array
    """From z of the entries ``joint`` to y, as (entry, coordinate)."""
    sizes: Array
    """The factor by which each feature is multiplied."""

    @classmethod
    def of(cls, typical: Array, entries: EntryFacts) -> "Features":
        """From draws (draw, entry) in about the posterior's proportions. Every entry varies."""
        centre = np.where(np.isnan(entries.mean), typical.mean(0), entries.mean)
        scale = np.where(entries.sd > 0, entries.sd, spread(typical))
        if entries.heavy.any():
            low, middle, high = np.quantile(typical[:, entries.heavy], [0.1, 0.5, 0.9], axis=0)
            centre[entries.heavy] = middle
            scale[entries.heavy] = np.where(high > low, high - low, scale[entries.heavy])
        z = _standardised(typical, centre, scale, entries.heavy)
        priority = entries.priority
        owners, thresholds, chances = _indicators(typical, priority)
        joint = np.argsort(-priority, kind="stable")[: min(MOST_WHITENED, len(typical) // 4)]
        whiten, shares = _whitening(z[:, joint], priority[joint])
        rows, columns = _pairs(len(shares))
        variances = (
            EMPHASIS.mean * priority,
            EMPHASIS.square * priority / np.maximum((z * z).var(0), 2),
            EMPHASIS.indicator * priority[owners] / np.maximum(chances * (1 - chances), 0.02),
            EMPHASIS.whitened * shares,
            EMPHASIS.product * shares[rows] * shares[columns],
        )
        sizes = np.sqrt(np.concatenate(variances))
        return cls(centre, scale, entries.heavy, owners, thresholds, joint, whiten, sizes)

    @property
    def indicators(self) -> slice:
        """Their places among the features."""
        return slice(2 * len(self.centre), 2 * len(self.centre) + len(self.owners))

    def standardised(self, values: Array) -> Array:
        """z, for values (draw, entry)."""
        return _standardised(values, self.centre, self.scale, self.heavy)

    def __call__(self, values: Array) -> Array:
        """(draw, feature) in single precision, before they are multiplied by their ``sizes``."""
        z = self.standardised(values)
        y = (z[:, self.joint] @ self.whiten).astype(np.float32)
        rows, columns = _pairs(y.shape[1])
        below = values.take(self.owners, axis=1) <= self.thresholds
        kinds = [z, z * z - 1, below, y, y.take(rows, axis=1) * y.take(columns, axis=1)]
        return np.concatenate(kinds, axis=1, dtype=np.float32)


def _standardised(values: Array, centre: Array, scale: Array, heavy: Array) -> Array:
    """A tail with no variance is drawn in."""
    z = (values - centre) / scale
    z[:, heavy] = 2 * np.arcsinh(z[:, heavy])
    return z


def _pairs(count: int) -> tuple[Array, Array]:
    rows, columns = np.triu_indices(min(count, MOST_MULTIPLIED))
    return rows, columns


def _indicators(typical: Array, priority: Array) -> tuple[Array, Array, Array]:
    """Each one's entry, threshold and chance. An entry that has many equals or betters has few."""
    rivals = np.searchsorted(np.sort(-priority), -priority, side="right")
    owners = [np.empty(0, dtype=int)]
    thresholds = [np.empty(0)]
    chances = [np.empty(0)]
    for entry in np.flatnonzero(rivals <= SPACINGS[0][-1]):
        values, counts = np.unique(typical[:, entry], return_counts=True)
        below = counts.cumsum() / len(typical)
        places = np.arange(len(values))
        if len(values) > FEW_VALUES:
            spacing = np.interp(np.log(rivals[entry]), np.log(SPACINGS[0]), SPACINGS[1])
            scores = np.arange(-REACH, REACH + spacing / 2, spacing)
            places = np.unique(np.searchsorted(below, scipy.special.ndtr(scores)))
        places = places[places < len(values) - 1]
        owners.append(np.full(len(places), entry))
        thresholds.append(values[places])
        chances.append(below[places])
    return np.concatenate(owners), np.concatenate(thresholds), np.concatenate(chances)


def _whitening(z: Array, priority: Array) -> tuple[Array, Array]:
    """The principal axes, the widest first, and the mean priority of the entries in each.

    A deterministic that is linear in the others adds no axis.
    """
    weighted = (z - z.mean(0)) * priority
    variances, axes = np.linalg.eigh(weighted.T @ weighted / len(z))
    kept = np.flatnonzero(variances > 1e-9 * variances.max(initial=0))[::-1]
    axes = axes[:, kept]
    return priority[:, None] * axes / np.sqrt(variances[kept]), priority @ axes**2
