"""Draws of the free variables, joined into points on the unconstrained scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from arviz_cv.model.density import Density
from arviz_cv.model.intercepts import Shift
from arviz_cv.model.variables import AtEachDraw, FreeVariable, split_point
from arviz_cv.sample.sample import Array

TINY = 1e-300
"""A draw below this counts as having underflowed, as a gradient's 1 / x would overflow there."""


@dataclass(frozen=True)
class Positions:
    """Draws on the unconstrained scale, with chain and draw flattened."""

    x: Array
    discrete: Mapping[str, Array]
    shapes: Mapping[str, tuple[int, ...]]

    @property
    def whole(self) -> Array:
        """With the discrete variables as further coordinates."""
        return np.hstack([self.x, *(a.reshape(len(a), -1) for a in self.discrete.values())])

    def like(self, whole: Array) -> "Positions":
        """Other points, from such rows."""
        shapes = {name: a.shape[1:] for name, a in self.discrete.items()}
        ends = np.cumsum([self.x.shape[1], *map(prod, shapes.values())])
        x, *rest = np.split(whole, ends[:-1], axis=1)
        pairs = zip(self.discrete.items(), rest, strict=True)
        held = {name: a.reshape(-1, *shapes[name]).astype(own.dtype) for (name, own), a in pairs}
        return replace(self, x=x, discrete=held)

    def named(self) -> list[dict[str, Array]]:
        """Each, by the names of the model's value variables."""
        return [
            split_point(x, self.shapes) | {k: v[i] for k, v in self.discrete.items()}
            for i, x in enumerate(self.x)
        ]

    def some(self, chosen: Any) -> "Positions":
        """Some of the draws."""
        held = {name: value[chosen] for name, value in self.discrete.items()}
        return replace(self, x=self.x[chosen], discrete=held)


@dataclass(frozen=True)
class Evaluator:
    """From chunks of the free variables to positions and gradients. Dask may pickle it."""

    variables: list[FreeVariable]
    read: list[str]
    """The posterior's variables that it takes."""
    rebuild: AtEachDraw
    unconstrain: AtEachDraw
    shifts: Sequence[Shift] = ()
    rounding: float = 0.0
    """The precision of draws that may have been rounded onto a bound, and are taken off it."""
    density: Density | None = None

    def named(self, *arrays: Array) -> dict[str, Array]:
        """Arrays (chain, draw, ...), one for each variable that is read, as (draw, ...)."""
        flat = [a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for a in arrays]
        return dict(zip(self.read, flat, strict=True))

    def points(self, *arrays: Array) -> Positions:
        """The points of such arrays."""
        draws = self.named(*arrays)
        points = self.joined(draws)
        if self.rounding and (lost := ~np.isfinite(points.x).all(1)).any():
            inside = {name: self._inside(a, lost) for name, a in draws.items()}
            points.x[lost] = self.joined(inside).x
        return points

    def _inside(self, draws: Array, lost: Array) -> Array:
        """A zero may have underflowed, and is then nearest to the least draw that has not."""
        if draws.dtype.kind != "f":
            return draws[lost]
        nudged = draws[lost] + self.rounding * (draws.mean(0, float) - draws[lost])
        least = np.where(draws > 0, draws, np.inf).min(0).clip(TINY)
        return np.where(np.abs(draws[lost]) < TINY, np.minimum(nudged, least), nudged)

    def doubts(self, arrays: Sequence[Array], x: Array, chosen: Array, epsilon: float) -> Array:
        """How far some of the points x may be off, from the rounding of the draws that they are of.

        That is far more than the draws' own rounding where they crowd against a bound.
        """
        every = self.named(*arrays)
        draws = {name: a[chosen] for name, a in every.items()}
        lost = ~np.isfinite(self.joined(draws).x)
        for name, a in draws.items():
            if a.dtype.kind == "f":
                step = np.maximum(epsilon * np.abs(a), np.finfo(a.dtype).smallest_subnormal)
                inward = np.where(a < every[name].mean(0, float), 1, -1)
                draws[name] = a + step * inward
        return np.where(
            lost, np.inf, np.nan_to_num(np.abs(self.joined(draws).x - x[chosen]), nan=np.inf)
        )

    def joined(self, draws: Mapping[str, Array]) -> Positions:
        """The points of draws by name."""
        draws = {name: _flushed(a) for name, a in draws.items()}
        for shift in self.shifts:
            draws = shift(draws)
        values = self.unconstrain(self.rebuild(draws))
        moving = {v.value_name: values[v.name] for v in self.variables if v.continuous}
        held = {
            v.value_name: values[v.name].astype(v.dtype) for v in self.variables if not v.continuous
        }
        x = np.concatenate([a.reshape(len(a), -1) for a in moving.values()], axis=1, dtype=float)
        shapes = {name: a.shape[1:] for name, a in moving.items()}
        return Positions(x, held, shapes)

    def first(self, points: Positions) -> dict[str, Array]:
        """The first of some points, as PyMC names and types its parts."""
        (point,) = points.some([0]).named()
        return {v.value_name: np.array(point[v.value_name], v.dtype) for v in self.variables}

    def __call__(self, *arrays: Array) -> Array:
        """Positions, gradients and the log density side by side."""
        assert self.density is not None
        points = self.points(*arrays)
        values, gradient = self.density(points.x, points.discrete)
        return np.column_stack([points.x, gradient, values]).reshape(*arrays[0].shape[:2], -1)


def _flushed(draws: Array) -> Array:
    if draws.dtype != float or not (tiny := np.abs(draws) < TINY).any():
        return draws
    return np.where(tiny, 0.0, draws)
