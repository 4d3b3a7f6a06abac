"""Means, sds and probabilities of any values, from the chain and the importance sample."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.plan.combined import importance_chances
from arviz_cv.plan.pipeline import Results, correct, fit, label
from arviz_cv.plan.question import Asked
from arviz_cv.plan.tails import rare_entries
from arviz_cv.sample.sample import Array
from arviz_cv.stein.fitting.estimate import Estimate
from arviz_cv.stein.fitting.probabilities import (
    Edges,
    as_probabilities,
    find_sources,
    probability_table,
)
from arviz_cv.stein.fitting.table import Accuracy
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import compute, make_sample


def is_event(variable: xr.DataArray) -> bool:
    """Whether its mean is a probability."""
    return variable.dtype.kind == "b" or bool(((variable == 0) | (variable == 1)).all())


def estimates(asked: Asked) -> list[Results]:
    """Of the events, and of the other variables."""
    variables = asked.layout.data.data_vars
    events = [name for name, variable in variables.items() if is_event(variable)]
    parts = [_probabilities(asked.some(events))] if events else []
    if others := [name for name in variables if name not in events]:
        inputs, layout, points, given = asked.some(others)
        parts.append(correct(inputs, layout, False, given, points))
    return parts


def _probabilities(asked: Asked) -> Results:
    inputs, layout, points, given = asked

    def fields(events: Any, posterior: xr.Dataset) -> tuple[dict[str, Any], Edges]:
        known = {"values": events.astype(bool), "candidates": Layout(posterior).flat()}
        sources, edges = find_sources(make_sample(known))
        return {"values": known["values"], "source": sources}, edges

    own, edges = fields(layout.flat(), inputs.posterior)
    trained = inputs.training_values(layout, given)
    train = fields(trained, inputs.train.posterior)[0] if inputs.train else {}
    chances = importance_chances(inputs, layout, edges, points)
    skipped = chances.sufficient if chances else np.zeros(len(layout.labels), dtype=bool)
    accuracy = Accuracy(layout.epsilon, np.where(skipped, np.inf, 0))
    result = fit(inputs, own, train, accuracy, powers=1, keep=False)
    rare = rare_entries(inputs, own["values"])
    result = as_probabilities(result, own["values"], inputs.pilot.correlation_time, rare)
    result, findings = chances.joined(inputs, result) if chances else (result, [])
    return label(inputs, layout, _adding_up(layout, result), findings)


def _adding_up(layout: Layout, result: Estimate) -> Estimate:
    """Events of which exactly one holds at each draw get chances that add up to 1.

    What they lack is shared out in proportion to their squared errors, as least squares has it.
    """
    chance = result.table["mean"].copy()
    for _, variable, place in layout:
        own = chance[place].reshape(variable.shape[2:])
        squares = result.table["mcse_mean"][place].reshape(own.shape) ** 2 * (own > 0)
        if axes := _partition(variable.data):
            lacking = 1 - own.sum(axes, keepdims=True)
            own[:] = (own + lacking * squares / squares.sum(axes, keepdims=True)).clip(0)
            own /= own.sum(axes, keepdims=True)
    return replace(
        result, table=result.table | probability_table(chance, result.table["mcse_mean"])
    )


def _partition(events: Array) -> tuple[int, ...]:
    """The axes of an entry, if any, along which events (chain, draw, ...) are one."""
    every = range(events.ndim - 2)
    for axes in (axes for size in every for axes in combinations(every, size + 1)):
        summed = tuple(axis + 2 for axis in axes)
        if all(compute((some.sum(summed) == 1).all())[0] for some in (events[:1, :8], events)):
            return axes
    return ()
