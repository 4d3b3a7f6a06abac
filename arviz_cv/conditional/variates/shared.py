"""The control variates that all targets share: fields in t, and constant fields in w."""

from dataclasses import dataclass

import numpy as np

from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.conditional.variates.hyper_fields import HyperFields
from arviz_cv.sample.sample import Array, Rows
from arviz_cv.stein.fitting.fit import Candidate, OwnColumns
from arviz_cv.stein.fitting.per_target import PerTargetBasis

BEYOND = 0.5
"""The weight of the interpolated normal's points beside that of the draws, for a free field in the
hyperparameters.

Less lets the fit buy precision among the draws with errors beyond them, and more wastes it.
"""
BIAS = 4000
"""The weight of the squared bias that a control variate can cause in a missed tail, beside its
variance.

The draws do not stop a fit from being wild there. A weight of about their usual number gives the
least squared error.
"""


@dataclass(frozen=True)
class SharedColumns:
    """In order: images, products, free fields, and more images that only check the error.

    An image is a control variate that equals a bounded term in the hyperparameters, less its mean.
    A product is such a term times the control variate of a constant or a linear field in w.
    """

    fields: HyperFields
    mixing: Array
    """(variate, raw variate), for all but the products."""
    images: int
    first: int
    """How many terms multiply the constant fields."""
    second: int
    """And how many the symmetric linear fields."""
    size: int
    """Of w."""

    @classmethod
    def of(
        cls, interpolated: InterpolatedNormal, fields: HyperFields, most: int, share: float
    ) -> "SharedColumns":
        """With at most ``most`` products. ``share`` of the bounded terms get images."""
        bounded = fields.terms.bounded
        size = len(interpolated.transport.others)
        images = fields.solve(bounded(interpolated.points)[1:])
        used = int(share * len(images))
        # Where the marginal score is noisy, richer images would show only their own error.
        richer = images[used : 3 * used // 2 if interpolated.is_normal else used]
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
        """Candidates with ``least`` and with all ``width`` of the targets' own control variates."""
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
        """The control variates on some draws."""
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
