"""What a family of control variates is asked, and what it answers."""

from dataclasses import dataclass
from typing import Protocol

from arviz_cv.stein.fitting.fit import Estimator
from arviz_cv.stein.pilot import Pilot

MOST_COLUMNS = 750
"""What "auto" spends on a dense basis: about half a second for 4,000 draws."""


@dataclass(frozen=True)
class Problem:
    """The draws, and the kind of target. No family sees the targets themselves."""

    pilot: Pilot
    events: bool = False
    """Whether the targets are indicators."""
    lacking: bool = False
    """Whether the draws lack a neck, so that they cannot rank a fit that holds there."""

    @property
    def available(self) -> set[str]:
        """What is known of the draws, in the words of `Family.needs`."""
        known = {"gradient", "noise", "log_density"} & self.pilot.sample.fields.keys()
        if self.pilot.interpolated is not None:
            known.add("approximations")
        if self.pilot.modes is not None:
            known.add("modes")
        return known

    @property
    def budget(self) -> float:
        """The most control variates for a dense basis."""
        return min(MOST_COLUMNS, self.pilot.training_draws / 3)


class Family(Protocol):
    """Control variates of one kind."""

    @property
    def needs(self) -> frozenset[str]:
        """Among "gradient", "noise", "log_density", "approximations" and "modes"."""

    def propose(self, problem: Problem) -> list[Estimator]:
        """The estimators to try. There are none if the family does not apply."""
