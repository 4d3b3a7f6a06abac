"""Stochastic gradient Langevin dynamics."""

from typing import Any

import numpy as np
import scipy

from arviz_cv.errors import ControlVariateError, require_choice
from arviz_cv.model.minibatch import Batches
from arviz_cv.sample.sample import Array
from arviz_cv.sample.transitions import Scheme
from arviz_cv.steps.base import Point
from arviz_cv.steps.kernels import Metric, State
from arviz_cv.steps.langevin import ULA

INFLATION = 0.04
"""The share by which a chosen step may inflate a variance."""
MOST_TUNED = 500


class SGLD(ULA):
    """`ULA` with gradients from minibatches, for a model that uses ``pm.Minibatch``.

    Each draw records a second gradient, from a batch of its own, for ``method="esvm"``. Without
    ``step_size``, the chain starts at the mode, takes its preconditioner from the curvature
    there, and a step that inflates variances by about 4%.

    Parameters
    ----------
    vars, step_size, preconditioner, decay, model, rng
        As for `ULA`. It must move all the variables.
    estimator : {"plain", "fixed-point", "saga"}
        ``"fixed-point"`` subtracts each batch's gradient at the mode, and ``"saga"`` the one it
        had when last seen. Both are far less noisy, and so allow a longer step.

    Examples
    --------
    >>> with pm.Model():
    ...     batch = pm.Minibatch(np.linspace(2, 4, 100), batch_size=10)
    ...     _ = pm.Normal("y", pm.Normal("x"), observed=batch, total_size=100)
    ...     trace = pm.sample(500, step=azcv.SGLD(), cores=1, random_seed=1, progressbar=False)
    >>> trace["sample_stats"]["noise"].shape[1:]
    (500, 1)
    """

    name = "sgld"
    _scheme = Scheme.SGLD

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float | None = None,
        preconditioner: Any = "auto",
        estimator: str = "plain",
        decay: float = 0.0,
        model: Any = None,
        rng: Any = None,
    ) -> None:
        require_choice("estimator", estimator, ["plain", "fixed-point", "saga"])
        self._estimator = estimator
        self._from_mode = step_size is None
        super().__init__(
            vars,
            step_size=step_size,
            preconditioner=preconditioner,
            decay=decay,
            model=model,
            rng=rng,
        )

    def _compile(self, model: Any, point: Point) -> None:
        if self._others:
            raise ControlVariateError(
                f"SGLD must move every variable, but {self._others} are left."
            )
        self._function = batches = Batches(model, point)
        if self._from_mode or self._form or self._estimator == "fixed-point":
            start = np.concatenate([point[name].ravel() for name in self._shapes])
            self._mode = _find_mode(batches, start)
            self._at_mode = batches.exact(self._mode)
        if self._form:
            self._metric = _curvature(batches, self._mode, self._form == "diag")
            self._form = None
        self._step_size = self._step_size or self._safe_step()

    def _safe_step(self) -> float:
        """A variance grows by h (curvature + noise) / 2, both measured in the metric."""
        rng = np.random.default_rng(0)
        half = self._metric.half
        batches = self._function
        direction = rng.standard_normal(self._dimension)
        curvature = 1.0
        for _ in range(8):  # power iteration
            shift = 1e-3 * half(direction / np.linalg.norm(direction))
            direction = 1e3 * half((self._at_mode - batches.exact(self._mode + shift))[1:])
            curvature = float(np.linalg.norm(direction))
        self._memory = self._table(self._mode)
        noise = []
        for _ in range(30):
            offset = half(rng.standard_normal(self._dimension)) * (2 / curvature) ** 0.5
            first, second = (self._gradient(self._mode + offset, rng, False) for _ in range(2))
            noise.append(np.mean(half((first - second)[1:]) ** 2) / 2)
        return float(2 * INFLATION / (curvature + np.mean(noise)))

    def _table(self, x: Array) -> tuple[Array, Array] | None:
        if self._estimator != "saga":
            return None
        table = np.array([self._function.block(x, k) for k in range(self._function.blocks)])
        return table, table.mean(0)

    def _gradient(self, x: Array, rng: np.random.Generator, learn: bool) -> Array:
        batches = self._function
        if self._estimator == "saga":
            table, mean = self._memory
            number = int(rng.integers(batches.blocks))
            change = batches.block(x, number) - table[number]
            estimate = change + mean
            if learn:
                table[number] += change
                mean += change / len(table)
            return estimate
        index = batches.random(rng)
        if self._estimator == "plain":
            return batches(x, index)
        return batches(x, index) - batches(self._mode, index) + self._at_mode

    def _evaluate(self, x: Array) -> State:
        if self._state is None and self._memory is None:
            x = self._mode if self._from_mode else x
            self._memory = self._table(x) or ()
        x = x.astype(self._dtype)
        value = self._gradient(x, self.rng, learn=True)
        return State(x, value[0], value[1:])

    def _move(self, state: State) -> tuple[State, dict[str, Any]]:
        state, stats = super()._move(state)
        return state, stats | {
            "gradient": self._gradient(state.position, self.rng, learn=False)[1:]
        }

    def reset_tuning(self) -> None:
        """Forget the previous chain."""
        super().reset_tuning()
        self._memory = None


def _find_mode(batches: Batches, start: Array) -> Array:
    def loss(x: Array) -> tuple[float, Array]:
        value = -batches.exact(x)
        return value[0], value[1:]

    return scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x


def _curvature(batches: Batches, mode: Array, diagonal: bool) -> Metric:
    """The inverse of the Hessian at the mode, by differences of exact gradients."""
    if len(mode) <= MOST_TUNED:
        shift = np.finfo(batches.dtype).eps ** (1 / 3)
        here = batches.exact(mode)[1:]
        hessian = np.array([here - batches.exact(mode + e)[1:] for e in shift * np.eye(len(mode))])
        hessian = (hessian + hessian.T) / (2 * shift)
        if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min() > 0:
            return Metric.of(1 / np.diag(hessian) if diagonal else np.linalg.inv(hessian))
    raise ControlVariateError(
        f"SGLD tunes itself from a mode, in up to {MOST_TUNED} dimensions, and found none that "
        "serves. Pass step_size, and a preconditioner if the scales differ."
    )
