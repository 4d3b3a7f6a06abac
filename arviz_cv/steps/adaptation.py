"""Tuning of the step and the preconditioner, without knowing how long tuning will last."""

from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.step_sizes import DualAverageAdaptation

from arviz_cv.sample.frames import whitening_frame
from arviz_cv.sample.sample import Array
from arviz_cv.steps.kernels import Metric, State

MOST_FULL = 50
"""Up to this many dimensions, "auto" learns a full preconditioner."""
_GROWTH = 1.4
_SETTLING = 40
_MOST_KEPT = 2000


@dataclass
class Adaptation:
    """The preconditioner is renewed at growing intervals, and the step follows it."""

    step: float
    metric: Metric
    target: float | None
    """The acceptance rate to aim for, or None to keep the step."""
    form: str | None
    """One of "auto", "diag" and "full", or None to keep the preconditioner."""
    count: int = 0
    since: int = 0
    due: int = 25
    history: list[State] = field(default_factory=list)
    settled: tuple[float, Metric] | None = None
    averaging: DualAverageAdaptation | None = None

    def update(self, state: State, rate: float) -> None:
        """Learn from one tuning step."""
        self.count = self.count + 1
        self.since = self.since + 1
        if self.target is not None:
            self.averaging = self.averaging or _averaging(self.step, self.target)
            self.averaging.update(rate, True)
            self.step = float(self.averaging.current(True))
        if self.form is None:
            return
        self.history.append(state)
        if self.count == self.due:
            self.due = max(self.count + 25, int(_GROWTH * self.count))
            self.settled = self._averaged(), self.metric
            self.history = self.history[-min(self.count // 2, _MOST_KEPT) :]
            renewed = _estimate(self.history, self.form, self.metric)
            if self.target is not None:
                self.step = self.settled[0] * _size_ratio(self.metric, renewed)
            self.metric = renewed
            self.averaging = None
            self.since = 0

    def freeze(self) -> None:
        """End tuning, on the last preconditioner whose step has had time to settle."""
        self.step = self._averaged()
        if self.settled and self.since < min(_SETTLING, self.count // 5):
            self.step, self.metric = self.settled
        self.target, self.form, self.averaging, self.settled, self.history = (*[None] * 4, [])

    def _averaged(self) -> float:
        return float(self.averaging.current(False)) if self.averaging else self.step


def _averaging(step: float, target: float) -> DualAverageAdaptation:
    return DualAverageAdaptation(step / 5, target, gamma=0.15, k=0.75, t0=10)


def _variances(metric: Metric) -> Array:
    return metric.root**2 if metric.root.ndim == 1 else (metric.root**2).sum(1)


def _size_ratio(old: Metric, new: Metric) -> float:
    """Keeps the moves about as long as they were, as the step's next starting point."""
    return float(np.exp(np.mean(np.log(_variances(old) / _variances(new)))))


def _estimate(history: list[State], form: str, previous: Metric) -> Metric:
    """With gradients, the metric that matches the draws' spread to the score's."""
    x = np.array([s.position for s in history])
    score = np.array([s.gradient for s in history])
    moves = int(np.diff(x, axis=0).any(1).sum())
    dimension = x.shape[1]
    if moves < 4 or not (x.var(0) > 0).all():
        return previous
    full = form == "full" or (form == "auto" and dimension <= MOST_FULL)
    if not (score.var(0) > 0).all():
        weight = moves / (moves + 2 * dimension**2)
        covariance = (
            weight * np.atleast_2d(np.cov(x.T)) + (1 - weight) * np.diag(x.var(0))
            if full
            else x.var(0)
        )
        return Metric.of(covariance)
    if full and moves > 3 * dimension:
        dual = whitening_frame(x, score=score).dual
        return Metric.of(dual.T @ dual)
    return Metric.of(x.std(0) / score.std(0))
