"""What a check returns. `messages` turns these records into words."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from arviz_cv.core.draws.sample import Array

Effect = Enum("Effect", "NOTE WIDER_ERROR FEWER_FIELDS PLAIN REFUSAL")
"""What follows from a finding."""
Kind = Enum(
    "Kind",
    "NOT_FINITE WARM_UP DIVERGENCES STUCK R_HAT IDENTITY USER_COLUMN NO_FIELDS CONSTANT HEAVY_TAIL "
    "WALL CIRCULAR UNEXAMINED HELD_FIELDS ORDER_HELD VALLEY TRAIN_UNUSED NO_GAIN SMALL_BIAS "
    "UNADJUSTED STEP_BIAS STEP_BIAS_BOUND STEP_BIAS_SIZE STEP_BIAS_REMOVED "
    "MODEL_FAILS ZERO_DENSITY NOT_COMPARABLE OTHER_DENSITY",
)
"""What was found. Of the findings that touch an entry, the first in this order is its note."""


@dataclass(frozen=True)
class Finding:
    """One reason to distrust some results."""

    kind: Kind
    effect: Effect
    figures: Mapping[str, Any] = field(default_factory=dict)
    """What its sentence quotes. An array has one number for each entry."""
    entries: Array | None = None
    """Which targets it touches, or for a model which coordinates; None for all."""


def having(effect: Effect, findings: Iterable[Finding]) -> list[Finding]:
    """The findings with one effect."""
    return [finding for finding in findings if finding.effect == effect]
