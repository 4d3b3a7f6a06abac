"""The ``gradients`` group from a PyMC model, which is first checked against the trace."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.sample import Array
from arviz_cv.models import intercepts
from arviz_cv.models.density import Density
from arviz_cv.models.points import Evaluator
from arviz_cv.models.switches import Switches
from arviz_cv.models.variables import Unconstrain, free_variables, minibatch_nodes, require_model
from arviz_cv.models.walls import find_walls
from arviz_cv.traces.container import Trace
from arviz_cv.traces.free_draws import free_draws, parameter_labels
from arviz_cv.traces.gradient_group import PARAMETER, make_gradients, require_finite
from arviz_cv.traces.layout import precision
from arviz_cv.traces.lazy import blockwise, compute, is_lazy
from arviz_cv.traces.model_match import Evidence
from arviz_cv.traces.progress import progress
from arviz_cv.traces.record import Record
from arviz_cv.traces.sampler_gradients import sampler_gradients

_CHECKED_DRAWS = 2000
_INTERPRETED_DRAWS = 24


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

    evidence = Evidence.of(idata, record, model, seen)
    evaluator = Evaluator(variables, Unconstrain(model))
    points = evidence.attempt(evaluator.points, *loaded)
    moving = [v for v in variables if v.continuous]
    named = [
        parameter_labels(v.value_name, draws[v.name], points.shapes[v.value_name]) for v in moving
    ]
    labels = [label for part in named for label in part]
    require_finite(points.x, np.zeros(len(labels)), labels)
    first = {v.value_name: points.first[v.value_name].astype(v.dtype) for v in variables}
    compiled = cache(partial(Density, model, first))

    terms = intercepts.candidates(points.shapes)
    if terms and evidence.recorded is not None and not (points.discrete or evidence.changed):
        shear = evidence.attempt(
            intercepts.find_shear, compiled(), points.x, evidence.recorded, *terms
        )
        evaluator = replace(evaluator, shear=shear)
        points = evaluator.points(*loaded)

    checked: Any = slice(None)
    stored = sampler_gradients(record, points.x, seen)
    if stored is not None:
        checked = np.linspace(0, len(points.x) - 1, _INTERPRETED_DRAWS).astype(int)
        density, few = Density(model, first, few=True), points.some(checked)
        values, slopes = evidence.attempt(density, few.x, few.discrete)
        theirs = compute(stored[1][seen])[0].reshape(points.x.shape)
        if not (np.abs(theirs[checked] - slopes) <= 1e-7 * np.abs(theirs).mean(0)).all():
            stored, checked = None, slice(None)
    if stored is None:
        with progress("Gradients", len(points.x), progressbar) as advance:
            density = compiled()
            values, slopes = evidence.attempt(density, points.x, points.discrete, advance)
    epsilon = max(precision(a.dtype) for a in (*arrays, density))
    mismatch = evidence.compare(values, checked, density, points, epsilon)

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
    ).assign_coords(source=(PARAMETER, owners))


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
