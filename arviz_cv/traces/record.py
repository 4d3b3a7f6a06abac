"""What this package's step methods and `simulate_sde` leave in ``sample_stats``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.sample import Array, Sample
from arviz_cv.core.transitions import Scheme, transitions

_REPLAYED = (
    "position",
    "drift",
    "kick",
    "noise",
    "step_size",
    "accepted",
    "acceptance_rate",
    "diffusion",
)


@dataclass(frozen=True)
class Record:
    """The sampler's statistics, matched to the posterior's draws."""

    stats: xr.Dataset

    @property
    def schemes(self) -> list[Scheme]:
        """Those of our schemes that had a hand in the chain."""
        if "scheme" not in self.stats or "kick" not in self.stats:
            return []
        return [Scheme(code) for code in np.unique(self.stats["scheme"][:, 0].values)]

    @property
    def unadjusted(self) -> Scheme | None:
        """A scheme whose law differs from its target, if one was used."""
        return next((scheme for scheme in self.schemes if not scheme.adjusted), None)

    @property
    def alone(self) -> bool:
        """Whether one of our schemes made every move."""
        return (
            bool(self.schemes) and self.stats["alone"].ndim == 2 and bool(self.stats["alone"].all())
        )

    @property
    def has_gradient(self) -> bool:
        """Whether ``position`` and ``gradient`` are those of the draws."""
        return self.alone and "gradient" in self.stats

    @property
    def piecewise(self) -> bool:
        """Whether the model had branches, so that only it can tell if its density jumps."""
        return bool(self.stats["piecewise"][0, 0])

    @property
    def weights(self) -> Array | None:
        """The steps over their mean, for an unadjusted chain whose steps decrease."""
        if not (self.alone and self.unadjusted):
            return None
        steps = np.asarray(self.stats["step_size"].values, dtype=float)
        falling = (np.diff(steps, axis=1) < 0).all()
        return steps / steps.mean() if falling else None

    def __getitem__(self, name: str) -> Any:
        """One statistic, as an array."""
        return self.stats[name].data

    def transitions(self, seed: int) -> Sample:
        """The proposal made from each draw, or an error that says why there is none."""
        if not self.schemes:
            raise ControlVariateError(
                "The trace has no recorded noise, which martingale control variates need. Sample "
                'with step=MALA(), ULA() or RWM() and keep sample_stats, or use method="esvm".'
            )
        if not self.alone:
            raise ControlVariateError(
                "The chain came from a compound step, so the recorded noise explains only part "
                'of each move. Give one step method all the variables, or use method="esvm".'
            )
        if Scheme.SGLD in self.schemes:
            raise ControlVariateError(
                'The noise of SGLD\'s minibatches is not recorded. Use method="esvm".'
            )
        held = [name for name in _REPLAYED if name in self.stats]
        return transitions({n: np.asarray(self[n], dtype=float) for n in held}, seed)
