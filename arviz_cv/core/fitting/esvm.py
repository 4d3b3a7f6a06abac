"""ESVM in closed form: (BᵀWB) θ = BᵀWf, from sums that add up over blocks and folds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from arviz_cv.core.fitting.fit import Columns, Fit
from arviz_cv.core.fitting.solve import solve_nested
from arviz_cv.core.problem import Problem, Targets, Training
from arviz_cv.core.sample import Array, Rows, Span, blocks, others
from arviz_cv.core.windows import apply_filter, root_filter

_BANDWIDTH = ", b="


@dataclass(frozen=True)
class Design:
    """Columns, and the candidates to try on them."""

    columns: Columns
    rungs: Sequence[tuple[str, int]]
    """A label and a number of leading columns for each candidate, in rising order."""
    ridges: Sequence[float] = (0.0,)
    """Penalties to try, in falling order. Each repeats all the rungs."""
    unpenalised: int = 0

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.rungs[-1][1]


@dataclass(frozen=True)
class Fixed:
    """A design that is the same for every fold, so that each block is visited once."""

    design: Design

    def fit(self, problem: Problem) -> dict[int, Fit]:
        """Leave out each fold in turn."""
        sums = _sums(self.design, problem, problem.spans)
        return {fit: _solve(self.design, problem, others(sums, fit)) for fit in problem.fits}


@dataclass(frozen=True)
class Learned:
    """A design whose columns are learned from the training draws of each fit."""

    learn: Callable[[Training], Design]

    def fit(self, problem: Problem) -> dict[int, Fit]:
        """Learn and solve without each fold in turn."""
        fits = {}
        for training in problem.trainings():
            design = self.learn(training)
            spans = [span._replace(fold=0) for span in problem.seeing(training.fit)]
            fits[training.fit] = _solve(design, problem, _sums(design, problem, spans)[0])
        return fits


def bandwidth_of(label: str) -> int:
    """The bandwidth that a candidate was fitted with, from its label."""
    return int(label.partition(_BANDWIDTH)[2] or 1)


def _sums(design: Design, problem: Problem, spans: list[Span]) -> dict[int, Sequence[Array]]:
    filters = [root_filter(problem.window, bandwidth) for bandwidth in problem.bandwidths]
    width = design.width + problem.targets.powers * len(problem.targets.centre)
    cut = blocks(spans, width, overlap=max(map(len, filters)) - 1)
    return problem.sample.total(partial(_products, design.columns, problem.targets, filters), cut)


def _products(
    columns: Columns, targets: Targets, filters: list[Array], rows: Rows, span: Span
) -> list[Array]:
    """Plain sums, then for each filter the products of [1, B] with itself and with f."""
    f = targets(rows).reshape(-1, len(rows["values"]))
    basis = np.concatenate([np.ones((1, f.shape[1])), columns(rows)])
    products = [basis[:, span.lead :].sum(1), f[:, span.lead :].sum(1)]
    for taps in filters:
        left, right = (apply_filter(series, taps, span.lead, span.last) for series in (basis, f))
        products += [left @ left.T, left @ right.T]
    return products


def _solve(design: Design, problem: Problem, sums: Sequence[Array]) -> Fit:
    basis_sums, target_sums, *products = sums
    mean, target_mean = basis_sums[1:] / basis_sums[0], target_sums / basis_sums[0]
    sizes = [size for _, size in design.rungs]
    penalised = np.arange(design.width) >= design.unpenalised
    labels: list[str] = []
    solutions = []
    for bandwidth, gram, cross in zip(
        problem.bandwidths, products[::2], products[1::2], strict=True
    ):
        # Centring is a change of basis, B - mean · 1, and commutes with the filter.
        ones = gram[1:, 0] - gram[0, 0] * mean
        centred = gram[1:, 1:] - np.outer(mean, gram[0, 1:]) - np.outer(ones, mean)
        right = cross[1:] - np.outer(mean, cross[0]) - np.outer(ones, target_mean)
        suffix = f"{_BANDWIDTH}{bandwidth}" if bandwidth > 1 else ""
        for ridge in design.ridges:
            solutions.append(
                solve_nested(centred, right, sizes, ridge * penalised, np.diag(gram)[1:])
            )
            labels += [label + suffix for label, _ in design.rungs]
    theta = np.concatenate(solutions)
    shape = (len(theta), problem.targets.powers, -1)
    level = (target_mean - theta @ mean).reshape(shape)
    return Fit(tuple(labels), design.columns, theta.reshape(*shape, design.width), level)
