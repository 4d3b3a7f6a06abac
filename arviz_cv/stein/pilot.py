"""What a basis may know of the draws before any fold is held out. It sees no target."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_cv.sample.sample import Array, Rows, Sample
from arviz_cv.sample.strides import pilot_stride, thin
from arviz_cv.sample.tails import safe_order
from arviz_cv.stein.density.modes import Modes
from arviz_cv.stein.variance.spectral import typical_correlation_time

DRAWS_FOR_ORDER = (400, 6000, 90_000)
"""The effective draws that can measure the error of orders 4, 5 and 6: 15 times more for each."""
NEARLY_NORMAL = 0.02
"""If the score leaves less than this share of each coordinate's variance, the tails hold no
surprise, and a quarter of those draws will do for order 4."""


@dataclass(frozen=True)
class Pilot:
    """The thinned draws, in memory."""

    sample: Sample
    chain_length: int
    """The number of draws in a chain, before thinning."""
    correlation_time: float
    seed: int = 0
    interpolated: object = None
    """An interpolated normal. The fields ``normal`` and ``normal_score`` then hold the draws in its
    coordinates."""
    lacking: Array | None = None
    """The posterior mass around each of its points that the draws lack."""
    modes: Modes | None = None
    """With them, the field ``weight`` puts the draws in the posterior's proportions."""

    @classmethod
    def of(cls, sample: Sample, seed: int = 0) -> "Pilot":
        """The pilot of a sample."""
        thinned = thin(sample)
        stride = pilot_stride(sample)
        time = stride * typical_correlation_time(thinned.fields["position"])
        if stride > 1 and time <= 3 * stride:  # thinning has hidden it
            start = sample.only("position").load(slice(max(thinned.shape[1], 50 * stride)))
            time = typical_correlation_time(start.fields["position"])
        return cls(thinned, sample.shape[1], time, seed)

    @property
    def dimension(self) -> int:
        """The number of coordinates that a field may move."""
        return int(self.sample.fields["position"].shape[2])

    @property
    def fixed(self) -> int:
        """The number of ``covariates``: discrete or walled coordinates, which no field moves."""
        return int(self.rows["covariates"].shape[1]) if "covariates" in self.rows else 0

    @property
    def training_draws(self) -> int:
        """About how many draws a cross-fit sees."""
        return 3 * self.sample.shape[0] * self.chain_length // 4

    @cached_property
    def safe_order(self) -> int:
        """The highest polynomial order that the tails allow."""
        x = self.sample.fields["position"]
        return safe_order(x if self.modes is None else self.modes.standardised(x))

    @property
    def trusted_order(self) -> int:
        """The highest order whose error the draws can measure."""
        effective = self.sample.shape[0] * self.chain_length / self.correlation_time
        order = 3 + sum(effective > n for n in DRAWS_FOR_ORDER)
        if order == 3 and 4 * effective > DRAWS_FOR_ORDER[0] and self._nearly_normal():
            order = 4
        return min(self.safe_order, order)

    def _nearly_normal(self) -> bool:
        if "gradient" not in self.rows or self.dimension > 20 or self.modes is not None:
            return False
        x, score = (self.rows[name] - self.rows[name].mean(0) for name in ("position", "gradient"))
        left = x - score @ np.linalg.lstsq(score, x)[0]
        return bool((left.var(0) < NEARLY_NORMAL * x.var(0)).all())

    @cached_property
    def rows(self) -> Rows:
        """The pilot's chains, end to end."""
        return self.sample.rows
