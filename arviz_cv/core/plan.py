"""What will be tried on a set of draws: families of candidates, and lag windows to fit with."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from arviz_cv.core.fitting.fit import Family
from arviz_cv.core.problem import Problem, Targets, pilot_stride, typical_correlation_time
from arviz_cv.core.sample import MOST_OVERLAP, Array, Sample


class Stage(NamedTuple):
    """A family, which is skipped if earlier ones gained ``enough`` for every target."""

    family: Family
    enough: float = 1e30


@dataclass(frozen=True)
class Plan:
    """With no stages, the plan is to correct nothing."""

    correlation_time: float
    stages: Sequence[Stage] = ()
    window: str = "auto"
    bandwidths: tuple[int, ...] = (1,)
    shrink: bool = False

    def problem(self, sample: Sample, targets: Targets, fit_all: bool = False) -> Problem:
        """The plan, applied to some targets."""
        return Problem(
            sample, targets, self.window, self.bandwidths, self.correlation_time, fit_all
        )


def chain_memory(sample: Sample, thinned: Array) -> float:
    """The typical correlation time of the position, given its pilot draws."""
    stride = pilot_stride(*sample.shape)
    time = typical_correlation_time(thinned)
    if stride == 1 or time > 3:
        return time * stride
    start = sample.only("position").load(slice(0, max(thinned.shape[1], 50 * stride)))
    return typical_correlation_time(start.fields["position"])


def automatic_bandwidths(time: float, draws: int) -> tuple[int, ...]:
    """Bandwidths worth a trial. A window only costs precision on nearly independent draws."""
    if time < 8:
        return (1,)
    wide = int(min(2 * time, max(2, draws // 20), MOST_OVERLAP))
    return (1, wide // 6, wide) if wide >= 24 else (1, wide)
