"""The Langevin algorithms, with and without Metropolis' adjustment."""

from typing import Any

import numpy as np

from arviz_cv.errors import ControlVariateError, require_between
from arviz_cv.sample.transitions import Scheme
from arviz_cv.steps.base import RecordingStep
from arviz_cv.steps.kernels import State, langevin_correction, metropolis

ULA_SHARE = 0.1
"""ULA's step as a share of MALA's tuned one, and at most this. A variance grows by about h / 2."""


class LangevinStep(RecordingStep):
    """Proposes x + h M s + √(2h) M^½ z."""

    def _start(self) -> tuple[float, float]:
        return 0.5 * self._dimension ** (-1 / 3), 0.6

    def _propose(self, state: State, step: float) -> tuple[State, dict[str, Any]]:
        metric = self._adaptation.metric
        noise = self.rng.standard_normal(self._dimension)
        kick = (2 * step) ** 0.5 * metric.half(noise)
        x = state.position + step * metric.full(state.gradient) + kick
        new = self._evaluate(x) if np.isfinite(x).all() else State(x, -np.inf, x)
        return new, {"noise": noise, "kick": kick, "step_size": step}

    def _adjusted(self, state: State) -> tuple[State, dict[str, Any]]:
        step = self._adaptation.step
        metric = self._adaptation.metric
        new, stats = self._propose(state, step)
        correction = langevin_correction(state, new, stats["noise"], step, metric)
        state, decision = metropolis(
            state, new, new.logp - state.logp + correction, self.rng.random()
        )
        return self._with_drift(state, stats | decision)

    def _with_drift(self, state: State, stats: dict[str, Any]) -> tuple[State, dict[str, Any]]:
        drift = self._adaptation.metric.full(state.gradient)
        return state, stats | {"gradient": state.gradient, "drift": drift}


class MALA(LangevinStep):
    """The Metropolis-adjusted Langevin algorithm, for ``pm.sample(step=...)``.

    It proposes x + h M s + √(2h) M^½ z, where s is the gradient of the log density on the
    unconstrained scale, and records what martingale control variates need.

    Parameters
    ----------
    vars : list of variables, optional
        The variables to sample; by default all that are continuous.
    step_size : float, optional
        h. By default it is tuned, and then frozen.
    preconditioner : "auto", "diag", "full" or array
        M, as a matrix or its diagonal, or the form in which to tune it. ``"auto"`` is the
        identity when ``step_size`` is given, and otherwise full up to 50 dimensions.
    model : pymc.Model, optional
        Taken from the ``with`` block when left out.
    rng : int or numpy.random.Generator, optional
        For use outside ``pm.sample``, which seeds each chain itself.
    blocked, compile_kwargs, initial_point
        As on PyMC's own steps. With ``blocked=False`` each variable gets a step of its own.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Normal("x", 3, 1)
    ...     trace = pm.sample(500, step=azcv.MALA(), cores=1, random_seed=1, progressbar=False)
    >>> trace = azcv.add_control_variates(trace, method="martingale")
    >>> round(float(trace["cv_stats"]["x"].sel(summary="mean")))
    3
    """

    name = "mala"
    _scheme = Scheme.MALA

    def _move(self, state: State) -> tuple[State, dict[str, Any]]:
        return self._adjusted(state)


class ULA(LangevinStep):
    """The unadjusted Langevin algorithm: `MALA`'s proposal, always accepted.

    Its draws follow a law that differs from the posterior by about ``step_size``. Without one,
    it tunes as MALA and then takes a tenth of that step.

    Parameters
    ----------
    vars, step_size, preconditioner, model, rng, blocked, compile_kwargs, initial_point
        As for `MALA`.
    decay : float
        α, from 0 to 1, in the decreasing steps h k^-α. Estimates then weight each draw by its
        step. k counts from the first draw, or from the end of tuning if the step is tuned.

    Examples
    --------
    >>> with pm.Model():
    ...     _ = pm.Normal("x", 3, 1)
    ...     trace = pm.sample(500, step=azcv.ULA(), cores=1, random_seed=1, progressbar=False)
    >>> trace["sample_stats"]["noise"].shape[1:]
    (500, 1)
    """

    name = "ula"
    _scheme = Scheme.ULA

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float | None = None,
        preconditioner: Any = "auto",
        decay: float = 0.0,
        model: Any = None,
        rng: Any = None,
        **options: Any,
    ) -> None:
        if decay not in (0, 1):
            require_between("decay", decay, 0, 1)
        self._decay = decay
        super().__init__(
            vars,
            step_size=step_size,
            preconditioner=preconditioner,
            model=model,
            rng=rng,
            **options,
        )

    def _move(self, state: State) -> tuple[State, dict[str, Any]]:
        if self._adaptation.target:
            return self._adjusted(state)
        step = self._adaptation.step * (self._iteration + 1) ** -self._decay
        new, stats = self._propose(state, step)
        if not (new.sound and np.abs(new.position).max() < 1e30):
            raise ControlVariateError(
                f"{self._scheme.name} blew up, or left the support, with step_size={step:g}. "
                "Use a smaller step_size, or leave it out to have it tuned."
            )
        return self._with_drift(new, stats)

    def stop_tuning(self) -> None:
        """Freeze the step and the preconditioner."""
        tuned = self._adaptation.target is not None
        super().stop_tuning()
        if tuned:
            self._adaptation.step = ULA_SHARE * min(self._adaptation.step, 1.0)
            self._iteration = 0
