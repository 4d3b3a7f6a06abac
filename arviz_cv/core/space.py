"""What a basis may know of the draws before any fold is held out. It sees no target."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_cv.core.checks.tails import safe_order
from arviz_cv.core.plan import chain_memory
from arviz_cv.core.problem import thin
from arviz_cv.core.sample import Rows, Sample


@dataclass(frozen=True)
class Space:
    """The coordinates that the draws live in."""

    pilot: Sample
    chain_length: int
    """The number of draws in a chain, before thinning."""
    correlation_time: float
    seed: int = 0

    @classmethod
    def of(cls, sample: Sample, seed: int = 0) -> "Space":
        """The space of a sample."""
        pilot = thin(sample)
        return cls(pilot, sample.shape[1], chain_memory(sample, pilot.fields["position"]), seed)

    @property
    def dimension(self) -> int:
        """The number of coordinates that a field may move."""
        return int(self.pilot.fields["position"].shape[2])

    @property
    def fixed(self) -> int:
        """The number of ``covariates``: discrete or walled coordinates, which no field moves."""
        fields = self.pilot.fields
        return int(fields["covariates"].shape[2]) if "covariates" in fields else 0

    @property
    def training_draws(self) -> int:
        """About how many draws a cross-fit sees."""
        return 3 * self.pilot.shape[0] * self.chain_length // 4

    @cached_property
    def safe_order(self) -> int:
        """The highest polynomial order that the tails allow."""
        return safe_order(self.pilot.fields["position"])

    @property
    def trusted_order(self) -> int:
        """The highest order whose error the draws can measure: each needs about 15 times more."""
        effective = self.pilot.shape[0] * self.chain_length / self.correlation_time
        return min(self.safe_order, 3 + sum(effective > n for n in (400, 6000, 90_000)))

    @cached_property
    def rows(self) -> Rows:
        """The pilot's chains, end to end."""
        return {
            name: np.asarray(value, dtype=float).reshape(-1, *value.shape[2:])
            for name, value in self.pilot.fields.items()
        }
