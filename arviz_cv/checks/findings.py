"""What a check returns. `messages` turns these records into words."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from arviz_cv.sample.sample import Array

Effect = Enum("Effect", "NOTE WIDER_ERROR FEWER_FIELDS PLAIN REFUSAL")
"""What follows from a finding."""
Kind = Enum(
    "Kind",
    "NOT_FINITE OTHER_MODEL WARM_UP DIVERGENCES STUCK R_HAT DISTORTED DISAGREE "
    "WILD_WEIGHTS ZERO_WEIGHTS IDENTITY OTHER_VALUES "
    "NO_STAND_IN HEAVY_WEIGHTS IMPROPER POTENTIAL UNNORMALISED LKJ_CONSTANT "
    "NOT_INTEGRATED NORMALISED HOLE USER_COLUMN "
    "NO_FIELDS CONSTANT NO_VARIANCE HEAVY_TAIL FEW_DRAWS MODES "
    "ON_A_BOUND "
    "WALL CIRCULAR UNEXAMINED WRONG_SLOPE CURL OTHER_SCALE TWO_ORDERS HELD_FIELDS ORDER_HELD "
    "VALLEY TRAIN_UNUSED RECOVERED_DIVERGENCES NO_GAIN BOUNDED MISSED_MODE MISSED_NECK MISSED_TAIL "
    "NOT_SEARCHED PARTLY_SEARCHED NOT_USED NOT_COMPARED NO_MODEL STORED_UNCHECKED "
    "UNADJUSTED STEP_BIAS STEP_BIAS_BOUND STEP_BIAS_SIZE STEP_BIAS_REMOVED "
    "SMOOTHED FEW_LINES PRIOR_POTENTIAL UNSETTLED THINNED NOT_FILLED NOT_COMPUTED OTHER_DRAWS "
    "DRAWN_ANEW NOT_RESAMPLED "
    "NO_POINTS NOT_ON_POINTS MODEL_RAISED PRIOR_IN_DOUBT PRIOR_SAMPLED NOT_SCORED "
    "MODEL_FAILS ZERO_DENSITY NOT_COMPARABLE OTHER_DENSITY LEFT_OUT",
)
"""What was found. Of the findings that touch an entry, the first in this order is its note, to
which those on missed mass and on a step's bias are added."""
MISSED = {Kind.MISSED_MODE, Kind.MISSED_NECK, Kind.MISSED_TAIL}
OF_THE_SAMPLER = {
    Kind.DIVERGENCES,
    Kind.RECOVERED_DIVERGENCES,
    Kind.STUCK,
    Kind.R_HAT,
    Kind.DISTORTED,
}
"""Faults of the draws, on which an estimate from the importance sample does not depend."""
OF_FIELDS = {Kind.NO_FIELDS, Kind.HELD_FIELDS, Kind.NO_STAND_IN}
"""Limits on fields. They only cost gain where the model itself is evaluated."""
UNCHECKED = {
    *(Kind.NOT_SEARCHED, Kind.PARTLY_SEARCHED, Kind.NOT_USED, Kind.NOT_COMPARED, Kind.NO_MODEL),
    Kind.STORED_UNCHECKED,
}
"""Checks that could not run. They are listed once, in the results' attrs."""


@dataclass(frozen=True)
class Finding:
    """One reason to distrust some results."""

    kind: Kind
    effect: Effect
    figures: Mapping[str, Any] = field(default_factory=dict)
    """What its sentence quotes. An array has one number for each entry."""
    entries: Array | None = None
    """Which targets it touches, or for a model which coordinates; None for all."""
    quiet: bool = False
    """Whether it is left out of the warning."""


@dataclass(frozen=True)
class Bias:
    """A bound on a fault of the gradients that is too small to report. It joins the errors."""

    bound: float


Outcomes = list[Finding | Bias]
"""What a check of the gradients returns."""


def having(effect: Effect, outcomes: Iterable[Finding | Bias]) -> list[Finding]:
    """The findings with one effect."""
    return [found for found in outcomes if isinstance(found, Finding) and found.effect == effect]
