"""Positions and gradients from a PyMC model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.mass.paths import DensityAtDraws
from arviz_cv.model import intercepts
from arviz_cv.model.absent import sampled_part
from arviz_cv.model.agreement import disagreement, signed
from arviz_cv.model.density import Compiled, Density
from arviz_cv.model.internals import minibatches
from arviz_cv.model.points import Evaluator, Positions
from arviz_cv.model.variables import (
    FreeVariable,
    describe,
    free_variables,
    unconstraining,
)
from arviz_cv.sample.precision import precision, precision_of
from arviz_cv.sample.sample import Array
from arviz_cv.sample.target import Target
from arviz_cv.sources.free_draws import axis_labels, free_draws
from arviz_cv.sources.progress import progress
from arviz_cv.sources.sampler import sampler_gradients
from arviz_cv.store.gradient_group import require_finite
from arviz_cv.store.layout import entry_labels
from arviz_cv.store.lazy import blockwise, compute, is_lazy, seen_draws
from arviz_cv.store.sampler_stats import SamplerStats

_INTERPRETED_DRAWS = 24
"""Enough to verify a sampler's gradients, and so few that compiling would not pay."""
_READ_DRAWS = 400
_CLEAR = 0.4
"""Standard deviations of a gap in the log density: four errors, at a hundred effective draws."""


class EvaluationError(Exception):
    """The model fails at the draws, as another model's shapes would make it."""


@dataclass(frozen=True)
class Evaluation:
    """A model at the draws."""

    position: Any
    gradient: Any
    """None if the model has none."""
    log_density: Any
    labels: list[str]
    axes: dict[str, list[Sequence[Any]]]
    """The labels along each axis of the continuous free variables."""
    owners: list[FreeVariable]
    """The free variable of each coordinate."""
    discrete: list[str]
    epsilon: float
    density: Density
    compiled: Compiled
    """The same, or if that is interpreted, one that compiles when it is first asked for."""
    seen: tuple[slice, slice]
    """The chains and draws of the ``points``: all, unless the trace is lazy."""
    points: Positions
    score: Array
    """The gradient at those."""
    values: Array
    recorded: Array | None
    """The sampler's log density, on the draws where ``values`` is the model's."""
    places: Array
    """Those draws, among the points."""
    doubts: Callable[[Array], Array]
    """From some of the points to how far the rounding of their draws may have moved them."""
    doubtful: list[str]
    """The variables whose labels can be read in two ways that the trace does not tell apart."""
    left_out: list[str]
    """The model's free variables that were not sampled."""
    rounded: float
    """The share of the draws that were stored on a bound."""
    on_a_bound: Array
    """The coordinates in which they were."""
    shifts: Sequence[intercepts.Shift]
    model: pm.Model
    """The whole model, with the data that were sampled."""
    points_of: Callable[[xr.Dataset], Positions]
    """From other values (chain, draw, ...) of the posterior's variables."""

    @cached_property
    def target(self) -> Target:
        """Of the `Positions.whole`, which have any discrete variables as further coordinates."""

        def function(whole: Array) -> tuple[Array, Array]:
            points = self.points.like(whole)
            values, score = self.compiled()(points.x, points.discrete)
            return values, np.c_[score, np.zeros(whole[:, score.shape[1] :].shape)]

        return self.density.target_of(function)

    @property
    def some_points(self) -> list[dict[str, Array]]:
        """Three of the draws, by the names of the model's value variables."""
        return self.points.some([0, len(self.points.x) // 2, -1]).named()

    @property
    def at_draws(self) -> DensityAtDraws:
        """The points, and the compiled density around each, with its discrete variables held."""

        @cache
        def around(draw: int) -> Target:
            return self.compiled().target({k: v[draw] for k, v in self.points.discrete.items()})

        def alike(draw: int) -> Target:
            return around(draw if self.discrete else 0)

        return DensityAtDraws(self.points.x, self.score, alike)


class Source(NamedTuple):
    """A model, and what is known of its bearing on the posterior."""

    model: pm.Model
    designs: list[Array] | None
    """The design matrices that Bambi centred, if its own model was given."""
    same_data: bool
    log_weights: Any = None
    """The log of its density over the one that was sampled."""


def evaluate_model(
    posterior: xr.Dataset, stats: SamplerStats, source: Source, progressbar: bool
) -> Evaluation:
    """Evaluate the model at the draws, or reuse the sampler's gradients if they are right."""
    if minibatches(source.model):
        raise ControlVariateError(
            "The model uses pm.Minibatch, so its gradient is random. Sample it with step=SGLD(), "
            "or pass the same model built on all the data."
        )
    model, read, rebuild, left_out = sampled_part(source.model, posterior.data_vars)
    variables = free_variables(model)
    evaluator = Evaluator(variables, [v.name for v in read], rebuild, unconstraining(model))
    described = [describe(model, v) for v in read]
    readings = free_draws(posterior, described, source.model.coords)
    reading, doubtful = _best_reading(*readings, stats, model, evaluator)
    draws = readings[0][reading]
    arrays = [variable.data for variable in draws.values()]
    chains, length = arrays[0].shape[:2]
    lazy = any(map(is_lazy, arrays))
    seen = seen_draws(*arrays)
    loaded = compute(*(array[seen] for array in arrays))
    for name, array in zip(draws, loaded, strict=True):
        if not np.isfinite(array).all():
            raise ControlVariateError(f"Some draws of {name} are not finite. Drop those draws.")

    recorded = stats.log_density(seen)
    logs = 0.0 if source.log_weights is None else source.log_weights[seen].ravel()
    epsilon = max(precision_of(array, continuous=True) for array in loaded)
    compiled = Compiled(model)
    if source.same_data:
        evaluator = _with_shifts(evaluator, source, posterior, loaded, recorded, logs, compiled)
    points = _attempt(evaluator.points, *loaded)
    lost = ~np.isfinite(points.x)
    if rounded := float(lost.any(1).mean()):
        evaluator = replace(evaluator, rounding=epsilon)
        points = evaluator.points(*loaded)
    moving = [v for v in variables if v.continuous]
    coords = source.model.coords
    axes = {v.name: axis_labels(v, draws, coords, points.shapes[v.value_name]) for v in moving}
    named = [entry_labels(v.value_name, axes[v.name]) for v in moving]
    labels = [label for part in named for label in part]
    require_finite(points.x, np.zeros(len(labels)), labels)
    compiled.first = evaluator.first(points)

    checked: Any = slice(None)
    stored: Any = (
        None if source.log_weights is not None else sampler_gradients(stats, points.x, seen)
    )
    if stored is not None:
        checked = np.linspace(0, len(points.x) - 1, _INTERPRETED_DRAWS).astype(int)
        few = points.some(checked)
        try:
            density = compiled.interpreted()
            values, slopes = density(few.x, few.discrete)
        except Exception:  # NumPy cannot run every graph, such as a sum of very many terms
            density = compiled()
            values, slopes = _attempt(density, few.x, few.discrete)
        theirs = compute(stored[1][seen])[0].reshape(points.x.shape)
        if not (np.abs(theirs[checked] - slopes) <= 1e-7 * np.abs(theirs).mean(0)).all():
            stored = None
            checked = slice(None)
        else:
            sign = 1 if recorded is None else signed(values, recorded[checked])
            every = stats.every_log_density
            stored = *stored, None if every is None else sign * every
        slopes = theirs
    if stored is None:
        with progress("Gradients", len(points.x), progressbar) as advance:
            density = compiled()
            values, slopes = _attempt(density, points.x, points.discrete, advance)
    if stored is None and lazy:
        if np.isfinite(values).all():  # else the check of the model has the better message
            require_finite(points.x, slopes, labels)
        both = blockwise(replace(evaluator, density=density), arrays, 2 * len(labels) + 1)
        stored = both[..., : len(labels)], both[..., len(labels) : -1], both[..., -1]
    elif stored is None:
        stored = points.x.reshape(chains, length, -1), slopes.reshape(chains, length, -1)
        stored = *stored, values.reshape(chains, length)

    owners = [v for v, part in zip(moving, named, strict=True) for _ in part]
    discrete = [v.name for v in variables if not v.continuous]
    theirs = None
    if recorded is not None:  # with weights, it is their target's
        theirs = signed(values - logs, recorded[checked]) * recorded[checked] + logs
    places = np.arange(len(points.x))[checked]

    def points_of(other: xr.Dataset) -> Positions:
        own = free_draws(other, described, source.model.coords)[0][reading]
        return evaluator.points(*(variable.values for variable in own.values()))

    return Evaluation(
        position=stored[0],
        gradient=stored[1] if density.has_gradient else None,
        log_density=stored[2],
        labels=labels,
        axes=axes,
        owners=owners,
        discrete=discrete,
        epsilon=max(epsilon, precision(density.dtype)),
        density=density,
        compiled=compiled,
        seen=seen,
        points=points,
        score=slopes,
        values=values,
        recorded=theirs,
        places=places,
        doubts=lambda chosen: evaluator.doubts(loaded, points.x, chosen, epsilon),
        doubtful=doubtful,
        left_out=left_out,
        rounded=rounded,
        on_a_bound=lost.any(0),
        shifts=evaluator.shifts,
        model=source.model,
        points_of=points_of,
    )


def _with_shifts(
    evaluator: Evaluator,
    source: Source,
    posterior: xr.Dataset,
    loaded: Sequence[Array],
    recorded: Array | None,
    log_weights: Array | float,
    compiled: Compiled,
) -> Evaluator:
    """With whatever undoes Bambi's shift of the intercepts."""
    known = source.designs is not None
    draws = evaluator.named(*loaded)
    bambi = posterior.attrs.get("modeling_interface") == "bambi"
    if not (known or bambi or any(name.endswith("Intercept") for name in draws)):
        return evaluator
    terms = intercepts.centred_terms(compiled.model, draws, source.designs)
    if terms and recorded is None and bambi and not known:
        raise ControlVariateError(
            f"Bambi has shifted {terms[0].intercept}, and the trace holds no log density that "
            "tells by how much. Pass the Bambi model itself, or build it with "
            "center_predictors=False."
        )
    if not terms or recorded is None:
        return replace(evaluator, shifts=terms if known else ())

    def evaluate(some: Mapping[str, Array]) -> Array:
        points = evaluator.joined(some)
        compiled.first = evaluator.first(replace(points, x=np.nan_to_num(points.x)))
        return compiled()(points.x, points.discrete)[0]

    shifts = _attempt(intercepts.fit_shifts, terms, known, draws, recorded + log_weights, evaluate)
    return replace(evaluator, shifts=shifts)


def _best_reading(
    readings: list[dict[str, xr.DataArray]],
    unsure: list[str],
    stats: SamplerStats,
    model: pm.Model,
    evaluator: Evaluator,
) -> tuple[int, list[str]]:
    """The one that gives the recorded log density, or else one that is clearly more probable."""
    if len(readings) == 1:
        return 0, []
    chains, length = next(iter(readings[0].values())).shape[:2]
    few = np.s_[:, :: max(1, chains * length // _READ_DRAWS)]
    points = [
        _attempt(evaluator.points, *compute(*(v.data[few] for v in r.values()))) for r in readings
    ]
    density = Density(model, evaluator.first(points[0]))
    values = np.nan_to_num(
        [_attempt(density, p.x, p.discrete)[0] for p in points], nan=-1e9, neginf=-1e9
    )
    recorded = stats.log_density(few)
    if recorded is not None:
        return int(np.argmin([disagreement(each, recorded) for each in values])), []
    best = int(values.mean(1).argmax())
    gaps = values[best] - np.delete(values, best, axis=0)
    if ((gaps.mean(1) > _CLEAR * gaps.std(1)) | (np.abs(gaps).max(1) < 1e-9)).all():
        return best, []
    return 0, unsure


def _attempt(function: Callable[..., Any], *args: Any) -> Any:
    try:
        return function(*args)
    except (ValueError, IndexError, TypeError, AssertionError) as error:
        raise EvaluationError((str(error).splitlines() or [type(error).__name__])[0]) from error
