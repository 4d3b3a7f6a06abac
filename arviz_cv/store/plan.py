"""The record of what was tried on a posterior, and the attr that holds it."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

IMPORTANCE = "importance sample"
EASY = "polynomials on the draws leave next to nothing"


class Trial(NamedTuple):
    """One method, with what it was found to gain or why it was left."""

    method: str
    kept: bool
    remark: str
    gain: float = np.nan
    """Of the entry that gains least, if that is known before the fit on the draws."""


class Plan(NamedTuple):
    """What was decided when the gradients were added."""

    trials: Sequence[Trial]
    evaluations: float = np.nan
    """The work of all trials, in gradients of the model."""
    sampler: float = np.nan
    """The gradients that the sampler took for the draws."""
    points: int | None = None
    """How many the user asked for."""

    @property
    def is_easy(self) -> bool:
        """Whether an importance sample was left only because the means do not need one."""
        return self.trials[0].remark == EASY

    @classmethod
    def barred(cls, reason: str) -> "Plan":
        """For draws on which nothing can be tried."""
        return cls([Trial(IMPORTANCE, False, reason)])


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def plan_text(plan: Plan) -> str:
    """As JSON."""
    trials = [
        {"method": method, "kept": kept, "remark": remark, "least_gain": _number(gain)}
        for method, kept, remark, gain in plan.trials
    ]
    costs = {"evaluations": _number(plan.evaluations), "sampler_gradients": _number(plan.sampler)}
    return json.dumps({"trials": trials, "importance_points": plan.points} | costs)


def read_plan(text: Any) -> Plan | None:
    """The reverse. None for a trace that has none."""
    if not isinstance(text, str):
        return None
    stored = json.loads(text)
    trials = [
        Trial(each["method"], each["kept"], each["remark"], each["least_gain"] or np.nan)
        for each in stored["trials"]
    ]
    costs = (stored[name] or np.nan for name in ("evaluations", "sampler_gradients"))
    return Plan(trials, next(costs), next(costs), stored["importance_points"])
