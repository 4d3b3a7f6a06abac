"""The distribution function of the draws, also of more draws than fit in memory."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from arviz_cv.sample.sample import Array, Rows, Sample, Span, blocks
from arviz_cv.sample.strides import thin

_BINS = 2000
"""In which a lazy trace's draws are counted."""


def for_each(probabilities: Array, targets: int) -> Array:
    """(probability, target), from that or from probabilities that all targets share."""
    columns = probabilities if probabilities.ndim == 2 else probabilities[:, None]
    return np.broadcast_to(columns, (len(columns), targets))


@dataclass(frozen=True)
class Empirical:
    """For each target, values in rising order, and the weight at or below each."""

    values: list[Array]
    totals: list[Array]
    weighted: bool

    @classmethod
    def of(cls, sample: Sample, probabilities: Array) -> "Empirical":
        """From the field ``values``. Of a lazy sample it is exact only around some probabilities.

        One pass counts the draws in bins, and a second keeps those in the bins that matter.
        """
        sample, count = sample.only("values", "weight"), sample.fields["values"].shape[2]
        weighted = "weight" in sample.fields
        if sample.in_memory:
            draws = sample.fields["values"].reshape(-1, count).T
            weight = np.ravel(sample.fields.get("weight", np.ones(sample.size)))
            orders = np.argsort(draws, axis=1)
            ordered = list(np.take_along_axis(draws, orders, axis=1))
            return cls(ordered, list(weight[orders].cumsum(1)), weighted)
        seen = np.sort(thin(sample).fields["values"].reshape(-1, count), axis=0)
        edges = [np.unique(column) for column in seen[:: max(1, len(seen) // _BINS)].T]
        spans = blocks(sample.chains, count)
        sums = [np.cumsum(s) for s in sample.total(partial(_binned, edges), spans)[0]]
        pairs = zip(sums, for_each(probabilities, count).T, strict=True)
        near = [np.searchsorted(s, own * s[-1])[:, None] + [-1, 0, 1] for s, own in pairs]
        bins = [np.r_[0, len(s) - 1, n.ravel()] for s, n in zip(sums, near, strict=True)]
        found = sample.collect(partial(_inside, edges, bins), spans)
        values = []
        totals = []
        for k, (ends, total) in enumerate(zip(edges, sums, strict=True)):
            inner, weight = np.concatenate([part[k] for part in found], axis=1)
            kept = np.bincount(np.searchsorted(ends, inner), weight, len(total))
            every = np.r_[inner, ends]
            weight = np.r_[weight, (np.diff(total, prepend=0) - kept)[:-1]]
            order = np.argsort(every)
            values.append(every[order])
            totals.append(weight[order].cumsum())
        return cls(values, totals, weighted)

    def quantiles(self, probabilities: Array) -> Array:
        """(probability, target), interpolated between draws as NumPy does."""
        found = []
        each = for_each(probabilities, len(self.values)).T
        for values, total, own in zip(self.values, self.totals, each, strict=True):
            if self.weighted:
                middles = total - np.diff(total, prepend=0) / 2
                found.append(np.interp(own * total[-1], middles, values))
                continue
            rank, part = np.divmod(own * (total[-1] - 1), 1)
            places = np.searchsorted(total, [rank, rank + 1], "right").clip(0, len(total) - 1)
            found.append(values[places[0]] + part * np.diff(values[places], axis=0)[0])
        return np.array(found).T

    def steps(self, chances: Array) -> Array:
        """The least values with chances (probability, target) at or below them."""
        return np.array(
            [
                values[np.searchsorted(total, chance * total[-1]).clip(0, len(total) - 1)]
                for values, total, chance in zip(self.values, self.totals, chances.T, strict=True)
            ]
        ).T


def _binned(edges: list[Array], rows: Rows, span: Span) -> list[Array]:
    return [
        np.bincount(np.searchsorted(ends, values), rows.get("weight"), len(ends) + 1)
        for ends, values in zip(edges, rows["values"].T, strict=True)
    ]


def _inside(edges: list[Array], bins: list[Array], rows: Rows, span: Span) -> list[Array]:
    weight = rows.get("weight", np.ones(len(rows["values"])))
    found = []
    for ends, wanted, values in zip(edges, bins, rows["values"].T, strict=True):
        kept = np.isin(np.searchsorted(ends, values), wanted) & ~np.isin(values, ends)
        found.append(np.stack([values[kept], weight[kept]]))
    return found
