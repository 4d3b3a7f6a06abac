"""How targets depend on the coordinates of an interpolated normal: f ≈ level(t) + a(t)·w."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy

from arviz_cv.conditional.interpolated.terms import Terms, project
from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.sample.sample import Array, Rows, parts
from arviz_cv.stein.fitting.solve import regress

MOST_TERMS = 100
"""Of a and the level. They follow a transport of three times as many to its own accuracy."""
FEW_COORDINATES = 500
"""Up to this many, the first `WORK` holds."""
WORK = (1e6, 3e5)
"""About how many coefficients a has over all targets, unless that leaves too few terms. Among few
coordinates they are mostly dense, and matrix products make them cheaper."""
FEWEST_TERMS = 8
"""Whatever the `WORK`."""
MOST_FEATURES = 600
"""In a regression for a(t), which is made for each fold."""

Along: TypeAlias = tuple[slice, Array, Array, list[Array]]


@dataclass(frozen=True)
class Linearisation:
    """level and a as sums of terms in the hyperparameters."""

    terms: Terms
    level: Array
    """(target, term)"""
    slopes: scipy.sparse.bsr_array
    """(target, coordinate and term), with a block for each coordinate that a target leans on."""

    @classmethod
    def of(
        cls, interpolated: InterpolatedNormal, forms: list[scipy.sparse.csr_array], level: Array
    ) -> "Linearisation":
        """From linear forms in [1, z], one for each multiplier, and the level at the points."""
        transport = interpolated.transport
        tree = interpolated.transport.tree
        size = len(transport.others)
        used = sum(map(abs, forms[1:]), abs(forms[0]))[:, 1:]
        entries = np.minimum((used != 0) @ (tree.depth + 1), size).sum()
        most = min(MOST_TERMS, len(transport.terms) + 4, len(interpolated.weights) // 4)
        count = min(max(int(WORK[size > FEW_COORDINATES] / (entries + 1)), FEWEST_TERMS), most)
        terms = transport.terms.having(count)
        some = slice(6 * count + 30)
        t = interpolated.points[:, some]
        weights = interpolated.weights[some]
        solver = project(terms(t), weights, np.eye(len(weights)))
        roots = transport.roots(t)
        places = (tree.entries[1], np.r_[0, tree.diagonal + 1])
        shape = (1, len(terms))
        slopes = scipy.sparse.bsr_array((len(level), size * len(terms)), blocksize=shape)
        for form, factor in zip(forms, interpolated.multipliers(t), strict=True):
            form = form[:, 1:]
            if form.nnz:
                blocks = (roots @ (factor[:, None] * solver))[:, None]
                root = scipy.sparse.bsr_array((blocks, *places), (size, size * len(terms)))
                slopes = slopes + form.tobsr((1, 1)) @ root
        return cls(terms, level[:, some] @ solver, slopes.tobsr(shape))

    def regressed(self, targets: Array, f: Array, normal: Array, most: int) -> "Linearisation":
        """With some targets fitted to their values (target, draw), on at most ``most`` terms."""
        t, w = np.split(normal.T, [len(self.terms.centre)])
        terms = self.terms(t)
        size, draws = w.shape
        # Terms of higher degree would run wild at the draws' edge.
        bounded = np.flatnonzero((self.terms.codes >= 0).all(1))[: 3 * len(t) + 1]
        used = bounded[: min(most, max(min(draws // 4, MOST_FEATURES) // size, 1))]
        products = (w[:, None] * terms[used]).reshape(-1, draws)
        alone = terms[bounded]
        theta = regress(np.concatenate([products, alone]), f, 1e-10)
        level = self.level.copy()
        slopes = np.zeros((len(f), size, len(terms)))
        level[np.ix_(targets, bounded)] = theta[:, len(products) :]
        slopes[..., used] = theta[:, : len(products)].reshape(len(f), size, -1)
        shape = (1, len(terms))
        place = scipy.sparse.eye_array(len(level), format="csr")[:, targets].tobsr((1, 1))
        more = place @ scipy.sparse.bsr_array(slopes.reshape(len(f), -1), blocksize=shape)
        return replace(self, level=level, slopes=(self.slopes + more).tobsr(shape))

    @property
    def of_hypers_alone(self) -> Array:
        """Which targets have a level, but no a."""
        return (np.diff(self.slopes.indptr) == 0) & self.level.any(1)

    @cached_property
    def _dense(self) -> Array | None:
        """(target, term, coordinate), if so many are used that a matrix product is faster."""
        count, width = self.slopes.shape
        if self.slopes.nnz < 0.2 * count * width:
            return None
        return self.slopes.toarray().reshape(count, -1, len(self.terms)).swapaxes(1, 2).copy()

    def variances(self, t: Array) -> Array:
        """|a|², as (target, point)."""
        return np.concatenate([variance for _, _, variance, _ in self._along(t, [], 2)])

    def on(self, rows: Rows, names: list[str], width: int) -> Iterator[Along]:
        """For a few targets at a time: level, |a|², and a times some fields of the draws."""
        k = len(self.terms.centre)
        if self._dense is not None:
            return self._along(rows["normal"].T[:k], [rows[name].T[k:] for name in names], width)
        used = self._used[0] + k
        return self._along(rows["normal"].T[:k], [rows[name].T[used] for name in names], width)

    @cached_property
    def _used(self) -> tuple[Array, Array]:
        """The coordinates that any target leans on, and each block's place among those."""
        return np.unique(self.slopes.indices, return_inverse=True)

    def _along(self, t: Array, vectors: list[Array], width: int) -> Iterator[Along]:
        terms = self.terms(t)
        starts = self.slopes.indptr
        dense = self._dense
        for part in parts(len(self.level), width * t.shape[1]):
            if dense is not None:
                flat = dense[part].reshape(-1, dense.shape[2])
                shape = (-1, *terms.shape)
                gram = (dense[part] @ dense[part].swapaxes(1, 2)).reshape(-1, len(terms))
                products = [gram @ terms, *(flat @ v for v in vectors)]
                products = [np.einsum("tqn,qn->tn", p.reshape(shape), terms) for p in products]
            else:
                edges = starts[part.start : part.stop + 1]
                mine = slice(edges[0], edges[-1])
                size = edges[-1] - edges[0]
                a = self.slopes.data[mine, 0] @ terms
                used = self._used[1][mine]
                ones = np.ones(size), np.arange(size), edges - edges[0]
                add = scipy.sparse.csr_array(ones, (len(edges) - 1, size))
                products = [add @ (a * v) for v in (a, *(v[used] for v in vectors))]
            yield part, self.level[part] @ terms, products[0], products[1:]
