"""Whether the importance sample that the user asked for could be drawn."""

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.store.learned import Learned


def check_points(learned: Learned, asked: int | None) -> list[Finding]:
    """The Plan knows why not."""
    plan = learned.plan
    if not asked:
        return []
    if plan is None or (learned.has_points and plan.points != asked):
        reason = "the trace has another, and no model is at hand; pass the model"
    elif learned.has_points:
        return []
    else:
        reason = plan.trials[0].remark
    return [Finding(Kind.NO_POINTS, Effect.NOTE, {"reason": reason})]
