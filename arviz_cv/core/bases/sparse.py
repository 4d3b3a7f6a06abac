"""Higher-order Stein terms, chosen for each target, where a full basis is out of reach.

In a frame that puts the hubs first, most targets lean on one coordinate of their own. Each gets
polynomial fields in that coordinate and the hubs. When the draws allow a dense frame, it also
gets every first-order column, and the second-order terms that best match what those leave.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from arviz_cv.core.bases.hubs import ArrowFrame, find_hubs
from arviz_cv.core.fitting.per_target import OwnDesign
from arviz_cv.core.fitting.solve import regress
from arviz_cv.core.frames import Frame, whitening_frame
from arviz_cv.core.problem import Training
from arviz_cv.core.sample import Array, Rows

Coordinates: TypeAlias = Callable[[Rows], tuple[Array, Array]]

DRAWS_PER_DENSE_COORDINATE = 8
MOST_DENSE_COORDINATES = 400
SCREENED = 24
ANCHORS = 3
_CACHE_ELEMENTS = 2**20


@dataclass
class SparseTerms:
    """Learns a design from training draws. Frames are kept, as they do not depend on targets."""

    fixed: int
    _frames: dict[int, tuple[Frame | ArrowFrame, Array]] = field(default_factory=dict)

    def __call__(self, training: Training) -> OwnDesign:
        """The terms for the targets of ``training``."""
        if training.fit not in self._frames:
            self._frames[training.fit] = self._frame(training)
        frame, hubs = self._frames[training.fit]
        if isinstance(frame, ArrowFrame):
            return _around_hubs(frame, self.fixed, training)
        return _screened(_Moving(frame, self.fixed), hubs, training)

    def _frame(self, training: Training) -> tuple[Frame | ArrowFrame, Array]:
        x, score = (training.field(name)[:, self.fixed :] for name in ("position", "gradient"))
        hubs = find_hubs(x, score)
        if x.shape[1] > min(len(x) / DRAWS_PER_DENSE_COORDINATE, MOST_DENSE_COORDINATES):
            return ArrowFrame.fit(x, score, hubs), hubs
        return whitening_frame(x, hubs, score), hubs


@dataclass(frozen=True)
class _Moving:
    """A frame of the coordinates that fields may move."""

    frame: Coordinates
    fixed: int

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        return self.frame({k: rows[k][:, self.fixed :] for k in ("position", "gradient")})


def _around_hubs(frame: ArrowFrame, fixed: int, training: Training) -> OwnDesign:
    count = len(frame.hubs)
    stride = -(-sum(len(part["position"]) for part in training.parts) // 400)
    few = [{k: part[k][::stride] for k in ("position", "gradient", "values")} for part in training.parts]
    y = np.hstack([_Moving(frame, fixed)(part)[0][count:] for part in few], dtype=np.float32)
    f = np.hstack([training.targets(part)[0] for part in few], dtype=np.float32)
    y -= y.mean(1, keepdims=True)
    match = np.abs(f @ y.T) / np.maximum(np.linalg.norm(y, axis=1), 1e-30)
    kept, own = np.unique(match.argmax(1), return_inverse=True)
    coordinates, hubs = _Moving(frame.keeping(kept), fixed), np.arange(count)
    terms = _OwnTerms(coordinates, hubs, own + count)
    return OwnDesign(_SharedTerms(coordinates, hubs, hubs), terms, terms.rungs)


def _screened(coordinates: Coordinates, hubs: Array, training: Training) -> OwnDesign:
    y, u = training.join(lambda rows: np.stack(coordinates(rows)))
    shared = _SharedTerms(coordinates, hubs, np.arange(len(y)))
    f = training.join(training.targets)[0]
    lean = np.abs(f @ y.T)
    lean[:, hubs] = -1
    anchors = np.argsort(-lean, axis=1)[:, :ANCHORS]
    first = _OwnTerms(coordinates, hubs, anchors[:, 0])

    from arviz_cv.core.fitting.per_target import solve_own
    from dataclasses import replace
    t1 = replace(training, targets=replace(training.targets, powers=1))
    fit = solve_own(OwnDesign(shared, first, first.rungs[-1:]), t1)
    left = f - training.join(fit)[0, 0] - fit.level[0, 0][:, None]
    left, y32, u32 = (a.astype(np.float32) for a in (left, y, u))
    rows_of = np.concatenate([anchors, np.broadcast_to(hubs, (len(f), len(hubs)))], axis=1)
    match = np.stack([(left * y32[a]) @ y32.T for a in rows_of.T] + [left @ (y32 * y32).T], axis=1)
    match[:, -1] /= np.sqrt(2)
    best = np.argsort(-np.abs(match.reshape(len(f), -1)), axis=1)[:, :SCREENED]
    row, partner = np.divmod(best, len(y))
    base = np.where(row < rows_of.shape[1], np.take_along_axis(rows_of, row.clip(max=rows_of.shape[1] - 1), 1), partner)
    m = match.astype(float).copy()
    np.put_along_axis(m.reshape(len(f), -1), best, 0, 1)
    terms = _OwnTerms(coordinates, hubs, anchors[:, 0], np.stack([base, partner]), rows_of if LEARN else None, m)
    return OwnDesign(shared, terms, terms.rungs)

LEARN = True

@dataclass(frozen=True)
class _SharedTerms:
    """First-order columns for the ``linear`` coordinates, and second-order ones in the hubs."""

    coordinates: Coordinates
    hubs: Array
    linear: Array

    def __call__(self, rows: Rows) -> Array:
        y, u = self.coordinates(rows)
        pairs = y[self.hubs, None] * u[self.hubs] + np.eye(len(self.hubs))[..., None]
        return np.concatenate([u[self.linear], pairs.reshape(-1, y.shape[1])])


@dataclass(frozen=True)
class _OwnTerms:
    coordinates: Coordinates
    hubs: Array
    own: Array
    """The coordinate that each target leans on most."""
    pairs: Array | None = None
    """(2, target, term): the coordinates of the screened second-order terms."""
    rows_of: Array | None = None
    weights: Array | None = None

    @property
    def rungs(self) -> list[tuple[str, int]]:
        hubs = len(self.hubs)
        rungs = [("sparse order 2", 2 + 2 * hubs), ("sparse order 3", 4 + 4 * hubs)]
        if self.pairs is not None:
            rungs.append(("screened", rungs[-1][1] + self.pairs.shape[2]))
        if self.rows_of is not None:
            rungs.append(("learned", rungs[-1][1] + self.weights.shape[1]))
        return rungs

    def __call__(self, rows: Rows) -> Iterator[tuple[slice, Array]]:
        y, u = self.coordinates(rows)
        width, draws, count = self.rungs[-1][1], y.shape[1], len(self.hubs)
        hub_y, hub_u = y[self.hubs], u[self.hubs]
        hub_squares = hub_y * hub_y - 1
        step = max(1, _CACHE_ELEMENTS // (width * draws))
        for start in range(0, len(self.own), step):
            part = slice(start, start + step)
            own_y, own_u = y[self.own[part], None], u[self.own[part], None]
            out = np.empty((len(own_y), width, draws))
            sizes = [1, 1, count, count, 1, 1, count, count]
            slots = np.split(out, np.cumsum(sizes), axis=1)
            slots[0][:] = own_u
            slots[1][:] = own_y * own_u + 1
            np.multiply(own_u, hub_y, out=slots[2])
            np.multiply(own_y, hub_u, out=slots[3])
            slots[4][:] = own_y * (slots[1] + 1) - own_u
            slots[5][:] = own_y * own_y * (slots[1] + 2) - 3 * slots[1]
            np.multiply(slots[1], hub_y, out=slots[6])
            np.multiply(own_u, hub_squares, out=slots[7])
            if self.pairs is not None:
                a, b = self.pairs[:, part]
                k = a.shape[1]
                slots[8][:, :k] = y[b] * u[a] + y[a] * u[b] + 2 * (a == b)[..., None]
            if self.rows_of is not None:
                w = self.weights[part]; a = self.rows_of[part]
                wr = w[:, :-1]
                wy = (wr.reshape(-1, len(y)) @ y).reshape(*a.shape, -1); wu = (wr.reshape(-1, len(y)) @ u).reshape(*a.shape, -1)
                slots[8][:, k:-1] = wy * u[a] + y[a] * wu + 2 * np.take_along_axis(wr, a[..., None], 2)
                slots[8][:, -1] = w[:, -1] @ (y * u + 1)
            yield part, out
