"""The family of the interpolated normal."""

from dataclasses import dataclass

import numpy as np

from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.conditional.variates.events import EventTerms
from arviz_cv.conditional.variates.hyper_fields import HyperFields
from arviz_cv.conditional.variates.means import MeanTerms
from arviz_cv.sample.error_constants import UNSEEN_NECK
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.fitting.fit import Estimator
from arviz_cv.stein.fitting.per_target import HeldOut

SUFFICIENT_GAIN = 1000.0
"""Where the interpolated normal gains this much, polynomials have nothing to add."""
SUFFICIENT_FOR_EVENTS = 20
"""Likewise for indicators, on which polynomials gain less."""


@dataclass(frozen=True)
class InterpolatedVariates:
    """It may apply only to draws that lack a neck."""

    only_if_lacking: bool = False
    needs = frozenset({"gradient", "approximations"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """For any target."""
        interpolated = problem.pilot.interpolated
        if not isinstance(interpolated, InterpolatedNormal) or (
            self.only_if_lacking and not problem.lacking
        ):
            return []
        fields = HyperFields.of(interpolated, problem.pilot.lacking)
        terms = (EventTerms if problem.events else MeanTerms)(interpolated, fields)
        return [
            HeldOut(
                terms, unseen=UNSEEN_NECK, suffices=_sufficient(problem, interpolated.is_normal)
            )
        ]


def _sufficient(problem: Problem, normal: bool) -> float:
    if problem.pilot.dimension <= 4:  # polynomials are cheap, and may be exact
        return np.inf
    if problem.events:
        return SUFFICIENT_FOR_EVENTS
    # Otherwise only the pooled terms cancel the noise in the hyperparameters' scores.
    return SUFFICIENT_GAIN if normal or "curvature" in problem.pilot.sample.fields else np.inf
