"""Whether the importance sample that the user asked for could be drawn."""

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.traces.learned import Learned


def check_points(learned: Learned, asked: int | None) -> list[Finding]:
    """The Plan knows why not."""
    if not asked or (learned.integrated is not None and learned.integrated.hyper is not None):
        return []
    return [Finding(Kind.NO_POINTS, Effect.NOTE, {"reason": why_no_sample(learned)})]


def why_no_sample(learned: Learned) -> str:
    """For a trace that has none."""
    if learned.plan is None:
        return "the trace's gradients are from an earlier release, or from joined runs"
    return learned.plan.trials[0].remark
