"""Whether a basis that the user asked for suits the draws."""

import numpy as np

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.checks.identity import mean_scores
from arviz_cv.sample.gaps import has_gap
from arviz_cv.sample.tails import safe_order
from arviz_cv.stein.bases.custom import Basis, CustomColumns
from arviz_cv.stein.bases.kernel import Kernel
from arviz_cv.stein.bases.polynomial import Polynomial
from arviz_cv.stein.bases.rbf import RBF
from arviz_cv.stein.pilot import Pilot

SUFFICIENT_ORDER = 4
"""Tails that allow this order are light, and the draws cannot tell how much more they allow."""


def held_order(basis: object, pilot: Pilot) -> int | None:
    """The order that the tails allow, if a polynomial asks for more."""
    if not isinstance(basis, Polynomial):
        return None
    order = safe_order(pilot.sample.fields["position"], lenient=True)
    return order if order < min(basis.order, SUFFICIENT_ORDER) else None


def check_basis(basis: object, pilot: Pilot, held: int | None) -> list[Finding]:
    """A polynomial that was ``held`` to some order, or local fields on separated modes."""
    if held is not None:
        return [Finding(Kind.ORDER_HELD, Effect.FEWER_FIELDS, {"order": held})]
    if isinstance(basis, RBF | Kernel) and has_gap(pilot.rows):
        return [Finding(Kind.VALLEY, Effect.NOTE)]
    return []


def check_user_columns(basis: object, pilot: Pilot, time: float) -> list[Finding]:
    """Control variates of the user's own that do not average to zero."""
    if not isinstance(basis, Basis):
        return []
    columns = CustomColumns(basis)(pilot.rows)
    scores, limit = mean_scores(columns.reshape(-1, *pilot.sample.shape), time, len(columns))
    worst = int(np.abs(scores).argmax())
    figures = {"column": worst, "basis": type(basis).__name__, "z": scores[worst]}
    return [] if abs(scores[worst]) <= limit else [Finding(Kind.USER_COLUMN, Effect.PLAIN, figures)]
