"""From a run, and any points that stand in for what it lacks, to the draws that are kept."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from arviz_cv.sample.resampling import systematic
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.thinning.features import EntryFacts, Features
from arviz_cv.thinning.reference import feature_means
from arviz_cv.thinning.swaps import balanced

POOL = (3, 10, 4000)
"""The draws to choose from: at least and at most so many for each that is kept, but this many if
they fit in memory."""
WIDEST = 1.25
"""A choice among the draws can widen an entry by this factor without harm."""
MOST_VALUES = 2**24
"""The draws to choose from, times the entries."""

Chances = Callable[[Array, Array], Array]
"""From entries and a value each to the corrected chance of lying at or below it, or NaN."""


class Chosen(NamedTuple):
    """The draws that are kept, in a random order, and how far each entry is from its targets."""

    places: Array
    """Among the draws of all the samples, end to end."""
    mean_gaps: Array
    sd_gaps: Array
    """Both in sds. They are NaN for an entry that has none."""


def choose(
    samples: Sequence[Sample],
    entries: EntryFacts,
    chances: Chances,
    count: int,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Chosen:
    """The samples have ``values``, and a ``weight`` in memory that adds up to 1 over them all."""
    weights = np.concatenate([sample.fields["weight"].ravel() for sample in samples])
    roomy = min(max(POOL[1] * count, POOL[2]), MOST_VALUES // len(entries.mean))
    places, shares = _pool(weights, max(POOL[0] * count, roomy), count, rng)
    values = _rows(samples, places)
    start = _systematic(shares, count, rng)
    gaps = np.full((2, values.shape[1]), np.nan)
    typical = values[_systematic(shares, len(shares), rng)]
    usable = np.isfinite(values).all(0) & (typical.min(0) < typical.max(0)) & (entries.priority > 0)
    if not usable.any():
        return Chosen(rng.permutation(places[start]), *gaps)
    if not usable.all():
        samples = [s.having(values=s.fields["values"][..., usable]) for s in samples]
        values = values[:, usable]
        typical = typical[:, usable]
        entries = EntryFacts(*(part[usable] for part in entries))

    entries = _within_reach(entries, typical)
    features = Features.of(typical, entries)
    means = feature_means(samples, features, entries)
    known = chances(np.flatnonzero(usable)[features.owners], features.thresholds)
    means[features.indicators] = np.where(np.isnan(known), means[features.indicators], known)
    phi = features(values)
    phi -= means.astype(phi.dtype)
    phi *= features.sizes.astype(phi.dtype)
    kept = rng.permutation(balanced(phi, start, rng, advance))

    z = features.standardised(values[kept])
    mean, square = means[: 2 * z.shape[1]].reshape(2, -1)
    sd = np.sqrt(square + 1 - mean**2)
    gaps[:, usable] = np.where(entries.heavy, np.nan, [z.mean(0) - mean, z.std(0) - sd] / sd)
    return Chosen(places[kept], *gaps)


def _within_reach(entries: EntryFacts, typical: Array) -> EntryFacts:
    """A variance that comes from mass too rare for any draw is taken for a heavy tail.

    To chase it would distort the quantiles.
    """
    rare = entries.sd > WIDEST * typical.std(0)
    mean, sd = np.where(rare, np.nan, [entries.mean, entries.sd])
    return entries._replace(mean=mean, sd=sd, heavy=entries.heavy | rare)


def _systematic(shares: Array, count: int, rng: np.random.Generator) -> Array:
    """Places at even steps of the summed shares. One with at most 1 / count comes at most once."""
    return systematic(shares, count, rng.uniform(0.01, 0.99))


def _pool(weights: Array, size: int, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The draws to choose from, and their shares. One comes twice only if it is due twice."""
    places = np.flatnonzero(weights)
    shares = weights[weights > 0]
    if len(places) > size:
        places, hits = np.unique(_systematic(weights, size, rng), return_counts=True)
        shares = hits / size
    copies = np.ceil(shares * count - 1e-9).astype(int).clip(1)
    return np.repeat(places, copies), np.repeat(shares / copies, copies)


def _rows(samples: Sequence[Sample], places: Array) -> Array:
    """The values (draw, entry) at rising places."""
    found = []
    start = 0
    for sample in samples:
        own = places[(places >= start) & (places < start + sample.size)] - start
        found.append(sample.only("values").at(*np.divmod(own, sample.shape[1]))["values"])
        start += sample.size
    return np.concatenate(found, dtype=float)
