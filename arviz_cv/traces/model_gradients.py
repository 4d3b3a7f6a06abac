"""The ``gradients`` group from a PyMC model, which is first checked against the trace."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.sample import Array
from arviz_cv.models.agreement import changed_data, disagreement, rounding_noise
from arviz_cv.models.density import Density
from arviz_cv.models.switches import Switches
from arviz_cv.models.variables import (
    FreeVariable,
    Unconstrain,
    free_variables,
    minibatch_nodes,
    require_model,
)
from arviz_cv.models.walls import find_walls
from arviz_cv.traces.container import Trace, group
from arviz_cv.traces.free_draws import free_draws, parameter_labels
from arviz_cv.traces.gradient_group import make_gradients, require_finite
from arviz_cv.traces.layout import precision
from arviz_cv.traces.lazy import blockwise, compute, is_lazy
from arviz_cv.traces.progress import progress
from arviz_cv.traces.record import Record
from arviz_cv.traces.sampler_gradients import sampler_gradients

_CHECKED_DRAWS = 2000
_INTERPRETED_DRAWS = 24


@dataclass(frozen=True)
class _Points:
    """Draws on the unconstrained scale, with chain and draw flattened."""

    x: Array
    discrete: Mapping[str, Array]
    shapes: Mapping[str, tuple[int, ...]]

    def some(self, chosen: Any) -> "_Points":
        held = {name: value[chosen] for name, value in self.discrete.items()}
        return replace(self, x=self.x[chosen], discrete=held)

    @property
    def first(self) -> dict[str, Array]:
        edges = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(self.x[0], edges[:-1]), strict=True)
        point = {name: part.reshape(shape) for (name, shape), part in parts}
        return point | {name: np.array(value[0]) for name, value in self.discrete.items()}


@dataclass(frozen=True)
class _Evaluator:
    """From chunks of the free variables to positions and gradients. Dask may pickle it."""

    variables: list[FreeVariable]
    unconstrain: Unconstrain
    density: Density | None = None

    def points(self, *arrays: Array) -> _Points:
        flat = [a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for a in arrays]
        values = self.unconstrain({v.name: a for v, a in zip(self.variables, flat, strict=True)})
        moving = {v.value_name: values[v.name] for v in self.variables if v.continuous}
        held = {
            v.value_name: values[v.name].astype(v.dtype) for v in self.variables if not v.continuous
        }
        x = np.concatenate([a.reshape(len(a), -1) for a in moving.values()], axis=1, dtype=float)
        return _Points(x, held, {name: a.shape[1:] for name, a in moving.items()})

    def __call__(self, *arrays: Array) -> Array:
        assert self.density is not None
        points = self.points(*arrays)
        gradient = self.density(points.x, points.discrete)[1]
        return np.hstack([points.x, gradient]).reshape(*arrays[0].shape[:2], -1)


def model_gradients(
    idata: Trace, posterior: xr.Dataset, record: Record, model: Any, progressbar: bool
) -> xr.Dataset:
    """Evaluate the model at the draws, or reuse the sampler's gradients if they are right."""
    variables = free_variables(require_model(model))
    if minibatch_nodes(model):
        raise ControlVariateError(
            "The model uses pm.Minibatch, so its gradient is random. Sample it with step=SGLD(), "
            "or pass the same model built on all the data."
        )
    draws = free_draws(posterior, variables, model.coords)
    arrays = [variable.data for variable in draws.values()]
    chains, length = arrays[0].shape[:2]
    lazy = any(map(is_lazy, arrays))
    seen = np.s_[:, :: max(1, chains * length // _CHECKED_DRAWS) if lazy else 1]
    loaded = compute(*(array[seen] for array in arrays))
    for name, array in zip(draws, loaded, strict=True):
        if not np.isfinite(array).all():
            raise ControlVariateError(f"Some draws of {name} are not finite. Drop those draws.")

    changed = changed_data(model, _stored_data(idata))
    evaluator = _Evaluator(variables, Unconstrain(model))
    points = _unless_other_model(changed, evaluator.points, *loaded)
    moving = [v for v in variables if v.continuous]
    named = [
        parameter_labels(v.value_name, draws[v.name], points.shapes[v.value_name]) for v in moving
    ]
    labels = [label for part in named for label in part]
    require_finite(points.x, np.zeros(len(labels)), labels)
    first = {v.value_name: points.first[v.value_name].astype(v.dtype) for v in variables}
    epsilon = max(precision(a.dtype) for a in arrays)

    checked: Any = slice(None)
    stored = sampler_gradients(record, points.x, seen)
    if stored is not None:
        checked = np.linspace(0, len(points.x) - 1, _INTERPRETED_DRAWS).astype(int)
        density, few = Density(model, first, few=True), points.some(checked)
        values, slopes = _unless_other_model(changed, density, few.x, few.discrete)
        theirs = compute(stored[1][seen])[0].reshape(points.x.shape)
        if not _close(theirs, checked, slopes):
            stored, checked = None, slice(None)
    if stored is None:
        with progress("Gradients", len(points.x), progressbar) as advance:
            density = Density(model, first)
            values, slopes = _unless_other_model(
                changed, density, points.x, points.discrete, advance
            )
    epsilon = max(epsilon, precision(density.dtype))
    mismatch = _compare(record, seen, checked, values, density, points, epsilon, changed)

    if stored is None and lazy:
        require_finite(points.x, slopes, labels)
        both = blockwise(replace(evaluator, density=density), arrays, 2 * len(labels))
        stored = both[..., : len(labels)], both[..., len(labels) :]
    elif stored is None:
        stored = points.x.reshape(chains, length, -1), slopes.reshape(chains, length, -1)

    pilot = points.some(slice(None, None, max(1, len(points.x) // _CHECKED_DRAWS)))
    walls = find_walls(Switches(model, points.shapes), density, pilot.x, pilot.discrete)
    sizes = [len(part) for part in named]
    owners = np.repeat([v.name for v in moving], sizes)
    circular = np.repeat([v.circular for v in moving], sizes)
    return make_gradients(
        posterior,
        *stored,
        labels,
        blocked=walls.blocked | circular,
        doubt=_doubt(owners[walls.blocked & ~circular], owners[circular]),
        bias=max(walls.bias, mismatch),
        epsilon=epsilon,
        discrete=[v.name for v in variables if not v.continuous],
    ).assign_coords(source=("unconstrained_parameter", owners))


def _close(theirs: Array, checked: Array, ours: Array) -> bool:
    return bool((np.abs(theirs[checked] - ours) <= 1e-7 * np.abs(theirs).mean(0)).all())


def _stored_data(idata: Trace) -> dict[str, Array]:
    groups = [group(idata, name) for name in ("constant_data", "observed_data")]
    return {str(k): v.values for g in groups if g is not None for k, v in g.data_vars.items()}


def _other_model(evidence: str, changed: list[str]) -> ControlVariateError:
    data = f" The data {changed} differ from those stored in the trace." if changed else ""
    return ControlVariateError(
        f"The model is not the one that was sampled. {evidence}{data} If pm.set_data was called "
        "since, restore the data, or call add_gradients before changing it. Bambi shifts its "
        "intercept after sampling unless center_predictors=False."
    )


def _unless_other_model(changed: list[str], function: Callable[..., Any], *args: Any) -> Any:
    try:
        return function(*args)
    except (ValueError, IndexError, TypeError, AssertionError) as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise _other_model(f"It cannot be evaluated at the draws ({reason}).", changed) from error


def _compare(
    record: Record,
    seen: Any,
    checked: Any,
    values: Array,
    density: Density,
    points: _Points,
    epsilon: float,
    changed: list[str],
) -> float:
    """Refuse another model. Returns the part of the log density that is left in doubt."""
    if (values == -np.inf).any():
        raise _other_model("It gives some of the draws a density of zero.", changed)
    name = next(
        (n for n in ("lp", "logp") if n in record.stats and record.stats[n].ndim == 2), None
    )
    recorded = np.zeros(1) if name is None else compute(record[name][seen])[0].ravel()[checked]
    if not (np.isfinite(recorded).all() and np.isfinite(values).all() and np.ptp(recorded) > 0):
        if changed:
            raise _other_model("The trace holds no log density to compare.", changed)
        return 0.0
    gap = disagreement(values, recorded)
    if gap < 1e-10:
        return 0.0
    if (recorded == recorded.astype(np.float32)).all():
        epsilon = precision(np.float32)
    if gap > 1e-9 + 10 * rounding_noise(density, points.x, points.discrete, epsilon):
        raise _other_model(
            f"Its log density differs from the recorded {name} by {gap:.1g} from draw to draw, "
            "as with another prior or other data.",
            changed,
        )
    return gap if epsilon < 1e-10 else 0.0


def _doubt(walled: Array, circular: Array) -> str:
    reasons = []
    if len(walled):
        reasons.append(
            f"the log density has a wall or jump in {', '.join(dict.fromkeys(walled))}, so no "
            "field may move it; use a transform for bounds, or smooth the jump"
        )
    if len(circular):
        reasons.append(
            f"{', '.join(dict.fromkeys(circular))} is circular, so no field may move it; "
            "an angle that stays away from ±π can be given an unbounded prior instead"
        )
    return "; ".join(reasons)
