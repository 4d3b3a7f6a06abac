"""Random-walk Metropolis."""

from typing import Any

from arviz_cv.sample.transitions import Scheme
from arviz_cv.steps.base import RecordingStep
from arviz_cv.steps.kernels import State, metropolis


class RWM(RecordingStep):
    """Random-walk Metropolis, for ``pm.sample(step=...)``. It proposes x + √h M^½ z.

    Neither it nor ``method="martingale"`` needs a gradient.

    Parameters
    ----------
    vars, step_size, preconditioner, model, rng, blocked, compile_kwargs, initial_point
        As for `MALA`.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Normal("x", 3, 1)
    ...     trace = pm.sample(500, step=azcv.RWM(), cores=1, random_seed=1, progressbar=False)
    >>> trace["sample_stats"]["noise"].shape[1:]
    (500, 1)
    """

    name = "rwm"
    _scheme = Scheme.RWM

    def _start(self) -> tuple[float, float]:
        return 2.38**2 / self._dimension, 0.234 + 0.2 / self._dimension

    def _move(self, state: State) -> tuple[State, dict[str, Any]]:
        step = self._adaptation.step
        noise = self.rng.standard_normal(self._dimension)
        kick = step**0.5 * self._adaptation.metric.half(noise)
        new = self._evaluate(state.position + kick)
        state, decision = metropolis(state, new, new.logp - state.logp, self.rng.random())
        return state, {"noise": noise, "kick": kick, "step_size": step} | decision
