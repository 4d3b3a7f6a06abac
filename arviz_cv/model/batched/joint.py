"""A PyMC model as the conditionals need it."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import reduce
from math import prod

import numpy as np
import scipy

from arviz_cv.conditional.integrals import Link
from arviz_cv.model.batched.graphs import DensityTerms, Expressions
from arviz_cv.model.batched.jumps import may_jump
from arviz_cv.model.batched.program import Program
from arviz_cv.sample.sample import Array

ELEMENTS = 2**17
"""Arrays of this size stay in the cache, and are long enough to hide Python's overhead."""
COMPILED_CALL = 15_000
"""Measured: the overhead of PyMC's compiled function, in additions."""


def _run(
    program: Program,
    shapes: Sequence[tuple[int, ...]],
    x: Array,
    parts: list[slice],
    total: bool = False,
) -> list[Array]:
    """For points (coordinate, ...): each part of the outputs, joined as (entry, ...).

    For their ``total``, the entries of the first part are added up as they come.
    """
    flat = x.reshape(len(x), -1)
    step = max(ELEMENTS // program.widest, 8)
    found = list[Array]()
    for start in range(0, max(flat.shape[1], 1), step):
        some = slice(start, start + step)
        outputs = program(_split(flat[:, some], shapes))
        each = [_flat(outputs[part]) for part in parts]
        if total:
            each[0] = [reduce(np.add, (own.sum(0, keepdims=True) for own in each[0]))]
        if not found:
            found = [np.empty((sum(map(len, own)), flat.shape[1])) for own in each]
        for whole, own in zip(found, each, strict=True):
            np.concatenate(own, out=whole[:, some])
    return [whole.reshape(len(whole), *x.shape[1:]) for whole in found]


def _split(x: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    arrays = []
    start = 0
    for shape in shapes:
        stop = start + prod(shape)
        arrays.append(np.ascontiguousarray(x[start:stop]).reshape(*shape, x.shape[1]))
        start = stop
    return arrays


def _flat(arrays: Sequence[Array]) -> list[Array]:
    return [a.reshape(prod(a.shape[:-1]), a.shape[-1]) for a in arrays]


class BatchedJoint:
    """See `conditional.integrals.Joint`.

    If some operation runs point by point, the whole density and its gradient are left to the
    ``compiled`` function, which takes and gives arrays (point, coordinate).
    """

    def __init__(
        self,
        graph: DensityTerms,
        point: Sequence[Array],
        compiled: Callable[[Array], tuple[Array, Array]],
    ) -> None:
        self.compiled = compiled
        self.shapes = [np.shape(value) for value in point]
        inputs = dict(zip(graph.inputs, point, strict=True))
        self.forward = Program(inputs, graph.terms)
        self.term_shapes = [np.shape(output) for output in self.forward.outputs]
        ones = dict(zip(graph.weights, map(np.ones, self.term_shapes), strict=True))
        self.parts = [slice(len(ones)), slice(len(ones), None)]
        self.both = Program(inputs, [*graph.terms, *graph.gradient], ones)
        self.backward = self.both.giving(self.both.outputs[self.parts[1]])
        self.weighted = Program(inputs | ones, [*graph.terms, *graph.gradient])
        self.looped = self.both.looped
        self.cost = self.both.cost + COMPILED_CALL * self.looped

        reach = self.both.reach()
        second = scipy.sparse.vstack(reach[self.parts[1]], format="csr")
        self.hessian_pattern = (second + second.T).tocsr()
        self.term_pattern = scipy.sparse.vstack(reach[self.parts[0]], format="csr")

    def along(self, coordinates: Array) -> "BatchedJoint":
        """The same, but that its gradient may be zero along any other coordinates."""
        ends = np.cumsum([prod(shape) for shape in self.shapes])
        wanted = set(np.searchsorted(ends, coordinates, side="right").tolist())
        slopes = enumerate(self.backward.outputs)
        kept = [slope if i in wanted else np.zeros(self.shapes[i]) for i, slope in slopes]
        other = copy(self)
        other.both = self.both.giving([*self.both.outputs[self.parts[0]], *kept])
        other.backward = self.backward.giving(kept)
        return other

    def gradient(self, x: Array) -> Array:
        """The gradient alone."""
        return self(x)[1] if self.looped else _run(self.backward, self.shapes, x, [slice(None)])[0]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        if self.looped:
            values, gradient = self.compiled(x.reshape(len(x), -1).T)
            return values.reshape(x.shape[1:]), gradient.T.reshape(x.shape)
        values, gradient = _run(self.both, self.shapes, x, self.parts, total=True)
        return values[0], gradient

    def log_density(self, x: Array) -> Array:
        """The log density alone, and -inf where it fails."""
        if self.looped:
            return self(x)[0]
        return np.fmax(_run(self.forward, self.shapes, x, self.parts[:1], True)[0][0], -np.inf)

    def values(self, x: Array) -> Array:
        """The terms."""
        return _run(self.forward, self.shapes, x, self.parts[:1])[0]

    def terms(self, x: Array) -> tuple[Array, Array]:
        """The terms, and the gradient."""
        terms, gradient = _run(self.both, self.shapes, x, self.parts)
        return terms, gradient

    def by_terms(self, x: Array, weigh: Callable[[Array], Array]) -> Array:
        """The gradient of Σ weight × term."""

        def later(terms: list[Array]) -> list[Array]:
            weights = weigh(np.concatenate(_flat(terms)).reshape(-1, *x.shape[1:]))
            return _split(weights.reshape(len(weights), -1), self.term_shapes)

        outputs = self.weighted(_split(x.reshape(len(x), -1), self.shapes), later)
        return np.concatenate(_flat(outputs[self.parts[1]])).reshape(x.shape)

    def checked(self, x: Array) -> Array:
        """The log density by PyMC's compiled function."""
        return self.compiled(x.T)[0]


class BatchedQuantities:
    """See `conditional.integrals.Quantities`."""

    def __init__(self, graph: Expressions, point: Sequence[Array]) -> None:
        self.shapes = [np.shape(value) for value in point]
        self.program = Program(dict(zip(graph.inputs, point, strict=True)), graph.inner)
        self.pattern = scipy.sparse.vstack(self.program.reach(), format="csr")
        self.cost = self.program.cost
        self.links = []
        self.centre = np.zeros(self.pattern.shape[0])
        self.places: list[slice] = []
        examples = self.program([np.asarray(value)[..., None] for value in point])
        for value, inner, example in zip(graph.values, graph.inner, examples, strict=True):
            start = self.places[-1].stop if self.places else 0
            self.places.append(slice(start, start + example.size))
            outer = Program({inner: example[..., 0]}, [value])
            if outer.steps:
                self.links.append(Link(self.places[-1], _applied(outer, example.shape[:-1])))
        self.free = self.places[len(point) - 1].stop
        sizes = [place.stop - place.start for place in self.places]
        self.jumps = np.array(
            [
                np.repeat([may_jump(each, graph.inputs) for each in kind], sizes)
                for kind in (graph.inner, graph.values)
            ]
        )

    def __call__(self, x: Array) -> Array:
        """η."""
        return _run(self.program, self.shapes, x, [slice(None)])[0]


def _applied(program: Program, shape: tuple[int, ...]) -> Callable[[Array], Array]:
    return lambda eta: _run(program, [shape], eta, [slice(None)])[0]
