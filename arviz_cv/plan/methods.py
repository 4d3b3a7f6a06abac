"""Each method as a table of families. Here "auto" gets its meaning."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from arviz_cv.conditional.variates.family import InterpolatedVariates
from arviz_cv.stein.bases.acceptance import Acceptance
from arviz_cv.stein.bases.combined import SteinAndMartingale
from arviz_cv.stein.bases.defaults import ON_GRADIENTS
from arviz_cv.stein.bases.density import Patches, SeparatedModes
from arviz_cv.stein.bases.diffusion import Generator
from arviz_cv.stein.bases.family import Family, Problem
from arviz_cv.stein.bases.martingale import Poisson
from arviz_cv.stein.bases.threshold import Thresholds
from arviz_cv.stein.fitting.fit import Estimator


class Method(NamedTuple):
    """The first tier that proposes anything is the one that is fitted, in its order."""

    tiers: Sequence[Sequence[Family]]
    bandwidth: int | None = None
    """If it allows only one."""
    automatic: bool = True
    """False if the user chose the basis."""

    @property
    def needs(self) -> frozenset[str]:
        """All that any of its families could use."""
        return frozenset(need for tier in self.tiers for family in tier for need in family.needs)


STEIN: list[Family] = [InterpolatedVariates(), *ON_GRADIENTS]
MISSED_NECK: list[Family] = [InterpolatedVariates(only_if_lacking=True)]
ESVM = Method([[SeparatedModes()], MISSED_NECK, STEIN, [Patches()]])
METHODS = {
    "esvm": ESVM,
    "evm": ESVM._replace(bandwidth=1),
    "martingale": Method([[Poisson(), Acceptance()]]),
    "combined": Method([MISSED_NECK, [*STEIN, SteinAndMartingale()]]),
    "diffusion": Method([[Generator(), Thresholds()]]),
}


def estimators_for(method: Method, problem: Problem) -> list[Estimator]:
    """Those to fit and to choose among."""
    for tier in method.tiers:
        usable = [family for family in tier if family.needs <= problem.available]
        proposed = [estimator for family in usable for estimator in family.propose(problem)]
        if proposed:
            return [replace(estimator, automatic=method.automatic) for estimator in proposed]
    return []
