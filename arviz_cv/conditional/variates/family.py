"""The family of the interpolated conditional normal."""

from dataclasses import dataclass

import numpy as np

from arviz_cv.conditional.interpolated.transport import Conditional
from arviz_cv.conditional.variates.events import EventTerms
from arviz_cv.conditional.variates.hyper_fields import HubFields
from arviz_cv.conditional.variates.means import MeanTerms
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.fitting.fit import Estimator
from arviz_cv.stein.fitting.per_target import HeldOut

UNSEEN = 10
"""Tuned (benchmarks.broad). A neck hides about three effective draws' worth of mass, at thrice the
usual residual."""
AMPLE = 1000.0
"""Tuned (benchmarks.broad). Where the conditional normal gains this much, polynomials have nothing
to add."""
AMPLE_FOR_EVENTS = 20
"""Tuned (benchmarks.broad). Likewise for indicators, on which polynomials gain less."""


@dataclass(frozen=True)
class InterpolatedNormal:
    """It may apply only to draws that lack a neck."""

    only_if_lacking: bool = False
    needs = frozenset({"gradient", "survey"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """For any target."""
        conditional = problem.pilot.conditional
        if not isinstance(conditional, Conditional) or (
            self.only_if_lacking and not problem.lacking
        ):
            return []
        fields = HubFields.of(conditional, problem.pilot.lacking)
        terms = (EventTerms if problem.events else MeanTerms)(conditional, fields)
        return [HeldOut(terms, unseen=UNSEEN, suffices=_ample(problem, conditional.is_normal))]


def _ample(problem: Problem, normal: bool) -> float:
    if problem.pilot.dimension <= 4:  # polynomials are cheap, and may be exact
        return np.inf
    if problem.events:
        return AMPLE_FOR_EVENTS
    # Otherwise only the pooled terms cancel the noise in the hubs' scores.
    return AMPLE if normal or "curvature" in problem.pilot.sample.fields else np.inf
