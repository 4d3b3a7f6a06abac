"""Undoing Bambi's shift of the intercept.

Bambi samples with centred predictors, and then stores the intercept of the uncentred ones. Its
PyMC model no longer holds the predictors' means, but the recorded log density identifies them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import scipy
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape, Shape_i

from arviz_cv.model.agreement import disagreement
from arviz_cv.model.switches import bare
from arviz_cv.sample.sample import Array

Draws = Mapping[str, Array]
_AGREE = 1e-10


@dataclass(frozen=True)
class Shift:
    """Adds the slopes times their predictors' means to an intercept. Its Jacobian is 1."""

    intercept: str
    slopes: tuple[str, ...]
    means: Array

    def coefficients(self, draws: Draws) -> Array:
        """As (draw, predictor, entry of the intercept)."""
        count = len(draws[self.intercept])
        width = draws[self.intercept][0].size
        return np.concatenate([draws[name].reshape(count, -1, width) for name in self.slopes], 1)

    def stored(self, model: pm.Model) -> Any:
        """The intercept that the trace holds, as an expression in the model's variables."""
        intercept = model[self.intercept]
        slopes = pm.math.concatenate([model[n].reshape((-1, intercept.size)) for n in self.slopes])
        return intercept - (self.means @ slopes).reshape(intercept.shape)

    def __call__(self, draws: Draws) -> dict[str, Array]:
        """The draws as the sampler saw them."""
        stored = draws[self.intercept]
        shift = (self.means @ self.coefficients(draws)).reshape(stored.shape)
        return {**draws, self.intercept: stored + shift}


def centred_terms(model: pm.Model, draws: Draws, designs: Sequence[Array] | None) -> list[Shift]:
    """Each intercept + centred matrix @ slopes in the graph, with the means if they are known."""
    found = {}
    for variable in ancestors([*model.observed_RVs, *model.potentials]):
        node = variable.owner
        if not (node and isinstance(getattr(node.op, "scalar_op", None), ps.Add)):
            continue
        dot = bare(node.inputs[-1]).owner
        if not (dot and isinstance(getattr(dot.op, "core_op", dot.op), Dot)):
            continue
        matrix = dot.inputs[0]
        first = _leaves(node.inputs[0], model)
        if not (isinstance(matrix, Constant) and matrix.ndim == 2 and len(first) == 1):
            continue
        data = matrix.data
        slopes = _leaves(dot.inputs[1], model)
        if not slopes or not {*first, *slopes} <= set(draws):
            continue
        sizes = sum(draws[name][0].size for name in slopes), draws[first[0]][0].size
        centred = (np.abs(data.mean(0)) <= 1e-6 * data.std(0) + 1e-12).all()
        if centred and sizes[0] == data.shape[1] * sizes[1]:
            same = [d for d in designs or () if d.shape == data.shape]
            same = [d for d in same if np.allclose(d - d.mean(0), data, 0, 1e-6 * data.std())]
            if same or designs is None:
                means = same[0].mean(0) if same else np.zeros(data.shape[1])
                found[first[0]] = Shift(first[0], tuple(slopes), means)
    return list(found.values())


def _leaves(variable: Any, model: pm.Model) -> list[str]:
    """The free variables in an expression, from left to right."""
    found = []
    stack = [variable]
    seen = set()
    while stack:
        here = stack.pop()
        if here in model.free_RVs and here not in seen:
            found.append(here.name)
        elif here not in seen and here.owner and not isinstance(here.owner.op, Shape | Shape_i):
            stack += reversed(here.owner.inputs)
        seen.add(here)
    return found


def fit_shifts(
    terms: Sequence[Shift],
    known: bool,
    draws: Draws,
    recorded: Array,
    evaluate: Callable[[Draws], Array],
) -> list[Shift]:
    """The shifts, or none, under which ``evaluate`` best gives the recorded log density."""
    usable = np.flatnonzero(np.isfinite(recorded))
    unknowns = sum(len(t.means) for t in terms)
    chosen = usable[np.unique(np.linspace(0, len(usable) - 1, 40 + 3 * unknowns).astype(int))]
    few = {name: array[chosen] for name, array in draws.items()}
    recorded = recorded[chosen]
    edges = np.cumsum([len(term.means) for term in terms])[:-1]

    def shifts(flat: Array) -> list[Shift]:
        return [replace(t, means=m) for t, m in zip(terms, np.split(flat, edges), strict=True)]

    def values(flat: Array, nudge: Draws | None = None) -> Array:
        moved = {**few, **(nudge or {})}
        for shift in shifts(flat):
            moved = shift(moved)
        return np.nan_to_num(evaluate(moved), nan=-1e9, neginf=-1e9)

    def gap(flat: Array) -> float:
        found = values(flat)
        return disagreement(found, recorded) if (found > -1e9).all() else np.inf

    def misfit(flat: Array, sign: int) -> Array:
        left = values(flat) - sign * recorded
        return left - left.mean()

    def jacobian(flat: Array, sign: int) -> Array:
        blocks = []
        for term in terms:
            stored = few[term.intercept]
            steps = 1e-4 * stored.std() * np.eye(stored[0].size).reshape(-1, *stored.shape[1:])
            ends = [
                [values(flat, {term.intercept: stored + s * h}) for h in steps] for s in (1, -1)
            ]
            slope = np.subtract(ends[0], ends[1]).T / (2 * steps.max())
            blocks.append(np.einsum("npk,nk->np", term.coefficients(few), slope))
        rows = np.hstack(blocks)
        return rows - rows.mean(0)

    before = gap(np.zeros(unknowns))
    if before < _AGREE:
        return []
    best = np.concatenate([term.means for term in terms])
    starts = [] if known else [np.concatenate([_guess(term, draws) for term in terms]), best]
    exact = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    for start, sign in product(starts, (1, -1)):  # NumPyro records the negative
        found = scipy.optimize.least_squares(
            misfit, start, jacobian, x_scale="jac", max_nfev=40, args=(sign,), **exact
        )
        best = min(best, found.x, key=gap)
        if gap(best) < min(1e-3, before / 1000):
            break
    return shifts(best) if gap(best) < before / 3 else []


def _guess(term: Shift, draws: Draws) -> Array:
    """Centring the predictors makes the intercept nearly uncorrelated with the slopes."""
    slopes = term.coefficients(draws)
    stored = draws[term.intercept]
    slopes = (slopes - slopes.mean(0)).swapaxes(1, 2).reshape(stored.size, -1)
    return -np.linalg.lstsq(slopes, (stored - stored.mean(0)).ravel())[0]
