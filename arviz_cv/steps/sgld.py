"""Stochastic gradient Langevin dynamics."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy

from arviz_cv.errors import ControlVariateError, ControlVariateWarning, require_choice
from arviz_cv.model.minibatch import Batches, Minibatched
from arviz_cv.sample.sample import Array
from arviz_cv.sample.transitions import Scheme
from arviz_cv.steps.adaptation import Adaptation
from arviz_cv.steps.base import Point
from arviz_cv.steps.kernels import Metric, State
from arviz_cv.steps.langevin import ULA

INFLATION = 0.04
"""The share by which a chosen step may inflate a variance."""
MOST_TUNED = 500
SEARCHES = 5
"""For the mode. Each begins where the last ended."""
MOST_PASSES = 1000
"""Over the data, in one search."""
SETTLED = 0.01
"""A search that raises the log density by less than this has begun at the mode."""


class _Memory(NamedTuple):
    """What a chain has read of the data."""

    counts: list[int]
    mode: Array
    at_mode: Array
    """The log density and the gradient there. Both are empty where no mode is needed."""
    table: tuple[Array, Array] | None
    """SAGA's: those of each fixed batch when it was last seen, and their mean."""


class SGLD(ULA):
    """`ULA` with gradients from minibatches, for a model that uses ``pm.Minibatch``.

    Each draw records a second gradient, from a batch of its own, for ``method="esvm"``. Without
    ``step_size``, each chain starts at the mode that its initial point leads to, takes its
    preconditioner from the curvature there, and a step that inflates variances by about 4%.

    Parameters
    ----------
    vars, step_size, preconditioner, decay, model, rng, blocked, compile_kwargs, initial_point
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
        **options: Any,
    ) -> None:
        require_choice("estimator", estimator, ["plain", "fixed-point", "saga"])
        self._estimator = estimator
        super().__init__(
            vars,
            step_size=step_size,
            preconditioner=preconditioner,
            decay=decay,
            model=model,
            rng=rng,
            **options,
        )

    def _compile(self, model: Any, point: Point, options: dict[str, Any]) -> None:
        if self._others:
            raise ControlVariateError(
                f"SGLD must move every variable, but {self._others} are left."
            )
        if self._form and self._dimension > MOST_TUNED:
            raise _no_mode()
        self._function = Minibatched(model, point, options)

    @property
    def _batches(self) -> Batches:
        return Batches(self._function, *self._memory.counts)

    def reset_tuning(self) -> None:
        """Forget the previous chain. Nothing is tuned on the draws."""
        super().reset_tuning()
        self._adaptation.target = self._adaptation.form = None

    def _begin(self, x: Array) -> State:
        """Reads the data, and seeks the mode from this chain's start."""
        counts = self._function.counts()
        batches = Batches(self._function, *counts)

        def exactly(x: Array) -> State:
            value = batches.exact(x)
            return State(x, value[0], value[1:])

        x = self._left(x, exactly).position
        self._memory = _Memory(counts, x[:0], x[:0], None)
        if self._form or not self._step_size or self._estimator == "fixed-point":
            mode = _find_mode(batches, x)
            self._memory = _Memory(counts, mode, batches.exact(mode), None)
            x = x if self._step_size else mode
        self._memory = self._memory._replace(table=self._table(x))
        metric = self._metric
        if self._form:
            metric = _curvature(batches, self._memory.mode, self._form == "diag")
        step = self._step_size or self._safe_step(metric)
        self._adaptation = Adaptation(step, metric, None, None)
        return self._evaluate(x)

    def _safe_step(self, metric: Metric) -> float:
        """A variance grows by h (curvature + noise) / 2, both measured in the metric."""
        rng = np.random.default_rng(0)
        half = metric.half
        _, mode, at_mode, _ = self._memory
        direction = rng.standard_normal(self._dimension)
        curvature = 1.0
        for _ in range(8):  # power iteration
            shift = 1e-3 * half(direction / np.linalg.norm(direction))
            direction = 1e3 * half((at_mode - self._batches.exact(mode + shift))[1:])
            curvature = float(np.linalg.norm(direction))
        noise = []
        for _ in range(30):
            offset = half(rng.standard_normal(self._dimension)) * (2 / curvature) ** 0.5
            first, second = (self._gradient(mode + offset, rng, False) for _ in range(2))
            noise.append(np.mean(half((first - second)[1:]) ** 2) / 2)
        step = float(2 * INFLATION / (curvature + np.mean(noise)))
        if not step > 0:
            raise _no_mode()
        return step

    def _table(self, x: Array) -> tuple[Array, Array] | None:
        if self._estimator != "saga":
            return None
        table = np.array([self._batches.block(x, k) for k in range(self._batches.blocks)])
        return table, table.mean(0)

    def _gradient(self, x: Array, rng: np.random.Generator, learn: bool) -> Array:
        batches = self._batches
        if self._estimator == "saga":
            table, mean = self._memory.table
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
        return batches(x, index) - batches(self._memory.mode, index) + self._memory.at_mode

    def _evaluate(self, x: Array) -> State:
        x = x.astype(self._dtype)
        value = self._gradient(x, self.rng, learn=True)
        return State(x, value[0], value[1:])

    def _move(self, state: State) -> tuple[State, dict[str, Any]]:
        state, stats = super()._move(state)
        return state, stats | {
            "gradient": self._gradient(state.position, self.rng, learn=False)[1:]
        }


def _find_mode(batches: Batches, start: Array) -> Array:
    """It warns if the search does not converge."""

    def loss(x: Array) -> tuple[float, Array]:
        value = -batches.exact(x)
        return value[0], value[1:]

    x, depth = start, np.inf
    for _ in range(SEARCHES):
        found = scipy.optimize.minimize(
            loss, x, jac=True, method="L-BFGS-B", options={"maxfun": MOST_PASSES}
        )
        if not np.isfinite(found.fun + found.jac.sum()):
            break
        x, rise, depth = found.x, depth - found.fun, found.fun
        # The slope is whitened by the search's own curvature, and so is twice the rise to come.
        if rise < SETTLED and (found.success or found.jac @ (found.hess_inv @ found.jac) < 1):
            return x
    warnings.warn(
        "SGLD's search for a mode did not converge, so its step or its fixed point may be poor. "
        "Pass initvals that are nearer to one, or a step_size.",
        ControlVariateWarning,
        stacklevel=2,
    )
    return x


def _curvature(batches: Batches, mode: Array, diagonal: bool) -> Metric:
    """The inverse of the Hessian at the mode, by differences of exact gradients."""
    shift = np.finfo(batches.model.dtype).eps ** (1 / 3)
    here = batches.exact(mode)[1:]
    hessian = np.array([here - batches.exact(mode + e)[1:] for e in shift * np.eye(len(mode))])
    hessian = (hessian + hessian.T) / (2 * shift)
    if not (np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min() > 0):
        raise _no_mode()
    return Metric.of(1 / np.diag(hessian) if diagonal else np.linalg.inv(hessian))


def _no_mode() -> ControlVariateError:
    return ControlVariateError(
        f"SGLD tunes itself from a mode, in up to {MOST_TUNED} dimensions, and found none that "
        "serves from the chain's starting point. Pass other initvals; or step_size, and a "
        "preconditioner if the scales differ."
    )
