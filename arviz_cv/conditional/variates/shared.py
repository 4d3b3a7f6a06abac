"""The columns that all targets share: fields in the hubs, and constant fields in the others."""

from dataclasses import dataclass

import numpy as np

from arviz_cv.conditional.interpolated.transport import Conditional
from arviz_cv.conditional.variates.hyper_fields import HubFields
from arviz_cv.sample.sample import Array, Rows
from arviz_cv.stein.fitting.fit import Candidate, OwnColumns
from arviz_cv.stein.fitting.per_target import PerTargetBasis

BEYOND = 0.5
"""Tuned (benchmarks.broad). The weight of the conditional's points beside that of the draws, for a
free field in the hubs.

Less lets the fit buy precision among the draws with errors beyond them, and more wastes it.
"""
BIAS = 4000
"""Tuned (benchmarks.broad). The weight of the squared bias that a column can cause in a missed
tail, beside its variance.

The draws do not stop a fit from being wild there. A weight of about their usual number gives the
least squared error.
"""


@dataclass(frozen=True)
class SharedColumns:
    """In order: images, products, free fields, and more images that only check the error.

    An image is a column that equals a bounded term in the hubs, less its mean. A product is such a
    term times the column of a constant or a linear field in w.
    """

    fields: HubFields
    mixing: Array
    """(column, raw column), for all but the products."""
    images: int
    first: int
    """How many terms multiply the constant fields."""
    second: int
    """And how many the symmetric linear fields."""
    size: int
    """Of w."""

    @classmethod
    def of(
        cls, conditional: Conditional, fields: HubFields, most: int, share: float
    ) -> "SharedColumns":
        """With at most ``most`` products. ``share`` of the bounded terms get images."""
        bounded = fields.terms.bounded
        size = len(conditional.transport.others)
        images = fields.solve(bounded(conditional.points)[1:])
        used = int(share * len(images))
        # Where the hubs' scores are noisy, richer images would show only their own error.
        richer = images[used : 3 * used // 2 if conditional.is_normal else used]
        mixing = np.concatenate([images[:used], fields.whiten, richer])
        # Factors of higher degree would run wild at the draws' edge.
        first = min(most // size, 3 * len(fields.terms.centre) + 3, len(bounded))
        second = min((most - first * size) // (size * (size + 1) // 2), first)
        return cls(fields, mixing, used, first, second, size)

    @property
    def products(self) -> int:
        """Their number."""
        return self.first * self.size + self.second * self.size * (self.size + 1) // 2

    def basis(self, name: str, own: OwnColumns, least: int, width: int) -> PerTargetBasis:
        """Candidates with ``least`` and with all ``width`` of the targets' own columns."""
        start = self.images + self.products
        place = np.arange(len(self.mixing) + self.products)
        end = start + len(self.fields.whiten)
        candidates = [
            Candidate(name, least, shared=self.images // 3),
            Candidate(name, width, shared=end),
            Candidate(name, width, selectable=False),
        ]
        unseen = np.zeros((len(place), self.fields.unseen.shape[1]))
        unseen[(place < self.images) | (start <= place)] = self.mixing @ self.fields.unseen
        penalty = np.diag(BEYOND * ((start <= place) & (place < end)))
        return PerTargetBasis(
            self, own, candidates, penalty + BIAS * self.fields.share * unseen @ unseen.T
        )

    def __call__(self, rows: Rows) -> Array:
        """The columns on some draws."""
        mixed = self.mixing @ self.fields(rows)
        k = len(self.fields.terms.centre)
        if not self.products:
            return mixed
        t, w = np.split(rows["normal"].T, [k])
        u = rows["normal_score"].T[k:]
        factors = self.fields.terms.bounded.first(self.first)(t)
        products = [factor * u for factor in factors]
        if self.second:
            i, j = np.triu_indices(self.size)
            pairs = w[i] * u[j] + w[j] * u[i] + 2 * (i == j)[:, None]
            products += [factor * pairs for factor in factors[: self.second]]
        return np.concatenate([mixed[: self.images], *products, mixed[self.images :]])
