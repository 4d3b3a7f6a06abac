"""Higher-order Stein terms, chosen for each target, where a full basis is out of reach.

In a frame that puts the hyperparameters first, most targets lean on one coordinate of their own.
Each gets polynomial fields in that coordinate and the hyperparameters. When the draws allow a dense
frame, it also gets every first-order control variate, and a few sums of second-order terms that
match what those leave. Where the curvature is known, its control variate along the target stands
for all the rest of second order.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from arviz_cv.sample.frames import Frame, whitening_frame
from arviz_cv.sample.sample import Array, Rows, parts
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.bases.hyperparameters import ArrowFrame, find_hypers, hyper_pairs
from arviz_cv.stein.bases.polynomial import reaches_third_order
from arviz_cv.stein.bases.pooled import PooledTerms
from arviz_cv.stein.fitting.fit import Candidate, Estimator
from arviz_cv.stein.fitting.folds import Training
from arviz_cv.stein.fitting.per_target import (
    MOST_REMEMBERED,
    PerTarget,
    PerTargetBasis,
    Remembered,
    solve_own,
)
from arviz_cv.stein.fitting.solve import inverse_norms, regress

DRAWS_PER_DENSE_COORDINATE = 8
"""That a dense frame needs."""
MOST_DENSE_COORDINATES = 400
"""In a dense frame."""
ALWAYS_DENSE = 150
"""With more, its time grows as their square, so it has to halve what first-order fields leave."""
_CURVED = 4
"""The curvature along a target's first-order field, and three powers of that field."""
ANCHORS = 2
"""Beside the hyperparameters, how many of a target's strongest coordinates are paired with all
others."""


@dataclass
class SparseTerms:
    """Learns a basis from training draws. Shared terms serve all groups of targets."""

    _shared: dict[int, "PooledTerms | _DenseTerms"] = field(default_factory=dict)
    curved: bool = False
    """Whether the field ``curvature`` holds K as a score."""
    dense: bool = True
    """Whether a dense frame is wanted, where the draws allow one."""

    def __call__(self, training: Training) -> PerTargetBasis:
        """The terms for the targets of ``training``."""
        if training.fit not in self._shared:
            self._shared[training.fit] = _shared_terms(training.rows, self.curved, self.dense)
        shared = self._shared[training.fit]
        if isinstance(shared, PooledTerms):
            return _around_hypers(shared, training)
        return _matched(shared, training, self.curved)


def _shared_terms(rows: Rows, curved: bool, dense: bool) -> "PooledTerms | _DenseTerms":
    x = rows["position"]
    score = rows["gradient"]
    hypers = find_hypers(x, score)
    most = min(len(x) / DRAWS_PER_DENSE_COORDINATE, MOST_DENSE_COORDINATES)
    if not dense or x.shape[1] > (len(x) / 3 if curved else most):
        return PooledTerms.fit(ArrowFrame.fit(x, score, hypers), rows)
    return _DenseTerms(whitening_frame(x, hypers, score), hypers)


def _repays_a_dense_frame(rows: Rows) -> bool:
    """Whether all the scores explain some of the coordinates far better than its own does."""
    x, score = (np.asarray(rows[name], dtype=float).T for name in ("position", "gradient"))
    x, score = (a - a.mean(1, keepdims=True) for a in (x, score))
    some = slice(None, None, -(-len(x) // 32))
    own, slope = x[some], score[some]
    alone = own - slope * ((own * slope).sum(1) * inverse_norms((slope**2).sum(1)) ** 2)[:, None]
    together = own - regress(score, own) @ score
    unfitted = 1 - len(x) / x.shape[1]
    return bool(np.mean(together.var(1) / unfitted < alone.var(1) / 2) > 0.1)


def _around_hypers(shared: PooledTerms, training: Training) -> PerTargetBasis:
    frame = shared.frame
    count = len(shared.frame.hypers)
    stride = -(-len(training.rows["position"]) // 200)
    few = {name: training.rows[name][::stride] for name in ("position", "gradient", "values")}
    y = frame.others_at(few)[0].astype(np.float32)
    y -= y.mean(1, keepdims=True)
    y /= np.maximum(np.linalg.norm(y, axis=1, keepdims=True), 1e-30)
    f = training.targets(few)[0].astype(np.float32)
    closest = [np.abs(f[part] @ y.T).argmax(1) for part in parts(len(f), len(y) // 8 + 1)]
    kept, own = np.unique(np.concatenate(closest), return_inverse=True)
    terms = _OwnTerms(frame.keeping(kept), np.arange(count), own + count)
    return PerTargetBasis(shared, terms, terms.candidates)


def _matched(shared: "_DenseTerms", training: Training, curved: bool) -> PerTargetBasis:
    frame = shared.frame
    hypers = shared.hypers
    y = frame.position(training.rows["position"])
    means = replace(training, targets=replace(training.targets, powers=1), taps=np.ones(1))
    f = means.targets(training.rows)[0]
    lean = np.abs(f @ y.T)
    lean[:, hypers] = -1
    anchors = np.argsort(-lean, axis=1)[:, :ANCHORS]

    local = _OwnTerms(frame, hypers, anchors[:, 0])
    if curved:
        u = frame(training.rows)[1]
        direction = -regress(u - u.mean(1, keepdims=True), f, 1e-10)
        local = replace(local, direction=direction, hypers=hypers[:1])  # curvature covers the rest
    own = Remembered(local) if f.size * local.candidates[-1].size <= MOST_REMEMBERED else local
    fit = solve_own(PerTargetBasis(shared, own, local.candidates), means)
    left = (f - fit(training.rows)[0, 0] - fit.level[0, 0, :, None]).astype(np.float32)
    anchors = np.concatenate([anchors, np.broadcast_to(hypers, (len(f), len(hypers)))], axis=1)
    y = y.astype(np.float32)
    match = np.stack([(left * y[a]) @ y.T for a in anchors.T] + [left @ (y * y).T / 2], axis=1)
    noise = (left * left).sum(1)[:, None, None]  # the variance of a match that is only chance
    weights = match**3 / (match**2 + 4 * noise + np.finfo(np.float32).tiny)
    terms = replace(local, anchors=anchors, weights=weights.astype(float))
    return PerTargetBasis(shared, terms, terms.candidates)


@dataclass(frozen=True)
class _DenseTerms:
    """First-order variates for all coordinates, and second-order ones in the hyperparameters."""

    frame: Frame
    hypers: Array

    def __call__(self, rows: Rows) -> Array:
        y, u = self.frame(rows)
        return np.concatenate([u, hyper_pairs(y[self.hypers], u[self.hypers])])


@dataclass(frozen=True)
class _OwnTerms:
    frame: Frame | ArrowFrame
    hypers: Array
    own: Array
    """The coordinate that each target leans on most."""
    anchors: Array | None = None
    """(target, anchor)"""
    weights: Array | None = None
    """(target, anchor + 1, coordinate): of each anchor's products, and last of the squares."""
    direction: Array | None = None
    """(target, coordinate): the first-order field c, which the curvature is taken along."""

    @property
    def candidates(self) -> list[Candidate]:
        local = 4 + 4 * len(self.hypers) + _CURVED * (self.direction is not None)
        name = "sparse order 3" if self.direction is None else "curvature"
        candidates = [Candidate(name, local)]
        if self.weights is not None:
            candidates.append(Candidate(f"{name}, pooled", local + self.weights.shape[1]))
        return candidates + [Candidate("", candidates[-1].size + k, False) for k in (1, 2)]

    def __call__(self, rows: Rows) -> Iterator[tuple[slice, Array]]:
        y, u = self.frame(rows)
        width = self.candidates[-1].size
        draws = y.shape[1]
        count = len(self.hypers)
        hyper_y = y[self.hypers]
        hyper_u = u[self.hypers]
        hyper_squares = hyper_y * hyper_y - 1
        stretches = None if self.weights is None else y * u + 1
        edges = np.cumsum([1, 1, 1, 1, count, count, count, count])
        edges = np.append(edges, edges[-1] + _CURVED * (self.direction is not None))
        if self.direction is not None:
            bent = self.frame({"position": rows["position"], "gradient": rows["curvature"]})[1]
        for part in parts(len(self.own), width * draws):
            own_y = y[self.own[part], None]
            own_u = u[self.own[part], None]
            out = np.empty((len(own_y), width, draws))
            slots = np.split(out[:, :-2], edges, axis=1)
            column = own_u
            power = np.ones_like(own_y)
            slots[0][:] = column
            for slot in (*slots[1:4], out[:, -2:-1], out[:, -1:]):
                column = np.multiply(own_y, column, out=slot)  # y^k gives y^k u + k y^(k-1)
                column += power
                power *= own_y
            np.multiply(own_u, hyper_y, out=slots[4])
            np.multiply(own_y, hyper_u, out=slots[5])
            np.multiply(slots[1], hyper_y, out=slots[6])
            np.multiply(own_u, hyper_squares, out=slots[7])
            if self.direction is not None:
                c = self.direction[part]
                z = c @ y
                along = c @ u
                size = (c * c).sum(1, keepdims=True)
                second = z * along + size
                third = z * (second + size)
                np.stack([c @ bent, second, third, z * (third + z * size)], axis=1, out=slots[8])
            if self.anchors is not None and self.weights is not None:
                anchors = self.anchors[part]
                weights = self.weights[part, :-1]
                flat = weights.reshape(-1, len(y))
                shape = (*anchors.shape, draws)
                sums = slots[9][:, :-1]
                np.multiply((flat @ y).reshape(shape), u[anchors], out=sums)
                sums += (flat @ u).reshape(shape) * y[anchors]
                sums += 2 * np.take_along_axis(weights, anchors[..., None], 2)
                slots[9][:, -1] = self.weights[part, -1] @ stretches
            yield part, out


class Sparse:
    """The family, for smooth targets among too many coordinates for the third order."""

    needs = frozenset({"gradient"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """A conditional normal takes the curvature for itself."""
        pilot = problem.pilot
        if problem.events or pilot.dimension <= 3 or pilot.training_draws < 60:
            return []
        if reaches_third_order(problem):
            return []
        curved = "curvature" in pilot.sample.fields and pilot.interpolated is None
        open_question = not curved and ALWAYS_DENSE < pilot.dimension <= MOST_DENSE_COORDINATES
        dense = not open_question or _repays_a_dense_frame(pilot.rows)
        return [PerTarget(SparseTerms(curved=curved, dense=dense), skip_at=1e5)]
